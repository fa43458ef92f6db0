"""Run folders with logs of our choosing, and a reader for the page's tables."""

import html
import json
import math
import re

from apex_composer.runs.folder import RunFolder, StoredConfig
from apex_composer.runs.recipe.keys import Recipe


def metric(batch, **changes):
    figures = {
        "loss": 3 + 1 / batch,
        "lr": 1e-4,
        "grad_norm": 1.0,
        "seconds": 0.5,
        "tokens_per_second": 200.0,
    }
    return {"batch": batch, "tokens": 100 * batch, **figures, **changes}


def held_out(batch, domains, watch=None):
    def figures(loss):
        return {"loss": loss, "perplexity": None if loss is None else math.exp(loss)}

    return {
        **figures(sum(domains.values()) / len(domains) if domains else None),
        "batch": batch,
        "tokens": 100 * batch,
        "domains": {name: figures(loss) for name, loss in domains.items()},
        "watch": {name: figures(loss) for name, loss in (watch or {}).items()},
    }


def site(strong, weak, moved=0.02, units=8, **more):
    return {"strong": strong, "weak": weak, "moved": moved, "chosen_by": None, "votes": [0] * units, **more}


def stage(number, length=4, **more):
    last = number * length
    return {"stage": number, "first_batch": last - length + 1, "batch": last, "tokens": 100 * last, **more}


def write_run(path, metrics=None, evals=None, stages=None, finished=True, fingerprint="", **keys):
    folder = RunFolder(path)
    (folder.export if finished else path).mkdir(parents=True)
    base = {"model": {"name_or_path": "a/model"}, "data": {"path": "shards"}, "global_train_batch_size": 8}
    recipe = Recipe.model_validate({**base, "out_dir": "out", "max_duration": "12ba", **keys})
    folder.write_config(StoredConfig(recipe, {"data": fingerprint}))
    logs = {
        "metrics": [metric(batch) for batch in range(1, 13)] if metrics is None else metrics,
        "evals": [held_out(0, {"web": 3.0}), held_out(12, {"web": 2.0})] if evals is None else evals,
        "stages": (
            [stage(n, moved=0.02, sites={"layers.0.ffn": site([0, n], [6, 7])}) for n in (1, 2, 3)]
            if stages is None
            else stages
        ),
    }
    for name, lines in logs.items():
        folder.log(name).write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def figure(page, title):
    (found,) = [each for each in re.findall("<figure.*?</figure>", page, re.S) if f"<h3>{title}" in each]
    return found


def rows(text):
    found = (re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr>.*?</tr>", text, re.S))
    return [list(map(html.unescape, cells)) for cells in found]
