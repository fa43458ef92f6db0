"""The one policy for a request that fails: which failures pass by themselves, and how long to wait for that."""

import email.utils
import http.client
import itertools
import logging
import math
import os
import random
import ssl
import time
import urllib.error
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from apex_composer.errors import Outage, UserError, redacted

log = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE_VARIABLE = "APEX_PATIENCE"
PATIENCE_SECONDS = 600
CONNECT_SECONDS, READ_SECONDS = 10, 30  # a server that is silent for this long has failed
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 15.0
_TRIES_OF_A_NEW_SERVER = 3
_SECONDS_BETWEEN_WARNINGS = 30

_answered: set[str] = set()  # the servers, or buckets, that are known to exist
_last_warning = [-math.inf]
_giving_up: ContextVar[Callable[[bool], bool]] = ContextVar("giving_up", default=lambda overdue: overdue)


def patience() -> float:
    """The seconds for which one request may keep failing."""
    given = os.environ.get(PATIENCE_VARIABLE) or PATIENCE_SECONDS
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given)
    raise UserError(f"{PATIENCE_VARIABLE} is `{given}`. Set it to a number of seconds, such as 600.")


def known_to_exist(address: str) -> None:
    """From now on, wait for this address's server even if nothing connects. Until now that meant a typo."""
    _answered.add(_server(address))


@contextmanager
def giving_up_when(decide: Callable[[bool], bool]) -> Iterator[None]:
    """Let `decide` end this thread's retries. It is asked during each pause, and told if the patience has run out."""
    token = _giving_up.set(decide)
    try:
        yield
    finally:
        _giving_up.reset(token)


def retried(address: str, attempt: Callable[[], T]) -> T:
    """Call `attempt` until it succeeds. Raise `Outage` past the patience, and a lasting error at once."""
    began, limit, pause = time.monotonic(), patience(), _FIRST_PAUSE
    for tries in itertools.count(1):
        try:
            result = attempt()
        except Exception as error:
            trouble = _trouble(error)
            if trouble is None:
                raise
            if trouble.connected:
                known_to_exist(address)
            elif _server(address) not in _answered and tries == _TRIES_OF_A_NEW_SERVER:
                raise
            # Chance keeps the ranks of a cluster from all coming back at the same moment.
            again = time.monotonic() + max(trouble.retry_after, pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)
            if tries > _TRIES_OF_A_NEW_SERVER:
                _warn(address, error)
            while True:
                now = time.monotonic()
                if _giving_up.get()(now - began >= limit):
                    raise Outage(
                        f"{address} has failed for {now - began:.0f} seconds ({error}). The same command goes on "
                        f"when it is back, and {PATIENCE_VARIABLE} sets the seconds to wait."
                    ) from error
                if now >= again:
                    break
                time.sleep(min(0.1, again - now))
        else:
            known_to_exist(address)
            return result
    raise AssertionError


def _server(address: str) -> str:
    return "/".join(address.split("/")[:3])


def _warn(address: str, error: Exception) -> None:
    if time.monotonic() - _last_warning[0] > _SECONDS_BETWEEN_WARNINGS:
        _last_warning[0] = time.monotonic()
        log.warning(redacted(f"{address} is failing, and will be tried again: {error}"))


class _Trouble(NamedTuple):
    connected: bool = True
    retry_after: float = 0


def _trouble(error: BaseException) -> _Trouble | None:
    """Describe a failure that may pass by itself, or return None for any other."""
    if isinstance(error, urllib.error.HTTPError):
        return _refusal(error.code, error.headers)
    if isinstance(error, urllib.error.URLError):
        return _Trouble(connected=False)
    if isinstance(error, ConnectionError | TimeoutError | ssl.SSLError | http.client.HTTPException):
        return None if isinstance(error, http.client.InvalidURL) else _Trouble()
    if type(error).__module__.startswith(("boto", "s3transfer", "urllib3")):
        return _trouble_with_s3(error)
    return None


def _trouble_with_s3(error: BaseException) -> _Trouble | None:
    import urllib3.exceptions
    from botocore import exceptions

    if isinstance(error, exceptions.ClientError):
        reply = error.response.get("ResponseMetadata", {})
        timed_out = error.response.get("Error", {}).get("Code") == "RequestTimeout"  # it comes as a 400
        return _refusal(408 if timed_out else reply.get("HTTPStatusCode", 0), reply.get("HTTPHeaders", {}))
    # A machine's credentials come from a server too.
    absent = exceptions.ConnectionError, exceptions.NoCredentialsError, exceptions.CredentialRetrievalError
    if isinstance(error, absent):
        return _Trouble(connected=False)
    # A body that is being read lets some of urllib3's errors through.
    cut = exceptions.HTTPClientError, exceptions.IncompleteReadError, urllib3.exceptions.HTTPError
    if isinstance(error, cut):
        return _Trouble()
    # `upload_file` and `download_file` wrap the error that they met.
    inner = getattr(error, "last_exception", None) or error.__context__
    return _trouble(inner) if inner else None


def _refusal(status: int, headers: Any) -> _Trouble | None:
    if status not in (408, 429) and (status < 500 or status == http.HTTPStatus.NOT_IMPLEMENTED):
        return None
    asked = (headers.get("retry-after") or "").strip()
    if date := email.utils.parsedate_tz(asked):
        return _Trouble(retry_after=email.utils.mktime_tz(date) - time.time())
    return _Trouble(retry_after=int(asked) if asked.isdecimal() else 0)
