"""Claiming the folder or the address that a conversion writes to, and clearing up after it."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from apex_composer.data.convert.job import Job
from apex_composer.data.convert.workers import Workers
from apex_composer.data.shards import upgrade
from apex_composer.data.shards.manifest import WORK_FOLDER
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files import storage

log = logging.getLogger(__name__)

VERSION = 5  # of the scratch folder
_BEGUN = "begun.json"
_LOCK = "lock"


class Occupied(UserError):
    """The folder holds another conversion."""


@dataclass
class _Begun:
    version: int
    settings: str


def occupied(out: str, what: str) -> Occupied:
    return Occupied(f"{out} holds {what}. Choose another --out, or delete that folder.")


@contextmanager
def locked(out: str) -> Iterator[None]:
    """Refuse a place that holds anything else, and keep other conversions out of a folder. A bucket has no locks."""
    not_empty = UserError(f"{out} exists and is not an empty folder. Choose another --out.")
    if storage.in_bucket(out):
        if WORK_FOLDER not in storage.subfolders(out) and storage.list_files(out):
            raise not_empty
        yield
        return
    folder = Path(out)
    work = folder / WORK_FOLDER
    with explaining_os_errors(f"{out}: cannot write", "Put that right and run the same command."):
        names = {path.name for path in folder.glob("[!.]*")} - {"lost+found"}
        if folder.is_file() or (names and not work.exists()):
            raise not_empty
        work.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(work / _LOCK, timeout=0):
                if not (work / _LOCK).exists():  # Its last holder removed it, so it keeps nobody out.
                    raise Timeout(str(work))
                yield
        except Timeout:
            raise UserError(f"{out}: another conversion is writing there now.") from None


def begin(job: Job, digest_of_first: Callable[[int], str]) -> None:
    """Record the settings in the scratch folder, or check those that are there.

    `digest_of_first` gives the digest of that many inputs, for a conversion that an earlier release began.
    """
    begun = job.scratch.get(_BEGUN, _Begun)
    other_settings = occupied(job.out, "an unfinished conversion of this or other text with other settings")
    if begun and begun.version != VERSION:
        raise Occupied(f"{job.out} was begun by another release. Finish it with that one, or delete it.")
    if begun and begun.settings != job.settings:
        raise other_settings
    if begun:
        return
    if earlier := upgrade.snapshot_in(job.scratch.folder):
        if earlier.settings != job.settings:
            raise other_settings
        if earlier.inputs != digest_of_first(earlier.finished_inputs):
            raise occupied(job.out, "an unfinished conversion of other inputs")
        log.warning("An earlier release began %s in another form, so its input is read again.", job.out)
    for each in storage.list_files(job.scratch.folder):
        if each.location != job.scratch.place(_LOCK):
            storage.delete(each.location)
    job.scratch.save(_BEGUN, _Begun, _Begun(VERSION, job.settings))


def require_begun(job: Job) -> None:
    """Make sure that this worker sees the conversion's folder, and that the conversion has not been given up."""
    if job.scratch.get(_BEGUN, _Begun) != _Begun(VERSION, job.settings):
        raise UserError(
            f"{job.out}: a worker does not find this conversion there. Every worker must see --out and the inputs "
            "under the same paths, on a shared folder or in a bucket."
        )


def delete_folder(location: str, workers: Workers) -> None:
    if not storage.in_bucket(location):
        shutil.rmtree(location, ignore_errors=True)
        return
    locations = [each.location for each in storage.list_files(location)]
    list(workers.map(_delete_each, workers.batches(locations)))


def _delete_each(locations: Sequence[str]) -> None:
    for location in locations:
        storage.delete(location)


def delete_shards(out: str, workers: Workers) -> None:
    for split in ("train", "val"):
        delete_folder(storage.join(out, split), workers)


def discard_if_small(job: Job, keep_folder: bool) -> None:
    """Delete a failed conversion that has less than a shard's worth, since the next try may have other settings."""
    blocks = storage.list_files(job.scratch.place("blocks"))
    if (
        sum(each.size or 0 for each in blocks if "." not in storage.file_name(each.location))
        >= 4 * job.shard_tokens
    ):
        return
    delete_shards(job.out, Workers())
    delete_folder(job.scratch.folder, Workers())
    if not keep_folder and not storage.in_bucket(job.out):
        with suppress(OSError):
            Path(job.out).rmdir()
