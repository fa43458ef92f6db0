"""The settings that a conversion's tasks share."""

from collections.abc import Mapping
from dataclasses import dataclass

from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.shards.manifest import WORK_FOLDER, Reading
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.data.tokenize.text import Encoder
from apex_composer.files import storage


@dataclass(frozen=True)
class Job:
    """How to read and tokenise, and where to write. `settings` is a digest of all that decides the shards."""

    out: str
    settings: str
    encoder: Encoder
    options: ReadOptions
    reading: Reading
    renames: Mapping[str, str]  # from a value of the domain field to the domain's name
    skip_bad: bool
    seq_len: int
    val_tokens: int | None
    shard_tokens: int
    dedup: bool
    cleans: bool  # by --dedup or --decontaminate

    @property
    def scratch(self) -> Scratch:
        return Scratch(storage.join(self.out, WORK_FOLDER))

    @property
    def is_chat(self) -> bool:
        return isinstance(self.encoder, ChatEncoder)

    @property
    def chat_keys(self) -> list[str] | None:
        """The fields of which a conversation has at least one, or None for text."""
        if isinstance(self.encoder, ChatEncoder):
            return self.encoder.options.keys
        return None

    @property
    def added_tokens(self) -> int:
        """How many tokens go round each document. A conversation has its own from the template."""
        if self.is_chat:
            return 0
        return len(self.encoder.bos) + 1
