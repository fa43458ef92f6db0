"""A remote file that can seek, that reconnects when it is cut off, and that never mixes two versions."""

import io
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from apex_composer.errors import UserError
from apex_composer.files.retries import RequestFailed, retried


class Reply(NamedTuple):
    """A server's answer to a GET. Dropping `chunks` closes the connection."""

    chunks: Iterator[bytes]
    is_range: bool  # If not, the chunks begin at the file's first byte, whatever was asked for.
    size: int | None  # of the whole file
    stamp: str  # its ETag or date, if the server gives one


class Download(io.RawIOBase):
    """The file at `address`. `get(address, start)` asks its server for everything from the byte `start` on."""

    def __init__(self, address: str, get: Callable[[str, int], Reply]) -> None:
        self._address = address
        self._get = get
        reply = retried(address, lambda: get(address, 0))
        self._size = reply.size
        self._stamp = reply.stamp
        self._chunks: Iterator[bytes] | None = reply.chunks
        self._position = 0
        self._unread = memoryview(b"")  # what has arrived from `_position` on

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END and self._size is None:
            raise UserError(f"{self._address}: the server does not give the file's size. Download it first.")
        target = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size or 0}[whence]
        if target != self._position:
            self._position = target
            self._chunks = None
            self._unread = memoryview(b"")
        return target

    def readinto(self, buffer: Any) -> int:
        if self._size is not None and self._position >= self._size:
            return 0
        if not self._unread:
            self._unread = memoryview(retried(self._address, self._next_chunk))
        count = min(len(buffer), len(self._unread))
        buffer[:count] = self._unread[:count]
        self._unread = self._unread[count:]
        self._position += count
        return count

    def close(self) -> None:
        self._chunks = None
        super().close()

    def _next_chunk(self) -> bytes:
        chunks = self._chunks or self._reconnect()
        self._chunks = None  # If this try fails, the next one reconnects.
        chunk = next(chunks, b"")
        if not chunk and self._size is not None:
            raise RequestFailed(f"the download stopped at byte {self._position} of {self._size}")
        self._chunks = chunks
        return chunk

    def _reconnect(self) -> Iterator[bytes]:
        reply = self._get(self._address, self._position)
        sizes = {self._size, reply.size} - {None}
        if reply.stamp != self._stamp or len(sizes) > 1:
            raise UserError(
                f"{self._address}: the file changed while it was being read. Try again once nothing writes to it."
            )
        unwanted = 0 if reply.is_range else self._position
        for chunk in reply.chunks:
            if len(chunk) > unwanted:
                yield chunk[unwanted:]
            unwanted = max(0, unwanted - len(chunk))
        if unwanted:
            raise RequestFailed(f"the download stopped before byte {self._position}")
