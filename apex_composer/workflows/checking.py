"""Opening a run's model config, tokenizer and data on every rank, and refusing a run that would fail."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from apex_composer.export.model_folder import rehearse_export
from apex_composer.planning.cache import cache_needs, cache_warnings
from apex_composer.planning.checks import Checked, check_method, check_run
from apex_composer.planning.unlearnt import describe_unlearnt, unlearnt_tokens
from apex_composer.runs.start import Start
from apex_composer.training.corpus import Corpus, corpus_of
from apex_composer.training.model.float8 import check_machine_for_float8
from apex_composer.training.model.four_bits import check_machine_for_four_bits
from apex_composer.training.model.source import ModelSource, open_source
from apex_composer.training.preparation import agree_on_revision
from apex_composer.training.ranks import find_hardware, is_first, on_every_rank, on_first_rank
from apex_composer.training.seen import without_seen
from apex_composer.training.trainer import Job
from apex_composer.workflows.benchmarks import check_benchmarks

log = logging.getLogger(__name__)


def open_inputs(start: Start) -> tuple[ModelSource, Corpus]:
    model = start.recipe.model
    if not start.checkpoint:
        agree_on_revision(model.name_or_path)
    source = on_every_rank(lambda: open_source(model, start.checkpoint, partial(check_method, start)))
    corpus = on_every_rank(lambda: corpus_of(start, source.tokenizer))
    return source.trained_on(corpus), corpus


def check_job(
    start: Start, source: ModelSource, corpus: Corpus, *, scratch: str, earlier: Sequence[Checked] = ()
) -> tuple[Job, Checked]:
    """Make every check that needs no weights. The export is rehearsed in `scratch`, a folder that this job holds."""
    recipe = start.recipe
    hardware = find_hardware(recipe)
    if recipe.method.quantised:
        on_every_rank(partial(check_machine_for_four_bits, hardware))
    config = source.config
    tokenizer = source.tokenizer
    unlearnt = on_first_rank(lambda: unlearnt_tokens(start, config, tokenizer, corpus, download=True)) or ()
    source = replace(source, unlearnt=unlearnt)
    checked = on_every_rank(lambda: check_run(start, hardware, config, tokenizer, corpus, unlearnt, earlier))
    if hardware.fp8:
        on_every_rank(check_machine_for_float8)
    on_first_rank(lambda: check_benchmarks(recipe, config, tokenizer))

    def with_untrained() -> ModelSource:
        if is_first():  # Only the first rank writes these tensors into checkpoints.
            return source.with_untrained(recipe.model, start.checkpoint)
        return source

    source = on_every_rank(with_untrained)
    if recipe.keep_weights:
        on_first_rank(lambda: rehearse_export(recipe.model_copy(update={"out_dir": scratch}), source))
    cache = on_first_rank(lambda: cache_needs(start, corpus, checked.timeline, hardware))
    checked.warnings.extend(cache_warnings(cache))
    return Job(start, hardware, source, corpus, checked.timeline, checked.size), checked


def ready_job(start: Start, seen: dict[str, str] | None = None) -> Job:
    """Check a run that is about to train, and say what was found. `seen` has held-out tokens known to be trained on."""
    source, corpus = open_inputs(start)
    job, checked = check_job(start, source, corpus, scratch=start.recipe.out_dir)
    if checked.unlearnt:
        log.info("%s", describe_unlearnt(source.tokenizer.convert_ids_to_tokens(list(checked.unlearnt))))
    for warning in checked.warnings:
        log.warning("%s", warning)
    if seen:
        corpus = replace(corpus, seen=seen)
    return replace(job, corpus=without_seen(start, corpus, job.timeline.total - start.batches_before))
