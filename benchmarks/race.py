"""Contenders taking single steps in turn, so that a machine's drift falls on all alike."""

import json
import os
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

Steps = list[dict[str, float]]


class Contender:
    def __init__(self, job: dict[str, Any], folder: Path) -> None:
        folder.mkdir(parents=True)
        (folder / "job.json").write_text(json.dumps({**job, "out": str(folder / "out")}))
        self._log, (reading, writing) = folder / "log", os.pipe()
        command = [
            job.get("python", sys.executable),
            Path(__file__).with_name("contenders.py"),
            folder / "job.json",
        ]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, str(writing)], stdin=subprocess.PIPE, stdout=log, stderr=log, pass_fds=[writing]
            )
        os.close(writing)
        self._replies = os.fdopen(reading)

    def reply(self) -> dict[str, float]:
        if not (line := self._replies.readline()):
            sys.exit(f"A contender failed:\n{self._log.read_text()[-3000:]}")
        return json.loads(line)

    def step(self) -> dict[str, float]:
        os.write(self._process.stdin.fileno(), b"go\n")
        return self.reply()

    def close(self) -> None:
        self._process.stdin.close()
        self._process.wait()
        self._replies.close()


def race(jobs: dict[str, dict[str, Any]], rounds: int, folder: Path) -> dict[str, Steps]:
    """Each contender's steps. The first has the start-up in it; the order of the others' turns rotates."""
    with ExitStack() as stack:
        running, steps = {}, {}
        for index, (name, job) in enumerate(jobs.items()):
            running[name] = Contender(job, folder / str(index))
            stack.callback(running[name].close)
            steps[name] = [running[name].reply()]
        names = list(jobs)
        for turn in range(rounds):
            for name in names[turn % len(names) :] + names[: turn % len(names)]:
                steps[name].append(running[name].step())
    return steps


def check_losses(steps: dict[str, Steps], count: int, tolerance: float) -> str:
    """The first `count` losses must agree, or the contenders are not doing the same work."""
    gap = max(
        (max(losses) - min(losses)) / min(losses)
        for losses in zip(*([step["loss"] for step in each[:count]] for each in steps.values()), strict=True)
    )
    if not gap <= tolerance:
        sys.exit(f"The losses differ: { {name: [s['loss'] for s in each] for name, each in steps.items()} }")
    return f"the losses of {count} step(s) agree to {gap:.0e}"


def median_seconds(steps: Steps) -> float:
    return statistics.median(step["seconds"] for step in steps[1:])


def time_ratio(top: Steps, bottom: Steps) -> str:
    """The median over the rounds, with the quartiles."""
    ratios = [a["seconds"] / b["seconds"] for a, b in zip(top[1:], bottom[1:], strict=True)]
    low, middle, high = statistics.quantiles(ratios, n=4, method="inclusive")
    return f"{middle:.3f} (quartiles {low:.3f} to {high:.3f}, {len(ratios)} rounds)"
