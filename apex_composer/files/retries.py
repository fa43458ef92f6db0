"""The one policy for a request that fails: which failures pass by themselves, and how long to wait for that.

obstore's own retries only bridge a few seconds here. They cannot be stopped by a signal or a newer checkpoint, and
they say nothing while they wait.
"""

import itertools
import logging
import math
import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from apex_composer.errors import MissingFileError, Outage, UserError, redacted

log = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE_VARIABLE = "APEX_PATIENCE"
PATIENCE_SECONDS = 600
READ_SECONDS = 30  # a server that is silent for this long has failed
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 15.0
_TRIES_OF_A_NEW_SERVER = 3
_SECONDS_BETWEEN_WARNINGS = 30

_answered: set[str] = set()  # the servers, or buckets, that are known to exist
_warned_at = -math.inf
_giving_up: ContextVar[Callable[[bool], bool]] = ContextVar("giving_up", default=lambda overdue: overdue)


@dataclass(eq=False)
class RequestFailed(Exception):
    """One failed try of a request. `status` is the reply's HTTP status, or 400 if the request cannot be formed."""

    reason: str
    status: int | None = None
    connected: bool = True
    retry_after: float = 0
    advice: str = ""


def patience() -> float:
    """The seconds for which one request may keep failing."""
    given = os.environ.get(PATIENCE_VARIABLE) or PATIENCE_SECONDS
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given)
    raise UserError(f"{PATIENCE_VARIABLE} is `{given}`. Set it to a number of seconds, such as 600.")


def known_to_exist(address: str) -> None:
    """Record that an address's server exists, so that a failure to connect is an outage and not a typing error."""
    _answered.add(_server(address))


@contextmanager
def giving_up_when(decide: Callable[[bool], bool]) -> Iterator[None]:
    """Make this thread give up a failing request as soon as `decide(overdue)` is true.

    It is called during each pause between two tries, and `overdue` says whether the patience has run out.
    """
    token = _giving_up.set(decide)
    try:
        yield
    finally:
        _giving_up.reset(token)


def retried(address: str, attempt: Callable[[], T], action: str = "read") -> T:
    """Call `attempt` until it succeeds. Raise `Outage` past the patience, and `UserError` for a lasting failure."""
    global _warned_at
    began = time.monotonic()
    limit = patience()
    pause = _FIRST_PAUSE
    for tries in itertools.count(1):
        try:
            result = attempt()
            break
        except RequestFailed as error:
            failure = error
        if failure.status == 404:
            raise MissingFileError(f"{address}: no such file or folder.")
        may_pass = failure.status in (None, 408, 429, 500, *range(502, 600))
        if may_pass and failure.connected:
            known_to_exist(address)
        is_typo = _server(address) not in _answered and tries == _TRIES_OF_A_NEW_SERVER
        if is_typo or not may_pass:
            raise UserError(f"{address}: cannot be {action}: {failure.reason}. {failure.advice}".rstrip())
        # Chance keeps the ranks of a cluster from all coming back at the same moment.
        again = time.monotonic() + max(failure.retry_after, pause * random.uniform(0.5, 1))
        pause = min(2 * pause, _LONGEST_PAUSE)
        if tries > _TRIES_OF_A_NEW_SERVER and time.monotonic() - _warned_at > _SECONDS_BETWEEN_WARNINGS:
            _warned_at = time.monotonic()
            log.warning(redacted(f"{address} is failing, and will be tried again: {failure.reason}"))
        while True:
            now = time.monotonic()
            if _giving_up.get()(now - began >= limit):
                raise Outage(
                    f"{address} has failed for {now - began:.0f} seconds ({failure.reason}). The same command "
                    f"goes on when it is back, and {PATIENCE_VARIABLE} sets the seconds to wait."
                )
            if now >= again:
                break
            time.sleep(min(0.1, again - now))
    known_to_exist(address)
    return result


def _server(address: str) -> str:
    return "/".join(address.split("/")[:3])
