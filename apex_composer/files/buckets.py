"""One try of a request to an s3://, gs:// or az:// address, through obstore.

obstore hangs in a process that was forked after its first request, so start workers with `spawn`.
"""

import io
import os
import re
import time
from collections.abc import Callable
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

from obstore.exceptions import BaseError, GenericError, InvalidPathError, UnauthenticatedError
from obstore.store import from_url

from apex_composer.files.download import Reply
from apex_composer.files.retries import READ_SECONDS, RequestFailed
from apex_composer.files.threads import in_thread

T = TypeVar("T")

PARALLEL_PARTS = 8
_LEAST_PART_BYTES = 5 << 20
_MOST_PARTS = 9000  # S3 and Google allow 10,000
# obstore counts the sending of a part as the server's silence, so a slow uplink needs more time.
_UPLOAD_SECONDS = 3 * READ_SECONDS
_ADDRESS = re.compile(r"((?:s3|gs|az)://[\w.-]+)(?:/|$)(?!/)(.*)", re.ASCII)
_ADVICE = {
    "gs": "Check the bucket's name and your Google credentials. A public one needs GOOGLE_SKIP_SIGNATURE=true.",
    "az": "Check the container's name, AZURE_STORAGE_ACCOUNT_NAME and your Azure credentials. A public container "
    "needs AZURE_SKIP_SIGNATURE=true.",
}


def get(address: str, start: int, stop: int | None = None) -> Reply:
    """Ask for an object's bytes from `start` up to `stop`, or to its end."""
    options: dict[str, Any] = {}
    if stop is not None:
        options["range"] = (start, stop)
    elif start:
        options["range"] = {"offset": start}
    reply = _request(_of_object(address), lambda store, key: store.get(key, options=options))
    _, size, stamp = _described(address, reply.meta)
    next_chunk = partial(next, reply.stream(min_chunk_size=1 << 18), b"")
    return Reply(iter(lambda: _call(address, next_chunk), b""), True, size, stamp)


def head(address: str) -> tuple[str, int, str]:
    """Return an object's address, size and ETag."""
    return _described(address, _request(_of_object(address), lambda store, key: store.head(key)))


def list_objects(folder: str, after: str) -> list[tuple[str, int, str]]:
    """Return the address, size and ETag of each object in `folder`, which ends in a slash, past the name `after`."""
    bucket = "/".join(folder.split("/")[:3])
    listed = _request(
        folder, lambda store, key: store.list(key or None, offset=key + after if after else None).collect()
    )
    found = [(f"{bucket}/{each['path']}", each["size"], _etag(each)) for each in listed]
    # Consoles store the folder itself as an object.
    return [each for each in found if each[0].startswith(folder)]


def list_folders(folder: str) -> list[str]:
    """Return the key of each folder directly in `folder`."""
    return _request(folder, lambda store, key: store.list_with_delimiter(key or None))["common_prefixes"]


def put(address: str, content: bytes | Path, on_progress: Callable[[], None] = lambda: None) -> None:
    """Store bytes or a file as one object. `on_progress` is called for each part of a file, and may raise."""

    class Watched(io.FileIO):
        def read(self, size: int | None = -1) -> bytes:
            on_progress()
            return super().read(size)

    with Watched(content) if isinstance(content, Path) else io.BytesIO(content) as file:
        part_bytes = max(_LEAST_PART_BYTES, file.seek(0, os.SEEK_END) // _MOST_PARTS)
        file.seek(0)
        parts = {"chunk_size": part_bytes, "max_concurrency": PARALLEL_PARTS}
        try:
            _request(address, lambda store, key: store.put(key, file, **parts), _UPLOAD_SECONDS)
        finally:
            on_progress()  # obstore keeps only the text of what this raised.


def delete(address: str) -> None:
    _request(address, lambda store, key: store.delete(key))


def _of_object(address: str) -> str:
    """Refuse a folder's address. obstore would drop its last slash, and take a bucket's listing for a file."""
    if address.endswith("/") or address.count("/") < 3:
        raise RequestFailed("it is a folder", 404)
    return address


def _described(address: str, meta: Any) -> tuple[str, int, str]:
    if not meta["e_tag"]:
        raise RequestFailed("the reply has no ETag, so it is not the object store's")
    return address, meta["size"], _etag(meta)


def _etag(meta: Any) -> str:
    bare = (meta["e_tag"] or "").strip('"')  # Azure's listings omit the quotes.
    return f'"{bare}"'


def _request(address: str, send: Callable[[Any, str], T], silence: float | None = None) -> T:
    """Call `send` with the client of the address's bucket, and with its key."""
    parts = _ADDRESS.fullmatch(address)
    if not parts:
        raise RequestFailed("the address is not of the form s3://, gs:// or az://BUCKET/PATH", 400)
    # A client reads a credentials file only once, and a run can outlast its keys, so it is replaced every minute.
    minute = time.monotonic() // 60
    bucket, key = parts.groups()
    return _call(address, lambda: send(_store(bucket, silence or READ_SECONDS, _settings(), minute), key))


def _settings() -> str:
    prefixes = ("AWS_", "S3_", "GOOGLE_", "AZURE_")
    return repr(sorted(each for each in os.environ.items() if each[0].startswith(prefixes)))


@lru_cache(maxsize=8)
def _store(bucket: str, silence: float, settings: str, minute: float) -> Any:
    limit = timedelta(seconds=silence)
    # A download lasts as long as its reader takes. Plain HTTP is only used for an endpoint that the user set.
    client: Any = {"read_timeout": limit, "timeout": timedelta(days=365), "allow_http": True}
    # Our own policy would repeat a whole file or listing when one of its thousand requests failed.
    retries: Any = {"max_retries": 2, "retry_timeout": limit}
    try:
        if bucket.startswith("s3://"):
            from apex_composer.files import aws  # botocore is slow to import

            return aws.open_bucket(bucket.removeprefix("s3://"), settings, client, retries)
        return from_url(bucket, client_options=client, retry_config=retries)
    except (BaseError, OSError) as error:
        if "GCP credential error" in str(error):  # It quotes the setting, which may be the key itself.
            raise ValueError("a setting that should name a key file, or hold one's JSON, does not") from None
        raise ValueError(error) from None  # A wrong setting does not pass by itself.


def _call(address: str, work: Callable[[], T]) -> T:
    """Do `work` in a thread, since obstore does not return to Python for a signal, and translate its error."""
    try:
        return in_thread(work, "request").result()
    except RequestFailed as error:
        failure = error
    except InvalidPathError as error:
        name = str(error).partition('"')[2].partition('"')[0]
        advice = "Rename or delete that object, with the provider's own tool."
        reason = f"the name {name!r} has a control character, or an empty, `.` or `..` part"
        raise RequestFailed(reason, 400, advice=advice) from None
    except (BaseError, OSError, ValueError) as error:
        failure = _failure(error)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # obstore does not export this class.
            raise
        failure = RequestFailed(
            "a key, region or endpoint has a space or a line break, or lacks http(s)://", 400
        )
    if address.startswith("s3://"):
        from apex_composer.files import aws

        failure.advice = aws.advice(_settings())
    else:
        failure.advice = _ADVICE[address[:2]]
    raise failure


def _failure(error: Exception) -> RequestFailed:
    """Read an error of obstore, which has its status and its cause only as text.

    Little of that text is kept, because a server's refusal may quote the request's signature.
    """
    summary, _, details = str(error).partition("\n\nDebug source:")
    if refusal := re.search(r"status code: ((\d{3})[\w ]*)", summary):
        said = re.findall(r"<(?:Code|Message)>([^<\n]*[^<\n.])", summary)
        status = int(refusal[2])
        if "RequestTimeout" in said:  # S3 sends it as a 400.
            status = 408
        lacks_bucket = "NoSuchBucket" in said or "ContainerNotFound" in said
        if status == 404 and (lacks_bucket or not isinstance(error, FileNotFoundError)):
            status = 400
        return RequestFailed(": ".join([refusal[1], *said]), status)
    if isinstance(error, FileNotFoundError):
        return RequestFailed(summary, 404)
    reason = summary.rpartition(" - ")[2]
    if not isinstance(error, GenericError | UnauthenticatedError) or "redirect" in reason:
        return RequestFailed(reason, 400)
    causes = re.findall(r'([A-Z][\w ]+)"?,$', details, re.MULTILINE)
    if "HTTP error" in reason and causes:
        reason = f"{reason}: {causes[-1]}"
    never_connected = re.search(r"\(\s+Connect,|kind: Builder|^Unauth", details.strip())
    return RequestFailed(reason, connected=not never_connected)
