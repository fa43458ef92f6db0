"""Expanding a command's input arguments into an ordered list of files."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from apex_composer.data.read import decoding
from apex_composer.data.shards import manifest
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN
from apex_composer.errors import UserError
from apex_composer.files import storage
from apex_composer.files.storage import Stored

HUB_PREFIX = "hf:"
FORMATS = {
    **dict.fromkeys((".txt", ".text", ".md", ".markdown", ".rst", ".tex"), "text"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".arrow": "arrow",
}
_IGNORED = re.compile(r"\..*|~\$.*|.*~|__MACOSX|__pycache__|_SUCCESS|Thumbs\.db|desktop\.ini", re.IGNORECASE)
_TEST_WORDS = {"test", "val", "valid", "validation"}
_SIGNED_QUERY = re.compile(r"sig|token|expires", re.IGNORECASE)
_METADATA_FILES = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|(dataset_infos?|dataset_dict|state)\.json", re.IGNORECASE
)


@dataclass(frozen=True)
class Source:
    """A file or a hub data set, and its domain. If `format` is None, the content shows it."""

    file: Stored
    domain: str
    format: str | None


@dataclass
class Inputs:
    sources: list[Source] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    # Files of a data set's own test and validation splits that are not among the sources.
    reserved: list[str] = field(default_factory=list)


def find_inputs(
    arguments: Sequence[str], *, format: str | None = None, outside: Path | None = None
) -> Inputs:
    """Expand arguments of the form `[DOMAIN=]file|folder|glob|URL|@list|hf:NAME`, skipping the folder `outside`."""
    forced = FORMATS[f".{format}"] if format else None
    inputs, seen = Inputs(), set()
    for argument in map(str, arguments):
        named = re.fullmatch(r"(\w[\w.-]*)=(.+)", argument)
        domain, place = (
            named.groups() if named and not os.path.lexists(argument) else (DEFAULT_DOMAIN, argument)
        )
        found = Inputs()
        is_list = place.startswith("@") and not os.path.lexists(place)
        for each in _read_list(place[1:]) if is_list else [place]:
            _expand(each, domain, forced, outside, found)
        if not found.sources:
            hint = (
                f" To read files such as {found.left_out[0]}, pass --format text." if found.left_out else ""
            )
            raise UserError(f"{place}: holds no text, JSON, CSV or Parquet files.{hint}")
        inputs.left_out += found.left_out
        for source in found.sources:
            location = source.file.location
            key = source.domain, location if storage.is_remote(location) else os.path.realpath(location)
            if key not in seen:
                seen.add(key)
                inputs.sources.append(source)
    if not inputs.sources:
        raise UserError("No input was given.")
    return inputs


def in_test_splits(sources: Sequence[Source]) -> set[str]:
    """The files whose paths say `test` or `validation`, provided that some path says `train`."""
    paths = {each.file.location: each.file.location.partition("?")[0].lower() for each in sources}
    shared = os.path.commonprefix(list(paths.values())).rfind("/") + 1  # noqa: RUF071
    words = {location: set(re.findall("[a-z]+", path[shared:])) for location, path in paths.items()}
    if not any("train" in each for each in words.values()):
        return set()
    return {location for location, each in words.items() if each & _TEST_WORDS and "train" not in each}


def format_of(location: str) -> str | None:
    name = PurePosixPath(storage.file_name(location).lower())
    return FORMATS.get(
        (name.with_suffix("") if name.suffix in decoding.COMPRESSION_SUFFIXES else name).suffix
    )


def _read_list(location: str) -> list[str]:
    """The addresses or paths in an @list, one per line. Relative paths start at the list's folder."""
    with storage.open_bytes(os.path.expanduser(location)) as file:  # noqa: PTH111
        text = decoding.as_text(file.read(decoding.HEAD_BYTES), file, location, None)
        lines = [line.strip() for line in text if line.strip() and not line.lstrip().startswith("#")]
    folder = location[: location.rfind("/") + 1]
    return [
        line if storage.is_remote(line) or line.startswith(("/", "~")) else folder + line for line in lines
    ]


def _expand(place: str, domain: str, forced: str | None, outside: Path | None, found: Inputs) -> None:
    if not place:
        raise UserError("An input's name is empty.")
    if place.startswith(HUB_PREFIX) and not place.startswith("hf://"):
        found.sources.append(Source(Stored(place, None, place), domain, "hub"))
        return
    remote = storage.is_remote(place)
    if remote and not place.startswith("s3://"):
        path, _, query = place.partition("?")
        stamp = path if _SIGNED_QUERY.search(query) else place  # a signature changes from day to day
        found.sources.append(Source(Stored(place, None, stamp), domain, forced or format_of(place)))
        return
    stored, met = _in_s3(place) if remote else ({}, list(_on_disk(place, outside)))
    kinds = {format_of(location) for location, _ in met}
    for location, was_named in met:
        kind = forced or format_of(location)
        name = storage.file_name(location)
        if name == "index.json" and _is_mds(location):
            kind = "mds"
        elif not was_named and re.fullmatch(r"shard\.\d+\.mds(\.\w+)?", name):
            continue
        elif not was_named and (kind is None or (_METADATA_FILES.fullmatch(name) and kinds - {"text", None})):
            found.left_out.append(location)
            continue
        found.sources.append(Source(stored.get(location) or storage.on_disk(Path(location)), domain, kind))


def _is_mds(location: str) -> bool:
    with storage.open_bytes(location) as file:
        return b'"column_encodings"' in file.read(4096)


def _on_disk(place: str, outside: Path | None) -> Iterator[tuple[str, bool]]:
    """Yield each file, and whether the user named it or its pattern, as opposed to a folder that holds it."""
    place = os.path.expanduser(place)  # noqa: PTH111
    matches = [place] if os.path.lexists(place) else sorted(glob.glob(place, recursive=True))  # noqa: PTH207
    if not matches:
        raise UserError(f"{place}: no such file or folder.")
    visited = {outside.resolve()} if outside else set()
    for match in map(Path, matches):
        if match.is_dir():
            yield from ((str(path), False) for path in _walk(match, visited))
        elif matches == [place] or not (
            _IGNORED.fullmatch(match.name) or (outside and match.resolve().is_relative_to(outside.resolve()))
        ):
            yield str(match), True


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
        yield from _walk(path, visited) if path.is_dir() else [path]


def _in_s3(place: str) -> tuple[dict[str, Stored], list[tuple[str, bool]]]:
    prefix = re.split(r"[*?\[]", place)[0]
    stored = {each.location: each for each in storage.list_s3(prefix)}
    if place in stored:
        return stored, [(place, True)]
    folder = storage.join(place, "") if prefix == place else prefix[: prefix.rfind("/") + 1]
    met = [
        (location, prefix != place)
        for location in sorted(stored, key=lambda each: each.split("/"))
        if (location.startswith(folder) if prefix == place else fnmatch.fnmatchcase(location, place))
        and not any(map(_IGNORED.fullmatch, location.removeprefix(folder).split("/")))
    ]
    if not met:
        raise UserError(f"{place}: no such object or folder.")
    return stored, met
