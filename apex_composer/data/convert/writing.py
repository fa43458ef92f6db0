"""Joining each domain's segments into one stream, without what is held out, and cutting that into shards.

A document's place in the stream follows from counts alone, so a task can write any shard by itself.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from apex_composer.data.convert import packing
from apex_composer.data.convert.blocks import Segment, edges_of, numbered_segments
from apex_composer.data.convert.candidates import Span
from apex_composer.data.convert.holdout import HeldOut
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.packing import Shard
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.convert.tally import Tally
from apex_composer.data.convert.workers import Workers
from apex_composer.data.shards.manifest import Domain, Split
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.data.tokenize.text import Tokens
from apex_composer.files import storage

SHORTEST_ROW = 2  # A last row of one token has nothing to predict, and is dropped.


class _Stretch(NamedTuple):
    """A segment without its `cuts`, which fills the stream from `start` to `stop`."""

    segment: Segment
    cuts: Sequence[Span]
    start: int
    stop: int


class _Task(NamedTuple):
    """The shard at `path`, which has the stream from `start` to `stop`, or the conversations that begin there."""

    split: str
    domain: str
    path: str
    start: int
    stop: int
    stretches: Sequence[_Stretch]


def write_shards(
    job: Job,
    later: Scratch,
    tally: Tally,
    segments: Sequence[Segment],
    held_out: HeldOut,
    workers: Workers,
    progress: Callable[[float], None],
) -> dict[str, Domain]:
    """Write all shards and their indexes, and return the domains' counts in the order of their names."""
    folders = _folders(tally)
    domains = {name: Domain(folder=folders[name], **vars(tally.domains[name])) for name in sorted(folders)}
    tasks: list[_Task] = []
    for split, own, cuts in (
        ("train", segments, held_out.cuts),
        ("val", numbered_segments(held_out.blocks), {}),
    ):
        for name, domain in domains.items():
            stretches = list(
                _stretches([each for each in own if each.domain == name], cuts.get(name, []), job)
            )
            tasks += _tasks(job, split, name, domain, stretches)

    entries: dict[str, dict[str, list]] = {"train": {}, "val": {}}
    for done, (task, shard) in enumerate(
        zip(tasks, workers.map(partial(_write_once, job, later), tasks), strict=True)
    ):
        progress(done / len(tasks))
        if shard is None:
            continue
        domain = domains[task.domain]
        entries[task.split].setdefault(domain.folder, []).append(shard.entry)
        counts: Split = getattr(domain, task.split)
        counts.documents += shard.counts.documents
        counts.rows += shard.counts.rows
        counts.tokens_written += shard.counts.tokens_written
        if counts.loss_tokens is not None:
            counts.loss_tokens += shard.counts.loss_tokens or 0
    for domain in domains.values():
        domain.tokens_added = job.added_tokens * (domain.train.documents + domain.val.documents)
    for split, of_folder in entries.items():
        _write_indexes(storage.join(job.out, split), of_folder)
    return domains


def _folders(tally: Tally) -> dict[str, str]:
    """Name each domain's folder. The domain's name may come from the data, and some file systems ignore case."""
    folders: dict[str, str] = {}
    for name in tally.domains:
        folder = re.sub(r"[^a-z0-9_-]+", "_", name.lower())[:40]
        while folder in folders.values():
            folder += f"-{len(folders)}"
        folders[name] = folder
    return folders


def _stretches(segments: Sequence[Segment], all_cuts: Sequence[Span], job: Job) -> Iterator[_Stretch]:
    start = 0
    for segment in segments:
        first = bisect_left(all_cuts, (segment.first,))
        cuts = all_cuts[first : bisect_left(all_cuts, (segment.first + segment.documents,))]
        # A cut takes a document away, and leaves one on each side of it where there is text.
        documents = segment.documents + sum((cut.start > 0) + (cut.end < cut.length) - 1 for cut in cuts)
        documents -= sum(
            (one.document, one.end) == (other.document, other.start) for one, other in pairwise(cuts)
        )
        stop = start + segment.tokens - sum(cut.size for cut in cuts) + documents * job.added_tokens
        if stop > start:
            yield _Stretch(segment, cuts, start, stop)
        start = stop


def _tasks(job: Job, split: str, name: str, domain: Domain, stretches: Sequence[_Stretch]) -> list[_Task]:
    """Cut one stream into shards."""
    counts: Split = getattr(domain, split)
    length = sum(each.stop - each.start for each in stretches)
    if job.is_chat:
        counts.loss_tokens = 0
    elif length % job.seq_len < SHORTEST_ROW:
        counts.tokens_dropped = length % job.seq_len
        length -= counts.tokens_dropped
    step = max(1, job.shard_tokens // job.seq_len) * job.seq_len
    tasks = []
    for number, start in enumerate(range(0, length, step)):
        stop = min(start + step, length)
        first = bisect_right(stretches, start, key=lambda each: each.stop)
        last = bisect_left(stretches, stop, key=lambda each: each.start)
        path = f"{split}/{domain.folder}/shard.{number:05}.mds"
        tasks.append(_Task(split, name, path, start, stop, stretches[first:last]))
    return tasks


def _write_once(job: Job, later: Scratch, task: _Task) -> Shard | None:
    """Write a shard, unless an earlier try has done so, or it is one of chat in which no conversation begins."""
    name = f"{task.path}.json"
    location = storage.join(job.out, task.path)
    shard = later.get(name, Shard)
    if shard and storage.describe(location):
        return shard
    found = [each for stretch in task.stretches for each in _documents(job, stretch, task)]
    if isinstance(job.encoder, ChatEncoder):
        sequences = [
            each for start, tokens in found if start >= task.start for each in packing.sequences_of(tokens)
        ]
        if not sequences:
            return None
        shard = packing.write_chat_shard(location, sequences, job.seq_len, job.encoder.options.pack)
    else:
        bos = np.array(job.encoder.bos, np.int32)
        eos = np.array([job.encoder.eos], np.int32)
        stream = np.concatenate([each for _, tokens in found for each in (bos, tokens, eos)])
        starts = np.array([start for start, _ in found]) - task.start
        stream = stream[-starts[0] :][: task.stop - task.start]
        shard = packing.write_text_shard(location, stream, starts[starts >= 0], job.seq_len)
    later.save(name, Shard, shard)
    return shard


def _documents(job: Job, stretch: _Stretch, task: _Task) -> Iterator[tuple[int, Tokens]]:
    """Yield the documents that reach into a task's part of the stream, each after its place there."""
    edges = edges_of(stretch.segment.read_table(job.scratch))
    documents, cut_starts, cut_ends, _ = np.array(stretch.cuts, np.int64).reshape(-1, 4).T
    offsets = edges[documents - stretch.segment.first]
    edges = np.unique(np.concatenate([edges, offsets + cut_starts, offsets + cut_ends]))
    is_kept = ~np.isin(edges[:-1], offsets + cut_starts)

    sizes = (np.diff(edges) + job.added_tokens) * is_kept
    places = stretch.start + sizes.cumsum() - sizes
    is_wanted = is_kept & (places < task.stop) & (places + sizes > task.start)
    starts = edges[:-1][is_wanted].tolist()
    ends = edges[1:][is_wanted].tolist()
    tokens = stretch.segment.read_tokens(job.scratch, starts[0], ends[-1])
    for place, start, end in zip(places[is_wanted].tolist(), starts, ends, strict=True):
        yield place, tokens[start - starts[0] : end - starts[0]]


def _write_indexes(split: str, of_folder: Mapping[str, list]) -> None:
    """Index each domain, and all of them together, so that other tools can read a split as one MDS data set."""
    joint = []
    for folder, entries in of_folder.items():
        packing.write_index(storage.join(split, folder), entries)
        for entry in entries:
            path = f"{folder}/{entry['raw_data']['basename']}"
            joint.append({**entry, "raw_data": {**entry["raw_data"], "basename": path}})
    if joint:
        packing.write_index(split, joint)
