"""A recipe's `data:` section, opened: what to train on, in which shares, and what to measure."""

import difflib
import hashlib
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from apex_composer.data.load.batches import NO_LOSS, collate, rank_shares
from apex_composer.data.load.loader import Mixture, TrainLoader
from apex_composer.data.shards.folder import Folder, TokenRows, open_folder
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.data.shards.mds import Cache
from apex_composer.data.shards.rows import Row, Rows
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.runs.recipe.data_keys import RESERVED, DataConfig, Shards
from apex_composer.training.microbatches import Layout, with_documents

ASSESS_SHARDS = 4

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Part:
    """A domain that is trained on, and how many of an epoch's rows come from it."""

    source: TokenRows
    rows: int


@dataclass(frozen=True)
class Stretch:
    """Some of a set's rows. Neighbours stay together, since they come from the same documents."""

    whole: Rows
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, row: int) -> Row:
        return self.whole[self.rows[row]]


@dataclass(frozen=True)
class Corpus:
    seq_len: int
    parts: Mapping[str, Part]
    identity: str
    held_out: HeldOut
    mask_documents: bool
    # Whether every row has `seq_len` tokens, so that tokens can be counted from batches.
    full_rows: bool = True
    chat: ChatRecord | None = None

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts.values())

    @property
    def layout(self) -> Layout:
        packed = any(part.source.chat and part.source.chat.packed for part in self.parts.values())
        return Layout(self.seq_len, padded=not self.full_rows, documents=self.mask_documents or packed)

    def train_loader(self, *, global_batch_size: int, seed: int, pinned: bool = False) -> TrainLoader:
        """This rank's part of each global batch, in memory that is `pinned` for the current GPU if asked."""
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
        streams = [(part.source, part.rows) for part in self.parts.values()]
        mixture = Mixture(streams, global_batch_size=global_batch_size, seed=seed, rank=rank, ranks=ranks)
        return TrainLoader(mixture, mask_documents=self.mask_documents, pinned=pinned)

    def assess_batches(
        self, *, rows: int, seed: int, batch_size: int, rank: int, world_size: int
    ) -> "Sample":
        """Rows from a few shards of each domain, since random rows would download the whole corpus."""
        random = np.random.default_rng(seed % 2**64)
        counts = _apportion(rows, {name: part.rows for name, part in self.parts.items()})
        chosen: list[tuple[TokenRows, int]] = []
        for name, part in self.parts.items():
            edges = part.source.shards.first_rows
            pool: list[int] = []
            for taken, shard in enumerate(random.permutation(len(edges) - 1)):
                if taken >= ASSESS_SHARDS and len(pool) >= counts[name]:
                    break
                pool += range(edges[shard], edges[shard + 1])
            picked = random.choice(pool, min(counts[name], len(pool)), replace=False)
            chosen += [(part.source, row) for row in sorted(picked.tolist())]
        shares = list(rank_shares(len(chosen), batch_size=batch_size, rank=rank, world_size=world_size))
        return Sample(chosen, shares, self.mask_documents)


@dataclass(frozen=True)
class Sample:
    """Batches that are read when iterated. A rank with no rows left gets one that is all padding."""

    rows: list[tuple[TokenRows, int]]
    batches: list[range]
    mask_documents: bool

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for mine in self.batches:
            picked = [self.rows[index] for index in mine or [0]]
            batch = collate([source[row] for source, row in picked], mask_documents=self.mask_documents)
            if not mine:
                batch["attention_mask"] = torch.zeros_like(batch["input_ids"])
                batch["labels"].fill_(NO_LOSS)
            yield with_documents(batch)


def open_corpus(config: DataConfig, tokenizer: Any) -> Corpus:
    """An epoch has as many rows from `path` as its weighted domains hold; `mix` comes on top.

    With None for the tokenizer, the shards' match with it goes unchecked.
    """
    encoder = None if tokenizer is None else Encoder(tokenizer)
    record, cache = encoder.record() if encoder else None, Cache(config.cache_dir, config.cache_bytes)

    def opened(key: str, shards: Shards) -> Folder:
        try:
            folder = open_folder(shards.path, record, dtype=shards.token_encoding_type, cache=cache)
        except UserError as error:
            raise UserError(f"`{key}.path`: {error}") from error
        if folder.manifest is None:
            log.warning(
                "%s does not record its tokenizer. To check it: apex-composer inspect DIR --tokenizer %s",
                folder.location,
                encoder.name if encoder else "MODEL",
            )
        return folder

    main = opened("data", config)
    weights = _weights(main, config.weights)
    main_rows = sum(len(main.train[name]) for name, weight in weights.items() if weight)
    epoch_rows = main_rows / (1 - sum(mixed.proportion for mixed in config.mix.values()))
    folders = [("", main, _apportion(main_rows, weights))]
    for name, mixed in sorted(config.mix.items()):
        folder = opened(f"data.mix.{name}", mixed)
        if folder.seq_len != main.seq_len:
            raise UserError(
                f"`data.mix.{name}`: {folder.location} has rows of {folder.seq_len} tokens, and "
                f"{main.location} of {main.seq_len}. Convert both with the same --seq-len."
            )
        rows = max(1, round(epoch_rows * mixed.proportion))
        folders.append((name, folder, _apportion(rows, _weights(folder, {}))))

    parts: dict[str, Part] = {}
    domains: dict[str, Rows] = {}
    watch: dict[str, Rows] = {}
    contents, predicted = [], {}
    for prefix, folder, counts in folders:
        for domain in dict.fromkeys([*folder.train, *folder.val]):
            name = _name(prefix, domain, len(folder.train), {*parts, *watch})
            if counts.get(domain):
                parts[name] = Part(folder.train[domain], counts[domain])
                contents.append([folder.contents(domain), counts[domain]])
                predicted[name] = counts[domain] * _predicted_in_a_row(folder, domain)
            if domain in folder.val:
                (domains if counts.get(domain) else watch)[name] = folder.val[domain]
    if config.reserve:
        if RESERVED in (*config.watch, *config.mix):
            raise UserError(
                f"`data.reserve` needs the name `{RESERVED}`. Rename the set under `data` that has it."
            )
        for name, whole in domains.items():
            cut = max(1, int(len(whole) * (1 - config.reserve)))
            domains[name] = Stretch(whole, range(cut))
            if cut < len(whole):
                watch[f"{RESERVED}/{name}"] = Stretch(whole, range(cut, len(whole)))
    for prefix, shards in config.watch.items():
        sets = opened(f"data.watch.{prefix}", shards).to_measure()
        for domain, each in sets.items():
            watch[_name(prefix, domain, len(sets), {*parts, *watch})] = each

    identity = hashlib.sha256(json.dumps([main.seq_len, contents], sort_keys=True).encode()).hexdigest()[:32]
    shares = {name: predicted[name] / sum(predicted.values()) for name in domains}
    byte_lengths = encoder.byte_lengths() if encoder else None
    held_out = HeldOut(domains, watch, config.mask_documents, byte_lengths, shares)
    full_rows = all(folder.has_full_rows() for _, folder, _ in folders)
    return Corpus(main.seq_len, parts, identity, held_out, config.mask_documents, full_rows, _chat(parts))


def _predicted_in_a_row(folder: Folder, domain: str) -> float:
    """The tokens that a training row has a loss on, on average. Of a conversation, those are the answers."""
    split = folder.manifest.domains[domain].train if folder.manifest else None
    return split.loss_tokens / split.rows if split and split.loss_tokens else folder.seq_len - 1


def _chat(parts: Mapping[str, Part]) -> ChatRecord | None:
    """The export can carry one template only."""
    records = {name: part.source.chat for name, part in parts.items() if part.source.chat}
    if len({record.template for record in records.values()}) > 1:
        listed = ", ".join(f"{name} with {record.template_name}" for name, record in records.items())
        raise UserError(
            f"`data.mix`: the chat data was rendered with different templates ({listed}). "
            "Convert it with the same --chat-template."
        )
    return next(iter(records.values()), None)


def _weights(folder: Folder, given: Mapping[str, float]) -> Mapping[str, float]:
    if not given:
        return folder.shares()
    known = ", ".join(folder.train)
    for name in given:
        if name not in folder.train:
            near = "".join(
                f" Did you mean `{each}`?" for each in difflib.get_close_matches(name, folder.train, 1)
            )
            raise UserError(f"`data.weights.{name}`: {folder.location} has the domains {known}.{near}")
    if missing := [name for name in folder.train if name not in given]:
        raise UserError(f"`data.weights` lacks {', '.join(missing)}. Weigh every domain; 0 leaves one out.")
    return {name: given[name] for name in folder.train}


def _name(prefix: str, domain: str, siblings: int, taken: set[str]) -> str:
    name = domain if not prefix else prefix if siblings == 1 else f"{prefix}/{domain}"
    if name in taken:
        raise UserError(f"`{name}` names two sets of data. Rename the one under `data.mix` or `data.watch`.")
    return name


def _apportion(total: int, weights: Mapping[str, float]) -> dict[str, int]:
    """Whole numbers that add up to `total`, by largest remainders."""
    exact = {name: total * weight / sum(weights.values()) for name, weight in weights.items()}
    counts = {name: int(each) for name, each in exact.items()}
    for name in sorted(exact, key=lambda each: counts[each] - exact[each])[: total - sum(counts.values())]:
        counts[name] += 1
    return counts
