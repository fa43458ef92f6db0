"""Runs of the plain loop that are made once and kept, and a search for the best settings, one key at a time."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from plain_loop import Run, train

RATES = [float(f"{10 ** (step / 5):.2g}") for step in range(-35, -4)]  # each 1.6 times the last
GRIDS = {
    "rate": RATES,
    "matrices": [0.25, 0.4, 0.63, 1, 1.6, 2.5, 4, 6.3, 10, 16, 25, 40, 63],
    "embeddings": [0.3, 1, 3, 10, 30, 100],
    "rows": [1, 2, 4, 8, 16, 32, 64],
    "beta1": [0, 0.3, 0.6, 0.8, 0.9, 0.95],
    "beta2": [0.8, 0.95, 0.99, 0.999],
    "warmup": [0.003, 0.01, 0.03, 0.1, 0.3, 0.6],
    "assessed": [8, 16, 32, 64, 128, 256],
    "assessments": [1, 3],
    "inputs": [0, 0.25, 0.5, 0.75],
    "outputs": [0, 0.25, 0.5, 0.75],
    "damping": [0.0001, 0.001, 0.01, 0.1, 1],
}
RESULTS = Path("results/share.jsonl")


def results() -> dict[Run, dict[str, float]]:
    if not RESULTS.exists():
        return {}
    lines = RESULTS.read_text().splitlines()
    return {Run(**record.pop("run")): record for record in map(json.loads, lines)}


def result(run: Run) -> dict[str, float]:
    found = results().get(run)
    if found is None:
        found = train(run)
        keys = {key: value for key, value in asdict(run).items() if value != getattr(Run, key, None)}
        RESULTS.parent.mkdir(exist_ok=True)
        with RESULTS.open("a") as file:
            file.write(json.dumps({"run": keys, **found}) + "\n")
    return found


def tuned(run: Run, keys: Sequence[str]) -> Run:
    """Move each key in turn along its grid, for as long as the loss on the tuning text falls."""
    for key in keys:
        grid = GRIDS[key]
        start = run
        for direction in (1, -1):
            while 0 <= (place := grid.index(getattr(run, key)) + direction) < len(grid):
                neighbour = replace(run, **{key: grid[place]})
                if result(neighbour)["loss"] >= result(run)["loss"]:
                    break
                run = neighbour
            if run != start:
                break
    return run
