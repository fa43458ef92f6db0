"""Saving a run's checkpoints, and restoring one.

Training waits only while a checkpoint's contents are copied to the host. Parts that an earlier checkpoint has
too are not copied at all: the new one gets hard links to their files, so each folder is whole by itself.

Composer's own saver writes in place, forgets older checkpoints across restarts, and has one format for DDP and
another for FSDP.
"""

import copy
import logging
import os
import shutil
import signal
import sys
import time
from collections import ChainMap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from composer import Callback, Logger, State, Timestamp
from composer.utils import dist
from torch.distributed.checkpoint import CheckpointException, Metadata
from transformers import PreTrainedModel

from apex_composer.compat.torch.distributed import plain_checkpoint_errors
from apex_composer.compat.transformers.untrained import Untrained
from apex_composer.errors import UserError
from apex_composer.files.atomic import begin_folder, partial_path
from apex_composer.files.storage import digest_of
from apex_composer.parallel import local
from apex_composer.runs.checkpoints import (
    FROZEN,
    UNTRAINED,
    Checkpoint,
    CheckpointStore,
    DamagedCheckpoint,
    Keep,
    check_hashes,
    checkpoint_name,
    file_hashes,
)
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.lock import is_lost
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import Start
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.checkpoints.background import Background
from apex_composer.training.checkpoints.carry_over import load_tensors
from apex_composer.training.checkpoints.frozen import frozen_digest
from apex_composer.training.checkpoints.host_memory import RoomForCopies
from apex_composer.training.checkpoints.originals import Originals
from apex_composer.training.checkpoints.tensors import StoredTensors, checkpoint_parts, unreplicated_keys
from apex_composer.training.checkpoints.uploads import Uploads
from apex_composer.training.checkpoints.writing import own_tensors, start_writing, write_parts
from apex_composer.training.model.source import ModelSource
from apex_composer.training.ranks import is_first, on_every_rank

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Save:
    """What a checkpoint holds beside its tensors, as it was at its batch."""

    checkpoint: Checkpoint
    records: dict[str, bytes]  # the config and the logs, on rank 0
    linked: dict[str, str]  # the hash of each file that it shares with an earlier checkpoint
    keys: set[str]  # of the tensors that the ranks must write between them
    stopping: bool


class Checkpointer(Callback):
    """Saves a checkpoint when it is told to, and restores one. Every rank must make the same calls.

    `stateful` has the objects whose JSON state a checkpoint keeps, under names that are part of its format.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        source: ModelSource,
        stateful: dict[str, Any],
        timeline: Timeline,
        folder: RunFolder,
        stop: StopRequest,
    ) -> None:
        self._model = model
        self._source = source
        self._stateful = stateful
        self._timeline = timeline
        self._folder = folder
        self._stop = stop
        self._keep = Keep.of(timeline)
        self._room = RoomForCopies()
        self._uploads: Uploads | None = None
        self._store = CheckpointStore(folder.checkpoints)
        self._may_link = True  # false from a damaged shared file until the next save has replaced it
        self._began: float | None = None  # when the save began that has not yet been waited for
        self._longest_save = 0.0
        self._open = False

    def restore(self, state: State, start: Start, checkpoint: Checkpoint) -> None:
        on_every_rank(
            lambda: load_tensors(start, StoredTensors(checkpoint), self._model, state.optimizers[0])
        )
        if start.restored:
            for name, holder in self._stateful.items():
                holder.load_state_dict(checkpoint.progress["state"][name])
        # A checkpoint on an epoch's last batch is the next epoch's start.
        epoch, batch_in_epoch = divmod(checkpoint.batch, self._timeline.epoch)
        size = self._timeline.recipe.global_train_batch_size
        state.timestamp = Timestamp(
            epoch=epoch,
            epoch_in_iteration=epoch,
            batch=checkpoint.batch,
            batch_in_epoch=batch_in_epoch,
            sample=checkpoint.batch * size,
            sample_in_epoch=batch_in_epoch * size,
            token=checkpoint.progress["tokens"],
        )

    def fit_start(self, state: State, logger: Logger) -> None:
        recipe = self._timeline.recipe
        self._background = Background(recipe.dist_timeout)
        if recipe.save_folder:
            self._uploads = Uploads(recipe.save_folder, self._keep, self._background, self._stop)
        self._open = True

    @property
    def failed(self) -> bool:
        """Whether this rank's last save has failed. Call `wait` on every rank then."""
        return self._background.failed

    def seconds_for(self, saves: int) -> float:
        """Estimate the time for so many more saves, and for any that is in flight."""
        if self._began is None or not self._background.busy:
            return saves * self._longest_save
        return (saves + 1) * max(self._longest_save, time.monotonic() - self._began)

    def save(self, state: State, *, stopping: bool, pressed: bool) -> None:
        """Save the state as it is now. With `stopping` no batch follows, and with `pressed` the job must end soon."""
        self._hurry(pressed)
        self.wait()  # first, so that the host never holds two copies and the threads' warnings are hidden
        self._began = time.monotonic()
        save, parts = self._begin(state, stopping)
        folder = partial_path(save.checkpoint.path)
        background = self._background
        size = sum(local(tensor).nbytes for tensors in parts.values() for tensor in tensors.values())
        has_room = self._room.suffices(size, background, on_cpu=state.device.name == "cpu", warn=not stopping)
        beside_training = has_room and background.threaded and not stopping
        if beside_training:
            write = start_writing(parts, folder, background.group)
        else:
            write = partial(write_parts, parts, folder, background.group, frugal=not has_room)
        if self._uploads:
            self._uploads.begin(stopping=stopping)
        if pressed or not (beside_training or stopping):
            self._hurry(pressed)
        background.start(partial(self._complete, save, write, self._began))
        if not beside_training and not self.wait():
            self.save(state, stopping=stopping, pressed=pressed)

    def wait(self) -> bool:
        """Wait for any save in flight. Return False if it was dropped, because a file that it shared is damaged."""
        is_saved = True
        try:
            with plain_checkpoint_errors():
                self._background.wait()
        except DamagedCheckpoint as damage:
            log.warning("%s", damage)
            self._may_link = False
            is_saved = False
        self._began = None
        return is_saved

    def close(self, state: State, logger: Logger) -> None:
        """If the run has failed with a save in flight, finish that save, since the run will resume from it."""
        if not self._open:
            return
        self._open = False
        stopped_by = sys.exception()
        try:
            self._hurry(pressed=False)
            if not self._stop.at_once:
                # When one rank fails, the launcher sends the others SIGTERM.
                with self._stop.listening():
                    self.wait()
        except (Exception, CheckpointException) as failure:
            # A full disk or a lost folder is also what stopped the run, which says so itself.
            is_full = isinstance(failure, OSError) and isinstance(stopped_by, OSError)
            if not is_full and not is_lost(self._folder.path):
                log.warning("The save that was in flight failed too: %s", failure)
        finally:
            if self._stop.at_once and self._began is not None:
                os._exit(128 + signal.SIGINT)  # Python would wait for the threads of `dcp.async_save`.
            self._background.close()

    def _hurry(self, pressed: bool) -> None:
        if self._uploads:
            self._uploads.hurry(pressed=pressed)

    def _begin(self, state: State, stopping: bool) -> tuple[_Save, dict[str, dict[str, Any]]]:
        """Make the checkpoint's hidden folder. Return what it is to hold, and the tensors that this rank writes."""
        parts = checkpoint_parts(self._model, state.optimizers[0])
        unreplicated = unreplicated_keys(self._model, state.optimizers[0])
        own = {name: own_tensors(tensors, unreplicated) for name, tensors in parts.items()}
        batch = state.timestamp.batch.value
        frozen = "originals"  # which never change
        if not self._timeline.recipe.method.quantised:
            frozen = digest_of(self._background.gather(frozen_digest(self._model, own[FROZEN])))
        progress = {
            "batch": batch,
            "tokens": state.timestamp.token.value,
            "frozen": frozen,
            "state": copy.deepcopy({name: holder.state_dict() for name, holder in self._stateful.items()}),
        }
        checkpoint = Checkpoint(self._folder.checkpoints / checkpoint_name(batch), progress)
        records = self._on_first_rank(self._folder.records)
        if not parts[FROZEN]:
            del own[FROZEN]
        linked = self._background.gather(self._on_first_rank(lambda: self._begin_folder(checkpoint, own)))[0]
        if _has_part(linked, FROZEN):
            own.pop(FROZEN, None)
        keys = {key for name in own for key in parts[name]}
        return _Save(checkpoint, records, linked, keys, stopping), own

    def _begin_folder(self, checkpoint: Checkpoint, parts: Iterable[str]) -> dict[str, str]:
        """Make the hidden folder, with one for each part. Link the files that it shares, and return their hashes."""
        path = checkpoint.path
        folder = begin_folder(path)
        linked: dict[str, str] = {}
        if self._may_link:
            try:
                linked = self._store.link_unchanged(path, checkpoint.progress["frozen"], self._keep)
            except (OSError, UserError) as error:
                log.warning("%s gets its own frozen weights, as hard links failed: %s", path, error)
                begin_folder(path)
        for name in parts:
            (folder / name).mkdir(parents=True, exist_ok=True)
        return linked

    def _complete(self, save: _Save, write: Callable[[], list[Metadata]], began: float) -> None:
        """Write, publish and upload a checkpoint. Beside training, this reads nothing that training changes."""
        checkpoint = save.checkpoint
        try:
            written = write()
            own_hashes = self._background.on_every_rank(lambda: self._check_and_hash(save, written))
            hashes = ChainMap(save.linked, *self._background.gather(own_hashes))
            self._on_first_rank(lambda: self._publish(save, hashes))
        except BaseException:
            if is_first() and not is_lost(self._folder.path):
                shutil.rmtree(partial_path(checkpoint.path), ignore_errors=True)
            raise
        self._may_link = True
        log.info("batch %d: saved %s", checkpoint.batch, checkpoint.path)
        if self._uploads:
            self._uploads.send(
                checkpoint, pausing=save.stopping, last=checkpoint.batch == self._timeline.total
            )
        self._longest_save = max(self._longest_save, time.monotonic() - began)

    def _check_and_hash(self, save: _Save, written: list[Metadata]) -> dict[str, str]:
        """Check this rank's share of the linked files, and return the hashes of those that it wrote."""
        if unwritten := save.keys.difference(*(part.state_dict_metadata for part in written)):
            raise RuntimeError(f"The ranks hold different tensors, and none has written {min(unwritten)}.")
        folder = partial_path(save.checkpoint.path)
        rank = dist.get_global_rank()
        share = list(save.linked)[rank :: dist.get_world_size()]
        try:
            check_hashes(folder, {name: save.linked[name] for name in share})
        except UserError:
            raise DamagedCheckpoint(
                f"The frozen weights that some checkpoints in {folder.parent} share are damaged, so the run saves "
                "again, with a new copy. Check the disk."
            ) from None
        own = {file.relative_to(folder).as_posix() for file in folder.glob(f"tensors/*/__{rank}_*")}
        return file_hashes(folder, own - save.linked.keys())

    def _publish(self, save: _Save, hashes: ChainMap[str, str]) -> None:
        path = save.checkpoint.path
        source = self._source
        if _has_part(save.linked, UNTRAINED):
            source = replace(source, untrained=Untrained())
        source.save(partial_path(path) / "model")
        recipe = self._timeline.recipe
        if recipe.method.quantised and not _has_part(save.linked, FROZEN):
            hashes = hashes.new_child(Originals(recipe, source.config).add_to(partial_path(path)))
        for name, content in save.records.items():
            (partial_path(path) / name).write_bytes(content)
        self._store.publish(path, save.checkpoint.progress, hashes)
        self._folder.require_kept()
        self._store.tidy(self._keep)

    def _on_first_rank(self, work: Callable[[], Any]) -> Any:
        """Do `work` in the run's folder on rank 0, which alone gets the result. A failure is raised on every rank."""

        def if_first() -> Any:
            if not is_first():
                return None
            self._folder.require_kept()
            return work()

        return self._background.on_every_rank(if_first)


def _has_part(files: dict[str, str], part: str) -> bool:
    return any(name.startswith(f"{part}/") for name in files)
