"""The held-out text that any run of a comparison trains on, which none of them measures."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from apex_composer.comparison.folder import ComparisonFolder
from apex_composer.comparison.grid import Contender
from apex_composer.data.shards.places import rows_of
from apex_composer.errors import UserError
from apex_composer.evaluation.passages import passage_row
from apex_composer.files.storage import digest_of
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.seen_file import SeenFile, read_seen_file
from apex_composer.training import seen
from apex_composer.workflows.compare.text import OpenedRecipe

log = logging.getLogger(__name__)

# Runs that join a comparison measure what its first runs did. They may train on no more than this share of that.
_MOST_SEEN_LATER = 0.01

Passages = Mapping[str, Sequence[str]]


def stored_seen(folder: ComparisonFolder) -> SeenFile | None:
    """Return what the comparison's runs leave out, or None if it has no run yet."""
    if not folder.has_runs():
        return None
    if not folder.seen.exists():
        # The runs are from a release that measured every token, so the runs that join them do too.
        return SeenFile(seen=None, searched={})
    return read_seen_file(folder.seen)


def search(
    opened: Mapping[Contender, OpenedRecipe],
    runs: Mapping[Contender, Sequence[tuple[int, int]]],
    passages: Passages,
    stored: SeenFile | None,
) -> SeenFile:
    """Search the training rows of the runs, each a seed and its batches, unless `stored` has covered them."""
    record = (stored or SeenFile(seen={}, searched={})).model_copy(deep=True)
    fixed = seen.from_record(record.seen or {})
    known = dict(fixed)
    shares: dict[str, float] = {}
    for contender, each in opened.items():
        searched = record.searched.setdefault(each.corpus.identity, [])
        if record.seen is None:
            continue
        sets = [*seen.measured_sets(each.corpus, each.recipe), *_passage_sets(passages, each)]
        new: list[tuple[Recipe, int]] = []
        for seed, batches in runs[contender]:
            measured = [[one.digest, one.numbers[-1], len(one.numbers)] for one in sets]
            name = digest_of([measured, each.recipe.global_train_batch_size, seed, batches], 16)
            if name not in searched:
                searched.append(name)
                new.append((each.recipe.model_copy(update={"seed": seed}), batches))
        if not new:
            continue
        found = seen.find_seen(each.corpus, sets, new, refuse=True)
        _check_latecomer(contender, seen.newly_seen_share(found, fixed))
        for digest in found.seen.keys() - fixed.keys():
            known[digest] = np.union1d(known.get(digest, found.seen[digest]), found.seen[digest])
        for key in {one.key for one in sets if one.digest not in fixed} & found.shares.keys():
            shares[key] = max(shares.get(key, 0), found.shares[key])
    seen.warn_of_seen(shares)
    if record.seen is not None:
        record.seen = seen.to_record(known)
    return record


def _passage_sets(passages: Passages, opened: OpenedRecipe) -> list[seen.Measured]:
    sets = []
    for texts in passages.values():
        if rows := [passage_row(text, opened.encoder) for text in texts]:
            sets.append(seen.Measured(digest_of(texts), "--held-out", rows, range(len(rows))))
    return sets


def _check_latecomer(contender: Contender, share: float) -> None:
    if not share:
        return
    problem = (
        f"The new runs of `{contender.label}` train on {seen.percent(share)} of the held-out tokens that this "
        "comparison's earlier runs were measured on."
    )
    remedy = "With another --out, all runs leave those tokens out."
    if share > _MOST_SEEN_LATER:
        raise UserError(f"{problem} {remedy}")
    log.warning("%s %s", problem, remedy)


def unseen_passages(passages: Passages, record: SeenFile) -> dict[str, list[str]]:
    """Drop each passage of --held-out that has a seen token, since tokenizers agree only on whole passages."""
    known = seen.from_record(record.seen or {})
    kept = {}
    for name, texts in passages.items():
        dropped = set(rows_of(known.get(digest_of(texts), np.empty(0, np.int64))).tolist())
        kept[name] = [text for number, text in enumerate(texts) if number not in dropped]
        if dropped:
            log.warning(
                "--held-out: %d of the %d passages of `%s` are left out.", len(dropped), len(texts), name
            )
    return kept


def leaving_out(opened: OpenedRecipe, record: SeenFile, path: Path) -> OpenedRecipe:
    """Return a method whose runs leave out the tokens of `record`, which they find at `path`."""
    recipe = opened.recipe
    corpus = seen.leave_out(opened.corpus, recipe, seen.from_record(record.seen or {}))
    data = recipe.data.model_copy(update={"seen_file": str(path)})
    return replace(opened, recipe=recipe.model_copy(update={"data": data}), corpus=corpus)
