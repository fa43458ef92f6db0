"""Expanding a command's input arguments into an ordered list of files."""

import fnmatch
import glob
import io
import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from apex_composer.data.read import decoding, hub, names
from apex_composer.data.read.extras import extras_among
from apex_composer.data.read.selection import EXCLUDED, NOT_DATA, SPLIT, LeftOut
from apex_composer.data.read.splits import held_out_splits, says_held_out
from apex_composer.data.read.structure import structure_of
from apex_composer.data.shards import manifest
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN
from apex_composer.errors import UserError, redacted
from apex_composer.files import storage, web
from apex_composer.files.storage import Stored

MOST_NAMES = 5
_IGNORED = re.compile(r"\..*|~\$.*|.*~|__MACOSX|__pycache__|_SUCCESS|Thumbs\.db|desktop\.ini", re.IGNORECASE)
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Source:
    """A file or a hub data set, and its domain. If `format` is None, the content shows it."""

    file: Stored
    domain: str
    format: str | None
    part: tuple[int, int] = (0, 1)  # as for `hub.rows`
    all_splits: bool = False  # whether to read records that say they are of a test or validation split


@dataclass
class Inputs:
    """The files to read, and every other file that was found, test and validation splits included."""

    sources: list[Source] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)

    def notes(self) -> Iterator[str]:
        """Say which files were left out, and which splits were not."""
        if others := [location for location, reason in self.left_out if reason != SPLIT]:
            yield f"Left out {len(others):,} files that are not data: {_some(others)}."
        if reserved := [location for location, reason in self.left_out if reason == SPLIT]:
            yield (
                f"Left out {len(reserved):,} files of the test and validation splits: "
                f"{_some(reserved)}. To read such a file or its folder, name it as an input."
            )
        splits = in_test_splits(self.sources)
        if 0 < len(splits) < len(self.sources):
            yield (
                f"{len(splits):,} files of test or validation splits were read, since they were named: "
                f"{_some(sorted(splits))}. If the shell expanded a pattern, put that in quotes."
            )


def find_inputs(
    arguments: Sequence[str],
    *,
    format: str | None = None,
    outside: Path | None = None,
    all_splits: bool = False,
    exclude: Sequence[str] = (),
) -> Inputs:
    """Expand arguments of the form `[DOMAIN=]file|folder|glob|URL|@list|hf:NAME`, skipping the folder `outside`.

    Test and validation splits are taken only if they are named, or with `all_splits`.
    """
    forced = None
    if format:
        forced = names.FORMATS[f".{format}"]
    inputs = Inputs()
    seen = set()
    for argument in map(str, arguments):
        domain, place = _domain_and_place(argument)
        places = [place]
        if place.startswith("@") and not os.path.lexists(place):
            places = _read_list(place[1:])
        found = Inputs()
        for each in places:
            _expand(each, domain, forced, outside, all_splits, found)
        if not found.sources:
            raise UserError(f"{place}: {_why_empty(found)}")
        inputs.left_out += found.left_out
        for source in found.sources:
            key = source.domain, _real(source.file.location)
            if any(fnmatch.fnmatchcase(f"/{source.file.location}", f"*/{each}") for each in exclude):
                inputs.left_out.append(LeftOut(source.file.location, EXCLUDED))
            elif key not in seen:
                seen.add(key)
                inputs.sources.append(replace(source, all_splits=all_splits))
    if not inputs.sources:
        raise UserError("No input was given.")
    taken = {location for _, location in seen}
    inputs.left_out = [each for each in inputs.left_out if _real(each.location) not in taken]
    return inputs


def in_test_splits(sources: Sequence[Source]) -> set[str]:
    """The locations of the sources that would be left out as splits, if one folder held them all."""
    paths = [each.file.location.partition("?")[0] for each in sources]
    shared = os.path.commonprefix(paths).rfind("/") + 1  # noqa: RUF071
    below = {path[shared:]: source for path, source in zip(paths, sources, strict=True)}
    splits = held_out_splits({path: source.format for path, source in below.items()})
    return {below[path].file.location for path in splits}


def _domain_and_place(argument: str) -> tuple[str, str]:
    """Split `DOMAIN=PLACE`, unless a file has that whole name."""
    named = re.fullmatch(r"(\w[\w.-]*)=(.+)", argument)
    if named and not os.path.lexists(argument):
        return named[1], named[2]
    return DEFAULT_DOMAIN, argument


def _real(location: str) -> str:
    if storage.is_remote(location):
        return location
    return os.path.realpath(location)


def _some(locations: Sequence[str]) -> str:
    """The first few files, each with its folder, since splits often differ in that alone."""
    paths = (redacted(each).partition("?")[0] for each in locations[:MOST_NAMES])
    shown = ", ".join("/".join(path.split("/")[-2:]) for path in paths)
    if len(locations) > MOST_NAMES:
        return f"{shown} and others"
    return shown


def _why_empty(found: Inputs) -> str:
    if reserved := [location for location, reason in found.left_out if reason == SPLIT]:
        return (
            f"holds only test or validation splits, such as {reserved[0]}. "
            "To read such a file or its folder, name it as an input."
        )
    problem = "holds no text, JSON, CSV or Parquet files."
    unknown = [each for each, _ in found.left_out if names.format_of(each) is None]
    unknown = sorted(set(unknown) - extras_among(dict.fromkeys(dict(found.left_out))))
    if not unknown:
        return problem
    with storage.open_bytes(unknown[0]) as file:
        try:
            stream = decoding.decompressed(file)
            head = stream.read(decoding.HEAD_BYTES)
        except decoding.DAMAGED_ARCHIVE:
            return problem
    kind = format_by_content(head)
    if kind == "text":
        text = decoding.as_text(head, io.BytesIO(), unknown[0], None).read()
        if structure := structure_of(text):
            return f"{problem} {unknown[0]} is {structure.name}, not prose. {structure.remedy}."
    return f"{problem} To read files such as {unknown[0]}, pass --format {kind}."


def format_by_content(head: bytes) -> str:
    """The value of `--format` that suits a file's first bytes."""
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return "arrow"
    structure = structure_of(head.decode(json.detect_encoding(head), "ignore"))
    if structure and structure.format:
        return structure.format
    return "text"


def _read_list(location: str) -> list[str]:
    """The addresses or paths in an @list, one per line. Relative paths start at the list's folder."""
    with storage.open_bytes(os.path.expanduser(location)) as file:  # noqa: PTH111
        text = decoding.as_text(file.read(decoding.HEAD_BYTES), file, location, None)
        lines = [line.strip() for line in text if line.strip() and not line.lstrip().startswith("#")]
    folder = location[: location.rfind("/") + 1]
    places = []
    for line in lines:
        if storage.is_remote(line) or line.startswith(("/", "~")):
            places.append(line)
        else:
            places.append(folder + line)
    return places


def _expand(
    place: str, domain: str, forced: str | None, outside: Path | None, all_splits: bool, found: Inputs
) -> None:
    """Add the files that one path, pattern or address stands for to `found`."""
    if not place:
        raise UserError("An input's name is empty.")
    if place.startswith(hub.PREFIX) and not place.startswith("hf://"):
        found.sources.append(Source(Stored(place, None, place), domain, "hub"))
        return
    if storage.is_web(place):
        stored_file = Stored(place, None, web.without_signature(place))
        found.sources.append(Source(stored_file, domain, forced or names.format_of(place)))
        return
    if storage.is_remote(place):
        stored = {each.location: each for each in _in_bucket(place)}
        met = [(location, location == place or bool(_WILDCARD.search(place))) for location in stored]
    else:
        place = os.path.expanduser(place)  # noqa: PTH111
        stored = {}
        met = list(_on_disk(place, outside))
    kinds: dict[str, str | None] = {}
    unknown = set()
    for location, was_matched in met:
        name = storage.file_name(location)
        if name == "index.json" and _is_mds(location):
            kinds[location] = "mds"
        elif was_matched or not re.fullmatch(r"shard\.\d+\.mds(\.\w+)?", name):
            kinds[location] = forced or names.format_of(location)
            if not kinds[location] and not was_matched:
                unknown.add(location)
    is_one_file = len(met) == 1 and met[0][0] in (place, str(Path(place)))
    if not is_one_file:
        left_out = unknown | extras_among(kinds)
        found.left_out += [LeftOut(each, NOT_DATA) for each in kinds if each in left_out]
        kinds = {each: kinds[each] for each in kinds if each not in left_out}
    if not is_one_file and not all_splits:
        reserved = _unnamed_splits(place, kinds)
        found.left_out += [LeftOut(each, SPLIT) for each in kinds if each in reserved]
        kinds = {each: kinds[each] for each in kinds if each not in reserved}
    for location, kind in kinds.items():
        found.sources.append(Source(stored.get(location) or storage.on_disk(Path(location)), domain, kind))


def _unnamed_splits(place: str, kinds: dict[str, str | None]) -> set[str]:
    """The files of a folder or a pattern that are in splits which `place` does not name."""
    typed = PurePosixPath(place).parts
    depth = len(typed)
    if not os.path.lexists(place):
        depth = next((n for n, part in enumerate(typed) if _WILDCARD.search(part)), depth)
    if any(map(says_held_out, typed[depth:])):
        return set()
    below = {"/".join(PurePosixPath(location).parts[depth:]): location for location in kinds}
    splits = held_out_splits({path: kinds[location] for path, location in below.items()})
    # A folder called `test` names its files `test-00000.parquet`, but one called `my-test` may be a whole data set.
    if len(splits) == len(kinds) and any(map(says_held_out, typed[depth - 1 : depth])):
        return set()
    return {below[path] for path in splits}


def _is_mds(location: str) -> bool:
    with storage.open_bytes(location) as file:
        return b'"column_encodings"' in file.read(4096)


def _on_disk(place: str, outside: Path | None) -> Iterator[tuple[str, bool]]:
    """Yield each file, and whether the user named it or its pattern, as opposed to a folder that holds it."""
    matches = [place]
    if not os.path.lexists(place):
        matches = sorted(glob.glob(place, recursive=True))  # noqa: PTH207
    if not matches:
        raise UserError(f"{place}: no such file or folder.")
    visited = set()
    if outside:
        visited.add(outside.resolve())
    for match in map(Path, matches):
        if match.is_dir():
            for path in _walk(match, visited):
                yield str(path), False
            continue
        is_outside = outside and match.resolve().is_relative_to(outside.resolve())
        if matches == [place] or not (is_outside or _is_litter(match, place)):
            yield str(match), True


def _is_litter(match: Path, pattern: str) -> bool:
    return any(_IGNORED.fullmatch(part) for part in match.parts if part not in Path(pattern).parts)


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        entries = sorted(path for path in folder.iterdir() if not _IGNORED.fullmatch(path.name))
    except OSError as error:
        raise UserError(f"{folder}: cannot be read: {error.strerror}.") from error
    if {manifest.FILE, manifest.TOKENIZER_FILE, "train"} <= {path.name for path in entries}:
        return  # an earlier conversion, kept beside its text
    for path in entries:
        if path.is_dir():
            yield from _walk(path, visited)
        else:
            yield path


def _in_bucket(place: str) -> list[Stored]:
    """The objects that an address stands for: those in its folder, those that match its pattern, or itself."""
    fixed = _WILDCARD.split(place)[0]
    if fixed == place:
        folder = storage.join(place, "")
    else:
        folder = fixed[: fixed.rfind("/") + 1]
    listed = storage.list_files(folder)
    if named := [each for each in listed if each.location == place]:
        return named
    parents = {each.location.rpartition("/")[0] for each in listed}
    found = []
    for each in sorted(listed, key=lambda each: each.location.split("/")):
        is_wanted = fixed == place or fnmatch.fnmatchcase(each.location, place)
        if not is_wanted or any(map(_IGNORED.fullmatch, each.location.removeprefix(folder).split("/"))):
            continue
        # Consoles and Spark mark a folder with an empty object `name/`, which obstore lists as `name`.
        if each.size or (each.location not in parents and storage.describe(each.location)):
            found.append(each)
    if found:
        return found
    if fixed == place and (single := storage.describe(place)):
        return [single]
    raise UserError(f"{place}: no such object or folder.")
