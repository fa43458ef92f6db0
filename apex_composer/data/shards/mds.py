"""Random access to one folder of MDS shards. Remote and compressed shards are read through a cache."""

import hashlib
import json
import os
from bisect import bisect_right
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

from filelock import FileLock

from apex_composer.compat.streaming import decompress, get_hash, reader_from_json
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files import atomic, storage

INDEX = "index.json"


@dataclass(frozen=True)
class Cache:
    """A folder of unpacked shards, which ranks and jobs may share. Above `limit` bytes, the oldest are deleted."""

    folder: str | None = None
    limit: int | None = None

    @property
    def root(self) -> Path:
        if self.folder:
            return atomic.user_path(self.folder)
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "apex-composer" / "shards"

    def store(self, path: Path, data: bytes) -> None:
        with FileLock(self.root / "cache.lock"):
            if self.limit is not None:
                held = sorted(self.root.glob("mds-*/*.cached"), key=lambda each: -each.stat().st_mtime_ns)
                total = len(data)
                for each in held:
                    total += each.stat().st_size
                    if total > self.limit:
                        each.unlink()
            atomic.write_bytes(path, data)


class ShardSet:
    """The shards that one `index.json` lists. Their folder is never written to, so it may be read-only."""

    def __init__(self, location: str, index: bytes, cache: Cache) -> None:
        self.location = location
        self.cache = cache
        self.entries = [entry for entry in json.loads(index)["shards"] if entry["samples"]]
        self.first_rows = [0, *accumulate(entry["samples"] for entry in self.entries)]
        self.rows: int = self.first_rows[-1]
        first = self.entries[0] if self.entries else {"column_names": [], "column_encodings": []}
        self.columns = dict(zip(first["column_names"], first["column_encodings"], strict=True))
        self.remote = storage.is_remote(location)
        place = location if self.remote else str(Path(location).resolve())
        self.cached = cache.root / f"mds-{hashlib.sha256(place.encode() + index).hexdigest()[:24]}"
        self.paths = [self._path(number, entry) for number, entry in enumerate(self.entries)]
        self.readers = [
            reader_from_json(
                str(path.parent), None, entry | {"raw_data": entry["raw_data"] | {"basename": path.name}}
            )
            for entry, path in zip(self.entries, self.paths, strict=True)
        ]

    @classmethod
    def open(cls, location: str, cache: Cache) -> Self | None:
        """Open the shards at `location`, or return None if it has no index."""
        index = storage.read_if_present(storage.join(location, INDEX))
        if index is None:
            return None
        try:
            shards = cls(location, index, cache)
        except UserError:
            raise
        except (ValueError, LookupError, TypeError) as error:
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

    def shard_of(self, row: int) -> int:
        return bisect_right(self.first_rows, row) - 1

    def sample(self, row: int) -> dict[str, Any]:
        shard = self.shard_of(row)
        for _ in range(8):  # another process may evict the shard between fetching and reading
            with suppress(FileNotFoundError):
                return self.readers[shard][row - self.first_rows[shard]]
            self.fetch(shard)
        raise UserError(
            f"{self.cache.root}: shards are evicted before they are read. Raise `data.cache_limit`."
        )

    def fetch(self, shard: int) -> None:
        """Download or unpack a shard into the cache, unless it can be read already."""
        path, entry = self.paths[shard], self.entries[shard]
        if path.exists():
            return
        if path.parent != self.cached:
            raise UserError(f"{path}: the shard has disappeared.")
        remedy = "Set `data.cache_dir` or `data.cache_limit`."
        with explaining_os_errors(f"{self.cache.root}: cannot cache a shard", remedy):
            self.cached.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_suffix(".lock")):
                if not path.exists():
                    self.cache.store(path, self._download(entry))

    def _download(self, entry: dict[str, Any]) -> bytes:
        stored = entry["zip_data"] or entry["raw_data"]
        location = storage.join(self.location, stored["basename"])
        with storage.open_bytes(location) as file:
            data = file.read()
        damaged = UserError(f"{location} does not match its index. Copy the folder again.")
        if len(data) != stored["bytes"] or any(get_hash(k, data) != v for k, v in stored["hashes"].items()):
            raise damaged
        try:
            return decompress(entry["compression"], data)
        except Exception as error:  # each codec has an error class of its own
            raise damaged from error

    def _path(self, number: int, entry: dict[str, Any]) -> Path:
        """Return where a shard is read from. Local ones are checked now, so a bad copy fails at the start."""
        in_cache = self.cached / f"{number:05}.cached"
        if self.remote:
            return in_cache
        for stored in filter(None, (entry["raw_data"], entry["zip_data"])):
            path = Path(self.location, stored["basename"])
            if path.is_file() and path.stat().st_size == stored["bytes"]:
                return path if stored is entry["raw_data"] else in_cache
        raise UserError(f"{path}: the shard is missing or cut short. Copy the folder again.")
