"""Random access to one folder of MDS shards. Remote and compressed shards are read through a cache."""

import hashlib
import json
import logging
import os
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock

from apex_composer.compat.streaming import decompress, get_hash, reader_from_json
from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.manifest import read_within
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files import storage

log = logging.getLogger(__name__)

INDEX = "index.json"
MOST_INDEX_BYTES = 128 << 20
_HASHED_ROWS = 64  # of each shard that stands for a set without hashes
_COLUMN_KEYS = ("column_names", "column_encodings", "column_sizes")
_FILE_KEYS = ("raw_data", "zip_data")
# The cache's files are named after their contents, so each has one state.
_IN_THE_CACHE: tuple[int, ...] = ()


class ShardSet:
    """The shards that one `index.json` lists. Their folder is never written to, so it may be read-only.

    Each shard is checked against the index before the first of its rows is read, and again if its file changes.
    A shard for which the index has no hash must keep the stamp that it had when the set was opened.
    """

    def __init__(self, location: str, index: bytes, cache: Cache) -> None:
        self.location = location
        self.cache = cache
        self.entries = [entry for entry in json.loads(index)["shards"] if entry["samples"]]
        self.first_rows = [0, *accumulate(entry["samples"] for entry in self.entries)]
        self.rows: int = self.first_rows[-1]
        self.columns: dict[str, str] = {}
        if self.entries:
            first = self.entries[0]
            self.columns = dict(zip(first["column_names"], first["column_encodings"], strict=True))
        self.remote = storage.is_remote(location)
        self.has_hashes = all(entry["raw_data"]["hashes"] for entry in self.entries)
        self._stamps = self._read_stamps()
        place = location
        if not self.remote:
            place = str(Path(location).resolve())
        key = place.encode() + index + "".join(self._stamps.values()).encode()
        self.cached = cache.root / f"mds-{hashlib.sha256(key).hexdigest()[:24]}"
        self._checked: dict[int, object] = {}  # each shard's `_state` when it was found whole
        self.paths = [self._path(number, entry) for number, entry in enumerate(self.entries)]
        self.readers = list(map(_reader, self.entries, self.paths))

    @classmethod
    def open(cls, location: str, cache: Cache) -> Self | None:
        """Open the shards at `location`, or return None if it has no index."""
        index = read_within(storage.join(location, INDEX), MOST_INDEX_BYTES)
        if index is None:
            return None
        try:
            shards = cls(location, index, cache)
        except UserError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise UserError(
                f"{storage.join(location, INDEX)} is damaged, or not an index of MDS shards."
            ) from error
        if any("pkl" in entry["column_encodings"] for entry in shards.entries):
            raise UserError(f"{location}: the shards have a pickled column, which could run code when read.")
        return shards

    def contents(self) -> list[Any]:
        """Return each shard's row count, size and hashes, which identify the data wherever it is stored."""
        return [
            [each["samples"], each["raw_data"]["bytes"], each["raw_data"]["hashes"]] for each in self.entries
        ]

    def spread(self) -> list[int]:
        """The first, the middle and the last shard, which stand for the set where reading all would be too slow."""
        return sorted({0, len(self.entries) // 2, len(self.entries) - 1})

    def identity(self) -> list[Any]:
        """A value that changes when the rows do. Where the index has no hashes, rows from across the set are hashed."""
        if self.has_hashes:
            return self.contents()
        hashes = []
        for shard in self.spread():
            rows = range(self.first_rows[shard], self.first_rows[shard + 1])
            digest = hashlib.sha256()
            for row in (*rows[:: max(1, len(rows) // _HASHED_ROWS)], rows[-1]):
                digest.update(self.sample(row)["tokens"])
            hashes.append(digest.hexdigest())
        return [self.contents(), hashes]

    @cached_property
    def digest(self) -> str:
        """A hash of `identity`, by which stored runs know this set wherever it lies and whatever it is called."""
        return storage.digest_of(self.identity(), 16)

    def shard_of(self, row: int) -> int:
        return bisect_right(self.first_rows, row) - 1

    def cached_bytes(self) -> list[int]:
        """Return the room that each shard takes in the cache, which is none if it is read in place."""
        sizes = [0] * len(self.entries)
        for shard, entry in enumerate(self.entries):
            if self._uses_cache(shard):
                sizes[shard] = entry["raw_data"]["bytes"]
        return sizes

    def is_ready(self, shard: int) -> bool:
        return shard in self._checked and self._checked[shard] == self._state(shard)

    def sample(self, row: int) -> dict[str, Any]:
        shard = self.shard_of(row)
        for _ in range(8):  # another process may evict or replace the shard between fetching and reading
            self.fetch(shard)
            state = self._checked[shard]
            if self._uses_cache(shard):
                self.cache.mark_used(self.paths[shard])
            try:
                sample = self.readers[shard][row - self.first_rows[shard]]
            except FileNotFoundError:
                continue
            except OSError as error:  # such as a stale handle on NFS
                raise UserError(
                    f"{self.paths[shard]}: the shard cannot be read: {error.strerror}. Check its file system."
                ) from None
            except Exception:  # Bytes that change under the reader can make it raise anything.
                if self._state(shard) == state:
                    raise
                continue
            if self._state(shard) == state:
                return sample
        if not self._uses_cache(shard):
            raise self._mismatch(self.paths[shard])
        raise UserError(
            f"{self.cache.root}: shards are evicted before they are read. Raise `data.cache_limit`."
        )

    def fetch(self, shard: int) -> None:
        """Make a shard ready to read: check it where it lies, or download or unpack it into the cache."""
        path = self.paths[shard]
        entry = self.entries[shard]
        if self.is_ready(shard):
            return
        if not self._uses_cache(shard):
            with explaining_os_errors(f"{path}: the shard cannot be read", "Copy the folder again."):
                state = _state_of(path.stat())
                if not _is_whole(path.read_bytes(), entry):
                    raise self._mismatch(path)
            self._check_stamp(entry["raw_data"]["basename"])
        else:
            state = _IN_THE_CACHE
            remedy = "Set `data.cache_dir` or `data.cache_limit`."
            with explaining_os_errors(f"{self.cache.root}: cannot cache a shard", remedy):
                self.cached.mkdir(parents=True, exist_ok=True)
                with FileLock(path.with_suffix(".lock")):
                    if not _is_cached(path, entry):
                        self.cache.store(path, self._download(entry))
        self._checked[shard] = state

    def _uses_cache(self, shard: int) -> bool:
        return self.paths[shard].parent == self.cached

    def _state(self, shard: int) -> tuple[int, ...] | None:
        """A value that changes when a shard's file is written or replaced, or None if there is no file."""
        try:
            status = self.paths[shard].stat()
        except OSError:
            return None
        if self._uses_cache(shard):
            return _IN_THE_CACHE
        return _state_of(status)

    def _read_stamps(self) -> dict[str, str]:
        """The ETag or time of change of each shard's file, by its location. Shards with hashes need none."""
        if self.has_hashes or storage.is_web(self.location):
            return {}
        names = [each[key]["basename"] for each in self.entries for key in _FILE_KEYS if each[key]]
        locations = [storage.join(self.location, name) for name in names]
        found: Iterable[storage.Stored | None]
        if self.remote:
            found = storage.list_files(self.location)
        else:
            found = map(storage.describe, locations)
        stamps = {each.location: each.stamp for each in found if each}
        return {location: stamps.get(location, "") for location in locations}

    def _check_stamp(self, name: str) -> None:
        location = storage.join(self.location, name)
        if location not in self._stamps:
            return
        now = storage.describe(location)
        if now is None or now.stamp != self._stamps[location]:
            raise UserError(
                f"{location} has changed since this job began to read its folder. Put the earlier shards back."
            )

    def _download(self, entry: dict[str, Any]) -> bytes:
        stored = entry["zip_data"] or entry["raw_data"]
        location = storage.join(self.location, stored["basename"])
        for _ in range(2 if self.remote else 1):  # the damage may have happened on the way
            data = storage.read_bytes(location)
            self._check_stamp(stored["basename"])
            if stored is entry["zip_data"] and _has_hash(data, stored):
                with suppress(Exception):  # each codec has an error class of its own
                    data = decompress(entry["compression"], data)
            if _is_whole(data, entry):
                return data
        raise self._mismatch(location)

    def _mismatch(self, location: object) -> UserError:
        index = storage.join(self.location, INDEX)
        return UserError(
            f"{location} does not match its index, {index}. One is damaged or was replaced: copy both again."
        )

    def _path(self, number: int, entry: dict[str, Any]) -> Path:
        """Return where a shard is read from. Local ones are checked now, so a bad copy fails at the start."""
        in_cache = self.cached / f"{number:05}.cached"
        if self.remote:
            return in_cache
        for stored in filter(None, (entry["raw_data"], entry["zip_data"])):
            path = Path(self.location, stored["basename"])
            if path.is_file() and path.stat().st_size == stored["bytes"]:
                if stored is entry["raw_data"]:
                    return path
                return in_cache
        raise UserError(f"{path}: the shard is missing or cut short. Copy the folder again.")


def _reader(entry: dict[str, Any], path: Path) -> Any:
    """streaming's reader for the shard that `entry` describes, whose file is at `path`."""
    raw_data = entry["raw_data"] | {"basename": path.name}
    return reader_from_json(str(path.parent), None, entry | {"raw_data": raw_data})


def _state_of(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _is_cached(path: Path, entry: dict[str, Any]) -> bool:
    try:
        if _is_whole(path.read_bytes(), entry):
            return True
    except FileNotFoundError:
        return False
    log.warning("%s, a shard in the cache, is damaged. It is fetched again.", path)
    path.unlink(missing_ok=True)
    return False


def _has_hash(data: bytes, stored: dict[str, Any]) -> bool:
    """Check the size and one hash. The names of the fast ones, such as xxh64, come last in the alphabet."""
    name = max(stored["hashes"], default=None)
    with suppress(ValueError):  # a hash that the library does not know
        return len(data) == stored["bytes"] and (not name or get_hash(name, data) == stored["hashes"][name])
    return False


def _is_whole(data: bytes, entry: dict[str, Any]) -> bool:
    """Whether these are the bytes of the shard that an index's entry describes.

    Other tools seldom store a hash, so the shard's own header is compared too: its rows, their places and columns.
    """
    try:
        rows, *offsets = np.frombuffer(data, "<u4", entry["samples"] + 2).tolist()
        config = json.loads(data[4 * (entry["samples"] + 2) : offsets[0]])
        alike = rows == entry["samples"] and all(config[key] == entry[key] for key in _COLUMN_KEYS)
    except (ValueError, LookupError, TypeError):
        return False
    in_order = offsets == sorted(offsets) and offsets[-1] == len(data)
    return alike and in_order and _has_hash(data, entry["raw_data"])
