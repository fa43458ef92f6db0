"""Training a checked run to its last checkpoint with a Composer `Trainer`."""

import logging
import shutil
import time
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from composer import Callback, DataSpec
from transformers import PreTrainedModel

from apex_composer.compat.composer import TrainerWithFewWaits, closing_trainer, without_tf32
from apex_composer.compat.transformers.running import mend_rope_after_meta
from apex_composer.parallel import ContextGroup
from apex_composer.runs.checkpoints import Keep
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.eval_keys import DRIFT
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.secrets import public_keys
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.remote import RemoteStore
from apex_composer.runs.start import Start, folder_of
from apex_composer.training.attention.choice import choose_attention
from apex_composer.training.attention.leaks import LeakCheck
from apex_composer.training.callbacks.answers import Answers
from apex_composer.training.callbacks.drift import Drift
from apex_composer.training.callbacks.held_out import HeldOutLoss, max_eval_rows
from apex_composer.training.callbacks.live_report import LiveReport
from apex_composer.training.callbacks.loggers import build_loggers
from apex_composer.training.callbacks.prefetcher import Prefetcher
from apex_composer.training.callbacks.rate_search import RateSearch
from apex_composer.training.callbacks.records import Records
from apex_composer.training.callbacks.save_or_stop import SaveOrStop
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.checkpoints.checkpointer import Checkpointer
from apex_composer.training.checkpoints.originals import Originals, originals_at_hand
from apex_composer.training.checkpoints.uploads import upload_now
from apex_composer.training.corpus import AssessmentBatches, Corpus
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import method_of
from apex_composer.training.microbatches import BatchFormat, count_tokens
from apex_composer.training.model.compilation import compile_layers, compiler
from apex_composer.training.model.composer_model import CausalLM, build_model
from apex_composer.training.model.float8 import use_float8
from apex_composer.training.model.memory import Memory
from apex_composer.training.model.placement import Placement
from apex_composer.training.model.size import Size
from apex_composer.training.model.source import ModelSource
from apex_composer.training.optimizer import build_optimizer, train_token_vectors
from apex_composer.training.preparation import prepare_folder, require_shared
from apex_composer.training.ranks import is_first, on_every_rank, on_first_rank, torch_device

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A run that has passed its checks, with all that is known of it before the weights are loaded."""

    start: Start
    hardware: Hardware
    source: ModelSource
    corpus: Corpus
    timeline: Timeline
    size: Size

    @property
    def batch_format(self) -> BatchFormat:
        return self.corpus.batch_format.shared_by(self.hardware.context)


def fit(job: Job, stop: StopRequest) -> float:
    """Train the batches that the run has left. Every rank calls this, while rank 0 holds the folder's lock.

    Return the seconds that it took to get ready and to save once, or 0 if no batch was left.
    """
    start = job.start
    folder = folder_of(start.recipe)
    began_with = on_first_rank(lambda: prepare_folder(folder, start, job.corpus, job.timeline))
    on_every_rank(lambda: require_shared(folder))
    # A kill can fall between a checkpoint and its upload.
    url, own = start.recipe.save_folder, start.checkpoint if start.own else None
    if url and own and on_first_rank(RemoteStore(url).newest) != own.path.name:
        upload_now(url, own, Keep.of(job.timeline))
    if start.resumed and start.resumed.batch >= job.timeline.total:
        return 0
    with (
        originals_at_hand(start, job.source.config),
        compiler(job.hardware, job.source.config, torch_device()) as compiling,
        job.hardware.mesh.context_group(timedelta(seconds=start.recipe.dist_timeout)) as context,
    ):
        return _run_trainer(job, folder, began_with, stop, compiling, context)


def _run_trainer(
    job: Job,
    folder: RunFolder,
    began_with: dict[str, Any],
    stop: StopRequest,
    compiling: bool,
    context: ContextGroup,
) -> float:
    """Build the model, the optimizer and the Trainer, restore the checkpoint if there is one, and train."""
    began = time.monotonic()
    recipe = job.start.recipe
    hardware = job.hardware
    timeline = job.timeline
    layout = job.batch_format
    loggers = on_every_rank(lambda: build_loggers(recipe, began_with["id"]))
    model = _load_model(job, compiling)
    method = method_of(recipe)
    method.context = context
    by_shape = began_with["groups"] == "by shape"
    optimizer = build_optimizer(model, recipe.optimizer, method.operators(model), by_shape=by_shape)
    assessed = _assessed_rows(job)
    train_token_vectors(model, job.source.unlearnt, optimizer, recipe.optimizer)
    placement = Placement(model, hardware, Memory(job.size, hardware, layout, compiling).kept())
    steps = Steps(replace(timeline, found_rate=began_with.get("lr")), method, assessed or ())
    stateful: dict[str, Any] = {"steps": steps}
    if method.has_state:
        stateful["method"] = method
    composer_model = CausalLM(model, fused_loss=compiling, context=context)
    drift = Drift(composer_model, job)
    if drift.has_state:
        stateful[DRIFT] = drift
    loader = job.corpus.train_loader(
        global_batch_size=recipe.global_train_batch_size,
        seed=recipe.seed,
        mesh=hardware.mesh,
        pinned=torch_device().type == "cuda",
        first_batch=began_with["batches_before"],
    )
    prefetcher = Prefetcher(loader, job.corpus.held_out, assessed.rows if assessed else (), timeline, stop)
    checkpointer = Checkpointer(model, job.source, stateful, timeline, folder, stop)
    save_or_stop = SaveOrStop(checkpointer, timeline, stop, prefetcher)
    search = RateSearch(composer_model, steps, prefetcher, loader, layout, hardware, stop)
    monitors = [*_monitors(job, composer_model, steps, prefetcher, drift, began_with), LiveReport(timeline)]
    placement.shard(optimizer)
    with closing(loader):
        trainer = TrainerWithFewWaits(
            model=composer_model,
            ranks_a_row=context.size,
            optimizers=optimizer,
            # Saving comes last, so that a checkpoint has the logs of its own batch.
            callbacks=[placement, steps, *monitors, search, checkpointer, save_or_stop],
            loggers=loggers,
            train_dataloader=DataSpec(loader, split_batch=layout.split, get_num_tokens_in_batch=count_tokens),
            spin_dataloaders=False,
            max_duration=f"{timeline.total}ba",
            device_train_microbatch_size="auto" if hardware.auto_microbatch else hardware.microbatch,
            accumulate_train_batch_on_tokens=True,
            precision="amp_bf16" if hardware.bf16 and hardware.gpu else "fp32",
            dist_timeout=recipe.dist_timeout,
            seed=recipe.seed,
            run_name=began_with["name"],
            progress_bar=False,
        )
        with closing_trainer(trainer):
            without_tf32()
            mend_rope_after_meta(model)
            keys = public_keys(recipe)
            del keys["loggers"]
            trainer.logger.log_hyperparameters(keys)
            if compiling:
                compile_layers(model, varying=layout.padded)
            if resumed := job.start.resumed:
                checkpointer.restore(trainer.state, job.start, resumed)
                loader.seek(*divmod(resumed.batch, timeline.epoch))
            on_first_rank(lambda: shutil.rmtree(folder.downloads, ignore_errors=True))
            with stop.listening():
                if no_data := prefetcher.wait(resumed.batch if resumed else 0):
                    raise no_data
                getting_ready = time.monotonic() - began
                trainer.fit()
    return getting_ready + checkpointer.seconds_for(1)


def _load_model(job: Job, compiling: bool) -> PreTrainedModel:
    """Choose the attention kernels, log what is about to train, and build this rank's model."""
    start = job.start
    recipe = start.recipe
    hardware = job.hardware
    config = job.source.config
    attention = choose_attention(hardware, config, job.batch_format, torch_device(), compiling=compiling)
    log.info(
        f"Training {recipe.model.name_or_path} with {recipe.method.name} for {job.timeline.length} batches of "
        f"{recipe.global_train_batch_size} x {job.timeline.seq_len} tokens on {hardware.describe()}"
        f"{', compiled' if compiling else ''}. Attention: {attention.description}."
    )
    if (share := job.size.trainable / job.size.model) < 1:
        log.info("%.2f%% of the parameters train (%s).", 100 * share, job.size.note or recipe.method.name)
    if start.resumed and start.own:
        log.info("Resuming from %s", start.resumed.path)
    elif start.resumed and start.phase:
        log.info("Going on from %s", start.resumed.path)
    elif start.resumed:
        log.info("Branching from %s", start.resumed.path)
    elif start.checkpoint:
        log.info("Taking the weights of %s", start.checkpoint.path)
    meta = hardware.fsdp and not is_first()
    model = on_every_rank(lambda: build_model(start, config, attention.implementation, meta=meta))
    if recipe.method.quantised:
        on_every_rank(lambda: Originals(recipe, config).load(model, bf16=hardware.bf16))
    if hardware.fp8:
        use_float8(model, hardware)
    return model


def _assessed_rows(job: Job) -> AssessmentBatches | None:
    if not (rows := job.timeline.assess_rows):
        return None
    return job.corpus.assess_batches(
        rows=rows,
        seed=job.start.recipe.seed,
        batch_size=job.hardware.eval_batch,
        mesh=job.hardware.mesh,
    )


def _monitors(
    job: Job,
    model: CausalLM,
    steps: Steps,
    prefetcher: Prefetcher,
    drift: Drift,
    began_with: dict[str, Any],
) -> list[Callback]:
    """The callbacks that measure and log the run without changing it."""
    timeline = job.timeline
    corpus = job.corpus
    other_data = began_with["batches_before"] - began_with["position"][-1]["batches"]  # up to this batch
    flops = job.size.flops_a_token(timeline.seq_len)
    monitors: list[Callback] = [Records(timeline, steps, prefetcher, flops, other_data)]
    if corpus.batch_format.documents and not job.start.own:  # A run that has begun goes on as it began.
        monitors.append(LeakCheck(model.model, bf16=job.hardware.bf16))
    answers = None
    if timeline.recipe.prompts:
        answers = Answers(timeline.recipe, job.source, chat=bool(corpus.chat))
    held_out = HeldOutLoss(
        model,
        corpus.held_out,
        job.hardware,
        timeline,
        answers,
        drift,
        _measures_anew(job),
        base_context=began_with["base_context"],
        tokenizer=job.source.tokenizer,
    )
    monitors += [drift, held_out]
    return monitors


def _measures_anew(job: Job) -> bool:
    """Tell whether the losses of a phase or a branch cannot be compared with those of the run before it."""
    parent = job.start.parent
    if not parent:
        return False

    def settings(recipe: Recipe) -> tuple[Any, ...]:
        data = recipe.data
        of_the_model = recipe.model.config_overrides, recipe.method.quantised
        return *of_the_model, max_eval_rows(recipe), data.mask_documents, data.reserve

    has_new_sets = job.start.recipe.data.watch.keys() - parent.recipe.data.watch.keys()
    if has_new_sets or parent.changed(job.corpus.fingerprints):
        return True
    return settings(parent.recipe) != settings(job.start.recipe)
