"""How much more of the host's memory this process can take before the system kills it."""

import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

# For each version of cgroups: the files of the limit and of the use, and the prefix of the keys in memory.stat.
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = ("memory.max", "memory.current", "")


def free_host_memory(root: Path = Path("/")) -> int:
    """The bytes that are free both on the machine and under every limit of a container or a Slurm job.

    `root` is where /proc and /sys are found.
    """
    return min([psutil.virtual_memory().available, *_room_under_limits(root)])


def peak_memory() -> int:
    """The most bytes that this process has held at once."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def held_memory() -> int:
    """The bytes that this process holds now."""
    return psutil.Process().memory_info().rss


def _room_under_limits(root: Path) -> Iterator[int]:
    """The room in this process's cgroup and in each one above it, since Slurm puts its limit on a parent."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, place in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, own = root / "sys/fs/cgroup" / controllers, Path(place.lstrip("/"))
        for group in (own, *own.parents):
            try:
                yield _room_in(mount / group, *(_VERSION_1 if controllers else _VERSION_2))
            except (OSError, ValueError):  # not visible from a container, or with a limit of "max"
                continue


def _room_in(group: Path, limit: str, use: str, prefix: str) -> int:
    room = int((group / limit).read_text()) - int((group / use).read_text())
    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    # Cached files, such as the last checkpoint, count as use, but the system drops them before it kills.
    return room + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
