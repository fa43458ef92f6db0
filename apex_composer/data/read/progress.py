"""Progress on standard error: a bar on a terminal, an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

LOG_SECONDS = 30


@contextmanager
def progress_bar(doing: str, unit: str) -> Iterator[Callable[[float, int], None]]:
    """Yield a function to call with the fraction that is done and the count of `unit` so far."""
    console = Console(stderr=True)
    columns = TextColumn(doing), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, TimeRemainingColumn(), console=console, transient=True)
    task = bar.add_task("", total=1)
    first: tuple[float, int] | None = None
    logged = time.monotonic()

    def report(part: float, count: int) -> None:
        nonlocal first, logged
        now = time.monotonic()
        first = first or (now, count)  # A resumed job starts with a count.
        first_time, first_count = first
        rate = (count - first_count) / max(now - first_time, 1e-9)
        status = f"{count:,} {unit}, {rate:,.0f} a second"
        bar.update(task, completed=part, description=status)
        if not console.is_terminal and now - logged >= LOG_SECONDS:
            print(f"{doing}: {part:.0%}, {status}", file=sys.stderr, flush=True)
            logged = now

    with bar if console.is_terminal else nullcontext():
        yield report
