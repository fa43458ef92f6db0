"""The folder in which a node keeps the shards that it has downloaded or unpacked."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from apex_composer.files import atomic

DEFAULT_LIMIT = 50 * 10**9


@dataclass(frozen=True)
class Cache:
    """A folder of shards that ranks and jobs may share. When it is full, those read longest ago are deleted."""

    folder: str | None = None
    limit: int | None = None

    @property
    def root(self) -> Path:
        if self.folder:
            return atomic.user_path(self.folder)
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "apex-composer" / "shards"

    def capacity(self) -> int:
        """The most bytes to hold: `limit`, or else the default, but no more than half of the room on the disk."""
        if self.limit is not None:
            return self.limit
        root = self.root.absolute()
        place = next(path for path in (root, *root.parents) if path.exists())
        room = shutil.disk_usage(place).free + sum(size for _, size, _ in self._held())
        return min(DEFAULT_LIMIT, room // 2)

    def store(self, path: Path, data: bytes) -> None:
        with FileLock(self.root / "cache.lock"):
            room = self.capacity() - len(data)
            for _, size, each in sorted(self._held(), reverse=True):
                room -= size
                if room < 0:
                    each.unlink(missing_ok=True)
            atomic.write_bytes(path, data)

    def mark_used(self, path: Path) -> None:
        with suppress(OSError):  # It may be another user's file.
            os.utime(path)

    def _held(self) -> list[tuple[int, int, Path]]:
        """The time of the last use, the size and the path of each shard."""
        held = []
        for path in self.root.glob("mds-*/*.cached"):
            with suppress(FileNotFoundError):
                status = path.stat()
                held.append((status.st_mtime_ns, status.st_size, path))
        return held
