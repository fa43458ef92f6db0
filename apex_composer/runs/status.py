"""How a run stands, worked out from its folder without changing anything there."""

import time
from datetime import timedelta
from statistics import fmean
from typing import Any

from apex_composer.errors import UserError
from apex_composer.runs import upgrade
from apex_composer.runs.checkpoints import CheckpointStore
from apex_composer.runs.folder import CONFIG, RunFolder, read_config
from apex_composer.runs.lock import is_locked, lock_holder

_RECENT_BATCHES = 50
_SILENT_SECONDS = 600  # without file locks, a run that has logged nothing for this long is taken for dead


def run_status(folder: RunFolder) -> dict[str, Any]:
    held = is_locked(folder.path)
    if not held:
        folder.require_run()
    if folder.path.resolve().parent.name == folder.checkpoints.name and (folder.path / "tensors").is_dir():
        raise UserError(f"{folder.path} is a checkpoint. Give its run's `out_dir`.")
    noted, metrics, evals = folder.noted(), folder.read("metrics"), folder.read("evals")
    batch = metrics[-1]["batch"] if metrics else 0
    saved = max((int(path.name[2:]) for path in CheckpointStore(folder.checkpoints).listed()), default=None)
    silence = time.time() - folder.log("metrics").stat().st_mtime if metrics else None
    if held is None:
        held = noted.get("state") == "running" and (silence or 0) < _SILENT_SECONDS
    if not noted and (folder.path / CONFIG).is_file():
        noted = upgrade.status(read_config(folder.path / CONFIG).recipe, batch, saved)
    paused = noted.get("state") == "paused"
    total = batch if folder.finished and not noted.get("batches") else noted.get("batches")
    ended = folder.finished or noted.get("state") == "finished"
    state = "finished" if ended else "running" if held else "paused" if paused else "dead"
    recent = metrics[-_RECENT_BATCHES:]
    losses = [line["loss"] for line in recent if line["loss"] is not None]
    pace = fmean(line["seconds"] for line in recent) if recent else None
    return {
        "state": state,
        "reason": noted.get("reason") if state in ("paused", "dead") else None,
        "job": lock_holder(folder.path) if held else None,
        "batch": batch,
        "batches": total,
        "tokens": metrics[-1]["tokens"] if metrics else 0,
        "saved_batch": saved,
        "training_loss": fmean(losses) if losses else None,
        "held_out": [{key: line[key] for key in ("batch", "loss")} for line in evals[:1] + evals[1:][-1:]],
        "seconds_since_last_batch": silence,
        # A run that is not training will begin again at its checkpoint.
        "seconds_left": pace * (total - (batch if state in ("running", "finished") else saved or 0))
        if pace and total
        else None,
        "model": str(folder.export) if folder.export.exists() else None,
    }


def status_as_text(status: dict[str, Any]) -> str:
    def clock(seconds: float) -> timedelta:
        return timedelta(seconds=round(max(seconds, 0)))

    state, total, left = status["state"], status["batches"], status["seconds_left"]
    killed = None
    if state == "dead":
        killed = "It left none, so it was killed or could not write to its disk. The same command resumes it."
    share = f" of {total:,} ({status['batch'] / total:.0%})" if total else ""
    silence, loss = status["seconds_since_last_batch"], status["training_loss"]
    rows = {
        "State": state + (f" ({status['job']})" if status["job"] else ""),
        "Reason": status["reason"] or killed,
        "Progress": f"batch {status['batch']:,}{share}, {status['tokens']:,} tokens",
        "Last batch": silence is not None and state != "finished" and f"{clock(silence)} ago",
        "Checkpoint": status["saved_batch"] and f"after batch {status['saved_batch']:,}",
        "Training": loss is not None
        and f"loss {loss:.4f}, as a mean of up to {_RECENT_BATCHES} recent batches",
        "Held out": ", ".join(
            f"loss {each['loss']:.4f} at batch {each['batch']:,}"
            for each in status["held_out"]
            if each["loss"] is not None
        ),
        "Time left": left and f"about {clock(left)} of training",
        "Model": state == "finished" and (status["model"] or "not in this folder"),
    }
    return "\n".join(f"{name:<12}{text}" for name, text in rows.items() if text)
