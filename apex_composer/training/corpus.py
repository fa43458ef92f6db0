"""Opening a recipe's `data:` section: which rows to train on, in what mix, and which to evaluate on."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Subset

from apex_composer.data.load.batches import NO_LOSS, collate, rank_shares
from apex_composer.data.load.loader import TrainLoader
from apex_composer.data.load.order import LANES, Order
from apex_composer.data.load.position import Leg, Position, extended, order_of
from apex_composer.data.load.traffic import Traffic, node_traffic
from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.folder import Folder, TokenRows, open_folder
from apex_composer.data.shards.lengths import CutRows, check_length
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.data.shards.rows import Rows
from apex_composer.data.shards.windows import Mask
from apex_composer.data.tokenize.templates import SHOW_TOOLS
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.files.storage import digest_of
from apex_composer.parallel import Mesh
from apex_composer.runs.recipe.data_keys import RESERVED, DataConfig, Shards
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.seen_file import read_seen_file
from apex_composer.runs.start import Start
from apex_composer.training.microbatches import BatchFormat, divisible, with_documents

ASSESS_SHARDS = 4


@dataclass(frozen=True)
class Part:
    """A domain that is trained on, and how many of an epoch's rows come from it."""

    source: CutRows
    rows: int
    key: str  # of its folder in the recipe


@dataclass(frozen=True)
class Corpus:
    """A run's data. `identity` is a hash of the training shards and their mix, which a resume checks."""

    seq_len: int
    parts: Mapping[str, Part]
    identity: str
    held_out: HeldOut
    mask_documents: bool
    # Whether every row has `seq_len` tokens, so that tokens can be counted from batches.
    full_rows: bool = True
    chat: ChatRecord | None = None
    # Hashes of all that the run reads, `identity` among them. docs/formats.md lists their names.
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    # By the key that names them, the sets from other tools, which do not record their tokenizer.
    foreign: Mapping[str, list[TokenRows]] = field(default_factory=dict)
    folders: Mapping[str, Folder] = field(default_factory=dict)  # by the key that names them
    # By a held-out set's digest, its tokens that are trained on. None for a run that began without that search.
    seen: Mapping[str, str] | None = field(default_factory=dict)
    # How the rows are ordered, as `Order` describes, and what earlier phases have read.
    lanes: int = LANES
    by_passes: bool = True
    position: Position = ()

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts.values())

    @property
    def batch_format(self) -> BatchFormat:
        packed = any(part.source.chat and part.source.chat.packed for part in self.parts.values())
        return BatchFormat(self.seq_len, padded=not self.full_rows, documents=self.mask_documents or packed)

    def has_length(self, seq_len: int) -> bool:
        """Whether the same shards can be trained on with this `max_seq_len`."""
        return all(self.folders[part.key].has_length(seq_len) for part in self.parts.values())

    def described(self) -> list[dict[str, Any]]:
        """What a model card says of each domain."""
        return [
            {
                "domain": name,
                "rows": len(part.source),
                "seq_len": self.seq_len,
                "share": part.rows / self.rows,
                "template": part.source.chat.template_name if part.source.chat else None,
                **self._cleaning(part),
            }
            for name, part in self.parts.items()
        ]

    def _cleaning(self, part: Part) -> dict[str, Any]:
        manifest = self.folders[part.key].manifest
        if manifest is None:
            return {}
        cleaning = manifest.cleaning
        return {"deduplicated": bool(cleaning.duplicates), "decontaminated": list(cleaning.benchmarks)}

    def train_loader(
        self,
        *,
        global_batch_size: int,
        seed: int,
        mesh: Mesh | None = None,
        pinned: bool = False,
        first_batch: int = 0,
    ) -> TrainLoader:
        """Return the loader of this rank's part of each global batch, in pinned memory if `pinned` is set.

        The batch that follows `position` has the number `first_batch`.
        """
        mesh = mesh or Mesh.replicated()
        order, done = self._order(global_batch_size, seed)
        return TrainLoader(
            [part.source for part in self.parts.values()],
            order,
            rank=mesh.data_rank,
            ranks=mesh.data_ranks,
            mask_documents=self.mask_documents,
            pinned=pinned,
            offset=done - first_batch,
        )

    def position_after(self, batches: int, *, global_batch_size: int, seed: int) -> list[Leg]:
        """Return the position once so many further batches are read. Any corpus can go on from it."""
        leg = Leg(
            batches=batches,
            global_batch_size=global_batch_size,
            seq_len=self.seq_len,
            seed=seed,
            lanes=self.lanes,
            by_passes=self.by_passes,
            domains=[part.source.shards.digest for part in self.parts.values()],
            rows=[part.rows for part in self.parts.values()],
        )
        return extended(self.position, leg)

    def rows_read(self, batches: int, global_batch_size: int, seed: int) -> dict[str, Mask]:
        """Return which rows of each domain have been read, whole or in part, after so many further batches."""
        order, done = self._order(global_batch_size, seed)
        counts = order.reads(done + batches)
        return {name: counts[n] + order.levels.get(n, 0) > 0 for n, name in enumerate(self.parts)}

    def _order(self, global_batch_size: int, seed: int) -> tuple[Order, int]:
        """Return the order of the batches that follow `position`, and how many of its batches lie before them."""
        position = self.position_after(0, global_batch_size=global_batch_size, seed=seed)
        return order_of(position, [part.source for part in self.parts.values()]), position[-1]["batches"]

    def traffic(self, timeline: Timeline, *, nodes: int) -> Traffic | None:
        """What a node downloads or unpacks for training, or None if every shard is read where it lies."""
        recipe = timeline.recipe
        shard_bytes = [part.source.shards.cached_bytes() for part in self.parts.values()]
        if not any(map(any, shard_bytes)):
            return None
        order, done = self._order(recipe.global_train_batch_size, recipe.seed)
        return node_traffic(order, shard_bytes, batches=done + timeline.length, nodes=nodes)

    def assess_batches(self, *, rows: int, seed: int, batch_size: int, mesh: Mesh) -> "AssessmentBatches":
        """Draw the rows on which APEX assesses its units, and return this rank's batches of them.

        They come from a few shards of each domain, since rows from anywhere would download the whole corpus.
        """
        random = np.random.default_rng(seed % 2**64)
        counts = _apportion(rows, {name: part.rows for name, part in self.parts.items()})
        chosen: list[tuple[CutRows, int]] = []
        for name, part in self.parts.items():
            edges = part.source.first_rows
            pool: list[int] = []
            for taken, shard in enumerate(random.permutation(len(edges) - 1)):
                if taken >= ASSESS_SHARDS and len(pool) >= counts[name]:
                    break
                pool += range(edges[shard], edges[shard + 1])
            picked = random.choice(pool, min(counts[name], len(pool)), replace=False)
            chosen += [(part.source, row) for row in sorted(picked.tolist())]
        shares = rank_shares(
            len(chosen), batch_size=batch_size, rank=mesh.data_rank, world_size=mesh.data_ranks
        )
        return AssessmentBatches(chosen, list(shares), self.mask_documents, mesh.context)


@dataclass(frozen=True)
class AssessmentBatches:
    """Batches that are read when iterated. A rank with no rows left gets one that is all padding."""

    rows: list[tuple[CutRows, int]]
    batches: list[range]
    mask_documents: bool
    parts: int  # the ranks that share each row

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for mine in self.batches:
            picked = [self.rows[index] for index in mine or [0]]
            batch = collate([source[row] for source, row in picked], mask_documents=self.mask_documents)
            if not mine:
                batch["attention_mask"] = torch.zeros_like(batch["input_ids"])
                batch["labels"].fill_(NO_LOSS)
            yield with_documents(divisible(batch, self.parts))


def corpus_of(start: Start, tokenizer: Any) -> Corpus:
    """Open a run's data, with the settings that it or its parent began with."""
    recipe = start.recipe
    seen: Mapping[str, str] | None = {}
    order = {}
    if start.stored:
        seen = start.stored.began_with["seen"]
        order = {key: start.stored.began_with[key] for key in ("lanes", "by_passes")}
    elif recipe.data.seen_file:
        seen = read_seen_file(recipe.data.seen_file).seen
    corpus = open_corpus(
        recipe.data,
        tokenizer,
        seq_len=recipe.max_seq_len,
        needs_manifests=start.needs_manifests,
        # A run that began without the search measures as it did then: each set at the length of its shards.
        cut_measured=seen is not None,
    )
    return replace(corpus, seen=seen, position=start.position, **order)


def open_corpus(
    config: DataConfig,
    tokenizer: Any,
    *,
    seq_len: int | None = None,
    needs_manifests: bool = True,
    cut_measured: bool = True,
) -> Corpus:
    """Open the shards that a recipe names, and work out how many rows an epoch draws from each domain.

    Text is cut into rows of `seq_len`, which by default is the length of the shards at `path`. An epoch has as
    many rows from `path` as its domains of nonzero weight hold, and the rows of `mix` come on top. If `tokenizer`
    is None, the shards are not checked against it.
    """
    encoder = record = None
    if tokenizer is not None:
        encoder = Encoder(tokenizer)
        record = encoder.record()
    cache = Cache(config.cache_dir, config.cache_bytes)
    foreign: dict[str, list[TokenRows]] = {}
    folders: dict[str, Folder] = {}

    def opened(key: str, shards: Shards) -> Folder:
        try:
            folder = open_folder(
                shards.path,
                record,
                dtype=shards.token_encoding_type,
                cache=cache,
                needs_manifest=needs_manifests,
            )
        except UserError as error:
            raise UserError(f"`{key}.path`: {error}") from error
        if folder.manifest is None:
            foreign[key] = [*folder.train.values(), *folder.val.values()]
        folders[key] = folder
        return folder

    main = opened("data", config)
    for name, mixed in sorted(config.mix.items()):
        opened(f"data.mix.{name}", mixed)
    trained = list(folders.values())
    seq_len = _row_length(folders, seq_len or main.seq_len)

    def measured(rows: TokenRows) -> CutRows:
        if not cut_measured and seq_len == main.seq_len:
            return CutRows(rows, rows.seq_len or seq_len, filled=True)
        return CutRows(rows, seq_len, filled=True)

    parts: dict[str, Part] = {}
    domains: dict[str, Any] = {}
    watch: dict[str, Rows] = {}
    contents = []
    predicted = {}  # each domain's tokens with a loss, in an epoch
    for key, prefix, folder, counts in _mixture(config, folders, seq_len):
        for domain in dict.fromkeys([*folder.train, *folder.val]):
            name = _set_name(prefix, domain, len(folder.train), {*parts, *watch})
            if counts.get(domain):
                parts[name] = Part(CutRows(folder.train[domain], seq_len, filled=True), counts[domain], key)
                contents.append([folder.contents(domain), counts[domain]])
                predicted[name] = counts[domain] * _loss_tokens_per_row(folder, domain, seq_len)
                if domain in folder.val:
                    domains[name] = measured(folder.val[domain])
            elif domain in folder.val:
                watch[name] = measured(folder.val[domain])
    identity = digest_of([seq_len, contents])
    fingerprints = {"data": identity, **_fingerprints(trained)}
    if config.reserve:
        domains, reserved = _split_reserve(config, domains)
        watch |= reserved
    for prefix, shards in config.watch.items():
        sets = opened(f"data.watch.{prefix}", shards).to_measure()
        fingerprints[f"watch.{prefix}"] = _identity(sets.values())
        for domain, each in sets.items():
            watch[_set_name(prefix, domain, len(sets), {*parts, *watch})] = measured(each)

    shares = {name: predicted[name] / sum(predicted.values()) for name in domains}
    byte_lengths = encoder.byte_lengths() if encoder else None
    return Corpus(
        seq_len=seq_len,
        parts=parts,
        identity=identity,
        held_out=HeldOut(domains, watch, config.mask_documents, byte_lengths, shares),
        mask_documents=config.mask_documents,
        full_rows=all(
            each.is_text() or (each.has_full_rows() and each.seq_len == seq_len) for each in trained
        ),
        chat=_chat_record(parts),
        fingerprints=fingerprints,
        foreign=foreign,
        folders=folders,
    )


def _row_length(folders: Mapping[str, Folder], wanted: int) -> int:
    """Return the length of a run's rows, or refuse it. Without text, it is that of the longest conversations."""
    for key, folder in folders.items():
        try:
            check_length(folder, wanted, "`max_seq_len`")
        except UserError as error:
            raise UserError(f"`{key}.path`: {error}") from None
    if any(folder.is_text() for folder in folders.values()):
        return wanted
    return max(folder.seq_len for folder in folders.values())


class _Mixed(NamedTuple):
    """A folder of shards that is trained on."""

    key: str
    prefix: str  # its name under `data.mix`, and empty for `data.path`
    folder: Folder
    counts: dict[str, int]  # the rows that an epoch draws from each of its domains


def _mixture(config: DataConfig, folders: Mapping[str, Folder], seq_len: int) -> list[_Mixed]:
    """Share an epoch's rows among the folder of `data.path`, and then those of `data.mix`."""

    def sizes(folder: Folder) -> dict[str, int]:
        return {name: len(CutRows(rows, seq_len)) for name, rows in folder.train.items()}

    main = folders["data"]
    weights = _weights(main, config.weights, "data") or sizes(main)
    main_rows = sum(rows for name, rows in sizes(main).items() if weights[name])
    epoch_rows = main_rows / (1 - sum(mixed.proportion for mixed in config.mix.values()))
    mixture = [_Mixed("data", "", main, _apportion(main_rows, weights))]
    for name, mixed in sorted(config.mix.items()):
        key = f"data.mix.{name}"
        folder = folders[key]
        rows = max(1, round(epoch_rows * mixed.proportion))
        weights = _weights(folder, mixed.weights, key) or sizes(folder)
        mixture.append(_Mixed(key, name, folder, _apportion(rows, weights)))
    return mixture


def _split_reserve(config: DataConfig, domains: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Cut each held-out domain in two, and return the parts to evaluate on and those that `data.reserve` sets aside."""
    if RESERVED in (*config.watch, *config.mix):
        raise UserError(
            f"`data.reserve` needs the name `{RESERVED}`. Rename the set under `data` that has it."
        )
    evaluated = {}
    reserved = {}
    for name, whole in domains.items():
        # One cut keeps neighbouring rows, which come from the same documents, on the same side.
        cut = max(1, int(len(whole) * (1 - config.reserve)))
        evaluated[name] = Subset(whole, range(cut))
        if cut < len(whole):
            reserved[f"{RESERVED}/{name}"] = Subset(whole, range(cut, len(whole)))
    return evaluated, reserved


def watch_fingerprint(config: DataConfig, name: str) -> str:
    """The fingerprint of one watched set, which needs none of the other data."""
    shards = config.watch[name]
    cache = Cache(config.cache_dir, config.cache_bytes)
    folder = open_folder(shards.path, None, dtype=shards.token_encoding_type, cache=cache)
    return _identity(folder.to_measure().values())


def _fingerprints(folders: list[Folder]) -> dict[str, str]:
    """Hashes of what the training folders hold besides the rows that `Corpus.identity` covers."""
    chats = [folder.stored_chat for folder in folders if folder.stored_chat]
    fingerprints = {
        "held_out": _identity(rows for folder in folders for rows in folder.val.values()),
        "chat": digest_of(
            [[chat.template, chat.end_of_turn, chat.end_of_call, chat.packed] for chat in chats]
        ),
    }
    unhashed = [rows for folder in folders for rows in folder.train.values() if not rows.shards.has_hashes]
    if unhashed:
        fingerprints["sampled_rows"] = _identity(unhashed)
    return fingerprints


def _identity(sets: Iterable[TokenRows]) -> str:
    return digest_of([rows.shards.identity() for rows in sets])


def _loss_tokens_per_row(folder: Folder, domain: str, seq_len: int) -> float:
    """Return the mean number of tokens with a loss in a training row. In chat data, those are the answers."""
    if folder.manifest:
        split = folder.manifest.domains[domain].train
        if split and split.loss_tokens:
            return split.loss_tokens / split.rows
    return seq_len - 1


def _chat_record(parts: Mapping[str, Part]) -> ChatRecord | None:
    """Return the chat template of the training data. There must be only one, since the export carries it."""
    records = {name: part.source.chat for name, part in parts.items() if part.source.chat}
    if len({record.template.replace(SHOW_TOOLS, "") for record in records.values()}) > 1:
        listed = ", ".join(f"{name} with {record.template_name}" for name, record in records.items())
        raise UserError(
            f"`data.mix`: the chat data was rendered with different templates ({listed}). "
            "Convert it with the same --chat-template."
        )
    # One that was extended to show tools renders the others' rows as they do.
    return max(records.values(), key=lambda record: len(record.template), default=None)


def _weights(folder: Folder, given: Mapping[str, float], key: str) -> Mapping[str, float]:
    if not given:
        return folder.shares()
    known = ", ".join(folder.train)
    for name in given:
        if name not in folder.train:
            message = f"`{key}.weights.{name}`: {folder.location} has the domains {known}."
            if near := difflib.get_close_matches(name, folder.train, 1):
                message += f" Did you mean `{near[0]}`?"
            raise UserError(message)
    if missing := [name for name in folder.train if name not in given]:
        raise UserError(f"`{key}.weights` lacks {', '.join(missing)}. Weigh every domain; 0 leaves one out.")
    return {name: given[name] for name in folder.train}


def _set_name(prefix: str, domain: str, siblings: int, taken: set[str]) -> str:
    """Name a domain for the logs. One from `mix` or `watch` has its key in the recipe as `prefix`."""
    if not prefix:
        name = domain
    elif siblings == 1:
        name = prefix
    else:
        name = f"{prefix}/{domain}"
    if name in taken:
        raise UserError(f"`{name}` names two sets of data. Rename the one under `data.mix` or `data.watch`.")
    return name


def _apportion(total: int, weights: Mapping[str, float]) -> dict[str, int]:
    """Split `total` into whole numbers in proportion to `weights`, rounding up the largest remainders."""
    exact = {name: total * weight / sum(weights.values()) for name, weight in weights.items()}
    counts = {name: int(each) for name, each in exact.items()}
    by_remainder = sorted(exact, key=lambda name: counts[name] - exact[name])
    left_over = total - sum(counts.values())
    for name in by_remainder[:left_over]:
        counts[name] += 1
    return counts
