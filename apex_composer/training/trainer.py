"""From a draft recipe to its last checkpoint, on this rank."""

import logging
import shutil
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import torch
from composer import DataSpec, Trainer
from composer.devices import Device
from composer.utils import dist

from apex_composer.compat.composer import release, without_noise, without_tf32
from apex_composer.compat.transformers import mend_rope_after_meta
from apex_composer.errors import UserError
from apex_composer.planning.checks import Checked, check_method, check_run
from apex_composer.runs.checkpoints import CheckpointStore
from apex_composer.runs.folder import CONFIG, RunFolder, StoredConfig
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.remote import RemoteStore
from apex_composer.runs.start import Start, find_start, folder_of
from apex_composer.training.attention.choice import choose_attention
from apex_composer.training.attention.leaks import LeakWarning
from apex_composer.training.callbacks.held_out import HeldOutLoss
from apex_composer.training.callbacks.loggers import build_loggers
from apex_composer.training.callbacks.progress import ProgressDisplay
from apex_composer.training.callbacks.records import Records
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.checkpoints.saving import Saver, mirror
from apex_composer.training.corpus import Corpus, open_corpus
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import METHODS
from apex_composer.training.microbatches import count_tokens
from apex_composer.training.model.compilation import compile_layers, compiler
from apex_composer.training.model.composer_model import CausalLM, build_model
from apex_composer.training.model.float8 import use_float8
from apex_composer.training.model.placement import Placement
from apex_composer.training.model.source import ModelSource, open_source
from apex_composer.training.optimizer import build_optimizer
from apex_composer.training.ranks import is_first, joined, node_resources, on_every_rank, on_first_rank

log = logging.getLogger(__name__)


def train_to_the_end(
    draft: Draft, stop: StopRequest, held: ExitStack, check_more: Callable[[Recipe, Any, Any], None]
) -> Start:
    """Train what is left of the run. Rank 0 puts the folder's lock in `held`, to keep it for the export.

    `check_more` gets the recipe, the config and the tokenizer on rank 0, before anything is written.
    """
    recipe = draft.recipe()
    folder = folder_of(recipe)
    sharded = recipe.parallelism in ("fsdp", "hsdp")
    with without_noise(), joined(recipe.dist_timeout, even_alone=sharded) as device:
        on_first_rank(lambda: held.enter_context(folder.locked()))
        start = on_first_rank(lambda: find_start(draft, fetch=True))
        recipe = start.recipe
        hardware = Hardware(recipe, dist.get_world_size(), device.name == "gpu", *node_resources(device))
        source, corpus, checked = on_every_rank(lambda: _inspect(start, hardware))
        on_first_rank(lambda: check_more(recipe, source.config, source.tokenizer))
        for warning in checked.warnings:
            log.warning("%s", warning)

        on_first_rank(lambda: _open_folder(folder, start, corpus))
        on_every_rank(lambda: _require_shared(folder))
        _catch_up_remote(start)
        if not start.resumed or start.resumed.batch < checked.timeline.total:
            with compiler(hardware, source.config, _torch_device(device)) as compiling:
                _fit(start, hardware, device, source, corpus, checked, stop, compiling)
    return start


def _torch_device(device: Device) -> torch.device:
    return torch.device("cuda", torch.cuda.current_device()) if device.name == "gpu" else torch.device("cpu")


def _inspect(start: Start, hardware: Hardware) -> tuple[ModelSource, Corpus, Checked]:
    source = open_source(start.recipe.model, start.checkpoint, partial(check_method, start))
    corpus = open_corpus(start.recipe.data, source.tokenizer)
    source = source.trained_on(corpus)
    return source, corpus, check_run(start, hardware, source.config, source.tokenizer, corpus)


def _open_folder(folder: RunFolder, start: Start, corpus: Corpus) -> None:
    folder.write_config(StoredConfig(start.recipe, {"data": corpus.identity}))
    folder.rewind_logs(start.resumed.path if start.resumed else None)
    CheckpointStore(folder.checkpoints).tidy(start.recipe.save_num_checkpoints_to_keep)


def _require_shared(folder: RunFolder) -> None:
    # Listing the folder, unlike asking for the name, gets past a network file system's cached "no".
    if CONFIG not in (entry.name for entry in folder.path.glob("*")):
        raise UserError(
            f"Rank {dist.get_global_rank()} cannot see `out_dir` {folder.path}. "
            "Put it on a file system that every node shares."
        )


def _catch_up_remote(start: Start) -> None:
    """A kill can fall between a checkpoint and its upload."""
    url, own = start.recipe.save_folder, start.checkpoint if start.own else None
    if url and own and on_first_rank(RemoteStore(url).newest) != own.path.name:
        mirror(url, own, start.recipe.save_num_checkpoints_to_keep)


def _fit(
    start: Start,
    hardware: Hardware,
    device: Device,
    source: ModelSource,
    corpus: Corpus,
    checked: Checked,
    stop: StopRequest,
    compiling: bool,
) -> None:
    recipe, timeline, folder = start.recipe, checked.timeline, folder_of(start.recipe)
    layout = corpus.layout
    attention = choose_attention(hardware, source.config, layout, _torch_device(device), compiling=compiling)
    loggers = on_every_rank(lambda: build_loggers(recipe))
    log.info(
        "Training %s with %s for %d batches of %d x %d tokens on %s%s. Attention: %s.",
        *(recipe.model.name_or_path, recipe.method.name, timeline.total, recipe.global_train_batch_size),
        *(timeline.seq_len, hardware.describe(), ", compiled" if compiling else "", attention.description),
    )
    if checked.size.trainable < checked.size.model:
        share = checked.size.trainable / checked.size.model
        log.info("%.2f%% of the parameters train (%s).", 100 * share, checked.size.note or recipe.method.name)
    if start.checkpoint:
        verb = (
            "Taking the weights of"
            if start.weights_only
            else "Resuming from"
            if start.own
            else "Branching from"
        )
        log.info("%s %s", verb, start.checkpoint.path)
    meta = hardware.fsdp and not is_first()
    model = on_every_rank(lambda: build_model(start, source.config, attention.implementation, meta=meta))
    if hardware.fp8:
        use_float8(model, hardware)
    optimizer = build_optimizer(model, recipe.optimizer)

    algorithm = METHODS[recipe.method.name].algorithm(
        recipe.method,
        timeline,
        lambda rows: corpus.assess_batches(
            rows=rows,
            seed=recipe.seed,
            batch_size=hardware.eval_batch,
            rank=dist.get_global_rank(),
            world_size=hardware.ranks,
        ),
    )
    placement = Placement(model, optimizer, algorithm, hardware, checked)
    steps = Steps(timeline)
    display = ProgressDisplay(timeline.total, recipe.progress_bar)
    records = Records(folder, steps, checked.size.flops_a_token(timeline.seq_len), display)
    held_out = (
        [HeldOutLoss(model, corpus.held_out, hardware.eval_batch, timeline, folder)]
        if corpus.held_out
        else []
    )
    # For recurrent layers the checks have warned already.
    leaks = (
        [LeakWarning(model, bf16=hardware.bf16)] if layout.documents and not checked.size.recurrent else []
    )
    stateful = {"steps": steps, **({"method": algorithm} if algorithm else {})}
    saver = Saver(model, source, stateful, timeline, folder, stop)

    loader = corpus.train_loader(
        global_batch_size=recipe.global_train_batch_size, seed=recipe.seed, pinned=device.name == "gpu"
    )
    with closing(loader), placement.applying(), ExitStack() as cleanup:
        trainer = Trainer(
            model=CausalLM(model, fused_loss=compiling),
            optimizers=optimizer,
            algorithms=algorithm,
            # In this order, a checkpoint has its batch's logs.
            callbacks=[placement, steps, records, *leaks, *held_out, saver],
            loggers=loggers,
            train_dataloader=DataSpec(loader, split_batch=layout.split, get_num_tokens_in_batch=count_tokens),
            spin_dataloaders=False,
            max_duration=f"{timeline.total}ba",
            device_train_microbatch_size=(
                "auto" if recipe.device_train_microbatch_size == "auto" else hardware.microbatch
            ),
            accumulate_train_batch_on_tokens=True,
            device=device,
            precision="amp_bf16" if hardware.bf16 and hardware.gpu else "fp32",
            parallelism_config=placement.parallelism_config(),
            dist_timeout=recipe.dist_timeout,
            seed=recipe.seed,
            run_name=folder.path.resolve().name,
            progress_bar=False,
        )
        cleanup.callback(release, trainer)
        placement.finish()
        without_tf32()
        mend_rope_after_meta(model)
        trainer.logger.log_hyperparameters(recipe.model_dump(exclude={"loggers"}))
        if compiling:
            compile_layers(model, varying=layout.padded)
        if start.resumed:
            saver.restore(trainer.state, start.resumed)
            loader.seek(*divmod(start.resumed.batch, timeline.epoch))
        on_first_rank(lambda: shutil.rmtree(folder.downloads, ignore_errors=True))
        with stop.listening():
            trainer.fit()
