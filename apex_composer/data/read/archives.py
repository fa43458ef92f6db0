"""The members of a zip or tar archive. They are read where they are, so their paths never reach the disk."""

import io
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from apex_composer.data.read.decoding import BadFile, NoText

MOST_DEPTH = 3
FREE_BYTES = 128 << 20
MOST_RATIO = 200
_UNPACK = "If you trust it, unpack it and give the folder"


@dataclass
class Meter:
    """Counts the bytes that come out of an archive and of all those inside it, to stop an archive bomb."""

    outermost: IO[bytes]
    packed: int = 0  # how far into it reading has come
    unpacked: int = 0

    @property
    def is_spent(self) -> bool:
        return self.unpacked > FREE_BYTES + MOST_RATIO * self.packed

    def spend(self, count: int) -> None:
        self.packed = max(self.packed, self.outermost.tell())
        self.unpacked += count
        if self.is_spent:
            raise BadFile(
                f"the archive unpacks to more than {FREE_BYTES >> 20} MiB plus {MOST_RATIO} times its size. {_UNPACK}"
            )


@dataclass(frozen=True)
class Member:
    path: PurePosixPath
    expands_to: int  # the bytes that it adds to those of the archive, as far as the archive says
    open: Callable[[], Any]


def members_of(file: IO[bytes], head: bytes, depth: int) -> list[Member]:
    """An archive's files, in the order of a folder's. `depth` counts the archives that hold it."""
    if depth >= MOST_DEPTH:
        raise BadFile(f"archives are nested more than {MOST_DEPTH} deep. {_UNPACK}")
    if head.startswith(b"PK") and head[257:262] != b"ustar":
        members = _in_zip(file)
    else:
        members = _in_tar(file)
    return sorted(members, key=lambda member: member.path.parts)


def _in_zip(file: IO[bytes]) -> list[Member]:
    archive = zipfile.ZipFile(file)

    def open_member(info: zipfile.ZipInfo) -> IO[bytes]:
        try:
            return archive.open(info)
        except NotImplementedError:
            raise BadFile(f"its method of compression cannot be read. {_UNPACK}") from None
        except RuntimeError:
            raise NoText("it is encrypted. Unpack the archive with its password") from None

    files = [info for info in archive.infolist() if not info.filename.endswith(("/", "\\"))]
    return [Member(_path(info.filename), info.file_size, partial(open_member, info)) for info in files]


def _in_tar(file: IO[bytes]) -> list[Member]:
    archive = tarfile.TarFile(fileobj=file, encoding="utf-8", errors="replace")

    def open_member(info: tarfile.TarInfo) -> IO[bytes] | None:
        if not info.isfile():
            raise NoText("it is a link or a device, and not a file")
        return archive.extractfile(info)

    members = []
    for info in archive.getmembers():
        holes = 0
        if info.issparse():
            holes = info.size
        if not info.isdir():
            members.append(Member(_path(info.name), holes, partial(open_member, info)))
    # tarfile takes a missing or damaged header for the archive's end, which is a block of zeros.
    file.seek(archive.offset, io.SEEK_SET)
    if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise EOFError("the archive has no end")
    return members


def _path(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/").lstrip("/"))
