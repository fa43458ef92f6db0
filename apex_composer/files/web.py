"""One try of a request to an http(s):// address.

obstore's HTTP client cannot serve here. It refuses a reply that has no Content-Length, and one from a server that
ignores ranges, such as `python -m http.server`. It also hides `Retry-After`.
"""

import base64
import email.utils
import http.client
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager

from apex_composer.errors import login_of
from apex_composer.files.download import Reply
from apex_composer.files.retries import READ_SECONDS, RequestFailed

# The parameters with which S3, CloudFront, Google Cloud, Azure and others sign an address.
_SIGNING = re.compile(
    r"x-(amz|goog|oss|xet)-.*|x-id|.*(signature|token|expires|accesskeyid|accessid)|policy|key-pair-id"
    r"|response-content-.*|s(ig|[eprstv]|pr|rt|ip|k[a-z]{1,3})",
    re.IGNORECASE,
)


def without_signature(address: str) -> str:
    """A web address without its login and its signature, which change from day to day while the file does not."""
    path, _, query = address.replace(login_of(address), "", 1).partition("?")
    parameters = query.split("&")
    if re.search(r"(^|&)(sig|[\w-]*(signature|token|expires))=", query, re.IGNORECASE):
        parameters = [each for each in parameters if not _SIGNING.fullmatch(each.partition("=")[0])]
    return f"{path}?{'&'.join(parameters)}".removesuffix("?")


def get(address: str, start: int, stop: int | None = None) -> Reply:
    """Ask for a file's bytes from `start` up to `stop`, or to its end."""
    # urllib takes a login for part of the host's name, and its error would quote the password.
    login = login_of(address)
    quoted = urllib.parse.quote(address.replace(login, "", 1), safe="%/:=&?~#+!$,;'@()*[]")
    request = urllib.request.Request(quoted, headers={"User-Agent": "apex-composer"})
    if login:
        user, _, password = urllib.parse.unquote(login.removesuffix("@")).partition(":")
        encoded = base64.b64encode(f"{user}:{password}".encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {encoded}")
    if stop is not None:
        request.add_header("Range", f"bytes={start}-{stop - 1}")
    elif start:
        request.add_header("Range", f"bytes={start}-")
    with _translated():
        body = urllib.request.urlopen(request, timeout=READ_SECONDS)
    stamp = body.headers["ETag"] or body.headers["Last-Modified"] or ""
    if body.status != http.HTTPStatus.PARTIAL_CONTENT:
        return Reply(_chunks(body), False, body.length, stamp)
    size = body.headers.get("Content-Range", "").rpartition("/")[2]
    if not size.isdecimal():
        return Reply(_chunks(body), True, None, stamp)
    return Reply(_chunks(body), True, int(size), stamp)


def _chunks(body: http.client.HTTPResponse) -> Iterator[bytes]:
    with body, _translated():
        while chunk := body.read(1 << 20):
            yield chunk


@contextmanager
def _translated() -> Iterator[None]:
    """Turn urllib's errors into `RequestFailed`."""
    try:
        yield
    except urllib.error.HTTPError as error:
        asked = error.headers.get("Retry-After", "").strip()
        wait: float = int(asked) if asked.isdecimal() else 0
        if date := email.utils.parsedate_tz(asked):
            wait = email.utils.mktime_tz(date) - time.time()
        raise RequestFailed(str(error), error.code, retry_after=wait) from None
    except urllib.error.URLError as error:
        raise RequestFailed(str(error.reason), connected=False) from None
    except http.client.InvalidURL as error:
        raise RequestFailed(str(error), 400) from None
    except (OSError, http.client.HTTPException) as error:
        raise RequestFailed(str(error)) from None
