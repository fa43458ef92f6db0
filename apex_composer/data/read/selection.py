"""Which files of a folder or an archive are read, and why the others are not."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from apex_composer.data.read import names
from apex_composer.data.read.extras import Head, extras_among
from apex_composer.data.read.secrets import is_named_as_secret
from apex_composer.data.read.splits import held_out_splits, says_held_out
from apex_composer.files import storage

EXCLUDED = "it matches --exclude"
HIDDEN = "it is hidden or temporary"
INSTALLED = "it holds installed packages"
GENERATED = "it is a lock file, a tool's settings or generated code"
SECRET = "it is named as a file of keys or passwords"
UNKNOWN = "its extension is not that of a format that can be read"
NOT_DATA = "it comes with the data, and is not data"
SPLIT = "it is a test or validation split"

_HIDDEN = re.compile(
    r"\.(?!\.$).*|~\$.*|.*~|__MACOSX|__pycache__|_SUCCESS|Thumbs\.db|desktop\.ini", re.IGNORECASE
)
_INSTALLED = {"node_modules", "bower_components", "site-packages"}
_GENERATED = re.compile(
    r".*(\.lock|-lock\.(json|yaml)|\.min\.(js|css)|_pb2(_grpc)?\.py|\.pb\.(go|cc|h))"
    r"|npm-shrinkwrap\.json|[jt]sconfig(\..*)?\.json"
)


class LeftOut(NamedTuple):
    """A file from which nothing is learnt. A member of an archive has the location `ARCHIVE/MEMBER`."""

    location: str
    reason: str


@dataclass(frozen=True)
class Rules:
    """What the user asked of all files: a `format` to read them as, patterns to `exclude`, and `all_splits`."""

    format: str | None = None
    exclude: tuple[str, ...] = ()
    all_splits: bool = False

    def format_of(self, location: str) -> str | None:
        """The format to read a file as. That which the user gave holds for an archive's members, not for itself."""
        by_name = names.format_of(location)
        if by_name == "archive":
            return by_name
        return self.format or by_name

    def excluding(self, location: str, below: Sequence[str]) -> list[str]:
        """The patterns that match a file or a folder above it. `below` has the names in its path below the input."""
        return [pattern for pattern in self.exclude if _matches(pattern, location, below)]


def _matches(pattern: str, location: str, below: Sequence[str]) -> bool:
    """A pattern without a slash is one of a name, and any other is one of a path's end."""
    pattern = pattern.removeprefix("./").rstrip("/")
    if "/" not in pattern:
        return any(fnmatchcase(name, pattern) for name in below)
    return any(fnmatchcase(f"/{location}/", f"*/{each}/*") for each in (pattern, pattern.replace("**/", "")))


def reason_in_path(below: Sequence[str]) -> str | None:
    """Why nothing with these names in its path is read, if that is so."""
    if any(map(_HIDDEN.fullmatch, below)):
        return HIDDEN
    if _INSTALLED.intersection(below):
        return INSTALLED
    return None


def choose(
    files: Mapping[str, Sequence[str]],
    rules: Rules,
    head: Head,
    typed: Sequence[str],
    matched: Collection[str] = (),
) -> tuple[dict[str, str | None], list[LeftOut]]:
    """Return the format of each file to read, and the others.

    `files` gives each location with the names in its path below the input. `typed` has the name of the input's
    folder, and then the parts of its pattern. Files that a pattern `matched` are read whatever their extension.
    """
    reasons: dict[str, str] = {}
    kinds: dict[str, str | None] = {}
    for location, below in files.items():
        name = storage.file_name(location)
        if reason := reason_in_path([each for each in below if each not in typed[1:]]):
            reasons[location] = reason
        elif is_named_as_secret(name):
            reasons[location] = SECRET
        elif _GENERATED.fullmatch(name):
            reasons[location] = GENERATED
        elif is_mds_index(location, head):
            kinds[location] = "mds"
        elif location in matched or not re.fullmatch(r"shard\.\d+\.mds(\.\w+)?", name):
            kinds[location] = rules.format_of(location)
            if not kinds[location] and location not in matched:
                reasons[location] = UNKNOWN
    reasons |= dict.fromkeys(extras_among(kinds, head), NOT_DATA)
    if not rules.all_splits:
        data = {location: kind for location, kind in kinds.items() if location not in reasons}
        reasons |= dict.fromkeys(_unnamed_splits(data, files, typed), SPLIT)
    reasons |= {location: EXCLUDED for location, below in files.items() if rules.excluding(location, below)}
    taken = {location: kind for location, kind in kinds.items() if location not in reasons}
    return taken, [LeftOut(location, reasons[location]) for location in files if location in reasons]


def is_mds_index(location: str, head: Head) -> bool:
    return storage.file_name(location) == "index.json" and b'"column_encodings"' in head(location)[:4096]


def _unnamed_splits(
    kinds: Mapping[str, str | None], files: Mapping[str, Sequence[str]], typed: Sequence[str]
) -> set[str]:
    """The files that are in splits which the input does not name."""
    if any(map(says_held_out, typed[1:])):
        return set()
    below = {"/".join(files[location]): location for location in kinds}
    splits = held_out_splits({path: kinds[location] for path, location in below.items()})
    # A folder called `test` names its files `test-00000.parquet`, but one called `my-test` may be a whole data set.
    if len(splits) == len(kinds) and says_held_out(typed[0]):
        return set()
    return {below[path] for path in splits}
