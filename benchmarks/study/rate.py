"""Compare `optimizer.lr: auto` with the best of a grid of rates, for docs/optimizers.md.

    python rate.py [--case NAME...]

Run it in a folder that `prepare.py rates` has filled. It resumes. A grid grows until its best rate is not at an edge.
"""

import argparse
import json
import time
from pathlib import Path

from prepare import GSM8K, MIDDLE, SMALL, SMOLLM2

from apex_composer.data.convert.pipeline import convert
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.loading import Draft
from apex_composer.workflows.train import train

FULL = {"name": "full"}
APEX = {"name": "apex"}
LORA = {"name": "lora", "rank": 16}
# The model, the text, tokens in a row, rows in a batch, batches, the method, the optimizer and the grid's first rate.
CASES = {
    "14m-web-full": (SMALL, "web", 128, 8, 32, FULL, "adamw", 1e-5),
    "14m-chat-lora": ("models/14m-chat", "chat", 256, 4, 32, LORA, "adamw", 4e-3),
    "14m-german-muon": ("models/14m-german", "german", 128, 8, 32, FULL, "muon", 2.5e-4),
    "70m-german-apex": ("models/70m-german", "german", 128, 4, 24, APEX, "adamw", 1e-5),
    "14m-german-full": ("models/14m-german", "german", 128, 8, 128, FULL, "adamw", 2e-4),
    "135m-german-full": (SMOLLM2, "german", 64, 4, 16, FULL, "adamw", 8e-5),
    "135m-chat-lora": (SMOLLM2, "chat", 256, 1, 16, LORA, "adamw", 2e-3),
    "31m-web-apex": (MIDDLE, "web", 128, 4, 32, APEX, "adamw", 4e-6),
    "31m-latex-lora": ("models/31m-latex", "latex", 128, 8, 32, LORA, "adamw", 2e-3),
    "14m-web-muon": (SMALL, "web", 128, 8, 32, FULL, "muon", 4e-5),
    # These two were not run until the rule was fixed.
    "31m-web-lora": (MIDDLE, "web", 128, 4, 32, LORA, "adamw", 2.5e-4),
    "70m-chat-apex": ("models/70m-chat", "chat", 256, 2, 24, APEX, "adamw", 4e-5),
}
GRID_STEP = 2
RESULTS = Path("results/rate.json")


def recipe(case: str, rate: float | str) -> dict:
    model, text, length, rows, batches, method, optimizer, _ = CASES[case]
    options = {"val_tokens": 3072 if model == SMOLLM2 else 8192}
    if text == "chat":
        options["chat"] = GSM8K
    shards = Path("shards", case)
    if not shards.exists():
        convert([f"texts/{text}.jsonl"], tokenizer=model, seq_len=length, out=shards, workers=1, **options)
    return {
        "out_dir": f"runs/{case}_{rate}",
        "model": {"name_or_path": model},
        "data": {"path": str(shards)},
        "max_duration": f"{batches}ba",
        "global_train_batch_size": rows,
        "optimizer": {"name": optimizer, "lr": rate},
        "scheduler": {"t_warmup": "0.3dur"},
        "method": method,
        "eval_interval": "1dur",
        "keep_weights": False,
        "progress_bar": False,
    }


def run(case: str, rate: float | str) -> float:
    """Train once, note the result, and return the final held-out loss."""
    results = {}
    if RESULTS.exists():
        results = json.loads(RESULTS.read_text())
    runs = results.setdefault(case, {})
    if str(rate) not in runs:
        keys = recipe(case, rate)
        began = time.process_time()
        train(Draft(((case, keys),)))
        folder = RunFolder(Path(keys["out_dir"]))
        before, after = (record["loss"] for record in folder.read("evals"))
        peak = max(record["lr"] for record in folder.read("metrics"))
        seconds = round(time.process_time() - began, 1)
        runs[str(rate)] = {"rate": peak, "before": before, "after": after, "cpu_seconds": seconds}
        RESULTS.parent.mkdir(exist_ok=True)
        RESULTS.write_text(json.dumps(results) + "\n")
    return runs[str(rate)]["after"]


def tune(case: str) -> None:
    """Move along the grid of rates until one beats both of its neighbours."""

    def loss(place: int) -> float:
        return run(case, float(f"{CASES[case][-1] * GRID_STEP**place:.2g}"))

    place = 0
    while (best := min((place, place - 1, place + 1), key=loss)) != place:
        place = best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--case", nargs="+", choices=CASES, default=list(CASES))
    for name in parser.parse_args().case:
        tune(name)
        run(name, "auto")
