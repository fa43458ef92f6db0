"""The folder `.unfinished`, on disk or in a bucket, in which a conversion's tasks leave their results."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter

from apex_composer.errors import UserError
from apex_composer.files import storage

T = TypeVar("T")

_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


@dataclass(frozen=True)
class Scratch:
    """Named files in a folder. Values are stored as JSON, since a pickle in a shared place could run code."""

    folder: str

    def place(self, name: str) -> str:
        return storage.join(self.folder, name)

    def within(self, name: str) -> "Scratch":
        return Scratch(self.place(name))

    def write(self, name: str, data: bytes) -> None:
        storage.write_bytes(self.place(name), data)

    def read(self, name: str) -> bytes:
        return storage.read_bytes(self.place(name))

    def read_range(self, name: str, start: int, stop: int) -> bytes:
        piece = storage.read_range(self.place(name), start, stop)
        if piece is None or len(piece.data) != stop - start:
            raise self._damaged(name)
        return piece.data

    def save(self, name: str, kind: type[T], value: T) -> None:
        self.write(name, json.dumps(_adapter(kind).dump_python(value)).encode())

    def load(self, name: str, kind: type[T]) -> T:
        """Return what `save` stored, or raise a `MissingFileError`."""
        data = self.read(name)
        try:
            return _adapter(kind).validate_python(json.loads(data))
        except ValueError:
            raise self._damaged(name) from None

    def get(self, name: str, kind: type[T]) -> T | None:
        try:
            return self.load(name, kind)
        except storage.MissingFileError:
            return None

    def once(self, name: str, kind: type[T], compute: Callable[[], T]) -> T:
        """Compute a value and store it, unless an earlier try has done so."""
        value = self.get(name, kind)
        if value is None:
            value = compute()
            self.save(name, kind, value)
        return value

    def _damaged(self, name: str) -> UserError:
        return UserError(
            f"{self.place(name)} is damaged. Delete the unfinished conversion, and convert anew."
        )
