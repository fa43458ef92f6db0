"""The project's one S3 client, and the requests that go through it. An address is `s3://bucket/key`.

boto3 is imported on first use, since it is slow to import and most commands never need it.
"""

import os
import time
import urllib.parse
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from apex_composer.files.retries import CONNECT_SECONDS, READ_SECONDS, retried

_TRANSFERS = ("upload_file", "download_file")
_signed_with: set[tuple[tuple[str, str], ...]] = set()  # the settings under which credentials were ever found


def request(operation: str, address: str, **arguments: Any) -> Any:
    """Call one of the boto3 client's methods, such as `put_object`, on the object at `address`, with retries."""
    return retried(address, lambda: request_once(operation, address, **arguments))


def request_once(operation: str, address: str, **arguments: Any) -> Any:
    bucket, _, key = address.removeprefix("s3://").partition("/")
    transfer = operation in _TRANSFERS
    if os.environ.get("AWS_REQUEST_PAYER") == "requester":
        payer = {"RequestPayer": "requester"}
        arguments |= {"ExtraArgs": payer} if transfer else payer
    arguments["Prefix" if operation == "list_objects_v2" else "Key"] = key
    return getattr(_client(transfer), operation)(Bucket=bucket, **arguments)


def list_objects(prefix: str, after: str = "") -> Iterator[tuple[str, int, str]]:
    """Yield the address, size and ETag of every object whose address starts with `prefix` and sorts after `after`."""
    bucket = prefix.removeprefix("s3://").partition("/")[0]
    for page in _pages(prefix, **({"StartAfter": after.removeprefix(f"s3://{bucket}/")} if after else {})):
        for entry in page.get("Contents", []):
            yield f"s3://{bucket}/{entry['Key']}", entry["Size"], entry["ETag"]


def list_folders(prefix: str) -> list[str]:
    """Return the key of each folder directly under `prefix`, which must end in a slash."""
    return [
        each["Prefix"] for page in _pages(prefix, Delimiter="/") for each in page.get("CommonPrefixes", [])
    ]


def errors() -> tuple[type[Exception], ...]:
    """Return the exceptions that a failed request raises, for an `except` clause."""
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError

    return Boto3Error, BotoCoreError, ClientError


def advice_on_access() -> str:
    if _settings() not in _signed_with:
        return "The request was anonymous. For a private bucket, give AWS credentials and unset AWS_NO_SIGN_REQUEST."
    return (
        "Check the bucket's name and your AWS credentials. A requester-pays bucket needs "
        "AWS_REQUEST_PAYER=requester, and a public one may need AWS_NO_SIGN_REQUEST=yes."
    )


def _pages(prefix: str, **arguments: Any) -> Iterator[Any]:
    yield (page := request("list_objects_v2", prefix, **arguments))
    while token := page.get("NextContinuationToken"):
        yield (page := request("list_objects_v2", prefix, ContinuationToken=token, **arguments))


def _settings() -> tuple[tuple[str, str], ...]:
    return tuple(sorted(each for each in os.environ.items() if each[0].startswith(("AWS_", "S3_"))))


def _client(transfer: bool = False) -> Any:
    # Threads may share a client, but a forked process may not. A client reads the credentials file
    # only once, so it is replaced every minute: a run can outlast the keys that it started with.
    return _new_client(transfer, _settings(), os.getpid(), time.monotonic() // 60)


@lru_cache(maxsize=2)
def _new_client(transfer: bool, settings: tuple[tuple[str, str], ...], *_cache_key: Any) -> Any:
    import boto3
    from botocore import UNSIGNED
    from botocore.config import Config

    session = boto3.Session()
    anonymous = os.environ.get("AWS_NO_SIGN_REQUEST", "").lower() in ("yes", "true", "1")
    if not anonymous and session.get_credentials():
        _signed_with.add(settings)
    config = Config(
        # Credentials that were there once and are missing now are waited for.
        signature_version=None if settings in _signed_with else UNSIGNED,
        connect_timeout=CONNECT_SECONDS,
        read_timeout=READ_SECONDS,
        # Our policy would repeat a whole file when one of its thousand parts failed, so a part gets three tries.
        retries={"mode": "standard", "total_max_attempts": 3 if transfer else 1},
        # An upload alone fills the default pool of 10 connections, and shards are downloaded beside it.
        max_pool_connections=32,
    )
    # `S3_ENDPOINT_URL` is how Composer and streaming are pointed at another server.
    endpoint = os.environ.get("S3_ENDPOINT_URL") or None
    client = session.client("s3", endpoint_url=endpoint, config=config)
    if ".amazonaws.com" in urllib.parse.urlsplit(client.meta.endpoint_url).netloc:
        return client
    # Several other servers refuse the checksums that boto3 adds by default, or store them as part of the file.
    plain = Config(request_checksum_calculation="when_required", response_checksum_validation="when_required")
    return session.client("s3", endpoint_url=endpoint, config=config.merge(plain))
