"""Compare the remedies for forgetting English while pythia-14m learns German, for docs/study.md.

    python replay.py

Run it in a folder that `prepare.py replay` has filled. It resumes, and prints the table.
"""

import json
from pathlib import Path
from statistics import fmean, stdev

from plain_loop import LENGTH, records
from prepare import SMALL
from scipy.stats import spearmanr

from apex_composer.data.shards.folder import open_folder
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.passages import passage_rows
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.runs.recipe.loading import Draft
from apex_composer.workflows.merge.run import merge
from apex_composer.workflows.models import opened
from apex_composer.workflows.sample.run import sample
from apex_composer.workflows.train import train

SEEDS = (0, 1, 2)
RATE = 1e-4
BATCHES = 24
ROWS = 8
REPLAYED = 1 / 8
OWN_TOKENS = 4096  # A run reads 3,072 of them.
KEEP = {f"keep {share}": share for share in (0.75, 0.5, 0.25)}
REMEDIES = ("none", "real replay", "own samples", "half the rate", *KEEP)
SETS = ("german", "english", "drift")
RESULTS = Path("results/replay.json")


def trained(remedy: str, seed: int) -> str:
    data: dict = {"path": "shards/german"}
    rate = RATE
    if remedy == "real replay":
        data["mix"] = {"old": {"path": "shards/english", "proportion": REPLAYED}}
    elif remedy == "own samples":
        own = f"shards/own-{seed}"
        sample(SMALL, tokens=OWN_TOKENS, seq_len=LENGTH, out=own, val_tokens=0, seed=seed)
        data["mix"] = {"old": {"path": own, "proportion": REPLAYED}}
    elif remedy == "half the rate":
        rate /= 2
    keys = {
        "out_dir": f"runs/{remedy}-{seed}",
        "seed": seed,
        "model": {"name_or_path": SMALL},
        "data": data,
        "max_duration": f"{BATCHES}ba",
        "global_train_batch_size": ROWS,
        "optimizer": {"lr": rate},
        "scheduler": {"t_warmup": "0.3dur"},
        "method": {"name": "full"},
        "eval_interval": "1dur",
        "progress_bar": False,
    }
    return str(train(Draft(((remedy, keys),))).path)


def model_for(remedy: str, seed: int) -> str:
    if remedy not in KEEP:
        return trained(remedy, seed)
    out = f"models/{remedy}-{seed}"
    if not Path(out).exists():
        merge([trained("none", seed)], out=out, keep=[KEEP[remedy]])
    return out


def losses(model: str) -> dict[str, float]:
    """Measure a model on unseen German, on unseen English, and on the sample that a run made by default."""
    with opened([model]) as [subject]:
        passages = {
            name: [record["text"] for record in records(Path(f"texts/{name}-report.jsonl"))]
            for name in SETS[:2]
        }
        sets = dict(passage_rows(passages, Encoder(subject.source.tokenizer)).domains)
        sets |= open_folder(f"runs/none-{SEEDS[0]}/drift", None).train
        result = evaluate(subject.load(), HeldOut(sets), batch_size=1)
    return {name: round(result["domains"][name]["loss"], 4) for name in SETS}


def measure_all() -> dict[str, dict[str, float]]:
    results = {}
    if RESULTS.exists():
        results = json.loads(RESULTS.read_text())
    RESULTS.parent.mkdir(exist_ok=True)
    for seed in SEEDS:
        for remedy in REMEDIES:
            if f"{remedy}, seed {seed}" not in results:
                results[f"{remedy}, seed {seed}"] = losses(model_for(remedy, seed))
                if "base" not in results:
                    results["base"] = losses(SMALL)
                RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    return results


def show(results: dict[str, dict[str, float]]) -> None:
    """Print each remedy's mean change from the base with its standard deviation, and how well drift ranks them."""
    base = results["base"]
    print("Base:", base)
    for remedy in REMEDIES:
        cells = []
        for name in SETS:
            changes = [results[f"{remedy}, seed {seed}"][name] - base[name] for seed in SEEDS]
            cells.append(f"{fmean(changes):+.3f} ± {stdev(changes):.3f}")
        print(f"| {remedy} | {' | '.join(cells)} |")
    for seed in SEEDS:
        runs = [results[f"{remedy}, seed {seed}"] for remedy in REMEDIES]
        ranks = spearmanr([run["english"] for run in runs], [run["drift"] for run in runs])
        print(f"Seed {seed}: the rank correlation of drift with English is {ranks.statistic:.2f}")


if __name__ == "__main__":
    show(measure_all())
