"""Showing progress as a bar on a terminal, and elsewhere as an occasional line in the log."""

import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


class ProgressDisplay:
    def __init__(self, total: int, bar: bool) -> None:
        self._total = total
        self._recent: deque[Mapping[str, Any]] = deque(maxlen=50)
        self._last_line = -math.inf
        self._bar: Progress | None = None
        console = Console(stderr=True)
        if bar and console.is_terminal:
            text = TextColumn("{task.description}", markup=False)
            self._bar = Progress(BarColumn(bar_width=20), text, console=console, auto_refresh=False)

    def update(self, line: Mapping[str, Any]) -> None:
        """Show one line of metrics.jsonl."""
        self._recent.append(line)
        batch = line["batch"]
        seconds = sum(recent["seconds"] for recent in self._recent)
        tokens = sum(recent["tokens_per_second"] * recent["seconds"] for recent in self._recent)
        loss = math.nan if line["loss"] is None else line["loss"]
        text = f"batch {batch}/{self._total}  loss {loss:.3f}  {tokens / seconds:,.0f} tokens/s"
        if "mfu" in line:
            text += f"  MFU {line['mfu']:.0%}"
        left = timedelta(seconds=round((self._total - batch) * seconds / len(self._recent)))
        text += f"  {left} left"
        if self._bar is not None:
            if not self._bar.task_ids:
                self._bar.start()
                self._bar.add_task(text, total=self._total)
            self._bar.update(self._bar.task_ids[0], description=text, completed=batch, refresh=True)
        elif batch == self._total or time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info("%s", text)

    def close(self) -> None:
        if self._bar is not None and self._bar.task_ids:
            self._bar.stop()
