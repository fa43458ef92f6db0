"""Draw the study's picture from the results of run.sh.

python plot.py RESULTS OUT.png
"""

import argparse
import json
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apex_composer.report.charts import COLOURS, short

NAMES = {
    "apex": "APEX, the paper's",
    "apex attention=value_output gains=true reset_optimizer=true": "APEX, the authors' options",
    "apex selection=random": "APEX, random units",
    "apex lr_scale=10 k=0.5": "APEX, tuned",
    "apex lr_scale=30": "APEX, operator rate × 30",
}
GROUPS = {
    "main": "Small Llama, tuned rate",
    "low-rate": "Small Llama, a rate 16 times too low",
    "smollm2": "SmolLM2-135M, coarse grid",
    "smollm2-fine-grid": "SmolLM2-135M, finer grid",
}


def draw_rates(axes: Axes, runs: list[dict[str, Any]]) -> None:
    for method, name, style in (("full", "plain", "o-"), ("apex", NAMES["apex"], "x")):
        points = sorted(
            (run["lr"], run["loss"]) for run in runs if (run["method"], run["seed"]) == (method, 0)
        )
        rates, losses = zip(*points, strict=True)
        axes.semilogx(rates, losses, style, label=name, color=COLOURS[method != "full"], markersize=8)
    axes.set_xticks(rates, [short(rate) for rate in rates])
    axes.minorticks_off()
    axes.set(title="The rate decides the loss", xlabel="learning rate", ylabel="held-out loss, 262k tokens")
    axes.legend(frameon=False)


def draw_differences(axes: Axes, found: dict[str, Any]) -> None:
    labels: list[str] = []
    for name, title in GROUPS.items():
        labels.append(title)
        for result in found[name]["results"][1:]:
            mean, high = result["difference"]["mean"], result["difference"]["high"]
            axes.errorbar(mean, len(labels), xerr=high - mean, fmt="o", color=COLOURS[1], capsize=3)
            labels.append(NAMES[result["method"]])
    axes.set_yticks(range(len(labels)), labels)
    for label in axes.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in GROUPS.values() else "normal")
    axes.axvline(0, color=COLOURS[0])
    axes.tick_params(left=False)
    axes.set(
        title="The method hardly moves it",
        xlabel="loss less plain training's, with 95% intervals; left is better",
        ylim=(len(labels) - 0.5, -0.5),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("out", type=Path)
    given = parser.parse_args()
    results = {path.stem: json.loads(path.read_text()) for path in given.results.glob("*.json")}
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.2))
    draw_rates(left, results["low-rate"]["runs"] + results["rates"]["runs"])
    draw_differences(right, results)
    figure.savefig(given.out, dpi=100)
