"""Saving checkpoints, on schedule or before a run stops, and restoring one.

Training waits only while a checkpoint's contents are copied to the host; a thread then writes and uploads them.
Composer's own saver writes in place, forgets older checkpoints across restarts, and has one format for
DDP and another for FSDP.
"""

import copy
import logging
import shutil
import sys
import time
from collections import ChainMap, Counter
from typing import Any

from composer import Callback, Logger, State, Timestamp
from composer.utils import dist
from torch.distributed.checkpoint import CheckpointException
from transformers import PreTrainedModel

from apex_composer.compat.torch.distributed import plain_checkpoint_errors
from apex_composer.errors import RunPaused, UserError
from apex_composer.files.atomic import begin_folder, partial_path
from apex_composer.runs.checkpoints import Checkpoint, CheckpointStore, Keep, checkpoint_name, file_hashes
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.lock import is_lost
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.training.callbacks.prefetcher import Prefetcher
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.checkpoints.background import Background
from apex_composer.training.checkpoints.host_memory import free_host_memory, held_memory, peak_memory
from apex_composer.training.checkpoints.share import Share
from apex_composer.training.checkpoints.tensors import checkpoint_tensors, load_tensors, unreplicated_keys
from apex_composer.training.checkpoints.uploads import Uploads
from apex_composer.training.model.source import ModelSource
from apex_composer.training.ranks import barrier, is_first, true_on_any_rank

log = logging.getLogger(__name__)

_USABLE_MEMORY = 0.8  # of what is free; the rest is for the loader and for pages on their way to the disk


class Saver(Callback):
    """Saves on schedule, at the end, and before the run pauses on a signal, at its time limit or for lack of data.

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
        prefetcher: Prefetcher,
    ) -> None:
        self._model, self._source, self._stateful = model, source, stateful
        self._timeline, self._folder, self._stop, self._prefetcher = timeline, folder, stop, prefetcher
        self._uploads: Uploads | None = None
        self._recipe = timeline.recipe
        self._keep = Keep.of(timeline)
        self._every_seconds = parse_clock(self._recipe.save_interval)
        self._every_batches = None if self._every_seconds else timeline.batches(self._recipe.save_interval)
        self._longest_save = self._longest_batch = 0.0
        self._training_peak = 0
        self._open = self._stopping = self._pressed = self._warned_of_memory = False

    def restore(self, state: State, checkpoint: Checkpoint) -> None:
        load_tensors(self._model, state.optimizers[0], checkpoint.tensors)
        for name, holder in self._stateful.items():
            holder.load_state_dict(checkpoint.progress["state"][name])
        # A checkpoint on an epoch's last batch is the next epoch's start.
        epoch, batch_in_epoch = divmod(checkpoint.batch, self._timeline.epoch)
        size = self._recipe.global_train_batch_size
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
        self._background = Background(self._recipe.dist_timeout)
        if url := self._recipe.save_folder:
            self._uploads = Uploads(url, self._keep, self._background, self._stop)
        self._open = True
        self._saved_at = self._save_began = self._batch_began = time.monotonic()

    def batch_checkpoint(self, state: State, logger: Logger) -> None:
        batch, now = state.timestamp.batch.value, time.monotonic()
        self._longest_batch = max(self._longest_batch, now - self._batch_began)
        scheduled = self._every_batches is not None and batch % self._every_batches == 0
        scheduled |= batch == self._keep.branch_point
        overdue = self._every_seconds is not None and now - self._saved_at >= self._every_seconds
        out_of_time = self._stop.seconds_left() < self._seconds_to_continue(now, saving=scheduled or overdue)
        last = batch == self._timeline.total
        starved = not (last or self._prefetcher.is_ready(batch))
        # Signals, clocks and threads differ between ranks; all must save, or stop, at the same batch.
        own = [overdue, self._stop.signalled, out_of_time, self._background.failed, starved]
        overdue, signalled, out_of_time, failed, starved = true_on_any_rank(own)
        if failed:
            self._wait()
        no_data = self._prefetcher.wait(batch) if starved and not (signalled or out_of_time) else None
        self._stopping = last or signalled or out_of_time or no_data is not None
        self._pressed = signalled or isinstance(no_data, RunPaused)
        if self._recipe.keep_weights if last else (scheduled or overdue or self._stopping):
            self._save(state)
            self._saved_at = time.monotonic()
        else:
            self._hurry(self._stopping)
        if self._stopping:
            self._wait()
            barrier()  # no rank closes the background's group while another still reads from it
            saved = f"Saved and stopped after batch {batch} of {self._timeline.total}"
            if no_data:
                raise (RunPaused if isinstance(no_data, RunPaused) else UserError)(f"{saved}. {no_data}")
            if not last:
                cause = "on a signal" if signalled else "at `time_limit`"
                raise RunPaused(f"{saved}, {cause}. The same command resumes the run.")
        self._batch_began = time.monotonic()

    def close(self, state: State, logger: Logger) -> None:
        """If the run has failed with a save in flight, finish that save, since the run will resume from it."""
        if not self._open:
            return
        self._open = False
        stopped_by = sys.exception()
        try:
            self._hurry()
            if not self._stop.at_once:
                # When one rank fails, the launcher sends the others SIGTERM.
                with self._stop.listening():
                    self._wait()
        except (Exception, CheckpointException) as failure:
            # A full disk or a lost folder is also what stopped the run, which says so itself.
            is_full = isinstance(failure, OSError) and isinstance(stopped_by, OSError)
            if not is_full and not is_lost(self._folder.path):
                log.warning("The save that was in flight failed too: %s", failure)
        finally:
            self._background.give_up()
            self._background.close()

    def _seconds_to_continue(self, now: float, *, saving: bool) -> float:
        """The time for one more batch and a last save, after any save that is in flight or about to begin."""
        in_flight = self._background.busy
        save = max(self._longest_save, now - self._save_began if in_flight else 0)
        return self._longest_batch + (in_flight + saving + 1) * save

    def _hurry(self, wanted: bool = True) -> None:
        if wanted and self._uploads:
            self._uploads.hurry(pressed=self._pressed)

    def _wait(self) -> None:
        with plain_checkpoint_errors():
            self._background.wait()

    def _save(self, state: State) -> None:
        """Capture the checkpoint's contents as they are now, and start the background job that writes them."""
        self._hurry()
        self._wait()  # first, so that the host never holds two copies and the thread's warnings are hidden
        self._save_began, background = time.monotonic(), self._background
        batch = state.timestamp.batch.value
        progress = {
            "batch": batch,
            "tokens": state.timestamp.token.value,
            "state": copy.deepcopy({name: holder.state_dict() for name, holder in self._stateful.items()}),
        }
        checkpoint = Checkpoint(self._folder.checkpoints / checkpoint_name(batch), progress)
        records = background.on_every_rank(lambda: self._folder.records() if is_first() else {})
        trained = self._model, state.optimizers[0]
        share = Share(checkpoint_tensors(*trained), background.check, unreplicated_keys(*trained))
        room = self._has_room(share, on_cpu=state.device.name == "cpu")
        beside_training = room and background.threaded and not self._stopping
        if beside_training:
            share.copy_to_host()
        if self._uploads:
            self._uploads.begin(stopping=self._stopping)
        self._hurry(self._pressed or not (beside_training or self._stopping))
        background.start(lambda: self._write(checkpoint, share, records, frugal=not room))
        if not beside_training:
            self._wait()

    def _has_room(self, share: Share, *, on_cpu: bool) -> bool:
        """Whether every node has the memory for a copy of all its ranks' shares."""
        self._training_peak = self._training_peak or peak_memory()  # from before any copy was made
        # On a CPU, the next batch's activations and gradients will lie beside the copy.
        growth = max(self._training_peak - held_memory(), 0) if on_cpu else 0
        ranks = self._background.gather((dist.get_node_rank(), share.nbytes + growth, free_host_memory()))
        needs: Counter[int] = Counter()
        for node, need, _ in ranks:
            needs[node] += need
        short = [(needs[node], free) for node, _, free in ranks if needs[node] > _USABLE_MEMORY * free]
        if short and not self._warned_of_memory and not self._stopping:
            self._warned_of_memory = True
            log.warning(
                "Training waits for this save: doing it in the background needs %.3g GB of free host memory, "
                "and a node has %.3g GB. Give the job more memory to avoid the wait.",
                *(short[0][0] / _USABLE_MEMORY / 1e9, short[0][1] / 1e9),
            )
        return not short

    def _write(
        self, checkpoint: Checkpoint, share: Share, records: dict[str, bytes], *, frugal: bool
    ) -> None:
        """The background's part of a save. It reads nothing that training changes."""
        path, partial, background = checkpoint.path, partial_path(checkpoint.path), self._background
        store = CheckpointStore(path.parent)
        last, pausing = checkpoint.batch == self._timeline.total, self._stopping

        def hash_own_files() -> dict[str, str]:
            own = partial.glob(f"tensors/__{dist.get_global_rank()}_*")
            return file_hashes(partial, [file.relative_to(partial).as_posix() for file in own])

        def begin() -> None:
            self._folder.require_kept()
            begin_folder(path)

        def finish(hashes: list[dict[str, str]]) -> None:
            self._folder.require_kept()
            self._source.save(partial / "model")
            for name, content in records.items():
                (partial / name).write_bytes(content)
            store.publish(path, checkpoint.progress, ChainMap(*hashes))
            self._folder.require_kept()
            store.tidy(self._keep)

        try:
            background.on_every_rank(lambda: begin() if is_first() else None)
            share.write(partial / "tensors", background.group, frugal=frugal)
            hashes = background.gather(background.on_every_rank(hash_own_files))
            background.on_every_rank(lambda: finish(hashes) if is_first() else None)
        except BaseException:
            if is_first() and not is_lost(self._folder.path):
                shutil.rmtree(partial, ignore_errors=True)
            raise
        log.info("batch %d: saved %s", checkpoint.batch, path)
        if self._uploads:
            self._uploads.send(checkpoint, pausing=pausing, last=last)
        self._longest_save = max(self._longest_save, time.monotonic() - self._save_began)
