"""Reasons to save and stop: SIGTERM, Ctrl-C and the wall-clock limit."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class StopRequest:
    """Knows whether a signal has asked the job to stop, and how much of its time limit is left."""

    def __init__(self, began: float, limit: int | None) -> None:
        self.signalled = False
        self.at_once = False  # after a second Ctrl-C, when not even a save in flight is waited for
        self._deadline = math.inf if limit is None else began + limit

    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        # A scheduler and the launcher may both send SIGTERM; only a second Ctrl-C means "now".
        if self.signalled and number == signal.SIGINT:
            self.at_once = True
            raise KeyboardInterrupt
        self.signalled = True

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Record SIGTERM and Ctrl-C during the block. Composer's own handlers would exit without saving."""
        previous = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                previous[number] = signal.signal(number, self._handle)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
