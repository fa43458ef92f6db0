"""What a recipe will do and need, worked out on the meta device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from apex_composer.compat.huggingface_hub import is_cached
from apex_composer.compat.transformers.configs import config_from, load_config
from apex_composer.compat.transformers.tokenizers import load_tokenizer
from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path
from apex_composer.planning.advice import ways_to_fit
from apex_composer.planning.cache import cache_needs, cache_warnings
from apex_composer.planning.checks import Checked, check_method, check_run, timeline_of
from apex_composer.planning.known_models import KNOWN_MODELS
from apex_composer.runs.project import Project, naming
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import Start
from apex_composer.training.callbacks.loggers import missing_logger
from apex_composer.training.families import wants_compiler
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.memory import Memory

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus

_SAFE_SHARE = 0.9  # of a GPU's memory; CUDA's context and the allocator's slack need the rest


@dataclass(frozen=True)
class Assumptions:
    gpus: int | None  # None: those of this machine
    mfu: float
    tflops: float
    gpu_memory: float  # GB
    node_gpus: int


def make_plan(start: Start, assumed: Assumptions) -> dict[str, Any]:
    """Check a run, and return what `plan --json` prints of it."""
    plan, _ = _plan(start, assumed, ())
    return plan


def plan_phases(project: Project, first: Start, assumed: Assumptions) -> dict[str, Any]:
    """Check the phases that have work left, from `first` on, and return each one's plan and their sums."""
    starts = project.starts_from(first)
    # One job trains them all, so they have one number of GPUs.
    assumed = replace(assumed, gpus=_gpus([start.recipe for start in starts], assumed))
    alone = []
    for start in starts:
        with naming(start):
            config, _, corpus = _open(start, [])
        alone.append(timeline_of(start, config, corpus, []))
    plans = []
    earlier: list[Checked] = []
    disk = 0
    for start in project.laid_out(starts, alone):
        with naming(start):
            plan, checked = _plan(start, assumed, earlier)
        plans.append({"name": start.phase, **plan})
        disk = max(disk, plan["disk"]["total"] + sum(each.left_bytes for each in earlier))
        earlier.append(checked)
    hours = [plan["time"]["hours"] for plan in plans]
    return {
        "finished_phases": project.names[: -len(plans)],
        "phases": plans,
        "batches": sum(plan["batches"] for plan in plans),
        "tokens": sum(plan["tokens"] for plan in plans),
        "memory": {"total": max(plan["memory"]["total"] for plan in plans)},
        "disk": {"total": disk},
        "time": {"hours": None if None in hours else sum(hours)},
    }


def _open(start: Start, notes: list[str]) -> tuple[Any, Any, "Corpus | None"]:
    """Return the model's config, and the tokenizer and the corpus if they are at hand."""
    model = start.recipe.model
    place = str(start.checkpoint.model) if start.checkpoint else model.name_or_path
    built_in = place in KNOWN_MODELS and not is_cached(place) and not Path(place).exists()
    if built_in:
        config = config_from(KNOWN_MODELS[place], model.config_overrides, place)
    else:
        config = load_config(place, model.config_overrides, download_weights=False)
    check_method(start, config)
    return config, *_open_data(start, place, built_in, notes)


def _plan(start: Start, assumed: Assumptions, earlier: Sequence[Checked]) -> tuple[dict[str, Any], Checked]:
    recipe = start.recipe
    notes: list[str] = []
    gpus = _gpus([recipe], assumed)
    hardware = _hardware(recipe, gpus, assumed)
    config, tokenizer, corpus = _open(start, notes)
    checked = check_run(start, hardware, config, tokenizer, corpus, earlier=earlier)
    timeline = checked.timeline
    size = checked.size
    if not timeline.full_rows:
        notes.append("The rows differ in length, so the tokens, the memory and the hours are upper bounds.")
    if missing := missing_logger(recipe):
        notes.append(missing)

    layout = BatchFormat(timeline.seq_len, documents=recipe.data.mask_documents)
    cache = None
    passes = None
    if corpus:
        layout = corpus.batch_format
        cache = cache_needs(start, corpus, timeline, hardware)
        passes = timeline.length / timeline.epoch
    estimate = Memory(size, _at_its_smallest(hardware), layout, wants_compiler(hardware, config))
    if hardware.auto_microbatch:
        notes.append("The memory is for microbatches of one row. `auto` takes as many more as fit.")
    memory = estimate.on_device()
    total = sum(memory.values())
    room = _SAFE_SHARE * assumed.gpu_memory * 1e9
    if gpus and total > room:
        notes.append(
            f"{total / 1e9:.0f} GB is too much, or too close, for a GPU of {assumed.gpu_memory:g} GB. "
            + ways_to_fit(
                estimate, room, assumed.node_gpus, lambda length: bool(corpus and corpus.has_length(length))
            )
        )
        if hardware.auto_microbatch:
            notes.append("That advice is for `device_train_microbatch_size=1`, as FSDP cannot take `auto`.")
    notes += cache_warnings(cache)
    tokens = timeline.length * timeline.batch_tokens
    assessed_rows = min(timeline.assess_rows, timeline.rows or timeline.assess_rows)
    flops = size.flops_a_token(timeline.seq_len)
    hours = None
    host_memory = None
    if gpus:
        hours = tokens * flops / (gpus * assumed.tflops * 1e12 * assumed.mfu) / 3600
        host_memory = estimate.on_host()
    boundaries = [
        {"batch": batch, "tokens": (batch - timeline.begin) * timeline.batch_tokens}
        for batch in timeline.stage_edges[1:-1]
        if timeline.begin < batch <= timeline.total
    ]
    plan = {
        "model": {
            "name": recipe.model.name_or_path,
            "type": config.model_type,
            "layers": config.num_hidden_layers,
        },
        "method": recipe.method.name,
        "parameters": {"model": size.model, "added": size.added, "trainable": size.trainable},
        "budget": size.note,
        "unlearnt_tokens": _names(checked.unlearnt, tokenizer),
        "sites": size.sites,
        "left_out": size.left_out,
        "seq_len": timeline.seq_len,
        "batch_tokens": timeline.batch_tokens,
        "batches_before": timeline.begin,
        "batches": timeline.length,
        "tokens": tokens,
        "passes": passes,
        "resumes_after": start.resumed.batch if start.resumed else None,
        "assessment_tokens": assessed_rows * timeline.seq_len,
        "boundaries": boundaries,
        "lr": _rates(start, timeline),
        "keeps_rate": bool(start.course and start.course.keeps_rate),
        "hardware": {"gpus": gpus, "description": hardware.describe(), "microbatch": hardware.microbatch},
        "kept_between_microbatches": estimate.kept()._asdict(),
        "memory": {**memory, "total": total},
        "host_memory": host_memory,
        "disk": {
            "checkpoint": size.checkpoint_bytes,
            "frozen": size.frozen_bytes(timeline, 1),
            "total": size.disk_bytes(timeline),
        },
        "cache": cache,
        "time": {
            "flops_a_token": flops,
            "mfu": assumed.mfu,
            "tflops": assumed.tflops,
            "hours": hours,
        },
        "warnings": [*notes, *checked.warnings],
    }
    return plan, checked


def _gpus(recipes: Sequence[Recipe], assumed: Assumptions) -> int:
    if assumed.gpus is not None:
        return assumed.gpus
    if present := torch.cuda.device_count():
        return present
    # A recipe that insists on bf16 is meant for GPUs, even when it is planned on a laptop.
    if not any(recipe.precision in ("amp_bf16", "fp8") for recipe in recipes):
        return 0
    least = math.lcm(*(recipe.context_parallel for recipe in recipes))
    sharing_a_batch = (recipe.global_train_batch_size * recipe.context_parallel for recipe in recipes)
    return math.lcm(least, math.gcd(8, *sharing_a_batch))


def _hardware(recipe: Recipe, gpus: int, assumed: Assumptions) -> Hardware:
    ranks = gpus or recipe.context_parallel
    node_ranks = min(ranks, assumed.node_gpus)
    if recipe.parallelism == "hsdp" and ranks % node_ranks:
        raise UserError(
            f"{gpus} GPUs do not fill nodes of {assumed.node_gpus}, which `parallelism: hsdp` needs. "
            "Change --gpus or --gpus-per-node."
        )
    return Hardware(recipe, ranks, gpus > 0, node_ranks, assumed.gpu_memory * 2**30)


def _at_its_smallest(hardware: Hardware) -> Hardware:
    """Replace an automatic microbatch by one row under the same DDP, since it shrinks until it fits."""
    if not hardware.auto_microbatch:
        return hardware
    recipe = hardware.recipe.model_copy(update={"device_train_microbatch_size": 1, "parallelism": "ddp"})
    return replace(hardware, recipe=recipe)


def _open_data(start: Start, place: str, built_in: bool, notes: list[str]) -> tuple[Any, "Corpus | None"]:
    """Return the tokenizer and the corpus. Either is None if it is not at hand, and a note then says so."""
    path = start.recipe.data.path
    if "://" not in path and not user_path(path).exists():
        notes.append(f"{path} does not exist yet, so the data is unchecked. Plan again after `convert`.")
        return None, None
    from apex_composer.training.corpus import corpus_of

    try:
        tokenizer = load_tokenizer(place)
    except UserError:
        if not built_in:
            raise
        tokenizer = None
        notes.append(
            f"The tokenizer of {place} cannot be had here, so the shards' match with it is unchecked."
        )
    return tokenizer, corpus_of(start, tokenizer)


def _names(tokens: tuple[int, ...] | None, tokenizer: Any) -> list[str] | None:
    if tokens is None:
        return None
    if not tokenizer:
        return [f"id {token}" for token in tokens]
    return [tokenizer.convert_ids_to_tokens(token) for token in tokens]


def _rates(start: Start, timeline: Timeline) -> list[dict[str, Any]]:
    """Return points of the schedule. Their `lr` is None while `optimizer.lr: auto` has yet to find the peak."""
    timeline = replace(timeline, found_rate=start.found_rate)
    at_any_peak = replace(timeline, found_rate=1.0)
    return [
        {
            "batch": batch,
            "lr": timeline.peak and timeline.lr(batch),
            "share": at_any_peak.lr(batch) / (at_any_peak.peak or 1.0),
        }
        for batch in _batches_to_show_lr_at(timeline)
    ]


def _batches_to_show_lr_at(timeline: Timeline) -> list[int]:
    quarters = (timeline.begin + timeline.length * quarter // 4 for quarter in range(5))
    batches = (timeline.warmup, *timeline.stage_edges, *quarters)
    return sorted({min(max(batch, timeline.begin + 1), timeline.total) for batch in batches})
