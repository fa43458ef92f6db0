"""Expanding a command's input arguments into an ordered list of files."""

import fnmatch
import glob
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from apex_composer.data.read import decoding, extras, hub, names, selection
from apex_composer.data.read.secrets import is_named_as_secret
from apex_composer.data.read.selection import EXCLUDED, HIDDEN, SPLIT, UNKNOWN, LeftOut, Rules
from apex_composer.data.read.splits import held_out_splits
from apex_composer.data.read.structure import format_by_content, structure_of
from apex_composer.data.shards import manifest
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN
from apex_composer.errors import UserError, redacted
from apex_composer.files import storage, web
from apex_composer.files.storage import Stored

MOST_NAMES = 5
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Source:
    """A file or a hub data set, and its domain. If `format` is None, the content shows it."""

    file: Stored
    domain: str
    format: str | None
    part: tuple[int, int] = (0, 1)  # as for `hub.rows`
    rules: Rules = field(default_factory=Rules)  # for its records' splits, and an archive's members
    is_named: bool = True  # as opposed to found in a folder or an archive, or by a pattern


@dataclass
class Inputs:
    """The files to read, and every other file that was found. A folder that is left out whole is listed once."""

    sources: list[Source] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)  # the patterns of --exclude that no file matched

    def notes(self) -> Iterator[str]:
        """Say which files were left out, and which splits were not."""
        for pattern in self.unmatched:
            note = f"--exclude {pattern} matches no file"
            if any(each.format == "archive" for each in self.sources):
                note += " outside the archives"
            yield f"{note}."
        for reason in dict.fromkeys(each.reason for each in self.left_out):
            locations = self.left_out_as(reason)
            if reason == SPLIT:
                yield (
                    f"Left out {len(locations):,} files of the test and validation splits: "
                    f"{_some(locations)}. To read such a file or its folder, name it as an input."
                )
            elif reason != HIDDEN:
                yield f"Left out {len(locations):,} files, each because {reason}: {_some(locations)}."
        splits = in_test_splits(self.sources)
        if 0 < len(splits) < len(self.sources):
            yield (
                f"{len(splits):,} files of test or validation splits were read, since they were named: "
                f"{_some(sorted(splits))}. If the shell expanded a pattern, put that in quotes."
            )

    def left_out_as(self, reason: str) -> list[str]:
        return [each.location for each in self.left_out if each.reason == reason]


def find_inputs(
    arguments: Sequence[str],
    *,
    format: str | None = None,
    outside: Path | None = None,
    all_splits: bool = False,
    exclude: Sequence[str] = (),
) -> Inputs:
    """Expand arguments of the form `[DOMAIN=]file|folder|glob|URL|@list|hf:NAME`, skipping the folder `outside`.

    Test and validation splits are taken only if they are named, or with `all_splits`. What matches a pattern in
    `exclude` is never taken.
    """
    forced = None
    if format:
        forced = names.FORMATS[f".{format}"]
    rules = Rules(forced, tuple(exclude), all_splits)
    sources: dict[tuple[str, str], Source] = {}
    left_out: dict[str, LeftOut] = {}
    unmatched = list(exclude)
    for argument in map(str, arguments):
        domain, place = _domain_and_place(argument)
        places = [place]
        if place.startswith("@") and not os.path.lexists(place):
            places = _read_list(place[1:])
        found = Inputs(unmatched=unmatched)
        for each in places:
            _expand(each, domain, rules, outside, found)
        if not found.sources and not found.left_out_as(EXCLUDED):
            raise UserError(f"{place}: {_why_empty(found)}")
        unmatched = found.unmatched
        left_out |= {_real(each.location): each for each in found.left_out}
        for source in found.sources:
            key = source.domain, _real(source.file.location)
            first = sources.setdefault(key, source)
            if source.is_named:
                sources[key] = replace(first, is_named=True)
    if not sources and left_out:
        raise UserError(f"--exclude {' --exclude '.join(exclude)} leaves no file to read.")
    if not sources:
        raise UserError("No input was given.")
    for _, location in sources:
        left_out.pop(location, None)
    return Inputs(list(sources.values()), list(left_out.values()), unmatched)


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
    if reserved := found.left_out_as(SPLIT):
        return (
            f"holds only test or validation splits, such as {reserved[0]}. "
            "To read such a file or its folder, name it as an input."
        )
    problem = "holds no documents, text, JSON, CSV or Parquet files."
    unknown = sorted(found.left_out_as(UNKNOWN))
    if not unknown:
        return problem
    with storage.open_bytes(unknown[0]) as file:
        try:
            head = decoding.decompressed(file).read(decoding.HEAD_BYTES)
            decoding.check_is_data(head)
            kind = format_by_content(head)
            if kind == "text":
                text = decoding.as_text(head, io.BytesIO(), unknown[0], None).read()
                if structure := structure_of(text):
                    return f"{problem} {unknown[0]} is {structure.name}, not prose. {structure.remedy}."
        except decoding.DAMAGED_ARCHIVE:
            return problem
        except (decoding.BadFile, decoding.NoText) as error:
            return f"{problem} {unknown[0]}: {error}."
    if kind == "archive":
        kind = "text"  # which takes what its first bytes show
    return f"{problem} To read files such as {unknown[0]}, pass --format {kind}."


def _read_list(location: str) -> list[str]:
    """The addresses or paths in an @list, one per line. Relative paths start at the list's folder."""
    with storage.open_bytes(os.path.expanduser(location)) as file:  # noqa: PTH111
        try:
            text = decoding.as_text(file.read(decoding.HEAD_BYTES), file, location, None)
        except decoding.BadFile:
            raise UserError(f"{location}: a list must be a text file, with one path on each line.") from None
        lines = [line.strip() for line in text if line.strip() and not line.lstrip().startswith("#")]
    folder = location[: location.rfind("/") + 1]
    places = []
    for line in lines:
        if storage.is_remote(line) or line.startswith(("/", "~")):
            places.append(line)
        else:
            places.append(folder + line)
    return places


def _expand(place: str, domain: str, rules: Rules, outside: Path | None, found: Inputs) -> None:
    """Add the files that one path, pattern or address stands for to `found`."""
    if not place:
        raise UserError("An input's name is empty.")
    if place.startswith(hub.PREFIX) and not place.startswith("hf://"):
        found.sources.append(Source(Stored(place, None, place), domain, "hub", rules=rules))
        return
    if not storage.is_remote(place):
        place = os.path.expanduser(place)  # noqa: PTH111
    typed = PurePosixPath(place).parts
    depth = len(typed)
    if not os.path.lexists(place):
        depth = next((n for n, part in enumerate(typed) if _WILDCARD.search(part)), depth)

    def is_passed_over(folder: Path) -> bool:
        return bool(selection.reason_in_path([folder.name]) or rules.excluding(str(folder), [folder.name]))

    stored = {}
    if storage.is_web(place):
        stored = {place: Stored(place, None, web.without_signature(place))}
        met = {place: True}
    elif storage.is_remote(place):
        stored = {each.location: each for each in _in_bucket(place)}
        met = dict.fromkeys(stored, depth < len(typed))
    else:
        met = dict(_on_disk(place, outside, is_passed_over))
    is_named = len(met) == 1 and next(iter(met)) in (place, str(Path(place)))
    files: dict[str, Sequence[str]]
    if is_named:
        files = {location: (storage.file_name(location),) for location in met}
        kinds, left_out = _named(next(iter(met)), rules)
    else:
        files = {location: PurePosixPath(location).parts[depth:] for location in met}
        matched = {location for location in met if met[location]}
        kinds, left_out = selection.choose(files, rules, _head, ("", *typed)[depth:], matched)
    found.left_out += left_out
    used = {pattern for location, _ in left_out for pattern in rules.excluding(location, files[location])}
    found.unmatched = [pattern for pattern in found.unmatched if pattern not in used]
    for location, kind in kinds.items():
        file = stored.get(location) or storage.on_disk(Path(location))
        if kind == "archive" and (rules.format or rules.exclude):  # They decide what comes out of it.
            file = replace(file, stamp=storage.digest_of([file.stamp, rules.format, sorted(rules.exclude)]))
        found.sources.append(Source(file, domain, kind, rules=rules, is_named=is_named))


def _named(location: str, rules: Rules) -> tuple[dict[str, str | None], list[LeftOut]]:
    """What `selection.choose` gives, for a file that the user named."""
    name = storage.file_name(location)
    if rules.excluding(location, [name]):
        return {}, [LeftOut(location, EXCLUDED)]
    if is_named_as_secret(name) and not rules.format:  # The shell may have expanded a `*`.
        raise UserError(
            f"{location}: {selection.SECRET}. Pass --exclude {name}, or to learn it, its --format."
        )
    if not storage.is_web(location) and selection.is_mds_index(location, _head):
        return {location: "mds"}, []
    return {location: rules.format_of(location)}, []


def _head(location: str) -> bytes:
    try:
        with storage.open_bytes(location) as file:
            return file.read(extras.HEAD_BYTES)
    except storage.MissingFileError:
        return b""


def _on_disk(
    place: str, outside: Path | None, is_passed_over: Callable[[Path], bool]
) -> Iterator[tuple[str, bool]]:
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
            for path in _walk(match, visited, is_passed_over):
                yield str(path), False
        elif matches == [place] or not (outside and match.resolve().is_relative_to(outside.resolve())):
            yield str(match), True


def _walk(folder: Path, visited: set[Path], is_passed_over: Callable[[Path], bool]) -> Iterator[Path]:
    """Yield the files below a folder, and each folder that `is_passed_over` in place of its files."""
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise UserError(f"{folder}: cannot be read: {error.strerror}.") from error
    if {manifest.FILE, manifest.TOKENIZER_FILE, "train"} <= {path.name for path in entries}:
        return  # an earlier conversion, kept beside its text
    for path in entries:
        if path.is_dir() and not is_passed_over(path):
            yield from _walk(path, visited, is_passed_over)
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
        if not is_wanted:
            continue
        # Consoles and Spark mark a folder with an empty object `name/`, which obstore lists as `name`.
        if each.size or (each.location not in parents and storage.describe(each.location)):
            found.append(each)
    if found:
        return found
    if fixed == place and (single := storage.describe(place)):
        return [single]
    raise UserError(f"{place}: no such object or folder.")
