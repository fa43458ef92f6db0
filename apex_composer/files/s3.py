"""The project's one S3 client, and the requests that go through it. An address is `s3://bucket/key`.

boto3 is imported on first use, since it is slow to import and most commands never need it.
"""

import os
import time
from collections.abc import Iterator
from functools import lru_cache
from typing import Any


def request(operation: str, address: str, **arguments: Any) -> Any:
    """Call one of the boto3 client's methods, such as `get_object`, on the object at `address`."""
    bucket, _, key = address.removeprefix("s3://").partition("/")
    return getattr(_client(), operation)(Bucket=bucket, Key=key, **arguments)


def list_objects(prefix: str) -> Iterator[tuple[str, int, str]]:
    """Yield the address, size and ETag of every object whose address starts with `prefix`."""
    bucket = prefix.removeprefix("s3://").partition("/")[0]
    for page in _pages(prefix):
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


def _pages(prefix: str, **arguments: Any) -> Any:
    bucket, _, key = prefix.removeprefix("s3://").partition("/")
    return _client().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key, **arguments)


def _client() -> Any:
    # Threads may share a client, but a forked process may not. A client reads the credentials file
    # only once, so it is replaced every minute: a run can outlast the keys that it started with.
    settings = (each for each in os.environ.items() if each[0].startswith(("AWS_", "S3_")))
    return _new_client(os.getpid(), time.monotonic() // 60, *settings)


@lru_cache(maxsize=1)
def _new_client(*_cache_key: Any) -> Any:
    import boto3
    from botocore.config import Config

    # `S3_ENDPOINT_URL` is how Composer and streaming are pointed at another server.
    endpoint = os.environ.get("S3_ENDPOINT_URL") or None
    # An upload alone fills the default pool of 10 connections, and shards are downloaded beside it.
    return boto3.Session().client("s3", endpoint_url=endpoint, config=Config(max_pool_connections=32))
