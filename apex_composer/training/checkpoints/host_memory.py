"""Whether the host has the memory for a copy of a checkpoint, under the limits at which the system would kill."""

import logging
import resource
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from composer.utils import dist

from apex_composer.training.checkpoints.background import Background

log = logging.getLogger(__name__)

_USABLE = 0.8  # of what is free; the rest is for the loader and for pages on their way to the disk
# For each version of cgroups: the files of the limit and of the use, and the prefix of the keys in memory.stat.
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = ("memory.max", "memory.current", "")


class RoomForCopies:
    """Knows how much memory training needs at its peak, and so what is left for a save."""

    def __init__(self) -> None:
        self._training_peak = 0
        self._has_warned = False

    def suffices(self, size: int, background: Background, *, on_cpu: bool, warn: bool) -> bool:
        """Tell whether every node can hold the bytes that its ranks are about to copy. Every rank must call this."""
        if not self._training_peak:  # It is measured before any copy is made.
            self._training_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        if on_cpu:  # The next batch's activations and gradients will lie beside the copy.
            size += max(self._training_peak - psutil.Process().memory_info().rss, 0)
        ranks = background.gather((dist.get_node_rank(), size, free_host_memory()))
        needs: Counter[int] = Counter()
        for node, need, _ in ranks:
            needs[node] += need
        for node, _, free in ranks:
            if needs[node] > _USABLE * free:
                if warn and not self._has_warned:
                    self._has_warned = True
                    log.warning(
                        "Training waits for this save: doing it in the background needs %.3g GB of free host memory, "
                        "and a node has %.3g GB. Give the job more memory to avoid the wait.",
                        needs[node] / _USABLE / 1e9,
                        free / 1e9,
                    )
                return False
        return True


def free_host_memory(root: Path = Path("/")) -> int:
    """Return the bytes that are free both on the machine and under every limit of a container or a Slurm job.

    `root` is where /proc and /sys are found.
    """
    rooms = [psutil.virtual_memory().available]
    listing = root / "proc/self/cgroup"
    lines = listing.read_text().splitlines() if listing.exists() else []
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, use, prefix = _VERSION_1 if controllers else _VERSION_2
        own = Path(place.lstrip("/"))
        for name in (own, *own.parents):  # Slurm puts its limit on a parent.
            group = root / "sys/fs/cgroup" / controllers / name
            with suppress(OSError, ValueError):  # not visible from a container, or with a limit of "max"
                counts = dict(each.split() for each in (group / "memory.stat").read_text().splitlines())
                # Cached files, such as the last checkpoint, count as use, but the system drops them before it kills.
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                rooms.append(int((group / limit).read_text()) - int((group / use).read_text()) + cached)
    return min(rooms)
