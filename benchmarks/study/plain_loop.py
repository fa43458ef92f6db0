"""One short run in a plain PyTorch loop, which starts in a moment, so that a search can afford hundreds of them."""

import json
import math
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
import whitening
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from apex_composer.optimizers import soap

LENGTH = 128
IGNORED = -100
RULES = {"soap": soap.update, "kfac": whitening.update}


@dataclass(frozen=True)
class Run:
    model: str  # a folder in models/
    text: str
    budget: int  # the FLOPs of training the model, without new tokens, on this many tokens
    optimizer: str = "adamw"
    new_tokens: int = 0
    seed: int = 0
    rate: float = 1e-4  # at 8 rows; it grows with the root of the batch, so that the two can be tuned apart
    embeddings: float = 1  # a factor on the rate of the embeddings and the head
    matrices: float = 1  # a factor on the rate of the layers' matrices
    beta1: float = 0.9
    beta2: float = 0.99
    warmup: float = 0.1
    rows: int = 8
    replayed: int = 0  # English rows, spread evenly over the run in place of new ones
    # The rest is for kfac alone.
    assessed: int = 64  # rows of the new text
    english: int = 0  # and of English
    assessments: int = 1
    inputs: float = 0.5
    outputs: float = 0.5
    layers: float = 0.75
    damping: float = 0.01
    block: int = 4096


def records(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as lines:
        return list(map(json.loads, lines))


def texts(name: str) -> list[str]:
    return [record["text"] for record in records(Path("texts", f"{name}.jsonl"))]


@cache
def training_rows(model: str, text: str) -> Tensor:
    file = Path("rows", f"{model}.{text}.pt")
    if not file.exists():
        tokenizer = AutoTokenizer.from_pretrained(f"models/{model}")
        documents = tokenizer(texts(text), add_special_tokens=False)["input_ids"]
        ids = torch.tensor([token for each in documents for token in (*each, tokenizer.eos_token_id)])
        file.parent.mkdir(exist_ok=True)
        torch.save(ids[: len(ids) // LENGTH * LENGTH].view(-1, LENGTH), file)
    return torch.load(file)


@cache
def passages(model: str, text: str) -> tuple[Tensor, int]:
    """Return a row for each held-out passage, and the bytes of them all."""
    tokenizer = AutoTokenizer.from_pretrained(f"models/{model}")
    held_out = texts(text)
    ids = tokenizer(held_out, add_special_tokens=False)["input_ids"]
    rows = [torch.tensor([tokenizer.eos_token_id, *each]) for each in ids]
    return pad_sequence(rows, batch_first=True, padding_value=IGNORED), len("".join(held_out).encode())


def loss_of(model: PreTrainedModel, rows: Tensor, reduction: str = "mean") -> Tensor:
    logits = model(rows[:, :-1].clamp(min=0), use_cache=False).logits
    return cross_entropy(logits.flatten(0, 1), rows[:, 1:].flatten(), reduction=reduction)


@torch.no_grad()
def bits_a_byte(model: PreTrainedModel, name: str, text: str) -> float:
    rows, size = passages(name, text)
    nats = sum(loss_of(model, each, "sum").item() for each in rows.split(4))
    if not math.isfinite(nats):
        return 99.0  # The run has diverged, and loses to any other.
    return round(nats / math.log(2) / size, 5)


def linears_of(model: PreTrainedModel) -> list[nn.Linear]:
    return [each for each in model.base_model.modules() if isinstance(each, nn.Linear)]


def flops_a_token(model: PreTrainedModel, vocabulary: int) -> int:
    width = model.config.hidden_size
    depth = model.config.num_hidden_layers
    weights = sum(each.weight.numel() for each in linears_of(model)) + vocabulary * width
    return 6 * weights + 12 * depth * width * LENGTH


def assessment_flops(model: PreTrainedModel, run: Run) -> int:
    """Count a forward and a backward pass, the outer products, and nine times a side's cube for its basis."""
    sides = [side for each in linears_of(model) for side in each.weight.shape]
    a_token = flops_a_token(model, model.config.vocab_size) + 2 * sum(side**2 for side in sides)
    return run.assessments * ((run.assessed + run.english) * LENGTH * a_token + 9 * sum(s**3 for s in sides))


def shuffled(rows: Tensor, count: int, seed: int) -> Tensor:
    """Return `count` rows in a random order, in as many epochs as that takes."""
    chance = torch.Generator().manual_seed(seed)
    epochs = [torch.randperm(len(rows), generator=chance) for _ in range(count // len(rows) + 1)]
    return rows[torch.cat(epochs)[:count]]


def fit(model: PreTrainedModel, run: Run, rows: Tensor, english: Tensor) -> None:
    """Train on `rows`, with a linear warm-up and decay."""
    linears = linears_of(model)
    matrices = [each.weight for each in linears]
    ends = [model.get_input_embeddings().weight, model.get_output_embeddings().weight]
    groups = [
        {"params": list(set(model.parameters()) - {*matrices, *ends}), "factor": 1},
        {"params": list(set(ends)), "factor": run.embeddings},
    ]
    if run.optimizer not in RULES:
        groups.append({"params": matrices, "factor": run.matrices})
    adamw = torch.optim.AdamW(groups, betas=(float(run.beta1), run.beta2), weight_decay=0, fused=True)
    states: list[dict] = [{} for _ in matrices]
    batches = rows.tensor_split(round(len(rows) / run.rows))
    warm = max(1, round(run.warmup * len(batches)))
    assess_at = {len(batches) * stage // run.assessments for stage in range(run.assessments)}
    for step, batch in enumerate(batches):
        if run.optimizer == "kfac" and step in assess_at:
            sample = torch.cat([torch.cat(batches[step:])[: run.assessed], english[: run.english]])
            moments = whitening.second_moments(
                linears, (loss_of(model, each, "sum") for each in sample.split(4))
            )
            powers = whitening.Powers(run.inputs, run.outputs, run.layers, run.damping, run.block)
            whitening.renew(states, moments, powers)
        model.zero_grad()
        for microbatch in batch.split(4):  # it fits the processor's cache
            (loss_of(model, microbatch) * len(microbatch) / len(batch)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        rate = run.rate * math.sqrt(run.rows / 8)
        rate *= min((step + 1) / warm, (len(batches) - step) / (len(batches) - warm))
        for group in adamw.param_groups:
            group["lr"] = rate * group["factor"]
        adamw.step()
        if run.optimizer in RULES:
            for matrix, state in zip(matrices, states, strict=True):
                update = RULES[run.optimizer](state, matrix.grad, adamw.defaults)
                matrix.data.sub_(update, alpha=rate * run.matrices)


def train(run: Run) -> dict[str, float]:
    """Return the losses after a run. Seed 0 sees only the text that tunes, and other seeds the one that reports."""
    name = run.model
    if run.new_tokens:
        name += f"+{run.new_tokens}"
    held_out = "report" if run.seed else "tuning"
    model = AutoModelForCausalLM.from_pretrained(f"models/{name}", dtype=torch.float32)
    flops = run.budget * flops_a_token(model, model.config.vocab_size - run.new_tokens)
    if run.optimizer == "kfac":
        flops -= assessment_flops(model, run)
    count = flops // flops_a_token(model, model.config.vocab_size) // LENGTH
    rows = shuffled(training_rows(name, run.text), count, run.seed)
    english = shuffled(training_rows(name, "english"), max(run.english, run.replayed), run.seed)
    rows[torch.linspace(0, count - 1, run.replayed).long()] = english[: run.replayed]
    began = time.process_time()
    if run.budget:
        fit(model, run, rows, english)
    return {
        "seconds": round(time.process_time() - began, 1),
        "loss": bits_a_byte(model, name, f"{run.text}-{held_out}"),
        "english_loss": bits_a_byte(model, name, "english-report"),
    }
