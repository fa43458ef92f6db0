"""Opening a folder of token shards, from `convert` or from another tool, as named sets of rows."""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.manifest import (
    DEFAULT_DOMAIN,
    FILE,
    WORK_FOLDER,
    ChatRecord,
    Manifest,
    TokenizerRecord,
    read_manifest,
    read_within,
)
from apex_composer.data.shards.mds import INDEX, MOST_INDEX_BYTES, ShardSet
from apex_composer.data.shards.rows import Row
from apex_composer.errors import UserError
from apex_composer.files import storage
from apex_composer.files.atomic import user_path

_PROBE_ROWS = 16
_SHEARING_HELD_OUT = "eval_merge"
_SPLIT_NAME = re.compile(r"(train|val|valid|validation|test|eval|for_prune|for_ft)([_-]|$)")


@dataclass(frozen=True)
class TokenRows:
    """The samples of one set of shards, decoded into rows of tokens and checked against the tokenizer."""

    shards: ShardSet
    tokenizer: TokenizerRecord | None
    dtype: str | None = None
    chat: ChatRecord | None = None
    # The length of every row but the last, if the rows are running text. None if each stands alone, as in chat.
    seq_len: int | None = None
    total_tokens: int | None = None  # if a manifest records it

    def __len__(self) -> int:
        return self.shards.rows

    def __getitem__(self, row: int) -> Row:
        sample = self.shards.sample(row)
        tokens = sample["tokens"]
        if isinstance(tokens, bytes):
            if len(tokens) % np.dtype(self.dtype).itemsize:
                raise UserError(
                    f"{self.shards.location}: its rows are not {self.dtype}. Fix `token_encoding_type`."
                )
            tokens = np.frombuffer(tokens, self.dtype)
        tokens = tokens.astype(np.int64)
        if self.tokenizer and not 0 <= tokens.min() <= tokens.max() < self.tokenizer.vocab_size:
            cause = "The shards were made with another tokenizer"
            if self.dtype:
                cause += ", or `token_encoding_type` is wrong"
            raise UserError(
                f"{self.shards.location}: token ids run from {tokens.min()} to {tokens.max()}, but "
                f"{self.tokenizer.name} has {self.tokenizer.vocab_size}. {cause}."
            )
        starts: NDArray[Any]
        if "starts" in sample:
            starts = np.frombuffer(sample["starts"], "<u4")
        else:
            starts = self.find_starts(tokens)
        packed = bool(self.chat and self.chat.packed)
        return Row(tokens, starts.astype(np.int64), sample.get("loss_mask"), apart=packed)

    def missing_tokens(self) -> int:
        """Return how many tokens the last row of running text is short of `seq_len`."""
        assert self.seq_len is not None
        if self.total_tokens:
            return len(self) * self.seq_len - self.total_tokens
        # A last row of one token would not count, and the order of a run on these shards includes it.
        return self.seq_len - min(self.seq_len, max(2, len(self[len(self) - 1].tokens)))

    def find_starts(self, tokens: NDArray[np.int64]) -> NDArray[np.int64]:
        """Find where documents start in another tool's row, which marks them only with EOS or BOS."""
        begins = np.zeros(len(tokens), bool)
        if self.tokenizer:
            begins[1:] = tokens[:-1] == self.tokenizer.eos
            if self.tokenizer.bos and self.tokenizer.bos[0] != self.tokenizer.eos:
                begins |= tokens == self.tokenizer.bos[0]
        return np.flatnonzero(begins)


@dataclass(frozen=True)
class Folder:
    """An opened folder of shards, with the training and held-out rows of each domain."""

    location: str
    root: str  # the folder that holds the manifest, which may enclose `location`
    seq_len: int
    train: dict[str, TokenRows]
    val: dict[str, TokenRows]
    manifest: Manifest | None
    # Whether `location` contains a `train` folder, as opposed to being one split or one domain.
    has_splits: bool
    # How conversations were rendered, as it is stored. `manifest` has that adapted to the model's tokenizer.
    stored_chat: ChatRecord | None = None

    def shares(self) -> dict[str, float]:
        """Return the domains' default weights that `convert` recorded, or none if they go by their sizes."""
        if self.manifest:
            recorded = {name: self.manifest.domains[name].share or 0 for name in self.train}
            if any(recorded.values()):
                return recorded
        return {}

    def has_full_rows(self) -> bool:
        """Whether the rows have `seq_len` tokens, a domain's last aside. Of other tools', the first are checked."""
        if self.manifest:
            return self.manifest.chat is None
        return all(_first_row_lengths(rows) == {self.seq_len} for rows in self.train.values())

    def is_text(self) -> bool:
        """Whether the rows are running text, which can be cut to another length."""
        return all(rows.seq_len for rows in self.train.values())

    def has_length(self, seq_len: int) -> bool:
        """Whether the rows can be read as rows of `seq_len` tokens, or in the case of chat, of no more."""
        if self.is_text():
            return seq_len % self.seq_len == 0 or self.seq_len % seq_len == 0
        return self.seq_len <= seq_len

    def contents(self, domain: str) -> list[Any]:
        """Return what identifies a domain's data. Other tools seldom store hashes, so their first row is hashed."""
        rows = self.train[domain]
        first = None
        if not self.manifest:
            first = hashlib.sha256(rows[0].tokens.astype("<i8").tobytes()).hexdigest()
        return [rows.shards.contents(), first]

    def to_measure(self) -> dict[str, TokenRows]:
        """Return the rows to evaluate on: the held-out split, or the split that `location` names directly."""
        if self.has_splits and not self.val:
            raise UserError(
                f"{self.location} has no held-out rows. To measure its training rows, name "
                f"{storage.join(self.location, 'train')}."
            )
        return self.val or self.train


def open_folder(
    location: str,
    tokenizer: TokenizerRecord | None,
    *,
    dtype: str | None = None,
    cache: Cache | None = None,
    needs_manifest: bool = True,
) -> Folder:
    """Open a folder of shards, and refuse it if its manifest or token ids show another tokenizer.

    Without `needs_manifest`, shards from `convert` that lack theirs are read as another tool's.
    """
    cache = cache or Cache()
    if not storage.is_remote(location):
        location = str(user_path(location))
        if not Path(location).is_dir():
            problem = "a file, not a folder of shards" if Path(location).exists() else "no such folder"
            raise UserError(f"{location}: {problem}. `apex-composer convert` makes one from text.")
    root, manifest, inner = _find_manifest(location)
    if manifest is None:
        folder = _open_foreign(location, tokenizer, dtype, cache)
        # Only `convert` writes the column `starts`.
        if needs_manifest and any("starts" in rows.shards.columns for rows in folder.train.values()):
            raise UserError(
                f"{location} is from `convert`, but the {FILE} that records its tokenizer and template is lost or "
                "damaged. Copy the whole folder again, or convert into a new one."
            )
        return folder
    stored_chat = manifest.chat
    if tokenizer:
        suited = manifest.seen_by(tokenizer)
        if suited is None:
            raise UserError(
                f"{location} was converted with another tokenizer ({manifest.tokenizer.name}) than the model's "
                f"({tokenizer.name}). Convert the text again with --tokenizer {tokenizer.name}."
            )
        manifest = suited
    if inner:
        train = _open_split(root, manifest, inner[0], inner[1:], cache)
        val = {}
    else:
        train = _open_split(root, manifest, "train", [], cache)
        val = _open_split(root, manifest, "val", [], cache)
    if not train:
        raise UserError(f"{location} holds no rows.")
    return Folder(location, root, manifest.seq_len, train, val, manifest, not inner, stored_chat)


def _open_split(
    root: str, manifest: Manifest, split: str, only: list[str], cache: Cache
) -> dict[str, TokenRows]:
    """Open the domains of a converted folder's `train` or `val`: all, or the one whose folder is in `only`."""
    found = {}
    for name, domain in manifest.domains.items():
        rows = getattr(domain, split).rows
        if not rows or (only and domain.folder not in only):
            continue
        place = storage.join(root, split, domain.folder)
        shards = ShardSet.open(place, cache)
        if shards is None or shards.rows != rows:
            raise UserError(f"{place} lacks the {rows} rows that the manifest lists. Copy the folder again.")
        # The passages of `compare --held-out` have a mask too, and come from no conversion.
        if manifest.settings_digest and ("loss_mask" in shards.columns) != bool(manifest.chat):
            raise UserError(f"{place} is not the kind of data that its {FILE} says. Copy the folder again.")
        found[name] = TokenRows(shards, manifest.tokenizer, chat=manifest.chat)
        if "loss_mask" not in shards.columns:
            tokens = getattr(domain, split).tokens_written
            found[name] = replace(found[name], seq_len=manifest.seq_len, total_tokens=tokens)
    return found


def holds_shards(location: str) -> bool:
    """Whether an address is a folder of shards, finished or not, rather than text."""
    if not (storage.in_bucket(location) or Path(location).is_dir()):
        return False
    names = storage.subfolders(location)
    if WORK_FOLDER in names:
        return True
    for place in (location, *(storage.join(location, name) for name in names[:8])):
        index = read_within(storage.join(place, INDEX), MOST_INDEX_BYTES) or b""
        if b'"column_names"' in index and b'"tokens"' in index:
            return True
    return False


def _find_manifest(location: str) -> tuple[str, Manifest | None, list[str]]:
    """Find the converted folder that is or contains `location`: its root, its manifest and the path below it."""
    parts = location.rstrip("/").split("/")
    for depth in range(min(3, len(parts) + 1)):
        cut = len(parts) - depth
        root = "/".join(parts[:cut]) or "."
        inner = parts[cut:]
        if (inner and inner[0] not in ("train", "val")) or root.endswith(":/"):
            continue
        if manifest := read_manifest(root):
            return root, manifest, inner
        if not storage.is_remote(root) and Path(root, WORK_FOLDER).exists():
            raise UserError(f"{root} is not finished. Run the same `convert` or `sample` command again.")
    return location, None, []


def _open_foreign(
    location: str, tokenizer: TokenizerRecord | None, dtype: str | None, cache: Cache
) -> Folder:
    """Open another tool's shards: a single set, llm-foundry's splits, or LLM-Shearing's folders of domains."""

    def sets(*names: str) -> dict[str, ShardSet]:
        place = storage.join(location, *names)
        if whole := ShardSet.open(place, cache):
            return {DEFAULT_DOMAIN: whole}
        parts = {name: ShardSet.open(storage.join(place, name), cache) for name in storage.subfolders(place)}
        return {name: shards for name, shards in parts.items() if shards}

    def split(*names: str) -> str | None:
        """Find the subfolder with one of these names, or else the only one with a suffix, as in `train_small`."""
        for name in names:
            if name in inside:
                return name
        alike = [each for each in inside if each.partition("_")[0] in names]
        if len(alike) == 1:
            return alike[0]
        return None

    inside = storage.subfolders(location)
    train_name = split("train")
    val_name = split("val", "validation", "valid")
    has_splits = train_name is not None
    val = {}
    if train_name:
        train = sets(train_name)
        if val_name:
            val = sets(val_name)
    else:
        train = sets()
    # LLM-Shearing's held-out set lies beside its domains, in a folder such as `for_prune`.
    if not val and len(train) > 1 and _SHEARING_HELD_OUT in train:
        val = {_SHEARING_HELD_OUT: train.pop(_SHEARING_HELD_OUT)}
    if splits := list(filter(_SPLIT_NAME.match, train)):
        raise UserError(
            f"{location} holds splits ({', '.join(splits)}), not domains. Name the one that you mean."
        )
    if not train:
        raise UserError(f"{location} holds no shards. `apex-composer convert` makes them from text.")
    train_rows = {name: _checked_rows(shards, tokenizer, dtype) for name, shards in train.items()}
    val_rows = {name: _checked_rows(shards, tokenizer, dtype) for name, shards in val.items()}
    lengths = {rows.shards.location: max(_first_row_lengths(rows)) for rows in train_rows.values()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{place} has {length}" for place, length in lengths.items())
        raise UserError(f"Rows differ in length: {listed}. Name one of these folders.")
    return Folder(location, location, max(lengths.values()), train_rows, val_rows, None, has_splits)


def _checked_rows(shards: ShardSet, tokenizer: TokenizerRecord | None, dtype: str | None) -> TokenRows:
    """Wrap another tool's shards as rows, once it is clear how their tokens are stored."""
    place = shards.location
    encoding = shards.columns.get("tokens", "")
    if not shards.rows:
        raise UserError(f"{place} holds no rows.")
    if encoding.startswith("ndarray"):
        return _with_length(TokenRows(shards, tokenizer))
    if encoding != "bytes":
        problem = f"{place}: the shards have no `tokens` column (found {', '.join(shards.columns)})."
        if "text" in shards.columns:
            problem += f" Tokenise them with `apex-composer convert {place}`."
        raise UserError(problem)
    likely = _likely_dtype(shards)
    if dtype is None:
        raise UserError(
            f"{place}: the tokens are raw bytes of unknown width. Set `token_encoding_type`: "
            f"int64 for llm-foundry before 0.9, uint16 for LLM-Shearing. These look like {likely}."
        )
    # Too wide a type gives ids outside the vocabulary. Too narrow a one gives valid ids, mostly zero.
    if np.dtype(dtype).itemsize < np.dtype(likely).itemsize:
        raise UserError(f"{place}: `token_encoding_type` is {dtype}, but the rows look like {likely}.")
    return _with_length(TokenRows(shards, tokenizer, dtype))


def _with_length(rows: TokenRows) -> TokenRows:
    """Take another tool's rows for running text if the first ones have one length and no mask."""
    lengths = _first_row_lengths(rows)
    if len(lengths) > 1 or "loss_mask" in rows.shards.columns:
        return rows
    return replace(rows, seq_len=lengths.pop())


def _likely_dtype(shards: ShardSet) -> str:
    """Guess the type of tokens stored as raw bytes: the widest one that gives plausible ids."""
    data = b"".join(shards.sample(row)["tokens"] for row in range(min(_PROBE_ROWS, shards.first_rows[1])))
    for dtype in ("uint64", "uint32"):
        if len(data) % np.dtype(dtype).itemsize == 0 and np.frombuffer(data, dtype).max(initial=0) < 1 << 20:
            return dtype.removeprefix("u")
    return "uint16"


def _first_row_lengths(rows: TokenRows) -> set[int]:
    return {len(rows[row].tokens) for row in range(min(_PROBE_ROWS, rows.shards.first_rows[1]))}
