"""Measure a training step. benchmarks/README.md explains the figures.

    python benchmarks/step.py share                 what APEX adds to a CPU step at TinyLlama's shape
    python benchmarks/step.py speed CONTENDER...    tokens a second, MFU and peak memory

A contender is a peer's name, or overrides of our recipe such as "method.name=apex precision=fp8".
"""

# llm-foundry's Python runs this file too, so each stack is imported only by the function that uses it.

import argparse
import json
import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import numpy as np
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from torch import Tensor
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

TINYLLAMA = {
    "num_hidden_layers": 22,
    "hidden_size": 2048,
    "intermediate_size": 5632,
    "num_attention_heads": 32,
    "num_key_value_heads": 4,
    "vocab_size": 32000,
    "max_position_embeddings": 4096,
}
GPU = torch.cuda.is_available()
PEER_ATTENTION = "flash_attention_2" if GPU and find_spec("flash_attn") else "sdpa"
LR = 1e-5
MICROBATCHES = 2  # in a profiled step
UNTIMED = 3  # the first steps, which compile and fill the allocator's pools
# A profile does not record the shapes in a list of tensors, nor the Python that runs in the optimizer's hooks.
OPAQUE = ("aten::_foreach", "aten::_fused", "aten::cat", "Optimizer.")

Calls = dict[tuple[str, str], tuple[int, float]]  # (operation, its shapes) -> (calls, seconds)


def random_llama(shape: dict[str, Any]) -> Any:
    torch.manual_seed(0)
    return transformers.AutoModelForCausalLM.from_config(transformers.LlamaConfig(**shape))


def fused_attention(module: Any, query: Tensor, key: Tensor, value: Tensor, *_: Any, **__: Any) -> tuple:
    """Attend with the CPU's fused kernel. transformers takes a slower one, which would flatter APEX."""
    key = key.repeat_interleave(module.num_key_value_groups, 1)
    value = value.repeat_interleave(module.num_key_value_groups, 1)
    output = torch.nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
    return output.transpose(1, 2), None


class Loop:
    """A plain training loop on a CPU, with or without APEX. It has taken one short step, to warm up."""

    def __init__(self, shape: dict[str, Any], *, apex: bool) -> None:
        from apex_composer import apply_apex

        transformers.AttentionInterface.register("fused_causal", fused_attention)
        self.model = random_llama({**shape, "attn_implementation": "fused_causal", "use_cache": False})
        self.optimizer = torch.optim.AdamW(self.model.parameters(), lr=LR, weight_decay=0.0, fused=True)
        if apex:
            apply_apex(self.model, k=0.1875, optimizer=self.optimizer).assess([self.row(16)])
        self.model.train()
        self.step(16)

    def row(self, length: int) -> Tensor:
        return torch.randint(self.model.config.vocab_size, (1, length), generator=torch.manual_seed(length))

    def step(self, length: int) -> None:
        ids = self.row(length)
        for _ in range(MICROBATCHES):
            (self.model(ids, labels=ids).loss / MICROBATCHES).backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self.optimizer.step()
        self.optimizer.zero_grad()

    def calls(self, length: int) -> Calls:
        with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as profiled:
            self.step(length)
        return {
            (event.key, str(event.input_shapes)): (event.count, event.self_cpu_time_total / 1e6)
            for event in profiled.key_averages(group_by_input_shape=True)
        }

    def flops(self, length: int) -> int:
        with flop_counter() as counter:
            self.step(length)
        return counter.get_total_flops()


def flop_counter() -> FlopCounterMode:
    """Return torch's counter of FLOPs, extended to the matrix products that are made in place."""

    def product(_: torch.Size, left: torch.Size, right: torch.Size, **__: Any) -> int:
        return 2 * left.numel() * right[-1]

    in_place = (torch.ops.aten.addmm_, torch.ops.aten.addbmm_, torch.ops.aten.baddbmm_)
    return FlopCounterMode(display=False, custom_mapping=dict.fromkeys(in_place, product))


def added_shares(plain: Calls, apex: Calls) -> Counter[str]:
    """Return the time that APEX adds to each operation, as a share of a plain step.

    An operation that both call equally often on the same shapes is the same work, so any difference in its
    time is noise and is left out. That covers the model's big products, but not the operator's own.
    """
    total = sum(seconds for _, seconds in plain.values())
    added: Counter[str] = Counter()
    for name, shapes in {*plain, *apex}:
        calls, seconds = plain.get((name, shapes), (0, 0.0))
        apex_calls, apex_seconds = apex.get((name, shapes), (0, 0.0))
        if calls != apex_calls or name.startswith(OPAQUE):
            added[name] += (apex_seconds - seconds) / total
    return added


def share(shape: dict[str, Any], length: int, layers: int, rounds: int) -> None:
    """Print what APEX adds to the FLOPs of a model's step, and to the time of `layers` of its layers."""
    # Beside a layer or two, the whole head would be far more of a step than it really is.
    part = {**shape, "num_hidden_layers": layers, "vocab_size": 512}
    plain = Loop(part, apex=False)
    apex = Loop(part, apex=True)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {MICROBATCHES} x {length:,} tokens")

    # The added FLOPs are linear in the length, so two short steps give them for a long one.
    at_8, at_16 = (apex.flops(short) - plain.flops(short) for short in (8, 16))
    a_layer = (at_8 + (at_16 - at_8) * (length - 8) / 8) / layers
    with torch.device("meta"):
        weights = random_llama(shape).num_parameters(exclude_embeddings=True)
    depth = shape["num_hidden_layers"]
    a_token = 6 * weights + 12 * depth * shape["hidden_size"] * length
    print(f"FLOPs, on the whole model: {depth * a_layer / (a_token * MICROBATCHES * length):+.3%}")

    summed: Counter[str] = Counter()
    for number in range(1, rounds + 1):
        shares = added_shares(plain.calls(length), apex.calls(length))
        print(f"Time, in round {number}: {shares.total():+.2%}", flush=True)
        summed.update(shares)
    for name, added in summed.most_common(6):
        print(f"  {name}: {added / rounds:+.2%}")
    print(f"By profile, APEX adds {summed.total() / rounds:.2%} to a step.")


@dataclass(frozen=True)
class Job:
    """What every contender trains on. All rows are `ids`, so no loader's shuffling changes the losses."""

    folder: str
    model: str
    shards: str
    ids: list[int]
    rows: int
    microbatch: int
    steps: int


@dataclass
class Record:
    """What a contender's steps took."""

    ends: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    peak_bytes: int = 0
    mfu_a_token: float = 0.0  # the MFU of one token a second, if `train` knows the GPU's peak

    def step_done(self, loss: float) -> None:
        """Note a step's end. Call it at the same place in each, so that all of a step lies between two calls."""
        if GPU:
            torch.cuda.synchronize()
            self.peak_bytes = torch.cuda.max_memory_allocated()
        else:  # Not getrusage, whose figure a process inherits from its parent.
            status = Path("/proc/self/status").read_text()
            self.peak_bytes = 1024 * int(status.partition("VmHWM:")[2].split()[0])
        self.ends.append(time.perf_counter())
        self.losses.append(loss)

    def cells(self, tokens: int) -> str:
        """Return its part of the table's row, for steps of `tokens` tokens."""
        low, median, high = np.percentile(np.diff(self.ends[UNTIMED - 1 :]), [25, 50, 75])
        speed = tokens / median
        mfu = f"{speed * self.mfu_a_token:.1%}" if self.mfu_a_token else ""
        losses = ", ".join(f"{loss:.4f}" for loss in self.losses[:UNTIMED])
        return f"{speed:,.0f} | {(high - low) / median:.1%} | {mfu} | {self.peak_bytes / 1e9:.2f} | {losses}"


def draft(job: Job, overrides: str) -> Any:
    """Return our recipe for a job. Whatever bears on speed is at its default, unless `overrides` changes it."""
    from apex_composer.runs.recipe.loading import Draft, override_layer

    keys = {
        "out_dir": tempfile.mkdtemp(dir=job.folder),
        "model": {"name_or_path": job.model},
        "data": {"path": job.shards},
        "global_train_batch_size": job.rows,
        "device_train_microbatch_size": job.microbatch,
        "optimizer": {"lr": LR},
        "scheduler": {"name": "constant", "t_warmup": "0ba"},
        "method": {"name": "apex", "assess_duration": "1ba"},
        # The run is left long before it would end a stage or save.
        "max_duration": "1000000ba",
        "save_interval": "1000000ba",
        "keep_weights": False,
    }
    return Draft((("the benchmark", keys), *map(override_layer, shlex.split(overrides))))


def ours(job: Job, record: Record, overrides: str) -> None:
    from apex_composer.training.callbacks.progress import ProgressDisplay
    from apex_composer.workflows.train import train

    class Enough(BaseException):
        """The last step is done."""

    def update(_: ProgressDisplay, line: dict[str, Any]) -> None:
        record.step_done(line["loss"] or np.nan)
        record.mfu_a_token = line.get("mfu", 0.0) / line["tokens_per_second"]
        if line["batch"] == job.steps:
            raise Enough

    ProgressDisplay.update = update
    logging.basicConfig()
    logging.getLogger("apex_composer").setLevel(logging.INFO)  # It says which attention it chose, and why.
    with suppress(Enough):
        train(draft(job, overrides))


def trainer(job: Job, record: Record, *, compiled: bool = False, liger: bool = False) -> None:
    class Pace(transformers.TrainerCallback):
        def on_log(self, *_: Any, logs: dict[str, float], **__: Any) -> None:
            if "loss" in logs:
                record.step_done(logs["loss"])

    arguments = transformers.TrainingArguments(
        job.folder,
        max_steps=job.steps,
        per_device_train_batch_size=job.microbatch,
        gradient_accumulation_steps=job.rows // job.microbatch,
        learning_rate=LR,
        lr_scheduler_type="constant",
        adam_beta2=0.95,
        optim="adamw_torch_fused",
        bf16=GPU,
        use_liger_kernel=liger,
        dataloader_pin_memory=GPU,
        logging_steps=1,
        logging_nan_inf_filter=False,  # It would wait for the GPU after every microbatch.
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    model = transformers.AutoModelForCausalLM.from_pretrained(
        job.model, dtype=torch.float32, use_cache=False, attn_implementation=PEER_ATTENTION
    )
    if compiled:
        # Under `torch_compile`, which traces the whole model, SDPA gets a dense mask and loses its fast kernel.
        for layer in model.model.layers:
            layer.compile()
        model.loss_function = torch.compile(model.loss_function)
    # Trainer divides the loss by the number of labels, so the first, which is not predicted, is left out.
    row = {"input_ids": torch.tensor(job.ids), "labels": torch.tensor([-100, *job.ids[1:]])}
    if GPU and PEER_ATTENTION == "sdpa":
        # Given no mask, transformers builds a dense one. Only on a CPU is that better: without it,
        # transformers passes grouped KV heads, which the fused kernel there does not take.
        row["attention_mask"] = torch.ones_like(row["input_ids"])
    rows = [row] * job.steps * job.rows
    transformers.Trainer(model, arguments, train_dataset=rows, callbacks=[Pace()]).train()


def foundry(job: Job, record: Record, *, compiled: bool = False) -> None:
    from composer import Callback
    from llmfoundry import registry
    from llmfoundry.command_utils import train
    from omegaconf import OmegaConf

    class Pace(Callback):
        def batch_end(self, state: Any, logger: Any) -> None:
            record.step_done(state.total_loss_dict["loss/train/total"])

    registry.callbacks.register("pace", func=Pace)
    registry.optimizers.register("fused_adamw", func=torch.optim.AdamW)
    length = len(job.ids)
    config = {
        "model": {
            "name": "hf_causal_lm",
            "pretrained_model_name_or_path": job.model,
            "pretrained": True,
            "attn_implementation": PEER_ATTENTION,
            "use_train_metrics": False,
            "config_overrides": {"use_cache": False},
        },
        "tokenizer": {"name": job.model, "kwargs": {"model_max_length": length}},
        "train_loader": {
            "name": "text",
            "dataset": {"local": job.shards, "split": None, "max_seq_len": length, "shuffle": False},
            "drop_last": True,
            "num_workers": 0,
            "prefetch_factor": None,
            "persistent_workers": False,
            "pin_memory": GPU,
        },
        "optimizer": {
            "name": "fused_adamw",
            "lr": LR,
            "betas": [0.9, 0.95],
            "weight_decay": 0.0,
            "fused": True,
        },
        "scheduler": {"name": "constant_with_warmup", "t_warmup": "0ba"},
        "algorithms": {"gradient_clipping": {"clipping_type": "norm", "clipping_threshold": 1.0}},
        "callbacks": {"pace": {}},
        "max_seq_len": length,
        "max_duration": f"{job.steps}ba",
        "global_train_batch_size": job.rows,
        "device_train_microbatch_size": job.microbatch,
        "device_eval_batch_size": 1,
        "precision": "fp32",
        "progress_bar": False,
        "log_to_console": False,
    }
    if GPU:
        config["precision"] = "amp_bf16"
        config["train_loader"] |= {"num_workers": 1, "prefetch_factor": 2, "persistent_workers": True}
    if compiled:
        config["compile_config"] = {"backend": "inductor"}
    train(OmegaConf.create(config))


PEERS = {
    "trainer": trainer,
    "trainer-compiled": partial(trainer, compiled=True),
    "trainer-liger": partial(trainer, liger=True),
    "foundry": foundry,
    "foundry-compiled": partial(foundry, compiled=True),
}


def make_job(options: argparse.Namespace, folder: str) -> Job:
    """Write the model and the shards into `folder`. The row is the start of Python's own help text."""
    from streaming import MDSWriter

    model = options.model or f"{folder}/model"
    if not options.model:
        # Random weights at TinyLlama's shape, with a tokenizer of bytes that is padded to its vocabulary.
        tokens = ["</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
        tokens += [f"unused{number}" for number in range(len(tokens), TINYLLAMA["vocab_size"])]
        backend = Tokenizer(models.BPE({token: number for number, token in enumerate(tokens)}, []))
        backend.pre_tokenizer = pre_tokenizers.ByteLevel()
        backend.decoder = decoders.ByteLevel()
        transformers.PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>").save_pretrained(
            model
        )
        random_llama(TINYLLAMA).save_pretrained(model)
    text = "\n\n".join(text for _, text in sorted(topics.items()))
    ids = transformers.AutoTokenizer.from_pretrained(model)(text).input_ids[: options.length]
    shards = f"{folder}/shards"
    with MDSWriter(out=shards, columns={"tokens": "ndarray:int32"}) as writer:
        for _ in range(64 * options.rows):
            writer.write({"tokens": np.array(ids, np.int32)})
    return Job(folder, model, shards, ids, options.rows, options.microbatch, UNTIMED + options.steps)


def speed(job: Job, contenders: list[str], foundry_python: str) -> bool:
    """Run each contender in a process of its own, print a table, and return whether all of them finished."""
    for contender in contenders:
        if contender not in PEERS and draft(job, contender).recipe().global_train_batch_size != job.rows:
            sys.exit(f"error: `{contender}` changes the batch, which all contenders share. Use --rows.")
    environment = {
        "OMP_NUM_THREADS": str(torch.get_num_threads()),  # Some launchers would choose one thread.
        **os.environ,
        # Trainer would spread a step over all the GPUs that it sees.
        "CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0],
        "HF_HUB_DISABLE_TELEMETRY": "1",
    }
    Path(job.folder, "job.json").write_text(json.dumps(asdict(job)))
    table = ["| Contender | Tokens a second | Spread | MFU | Peak GB | First losses |", "|---" * 6 + "|"]
    finished = True
    for contender in contenders:
        python = foundry_python if contender.startswith("foundry") else sys.executable
        command = [python, __file__, "contend", contender, job.folder]
        if subprocess.run(command, env=environment, stdout=2, check=False).returncode:
            finished = False
            table.append(f"| {contender} | failed | | | | |")
        else:
            table.append(f"| {contender} | {Path(job.folder, 'row.txt').read_text()} |")
    device = torch.cuda.get_device_name() if GPU else "CPU"
    print(f"{device}, torch {torch.__version__}, {job.rows} x {len(job.ids):,} tokens a step\n")
    print(*table, sep="\n")
    return finished


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", metavar="{share,speed}", required=True)
    add = commands.add_parser("share").add_argument
    add("--layers", type=positive, default=1, help="how many of TinyLlama's layers to profile (1)")
    add("--rounds", type=positive, default=2, help="profiled steps, with and without APEX (2)")
    add = commands.add_parser("speed").add_argument
    add("contenders", nargs="+", metavar="CONTENDER", help=f"overrides of our recipe, or {', '.join(PEERS)}")
    add("--model", help="a model's name or folder (random weights at TinyLlama's shape)")
    add("--length", type=positive, default=4096, help="tokens in a row (4096)")
    add("--rows", type=positive, default=8, help="rows in a step (8)")
    add("--microbatch", type=positive, default=4, help="rows in a forward pass (4)")
    add("--steps", type=positive, default=12, help="timed steps (12)")
    add("--foundry", default=sys.executable, metavar="PYTHON", help="the Python of llm-foundry's environment")
    add = commands.add_parser("contend").add_argument  # what `speed` runs in each contender's process
    add("contender")
    add("folder", type=Path)
    options = parser.parse_args(arguments)
    if options.command == "speed":
        if options.rows % options.microbatch:
            parser.error("--microbatch must divide --rows")
        if not shutil.which(options.foundry):
            parser.error(f"--foundry: {options.foundry} is not a program")
    return options


def main(arguments: list[str]) -> None:
    options = parse(arguments)
    if options.command == "share":
        share(TINYLLAMA, 4096, options.layers, options.rounds)
    elif options.command == "contend":
        job = Job(**json.loads((options.folder / "job.json").read_text()))
        record = Record()
        PEERS.get(options.contender, partial(ours, overrides=options.contender))(job, record)
        (options.folder / "row.txt").write_text(record.cells(job.rows * len(job.ids)))
    else:
        from apex_composer.cli.reporting import reported

        with reported(), tempfile.TemporaryDirectory() as folder:
            if not speed(make_job(options, folder), options.contenders, options.foundry):
                sys.exit("error: A contender failed. Its own output is above the table.")


if __name__ == "__main__":
    main(sys.argv[1:])
