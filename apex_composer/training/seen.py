"""Keeping text that a run trains on out of what it measures.

Before its first batch, a run looks for its held-out passages in the rows that it will train on. The tokens that it
finds get no loss in any evaluation. They are stored in the run's config, so a resume measures the same ones.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from composer.utils import dist
from torch.utils.data import Subset

from apex_composer.data.shards.lengths import CutRows
from apex_composer.data.shards.mds import ShardSet
from apex_composer.data.shards.places import places_from_text, places_to_text
from apex_composer.data.shards.rows import Numbers, Rows
from apex_composer.data.shards.windows import Mask
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import measured_part
from apex_composer.evaluation.overlap import Overlap
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.seen_file import read_seen_file
from apex_composer.runs.start import Start
from apex_composer.training.callbacks.held_out import max_eval_rows
from apex_composer.training.corpus import Corpus
from apex_composer.training.ranks import on_every_rank, torch_device

log = logging.getLogger(__name__)

# If other folders hold more than this share of a folder's held-out text, they were made from the same documents.
MOST_SHARED = 0.2
# A set with less than this share left is not measured, since what is left are scraps of trained documents.
_LEAST_LEFT = 0.05
# A domain this small is searched whole, however little of it the run reads. That takes under a second.
_SMALL_DOMAIN_TOKENS = 1 << 22
_SHARDS_A_ROUND = 8  # for each rank. The ranks meet after each round, so none waits beyond `dist_timeout`.

# By a held-out set's digest, its tokens that are trained on, as sorted places from `places_in`.
Seen = dict[str, Numbers]


@dataclass(frozen=True)
class Measured:
    """The rows of a held-out set that are measured, and the recipe's key or the flag that names them."""

    digest: str
    key: str
    rows: Rows
    numbers: Sequence[int]


class Found(NamedTuple):
    """What a search has found, and by each key or flag, the share of its measured tokens that are trained on."""

    seen: Seen
    shares: dict[str, float]
    tokens: dict[str, int]  # those that were looked for, by the set's digest


def without_seen(start: Start, corpus: Corpus, batches: int) -> Corpus:
    """Return the corpus that a run of so many `batches` measures on. Every rank must call this."""
    recipe = start.recipe
    seen_file = recipe.data.seen_file
    if seen_file and not start.stored:
        on_every_rank(lambda: read_seen_file(seen_file).require_searched(corpus.identity))
    if corpus.seen is None:
        return corpus
    seen = from_record(corpus.seen)
    is_branch = bool(start.resumed) and not start.own
    sets = measured_sets(corpus, recipe)
    if not is_branch:
        sets = [each for each in sets if each.digest not in seen]
    if sets and not seen_file:
        found = find_seen(corpus, sets, [(recipe, batches)], refuse=not is_branch)
        if share := newly_seen_share(found, seen):
            log.warning(
                "This branch trains on %s of the held-out tokens that its parent measured. It measures them too, "
                "so that its curve has no jump. With `load_weights_only: true` they are left out.",
                percent(share),
            )
        if fresh := {each.key for each in sets if each.digest not in seen}:
            warn_of_seen({key: share for key, share in found.shares.items() if key in fresh})
        seen = found.seen | seen
    return on_every_rank(lambda: leave_out(corpus, recipe, seen))


def measured_sets(corpus: Corpus, recipe: Recipe) -> list[Measured]:
    """Return the stored rows behind each set that the recipe measures."""
    keys: dict[ShardSet, str] = {}
    for key, folder in corpus.folders.items():
        keys |= {rows.shards: key for rows in (*folder.train.values(), *folder.val.values())}
    sets: dict[str, Measured] = {}
    for rows in (*corpus.held_out.domains.values(), *corpus.held_out.watch.values()):
        whole, part = measured_part(rows, max_eval_rows(recipe))
        digest = whole.shards.digest
        numbers = set(range(whole.stored_rows(part[0]).start, whole.stored_rows(part[-1]).stop))
        first = sets.get(digest) or Measured(digest, keys[whole.shards], whole.stored, ())
        sets[digest] = replace(first, numbers=sorted(numbers.union(first.numbers)))
    return list(sets.values())


def find_seen(
    corpus: Corpus, sets: Sequence[Measured], runs: Sequence[tuple[Recipe, int]], *, refuse: bool
) -> Found:
    """Search the rows that some runs train on, each a recipe and its batches, for the passages of held-out `sets`.

    With `refuse`, a folder whose held-out text lies largely in other folders is an error.
    """
    own = {
        key: {rows.shards.digest for rows in folder.val.values()} for key, folder in corpus.folders.items()
    }
    seen = {each.digest: np.empty(0, np.int64) for each in sets}
    searched = []  # the keys of the trained folders
    for key in dict.fromkeys(part.key for part in corpus.parts.values()):
        manifest = corpus.folders[key].manifest
        if not (manifest and manifest.held_out_is_unseen and seen.keys() <= own[key]):
            searched.append(key)
    if not searched or not sets:
        return Found(seen, {}, {})
    overlap = on_every_rank(lambda: _indexed(sets, corpus))
    tokens = dict(zip(seen, overlap.tokens(), strict=True))
    trained = _trained_rows(corpus, runs)
    from_others = dict(seen)
    for key in searched:
        work = [each for name, part in corpus.parts.items() if part.key == key for each in trained[name]]
        for digest, places in zip(seen, overlap.seen(_search(overlap, work)), strict=True):
            seen[digest] = np.union1d(seen[digest], places)
            if digest not in own[key]:
                from_others[digest] = np.union1d(from_others[digest], places)
        for name, share in _shares(sets, from_others, tokens).items():
            if refuse and share > MOST_SHARED:
                raise _largely_shared(name, share, f"`{key}` ({corpus.folders[key].location})")
    return Found(seen, _shares(sets, seen, tokens), tokens)


def _indexed(sets: Sequence[Measured], corpus: Corpus) -> Overlap:
    tokenizer = next(iter(corpus.parts.values())).source.stored.tokenizer
    markers = []
    if tokenizer:
        markers = [*tokenizer.bos, tokenizer.eos]
    return Overlap([{number: each.rows[number] for number in each.numbers} for each in sets], markers)


def _trained_rows(
    corpus: Corpus, runs: Sequence[tuple[Recipe, int]]
) -> dict[str, list[tuple[CutRows, Numbers]]]:
    """Return the rows of each domain that the runs read, shard by shard."""
    read = {}
    for name, part in corpus.parts.items():
        rows = len(part.source)
        read[name] = np.full(rows, rows * corpus.seq_len <= _SMALL_DOMAIN_TOKENS)
    for recipe, batches in runs:
        if all(each.all() for each in read.values()):
            break
        for name, mask in corpus.rows_read(batches, recipe.global_train_batch_size, recipe.seed).items():
            read[name] |= mask
    trained: dict[str, list[tuple[CutRows, Numbers]]] = {name: [] for name in read}
    for name, part in corpus.parts.items():
        source = replace(part.source, filled=False)
        for first, end in pairwise(source.first_rows):
            if read[name][first:end].any():
                trained[name].append((source, first + np.flatnonzero(read[name][first:end])))
    return trained


def _search(overlap: Overlap, work: Sequence[tuple[CutRows, Numbers]]) -> Mask:
    """Share the shards among the ranks, and give each rank what all have found."""
    found = np.zeros(len(overlap), bool)
    ranks = dist.get_world_size()
    step = ranks * _SHARDS_A_ROUND

    def search(shards: Iterable[tuple[CutRows, Numbers]]) -> None:
        for source, numbers in shards:
            found[overlap.find([source[number] for number in numbers.tolist()])] = True

    if len(work) > step:
        log.info("Looking for the held-out text in %d shards of training data.", len(work))
    for first in range(0, len(work), step):
        on_every_rank(partial(search, work[first + dist.get_global_rank() : first + step : ranks]))
    if ranks == 1:
        return found
    joined = torch.from_numpy(found).to(torch_device(), torch.uint8)
    dist.all_reduce(joined, reduce_operation="MAX")
    return joined.bool().cpu().numpy()


def _shares(sets: Sequence[Measured], seen: Seen, tokens: Mapping[str, int]) -> dict[str, float]:
    found: Counter[str] = Counter()
    total: Counter[str] = Counter()
    for each in sets:
        found[each.key] += len(seen[each.digest])
        total[each.key] += tokens[each.digest]
    return {key: count / total[key] for key, count in found.items() if count}


def _largely_shared(key: str, share: float, trained: str) -> UserError:
    if key.startswith("--"):
        problem = f"{percent(share)} of the text of {key} is trained on, through {trained}."
        return UserError(f"{problem} Give it a text that is in none of the shards.")
    remedy = "Convert all the text in one command, as domains, or give each conversion documents of its own."
    if key.startswith("data.watch."):
        remedy = "Watch a text that is not trained on, or remove that key."
    return UserError(
        f"{percent(share)} of the held-out text of `{key}` is trained on, through {trained}. {remedy}"
    )


def percent(share: float) -> str:
    if share < 0.001:
        return "under 0.1%"
    return f"{share:.1%}"


def warn_of_seen(shares: Mapping[str, float]) -> None:
    for key, share in shares.items():
        log.warning(
            "Of the held-out text of `%s`, %s is also trained on. Only the rest is measured.",
            key,
            percent(share),
        )


def newly_seen_share(found: Found, earlier: Seen) -> float:
    """Return the share of the tokens of `earlier`'s sets that a search has found and an earlier one has not."""
    digests = found.tokens.keys() & earlier.keys()
    new = sum(len(np.setdiff1d(found.seen[digest], earlier[digest])) for digest in digests)
    return new / max(1, sum(found.tokens[digest] for digest in digests))


def to_record(seen: Seen) -> dict[str, str]:
    return {digest: places_to_text(places) for digest, places in seen.items()}


def from_record(record: Mapping[str, str]) -> Seen:
    try:
        return {digest: places_from_text(text) for digest, text in record.items()}
    except (ValueError, AttributeError):
        raise UserError(
            "The stored list of held-out tokens, `seen`, is damaged. Restore it from a copy."
        ) from None


def leave_out(corpus: Corpus, recipe: Recipe, seen: Seen) -> Corpus:
    """Return the corpus with no loss on the `seen` tokens, and without the sets that have hardly any others."""
    record = to_record(seen)
    seen = from_record(record)  # The record of a very large set is coarser, and a resume has only that.

    def masked(sets: Mapping[str, Rows]) -> dict[str, Rows]:
        kept: dict[str, Rows] = {}
        for name, rows in sets.items():
            whole, part = measured_part(rows, None)
            if not len(seen.get(whole.shards.digest, ())):
                kept[name] = rows
                continue
            unseen = replace(whole, left_out=seen[whole.shards.digest])
            measured = part[: max_eval_rows(recipe)]
            if _predicted(unseen, measured) > _LEAST_LEFT * _predicted(whole, measured):
                kept[name] = Subset(unseen, part)  # type: ignore[arg-type]
            else:
                log.warning(
                    "Next to none of the held-out text of `%s` is unseen, so it is not measured.", name
                )
        return kept

    held_out = corpus.held_out
    held_out = replace(held_out, domains=masked(held_out.domains), watch=masked(held_out.watch))
    return replace(corpus, held_out=held_out, seen=record)


def _predicted(rows: Rows, numbers: range) -> int:
    return sum(int(rows[number].has_loss()[1:].sum()) for number in numbers)
