"""Measure the share of a fully tuned AdamW's compute that other methods need for its loss, for docs/study.md.

    python share.py [LADDER...]

Run it in a folder that `prepare.py shares` has filled. It resumes, and several may run there at once.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from plain_loop import Run
from search import result, tuned

from apex_composer.comparison import intervals

SEEDS = (1, 2, 3)
SHORT = 2**15
MIDDLE = 2**17
LONG = 2**19
EVERY_KEY = ("rate", "embeddings", "rows", "beta1", "warmup", "beta2", "rate")
# The longest runs keep the warm-up and the second beta of the runs before them.
LONG_RUNS_KEYS = ("rate", "rows", "beta1", "embeddings")
TRIED_AT = 0.7  # another method gets this share of a rung's compute, so that its loss is near AdamW's

LLAMA = {"rate": 6.3e-3, "embeddings": 3, "rows": 2, "beta1": 0.3, "beta2": 0.999, "warmup": 0.03}
PYTHIA = {"embeddings": 10, "rows": 4, "beta1": 0.6}
# Where each search begins, and the budgets at which AdamW is tuned.
LADDERS = {
    "llama-german": (Run("llama", "german", 0, **LLAMA), (SHORT, MIDDLE, LONG)),
    "14m-german": (Run("14m-german", "german", 0, **PYTHIA), (SHORT, MIDDLE, LONG)),
    "llama-latex": (Run("llama", "latex", 0, **LLAMA), (SHORT, MIDDLE)),
    "14m-latex": (Run("14m-latex", "latex", 0, **PYTHIA), (SHORT, MIDDLE)),
}
NEW_TOKENS = {"llama": 512, "14m-german": 2048}
FIRST_FACTORS = {"soap": 1.6, "kfac": 4}  # on the rate of the matrices
ENGLISH_ROWS = 64
BLOCK = 128  # units in a block of the cheaper bases
KFAC_KEYS = ("assessed", "inputs", "outputs", "damping", "assessments")
# Each method begins from AdamW's best settings, and searches these keys again: in the longest runs, the first.
METHODS = {
    "tokens": ("embeddings", "rate"),
    "soap": ("matrices", "beta1", "rows"),
    "kfac": ("matrices", "beta1", "rows"),
}


def adamw_ladder(name: str) -> list[Run]:
    """Tune AdamW at each budget, beginning from the best of the budget before."""
    run, budgets = LADDERS[name]
    rungs = []
    for budget in budgets:
        keys = LONG_RUNS_KEYS if budget == LONG else EVERY_KEY
        run = tuned(replace(run, budget=budget), keys)
        rungs.append(run)
    return rungs


def tried(method: str, rungs: Sequence[Run]) -> Iterator[Run]:
    """Tune a method a little below each of AdamW's budgets but the first. Its own keys carry over to the next."""
    if method == "tokens":
        own = {"new_tokens": NEW_TOKENS[rungs[0].model]}
    else:
        own = {"optimizer": method, "matrices": FIRST_FACTORS[method]}
    for rung in rungs[1:]:
        keys = METHODS[method]
        if rung.budget == LONG:
            keys = keys[:1]
        run = tuned(replace(rung, budget=int(TRIED_AT * rung.budget), **own), keys)
        if method == "kfac" and rung.budget == MIDDLE:
            run = tuned(run, (*KFAC_KEYS, "matrices"))
        own |= {key: getattr(run, key) for key in ("matrices", *KFAC_KEYS)}
        yield run


def share(run: Run, rungs: Sequence[Run], seed: int) -> float:
    """Return the run's compute over what AdamW needs for the same loss, from a curve through AdamW's rungs."""
    losses = [result(replace(rung, seed=seed))["loss"] for rung in rungs]
    curve = np.polyfit(np.log(losses), np.log([rung.budget for rung in rungs]), len(rungs) - 1)
    return run.budget / np.exp(np.polyval(curve, np.log(result(replace(run, seed=seed))["loss"])))


def interval(ratios: Sequence[float]) -> str:
    """Return the geometric mean, and its 95% interval."""
    logs = intervals.interval(np.log(ratios).tolist(), confidence=0.95, comparisons=1)
    return "{:.0%} ({:.0%} to {:.0%})".format(*np.exp([logs["mean"], logs["low"], logs["high"]]))


def forgetting(run: Run, rungs: Sequence[Run], seed: int) -> float:
    """Return the rise in the run's English loss, over the rise in AdamW's at the same loss on the new text."""
    start = result(Run(run.model, run.text, 0))["english_loss"]
    own, *others = (result(replace(each, seed=seed)) for each in (run, *rungs))
    line = np.polyfit([each["loss"] for each in others], [each["english_loss"] for each in others], 1)
    return (own["english_loss"] - start) / (np.polyval(line, own["loss"]) - start)


def combined(rungs: Sequence[Run]) -> Iterator[Run]:
    """Give SOAP's best runs the new tokens, and their embeddings' rate, without a further search."""
    for soap, tokens in zip(tried("soap", rungs), tried("tokens", rungs), strict=True):
        yield replace(soap, new_tokens=tokens.new_tokens, embeddings=tokens.embeddings)


def report_shares(method: str, runs: Iterator[Run], rungs: Sequence[Run]) -> None:
    for run in runs:
        print(f"  {method} at {run.budget:,}:", interval([share(run, rungs, seed) for seed in SEEDS]))


def report_protection(rungs: Sequence[Run]) -> None:
    """Put English into kfac's assessment. AdamW's fair answer is to train on as many rows of English."""
    run = replace(next(tried("kfac", rungs)), english=ENGLISH_ROWS)
    rungs = rungs[:2]
    replaying = [replace(rung, replayed=ENGLISH_ROWS * rung.budget // MIDDLE) for rung in rungs]
    for name, baseline in (("AdamW", rungs), ("AdamW that replays English", replaying)):
        print(f"  kfac with English, against {name}:")
        print("    compute", interval([share(run, baseline, seed) for seed in SEEDS]))
        print("    forgetting", interval([forgetting(run, baseline, seed) for seed in SEEDS]))


def report_blocks(rungs: Sequence[Run]) -> None:
    run = next(tried("kfac", rungs))
    in_blocks = replace(run, block=BLOCK)
    print("  kfac's tuning loss:", result(run)["loss"], "and in blocks:", result(in_blocks)["loss"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("ladders", nargs="*", default=list(LADDERS), help=", ".join(LADDERS))
    for ladder in parser.parse_args().ladders:
        print(ladder)
        adamw = adamw_ladder(ladder)
        if adamw[0].text == "german":
            for other in METHODS:
                report_shares(other, tried(other, adamw), adamw)
            report_shares("both", combined(adamw), adamw)
            report_protection(adamw)
            report_blocks(adamw)
        else:
            report_shares("kfac", tried("kfac", adamw), adamw)
