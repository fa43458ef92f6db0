"""How a run stands, worked out from its folder without changing anything there."""

import time
from datetime import timedelta
from statistics import fmean
from typing import Any

from apex_composer.errors import UserError
from apex_composer.runs import upgrade
from apex_composer.runs.checkpoints import CheckpointStore, batch_of
from apex_composer.runs.folder import CONFIG, RunFolder, read_config
from apex_composer.runs.lock import is_locked, lock_holder
from apex_composer.runs.phase_list import PhaseList, read_phase_list, run_in
from apex_composer.runs.verdict import comparable, drift_of

_RECENT_BATCHES = 50
_SILENT_SECONDS = 600  # without file locks, a run that has logged nothing for this long is taken for dead


def run_status(folder: RunFolder) -> dict[str, Any]:
    """Return a run's state and progress, as `status --json` prints them. A project's logs are its latest phase's."""
    held = is_locked(folder.path)
    phases = read_phase_list(folder.path)
    logs = saves = RunFolder(run_in(folder.path))
    if phases:
        saves = RunFolder(phases.newest_with("checkpoints/ba*"))
    elif not held:
        folder.require_run()
    if folder.path.resolve().parent.name == folder.checkpoints.name and (folder.path / "tensors").is_dir():
        raise UserError(f"{folder.path} is a checkpoint. Give its run's `out_dir`.")
    metrics = logs.read("metrics")
    batch = tokens = 0
    silence = None
    if metrics:
        batch = metrics[-1]["batch"]
        tokens = metrics[-1]["tokens"]
        silence = time.time() - logs.log("metrics").stat().st_mtime
    saved = max((batch_of(path.name) for path in CheckpointStore(saves.checkpoints).listed()), default=None)
    noted = folder.noted()
    if not noted and (folder.path / CONFIG).is_file():
        noted = upgrade.status(read_config(folder.path / CONFIG).recipe, batch, saved)
    if held is None:
        held = noted.get("state") == "running" and (silence or 0) < _SILENT_SECONDS
    state = _state(folder, noted.get("state"), held)
    total = noted.get("batches")
    if folder.finished and not total:
        total = batch
    all_evals = logs.read("evals")
    evals = list(comparable(all_evals))
    del evals[1:-1]
    status = {
        "state": state,
        "reason": None,
        "job": None,
        "batch": batch,
        "batches": total,
        "tokens": tokens,
        "saved_batch": saved,
        "training_loss": None,
        "held_out": [{"batch": line["batch"], "loss": line["loss"]} for line in evals],
        "seconds_since_last_batch": silence,
        "seconds_left": None,
        "model": None,
    }
    if drift := drift_of(all_evals):
        status["drift"] = drift.rise
    done = batch
    if state in ("paused", "dead"):
        status["reason"] = noted.get("reason")
        done = saved or 0  # It will begin again at its checkpoint.
    if held:
        status["job"] = lock_holder(folder.path)
    recent = metrics[-_RECENT_BATCHES:]
    if phases:
        status["phases"] = _phases(phases, state)
        # Another phase's batches may have another size and another loss.
        begin = max((end for end in phases.ends.values() if end < phases.ends[phases.current]), default=0)
        recent = [line for line in recent if line["batch"] > begin]
        total = phases.ends[phases.current]
    if losses := [line["loss"] for line in recent if line["loss"] is not None]:
        status["training_loss"] = fmean(losses)
    if recent and total:
        status["seconds_left"] = fmean(line["seconds"] for line in recent) * (total - done)
    if folder.export.exists():
        status["model"] = str(folder.export)
    return status


def _phases(phases: PhaseList, state: str) -> list[dict[str, Any]]:
    """Return each phase's name, last batch and state."""
    found = []
    for name, end in phases.ends.items():
        own = state
        if end > phases.ends[phases.current]:
            own = "waiting"
        elif name != phases.current or RunFolder(phases.path / name).has_ended:
            own = "finished"
        found.append({"name": name, "end": end, "state": own})
    return found


def _state(folder: RunFolder, noted: str | None, held: bool) -> str:
    if folder.finished or noted == "finished":
        return "finished"
    if held:
        return "running"
    if noted == "paused":
        return "paused"
    return "dead"


def status_as_text(status: dict[str, Any]) -> str:
    state = status["state"]
    rows = {"State": state}
    if status["job"]:
        rows["State"] += f" ({status['job']})"
    if status["reason"]:
        rows["Reason"] = status["reason"]
    elif state == "dead":
        rows["Reason"] = (
            "It left none, so it was killed or could not write to its disk. The same command resumes it."
        )
    rows["Progress"] = f"batch {status['batch']:,}"
    if total := status["batches"]:
        rows["Progress"] += f" of {total:,} ({status['batch'] / total:.0%})"
    rows["Progress"] += f", {status['tokens']:,} tokens"
    if phases := status.get("phases"):
        lines = (f"{each['name']}, to batch {each['end']:,}: {each['state']}" for each in phases)
        rows["Phases"] = f"\n{'':<12}".join(lines)
    if status["seconds_since_last_batch"] is not None and state != "finished":
        rows["Last batch"] = f"{_clock(status['seconds_since_last_batch'])} ago"
    if status["saved_batch"]:
        rows["Checkpoint"] = f"after batch {status['saved_batch']:,}"
    if (loss := status["training_loss"]) is not None:
        rows["Training"] = f"loss {loss:.4f}, as a mean of up to {_RECENT_BATCHES} recent batches"
    if measured := [each for each in status["held_out"] if each["loss"] is not None]:
        rows["Held out"] = ", ".join(
            f"loss {each['loss']:.4f} at batch {each['batch']:,}" for each in measured
        )
    if "drift" in status:
        rows["Drift"] = f"{status['drift']:+.3f} nats a token, on what the base model wrote"
    if status["seconds_left"]:
        rows["Time left"] = f"about {_clock(status['seconds_left'])} of training"
        if phases:
            rows["Time left"] += " in this phase"
    if state == "finished":
        rows["Model"] = status["model"] or "not in this folder"
    return "\n".join(f"{name:<12}{text}" for name, text in rows.items())


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(max(seconds, 0)))
