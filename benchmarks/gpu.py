"""Our training step against its peers' on one GPU, at TinyLlama's shape, in under eight minutes.

    python benchmarks/gpu.py [--foundry PYTHON] [--json FILE] [--logs FOLDER]
    python benchmarks/gpu.py --toy      a rehearsal, which needs no GPU

It needs no network, 80 GB on the GPU and 20 GB free in TMPDIR. benchmarks/README.md explains the figures.
The exit status is 1 if one of our own rows has no figure, or if any contender's losses disagree.
"""

import argparse
import json
import logging
import os
import random
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from goals import APEX, FP8, PLAIN, Row, judge
from gpu_report import UNTIMED, figures, markdown
from race import Contender, Failed, Job, Steps, start
from workload import TINYLLAMA, TOY, ours, plan, write_model, write_shards

from apex_composer.errors import UserError

ROWS, MICROBATCH = 8, 4
OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "WANDB_MODE": "disabled"}


def line_up(foundry: str | None, gpu: bool) -> dict[str, Job]:
    """The contenders in the order of their turns. The last has the longest compilation, so it can delay no other."""
    compiled = {"compile": "inductor" if gpu else "eager"}  # a CPU only traces, which needs no C++ compiler
    fp8 = {**ours("apex")["keys"], "precision": "fp8", **({} if gpu else {"parallelism": "fsdp"})}
    llm_foundry = {"stack": "foundry", "python": foundry, "workers": 1}
    return {
        PLAIN: ours("full"),
        APEX: ours("apex"),
        FP8: {"stack": "ours", "keys": fp8},
        "Trainer with Liger": {"stack": "trainer", "liger": True},
        "Trainer, compiled": {"stack": "trainer", **compiled},
        "Trainer": {"stack": "trainer"},
        "llm-foundry": llm_foundry,
        "llm-foundry, compiled": {**llm_foundry, **compiled},
    }


def begin_warming(contenders: Iterable[Contender], until: float) -> list[Contender]:
    """Set each to its first step as soon as it is ready, and return those that were."""
    begun = []
    for contender in contenders:
        with suppress(Failed):  # its own turn will show why
            contender.reply(until)
            contender.tell("step")
            begun.append(contender)
    return begun


def take_turn(contender: Contender, timed: int, until: float) -> tuple[Steps, Row]:
    """Run one contender to its end. Return its steps, and its settings and failure if it had one."""
    steps: Steps = []
    row: Row = {}
    with closing(contender):
        try:
            row["settings"] = contender.reply(until)
            for word in ["step"] * (UNTIMED + timed) + ["profile"]:
                if time.monotonic() > until:
                    raise Failed("out of time")
                steps.append(contender.ask(word, until))
        except Failed as failure:
            row["failure"] = str(failure)
    return steps, row


def plan_ours(jobs: dict[str, Job], gpu: bool, folder: Path) -> dict[str, dict[str, Any]]:
    """The plans of our jobs. Plain training's is a must; another that is refused fails again at its turn."""
    from contenders import draft

    logging.getLogger("apex_composer").setLevel(logging.ERROR)  # its advice is for real shards
    plans = {PLAIN: plan(draft(jobs[PLAIN], folder), int(gpu))}
    for name in (APEX, FP8):
        with suppress(Exception):
            plans[name] = plan(draft(jobs[name], folder), int(gpu))
    return plans


def benchmark(options: argparse.Namespace, folder: Path, stack: ExitStack) -> dict[str, Any]:
    began = time.monotonic()
    import torch

    gpu = torch.cuda.is_available()
    if not gpu and not options.toy:
        raise UserError("No GPU is visible. --toy rehearses without one; benchmarks/speed.py measures a CPU.")
    shape, length = (TOY, 64) if options.toy else (TINYLLAMA, 4096)
    ids = random.Random(0).choices(
        range(1, 95), k=length
    )  # printable bytes, so that `train` takes them for text
    work = {"ids": ids, "rows": ROWS, "microbatch": MICROBATCH, "shards": str(folder / "shards")}
    jobs = {
        name: {**work, **job, "model": str(folder / "model")}
        for name, job in line_up(options.foundry, gpu).items()
    }
    # Whole models do not fit on the GPU together, but one layer of each does. So whoever compiles kernels
    # does that first, on one layer and beside the others, and finds them in the caches on disk at its turn.
    warm_ups = {
        name: {**job, "model": str(folder / "layer")}
        for name, job in jobs.items()
        if (job["stack"] == "ours" or "compile" in job or "liger" in job) and (gpu or name == PLAIN)
    }
    with ExitStack() as warming:
        _say("Starting the contenders, and compiling on one layer ...")
        waiting, warm = start(jobs, folder / "turns", stack), start(warm_ups, folder / "warm-ups", warming)
        write_shards(folder / "shards", ids, ROWS)
        write_model(folder / "layer", {**shape, "num_hidden_layers": 1})
        begun = begin_warming(warm.values(), began + options.deadline / 3)
        write_model(folder / "model", shape)
        plans = plan_ours(jobs, gpu, folder / "planned")
        for contender in begun:
            with closing(contender), suppress(Failed):
                contender.reply(began + options.deadline / 3)
    # The compiler also timed its kernels' launch settings, on a crowded GPU. Let it choose them again.
    for choice in (folder / "compiled").rglob("*.best_config"):
        choice.unlink()

    steps, rows = {}, {}
    mfu_a_token = plans[PLAIN]["time"]["flops_a_token"] / (options.tflops * 1e12) if gpu else None
    for place, (name, contender) in enumerate(waiting.items(), 1):
        now = time.monotonic()
        _say(f"{now - began:3.0f} s: {name}")
        # One that hangs leaves half of the remaining time to the others.
        until = now + (began + options.deadline - now) / (1 if place == len(waiting) else 2)
        steps[name], rows[name] = take_turn(contender, options.steps, until)
        tolerance = 5e-2 if name == FP8 else 1e-2 if gpu else 1e-3
        rows[name] |= figures(steps[name], steps[PLAIN], ROWS * length, mfu_a_token, tolerance)
        if name in plans:
            rows[name]["planned_memory"] = plans[name]["memory"]["total"]
    return {
        "device": f"{torch.cuda.get_device_name() if gpu else 'CPU'}, torch {torch.__version__}",
        "toy": options.toy,
        "parameters": plans[PLAIN]["parameters"]["model"],
        "rows": ROWS,
        "microbatch": MICROBATCH,
        "length": length,
        "seconds": time.monotonic() - began,
        "contenders": rows,
        "goals": judge(rows),
    }


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _keep_logs(folder: Path, kept: Path) -> None:
    kept.mkdir(parents=True, exist_ok=True)
    for log in (*folder.glob("turns/*/log"), *folder.glob("warm-ups/*/log")):
        shutil.copy(log, kept / f"{log.parents[1].name}-{log.parent.name}.log")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--foundry", metavar="PYTHON", help="the Python of llm-foundry's own environment")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every figure and kernel here")
    parser.add_argument("--logs", type=Path, metavar="FOLDER", help="keep each contender's output here")
    parser.add_argument("--steps", type=int, default=12, help="timed steps for each contender (12)")
    parser.add_argument("--deadline", type=float, default=460, metavar="SECONDS", help="when to stop (460)")
    parser.add_argument("--tflops", type=float, default=989, help="the GPU's peak in bf16 (an H100's 989)")
    parser.add_argument("--toy", action="store_true", help="rehearse on a tiny model")
    options = parser.parse_args()
    if min(options.steps, options.deadline, options.tflops) <= 0:
        parser.error("--steps, --deadline and --tflops must be above 0")
    if options.foundry and not shutil.which(options.foundry):
        parser.error(f"--foundry: {options.foundry} is not a program")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"--json: there is no folder {options.json.parent}")
    # Trainer would spread a step over all the GPUs that it sees.
    first_gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ.update(OFFLINE, CUDA_VISIBLE_DEVICES=first_gpu)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder / "compiled")
        if options.logs:
            stack.callback(_keep_logs, folder, options.logs)
        try:
            result = benchmark(options, folder, stack)
        except UserError as error:
            sys.exit(f"error: {error}")
    print(markdown(result))
    if options.json:
        options.json.write_text(json.dumps(result, indent=1))
    rows = result["contenders"]
    agree = (row.get("losses_agree", name not in (PLAIN, APEX, FP8)) for name, row in rows.items())
    sys.exit(0 if all(agree) else 1)


if __name__ == "__main__":
    main()
