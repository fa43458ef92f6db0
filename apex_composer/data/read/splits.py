"""Which files of a folder are a data set's test or validation splits, going by their paths.

A word such as `test` in a name is not enough, since ordinary documents have such names too. The less a file is like
a data set's, the more evidence it takes.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath

from apex_composer.data.read import names
from apex_composer.files import storage

SPLIT_FIELD = "split"

_ENDING = "(set|data|split|mini)?"
_TRAIN = re.compile(f"(train|training|trn|trainval|pretrain){_ENDING}")
_SURE = re.compile(f"(test|tst|val|valid|validation|dev|devtest|eval|heldout|holdout){_ENDING}")
# These are also usual titles of documents.
_LIKELY = re.compile(f"(tests|test[ab]|testing|validate|devel|development|evals|evaluation){_ENDING}")
_FILLER = re.compile(r"[a-z]|of|set|data|dataset|split|part|shard|chunk")


@dataclass(frozen=True)
class _Name:
    """What one folder's or file's name says. `topic` is its other words, without numbers and filler."""

    says_train: bool
    says_held_out: bool
    is_sure: bool  # It has a word such as `test`, which is seldom a document's title.
    ends_sure: bool  # Such a word is its last.
    topic: tuple[str, ...]


def says_held_out(name: str) -> bool:
    return _parse(name).says_held_out


def names_a_split(location: str) -> bool:
    """Whether a file's name, or else all of its folder's name, says that it is a test or validation split."""
    folder = _parse(PurePosixPath(location.partition("?")[0]).parent.name)
    return says_held_out(storage.file_name(location)) or (folder.says_held_out and not folder.topic)


def held_out_splits(files: Mapping[str, str | None]) -> set[str]:
    """The paths that lie in a test or validation split. `files` gives each path below the folder, and its format."""
    parts = {path: _parts(path) for path, kind in files.items() if not names.is_code(path, kind)}
    # For each folder, the topics of its names that are not held out, and of those that say `train`.
    beside: dict[tuple[str, ...], set[tuple[str, ...]]] = defaultdict(set)
    trained: dict[tuple[str, ...], set[tuple[str, ...]]] = defaultdict(set)
    for path_parts in parts.values():
        for depth, name in enumerate(map(_parse, path_parts)):
            if not name.says_held_out:
                beside[path_parts[:depth]].add(name.topic)
            if name.says_train:
                trained[path_parts[:depth]].add(name.topic)

    def is_split(path: str, depth: int) -> bool:
        folder = parts[path][:depth]
        name = _parse(parts[path][depth])
        if not name.says_held_out:
            return False
        if name.topic in trained[folder]:
            return True
        if names.is_page(path):
            return False
        if name.is_sure and (not name.topic or name.topic in beside[folder] or () in trained[folder]):
            return True
        has_records = files[path] not in ("text", "warc", "archive", None)
        return has_records and (not name.topic or name.ends_sure or bool(trained[folder]))

    return {path for path in parts if any(is_split(path, depth) for depth in range(len(parts[path])))}


def _parts(path: str) -> tuple[str, ...]:
    """The names in a path that may mark a split."""
    folders = tuple(path.split("/")[:-1])
    name = names.unpacked_name(path)
    if names.is_page(path):  # A manual may well have training.md and testing.md.
        return folders
    if names.format_of(path):
        name = name.with_suffix("")
    return (*folders, str(name))


def _parse(name: str) -> _Name:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"h[eo]ld[\W_]out", "heldout", spaced))
    words = [word for word in words if not _FILLER.fullmatch(word)]
    train = [word for word in words if _TRAIN.fullmatch(word)]
    sure = [word for word in words if _SURE.fullmatch(word)]
    held_out = sure + [word for word in words if _LIKELY.fullmatch(word)]
    return _Name(
        says_train=bool(train),
        says_held_out=bool(held_out) and not train,
        is_sure=bool(sure),
        ends_sure=bool(sure) and words[-1] in sure,
        topic=tuple(word for word in words if word not in train + held_out),
    )
