"""What `train` itself costs, from whole runs of a toy model, each in a fresh process."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from turns import peak_memory
from workload import TEXT, TOY, write_model


def _toy_run(folder: Path, length: int, rows: int, batches: int, idle: bool) -> tuple[float, float, int]:
    """A whole run's seconds, its batches' tokens a second, and the peak memory."""
    from apex_composer.data.convert.pipeline import convert
    from apex_composer.runs.recipe.loading import Draft
    from apex_composer.training.model.composer_model import CausalLM
    from apex_composer.workflows.train import train

    model = write_model(folder / "model", TOY)
    (folder / "text.txt").write_text(TEXT, encoding="utf-8")
    convert([str(folder / "text.txt")], tokenizer=model, seq_len=length, out=folder / "shards", val_tokens=0)
    if idle:
        CausalLM.forward = lambda wrapper, batch: wrapper.model.model.norm.weight.sum() * 0
    keys = {
        "out_dir": str(folder / "out"),
        "model": {"name_or_path": model},
        "data": {"path": str(folder / "shards")},
        "max_duration": f"{batches}ba",
        "global_train_batch_size": rows,
        "method": {"name": "full" if idle else "apex"},
        "save_interval": "50ba",
    }
    began = time.perf_counter()
    metrics = train(Draft((("benchmark", keys),))).read("metrics")
    seconds = time.perf_counter() - began
    return seconds, metrics[-1]["tokens"] / sum(line["seconds"] for line in metrics), peak_memory()


def _alone(*arguments: Any) -> tuple[float, float, int]:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_toy_run, *arguments).result()


def print_loader(folder: Path, batches: int) -> None:
    print(f"Tokens a second with a model that does nothing: {_alone(folder, 4096, 8, batches, True)[1]:,.0f}")


def print_growth(folder: Path, batches: int) -> None:
    short, long = (_alone(folder / str(count), 64, 4, count, False) for count in (batches, 10 * batches))
    time_ratio, memory_ratio = long[0] / short[0], long[2] / short[2]
    print(f"Ten times the batches: {time_ratio:.2f} times the time, {memory_ratio:.3f} times the memory")
