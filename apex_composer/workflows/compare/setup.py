"""From the flags of `compare` to a comparison whose every run has been checked."""

import logging
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from apex_composer.comparison.contenders import read_contenders
from apex_composer.comparison.folder import ComparisonFolder
from apex_composer.comparison.grid import Contender, Grid, read_lengths, read_seeds
from apex_composer.comparison.outcomes import Identity
from apex_composer.comparison.parent import Parent, find_parent
from apex_composer.comparison.phase import draft_to_compare, winning_keys
from apex_composer.comparison.recipes import check_schedule, method_recipe
from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.runs.start import Start, find_start, folder_of, resolve
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.compare.run import Comparison
from apex_composer.workflows.report import REPORT

if TYPE_CHECKING:
    from apex_composer.workflows.compare.text import OpenedRecipe

log = logging.getLogger(__name__)


def open_comparison(
    draft: Draft,
    *,
    methods: Sequence[str],
    variants: Sequence[str],
    rates: str | None,
    seeds: str,
    lengths: str | None,
    shortlist: bool,
    refine: int | None,
    confidence: float,
    held_out: Sequence[str],
    out: Path | None,
    ranks: int | None,
    assume_gpus: bool,
    phase: str | None = None,
) -> Comparison:
    """Build the comparison, and check every method at every length before anything is written.

    With `assume_gpus`, the runs will be started on other machines, so the checks assume GPUs.
    """
    began = time.monotonic()
    winner_keys = partial(winning_keys, draft, phase)
    draft = draft_to_compare(draft, phase)
    own = draft.recipe()
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise UserError(
            "`compare` starts its own ranks. Run it without a launcher, with --ranks or --commands."
        )
    folder = ComparisonFolder(user_path(out or f"{folder_of(own).path}-compare"))
    if assume_gpus and len(str(folder.path).splitlines()) > 1:
        raise UserError(
            f"{folder.path} has a line break, and a command must fit one line. Choose another --out."
        )
    folder.check()
    draft = Draft(((str(folder.findings), folder.defaults()), *draft.layers))
    contenders = read_contenders(methods, variants, rates, draft)
    recipes = {contender: method_recipe(draft, contender) for contender in contenders}
    seed_list = read_seeds(seeds, own)
    times = read_lengths(lengths, recipes[contenders[0]])

    import torch

    from apex_composer.report.page import check_out
    from apex_composer.workflows.compare.seen import leaving_out, search, stored_seen, unseen_passages
    from apex_composer.workflows.compare.text import common_text, read_held_out

    opened = _at_equal_compute(_open_all(recipes, folder))
    baseline = next(iter(opened.values()))
    batches = tuple(sorted(set(map(_timeline(baseline, baseline.recipe).batches, times))))
    passages = read_held_out(opened, held_out)
    # A shorter run reads the first rows of the longest one with its seed.
    longest = {each: [(seed, each.length(batches[-1])) for seed in seed_list] for each in opened}
    seen = search(opened, longest, passages, stored_seen(folder))
    opened = {contender: leaving_out(each, seen, folder.seen) for contender, each in opened.items()}
    text = common_text(opened, unseen_passages(passages, seen), folder.path)
    timelines = {c: _timeline(each, text.watched_by(c, each.recipe)) for c, each in opened.items()}
    refine = folder.last_refine() if refine is None else refine
    ranks = ranks or torch.cuda.device_count() or 1
    comparison = Comparison(
        draft,
        Grid(tuple(opened), seed_list, batches, shortlist, refine, confidence),
        folder,
        timelines,
        {c: Identity(each.fingerprints, each.measured(), ranks) for c, each in opened.items()},
        [each.parent for each in opened.values() if each.parent],
        text,
        seen,
        ranks,
        StopRequest(began, parse_clock(own.time_limit or "")),
        list(dict.fromkeys(warning for each in timelines.values() for warning in check_schedule(each))),
        winner_keys,
    )
    if folder.path.exists():
        check_out(folder.path / REPORT)
    _check_missing(comparison, opened, gpu=assume_gpus or torch.cuda.is_available())
    return comparison


def _open_all(
    recipes: Mapping[Contender, Recipe], folder: ComparisonFolder
) -> dict[Contender, "OpenedRecipe"]:
    """Open each method's model config, tokenizer and data. Methods that name the same ones share them."""
    from apex_composer.compat.huggingface_hub import model_identity
    from apex_composer.data.tokenize.text import Encoder
    from apex_composer.planning.checks import check_method
    from apex_composer.training.corpus import open_corpus
    from apex_composer.training.model.source import open_source
    from apex_composer.workflows.compare.text import OpenedRecipe

    opened: dict[Contender, OpenedRecipe] = {}
    shared: dict[str, OpenedRecipe] = {}
    for contender, given in recipes.items():
        try:
            recipe = given
            parent = None
            if recipe.load_path:
                parent = find_parent(recipe.load_path, folder)
                recipe = recipe.model_copy(update={"load_path": parent.place})
            fresh = _fresh_start(recipe, parent, folder)
            key = recipe.model_dump_json(include={"model", "data", "load_path", "max_seq_len"})
            if key not in shared:
                source = open_source(recipe.model, fresh.checkpoint, partial(check_method, fresh))
                corpus = open_corpus(recipe.data, source.tokenizer, seq_len=recipe.max_seq_len)
                encoder = Encoder(source.tokenizer)
                fingerprints = dict(corpus.fingerprints)
                if not parent:
                    fingerprints["model"] = model_identity(recipe.model.name_or_path)
                tokenizer = encoder.record().fingerprint
                shared[key] = OpenedRecipe(recipe, source, corpus, encoder, tokenizer, fingerprints, parent)
            opened[contender] = replace(shared[key], recipe=recipe)
            timeline = _timeline(opened[contender], recipe)
            if not timeline.epoch:
                timeline.check()
        except UserError as error:
            if contender.keys:  # The fault may lie in the variant's own keys.
                raise UserError(f"{contender.place}: {error}") from None
            raise
    return opened


def _timeline(opened: "OpenedRecipe", recipe: Recipe) -> Timeline:
    return Timeline(recipe, opened.corpus.seq_len, opened.corpus.rows, opened.corpus.full_rows)


def _at_equal_compute(opened: Mapping[Contender, "OpenedRecipe"]) -> dict[Contender, "OpenedRecipe"]:
    """Give each method as many batches as cost the baseline's FLOPs, unless it sets its own `max_duration`."""
    from apex_composer.runs.recipe.method_keys import Full
    from apex_composer.training.model.size import measure

    def flops_a_batch(each: "OpenedRecipe") -> int:
        if all(other.source is each.source and other.corpus is each.corpus for other in opened.values()):
            return each.recipe.global_train_batch_size  # only the ratios matter
        size = measure(each.source.config, each.recipe.model_copy(update={"method": Full(name="full")}))
        return size.flops_a_token(each.corpus.seq_len) * _timeline(each, each.recipe).batch_tokens

    baseline = next(iter(opened.values()))
    flops = flops_a_batch(baseline)
    total = _timeline(baseline, baseline.recipe).total
    paced = {}
    for contender, each in opened.items():
        cost = flops_a_batch(each) / flops
        if any(key.startswith("max_duration=") for key in contender.keys):
            pace = _timeline(each, each.recipe).total / total
            paced[replace(contender, pace=pace, work=pace * cost)] = each
        else:
            paced[replace(contender, pace=1 / cost)] = each
    return paced


def _start_of(recipe: Recipe) -> Start:
    return find_start(resolve(Draft((("compare", recipe.model_dump()),))), fetch=False)


def _fresh_start(recipe: Recipe, parent: Parent | None, folder: ComparisonFolder) -> Start:
    """The start of a run that has not begun, from where its parent can be read now."""
    keys = {"out_dir": str(folder.run("none")), "load_path": parent and parent.origin}
    return _start_of(recipe.model_copy(update=keys))


def _check_missing(comparison: Comparison, opened: Mapping[Contender, "OpenedRecipe"], *, gpu: bool) -> None:
    """Give the runs that are still to train the checks of `train`, and log each of their warnings once."""
    from apex_composer.planning.checks import check_method, check_run
    from apex_composer.training.hardware import Hardware

    warnings: list[str] = []
    # The rate and the seed make no difference to the checks.
    for cell in {(cell.contender, cell.batches): cell for cell in comparison.missing()}.values():
        each = opened[cell.contender]
        if each.parent and each.parent.origin != each.parent.place:
            start = _fresh_start(comparison.recipe(cell), each.parent, comparison.folder)
        else:
            start = _start_of(comparison.recipe(cell))
        hardware = Hardware(start.recipe, comparison.ranks, gpu)
        try:
            check_method(start, each.source.config)
            checked = check_run(start, hardware, each.source.config, each.source.tokenizer, each.corpus)
        except UserError as error:
            message = f"`{cell.contender.label}` at {cell.length} batches: {error}"
            if "`max_duration" in str(error):
                message += " In a comparison, --budget sets `max_duration`."
            raise UserError(message) from None
        warnings += [*comparison.warnings, *checked.warnings]
        exact = cell.batches * cell.contender.pace
        if abs(cell.length / exact - 1) > 0.02:
            warnings.append(
                f"`{cell.contender.label}` gets {cell.length} batches where {exact:.1f} "
                "would be its exact share. A longer --budget makes the rounding matter less."
            )
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)
