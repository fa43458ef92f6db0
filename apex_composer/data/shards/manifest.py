"""`manifest.json`: what a conversion read and where every token went.

It is written last, so its presence marks a finished folder. docs/shard-format.md describes its keys.
"""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, computed_field

from apex_composer.data.shards import upgrade
from apex_composer.errors import UserError
from apex_composer.files import storage

FILE = "manifest.json"
TOKENIZER_FILE = "tokenizer.json"
FATES_FILE = "files.csv"
WORK_FOLDER = ".unfinished"
FORMAT = "apex-composer-shards"
VERSION = 3
MOST_BYTES = 64 << 20
MOST_VALUES = 2_000_000
MOST_FILES = 1_000_000  # Each local input has a value in `contents`, and this many stay within both limits.
DEFAULT_DOMAIN = "text"


class Split(BaseModel):
    """The counts of a domain's training or held-out part."""

    documents: int = 0
    rows: int = 0
    tokens_written: int = 0
    tokens_dropped: int = 0
    loss_tokens: int | None = None  # chat only


class Domain(BaseModel):
    """A domain's counts. Over both splits, tokens read + added = tokens written + dropped + cut + removed."""

    folder: str
    share: float | None = None
    documents_read: int = 0
    bytes_read: int = 0
    tokens_read: int = 0
    tokens_added: int = 0
    # Chat only: conversations cut to fit a row, those dropped for having no answer, and the tokens so lost.
    documents_truncated: int = 0
    documents_dropped: int = 0
    tokens_cut: int = 0
    # What --dedup and --decontaminate took: whole documents, and the tokens of those and of passages.
    documents_removed: int = 0
    tokens_removed: int = 0
    train: Split = Split()
    val: Split = Split()


class TokenizerRecord(BaseModel):
    """The tokenizer that made the shards. Its `fingerprint` is a hash of the ids that it gives."""

    name: str
    fingerprint: str
    vocab_size: int
    bos: list[int]
    eos: int
    # The fingerprint without `bos` and `eos`, in which a base model and its chat sibling often differ.
    vocabulary: str
    named_tokens: dict[str, str]


class ChatRecord(BaseModel):
    """How conversations were rendered, and the token that ends an answer."""

    template_name: str
    template: str
    end_of_turn: int
    packed: bool
    end_of_call: int | None = None  # the token that ends a tool call, if it is another
    # The added tokens that the template writes, as keywords of `AddedToken`. A base model may not match them whole.
    markers: list[dict[str, str | bool]] = []


class Reading(BaseModel):
    """How a conversion reads its input. It is stored, so that a resume or a check meets the records in that order."""

    spread: bool = True  # A draw enters plain JSON Lines at many places.
    shuffle: bool = True  # A draw samples any other file over its whole length, and spaces its files evenly.
    quoting: str | None = None  # The default of --quoting.
    range_bytes: int | None = None  # A larger file of plain JSON Lines is read in ranges of this size.


class Removed(BaseModel):
    """What cleaning took for one reason: whole documents, passages of others, and the first few as excerpts."""

    documents: int = 0
    passages: int = 0
    characters: int = 0
    examples: list[str] = []


class Cleaning(BaseModel):
    """What --dedup and --decontaminate did. Each is empty without its flag, and else also lists what took nothing."""

    duplicates: dict[str, Removed] = {}  # by kind: copy, near-copy and boilerplate
    benchmarks: dict[str, Removed] = {}  # by name


class Manifest(BaseModel):
    """The keys of `manifest.json`."""

    format: str = FORMAT
    version: int = VERSION
    seq_len: int
    tokenizer: TokenizerRecord
    chat: ChatRecord | None = None
    domains: dict[str, Domain]
    files: int
    empty_records: int
    bad_records: int
    notes: list[str]
    settings_digest: str
    inputs_digest: str
    # By the number of each local file that was read, a checksum that shows whether it has been edited since.
    contents: dict[int, str] = {}
    reading: Reading = Reading()
    # Whether the held-out rows were checked against all training rows for shared passages.
    held_out_is_unseen: bool = False
    # Without --dedup, an estimate of the share of the text that repeats other sentences of it.
    duplicated: float | None = None
    cleaning: Cleaning = Cleaning()

    @computed_field  # type: ignore[prop-decorator]
    @property
    def checksum(self) -> str:
        return _checksum(self.model_dump(mode="json", exclude={"checksum"}))

    def seen_by(self, tokenizer: TokenizerRecord) -> "Manifest | None":
        """Adapt this manifest to a model that has `tokenizer`, or return None if the shards do not suit that model.

        Chat has all its special tokens from the template, so it suits every tokenizer that gives the same ids.
        """
        own = self.tokenizer
        if self.chat and own.vocabulary == tokenizer.vocabulary:
            template = with_own_tokens(self.chat.template, own.named_tokens, tokenizer.named_tokens)
            return self.model_copy(update={"chat": self.chat.model_copy(update={"template": template})})
        if own.fingerprint == tokenizer.fingerprint:
            return self
        return None


def with_own_tokens(template: str, own: Mapping[str, str], other: Mapping[str, str]) -> str:
    """Make a template write its `own` tokens for names such as `eos_token`, under a tokenizer that has `other`."""
    changed = [name for name in own if name in template and own[name] != other.get(name)]
    lines = [f"{{% set {name} = {json.dumps(own[name], ensure_ascii=False)} %}}\n" for name in changed]
    return "".join(lines) + template


def _checksum(keys: Mapping[str, Any]) -> str:
    return storage.digest_of({key: value for key, value in keys.items() if key != "checksum"})


def read_within(location: str, most_bytes: int) -> bytes | None:
    """Read a file that describes shards, or return None if it is absent. A larger one is refused unread."""
    data = bytearray()
    try:
        with storage.open_bytes(location) as file:
            while block := file.read(1 << 20):
                data += block
                if len(data) > most_bytes:
                    break
    except storage.MissingFileError:
        return None
    if len(data) > most_bytes:
        raise UserError(f"{location} is over its limit of {most_bytes >> 20} MiB. Copy the folder again.")
    return bytes(data)


def read_manifest(folder: str) -> Manifest | None:
    """Read a folder's manifest, or return None if it has none that `convert` wrote."""
    location = storage.join(folder, FILE)
    data = read_within(location, MOST_BYTES)
    if data is None:
        return None
    remedy = "Copy the folder again, or convert into a new one."
    if sum(map(data.count, (b",", b"[", b"{"))) > MOST_VALUES:
        raise UserError(f"{location} is over its limit of {MOST_VALUES:,} values. {remedy}")
    damaged = UserError(f"{location} is damaged, or was edited. {remedy}")
    try:
        stored = json.loads(data)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            return None
        if stored["version"] <= VERSION:
            if not upgrade.is_unchecked(stored) and stored["checksum"] != _checksum(stored):
                raise damaged
            return Manifest.model_validate(upgrade.manifest(stored))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):  # Any key may be damaged.
        raise damaged from None
    raise UserError(
        f"{location} has format version {stored['version']}, and this release reads up to {VERSION}. "
        "Upgrade apex-composer."
    )
