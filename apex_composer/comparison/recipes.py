"""Each run's recipe: the user's, with one cell's method, rate, seed and length."""

import math
from fractions import Fraction
from pathlib import Path
from typing import Any

from apex_composer.comparison.grid import Cell, Contender
from apex_composer.comparison.yardstick import TEXT
from apex_composer.errors import UserError
from apex_composer.runs.recipe.changes import resume_conflicts
from apex_composer.runs.recipe.keys import Piecewise, Recipe
from apex_composer.runs.recipe.loading import Draft, override_layer
from apex_composer.runs.recipe.merging import flattened
from apex_composer.runs.recipe.secrets import public_keys
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.recipe.times import parse_time

STARTS = "start"  # the folder of the checkpoints that a comparison keeps

# Every time that marks a place in the run, by its section.
_TIMES = {
    "scheduler": ("t_warmup", "t_decay", "milestones"),
    "method": ("boundaries", "start", "assess_duration", "t_rewarm", "rewarm"),
}


def whole_recipe(draft: Draft, contender: Contender) -> Recipe:
    """The user's recipe, with the contender's method and keys laid over it."""
    words = [*(f"method.{option}" for option in contender.options), *contender.keys]
    layers = [{"method": {"name": contender.name}}, *(override_layer(word)[1] for word in words)]
    return Draft((*draft.layers, *((contender.place, layer) for layer in layers))).recipe()


def method_recipe(draft: Draft, contender: Contender) -> Recipe:
    """The contender's recipe with the settings that `compare` imposes, still at the user's length, rate and seed."""
    own = whole_recipe(draft, contender)
    if own.load_path and not own.load_weights_only:
        raise UserError(
            "`load_path` fixes the seed and the method, which a comparison varies. Add `load_weights_only: true`."
        )
    public = dict(flattened(public_keys(own), Recipe))
    if secrets := [key for key, value in flattened(own.model_dump(), Recipe) if public[key] != value]:
        raise UserError(
            f"`{secrets[0]}` holds a secret, which a comparison would copy into each recipe that it writes. Remove it, "
            "and give it in the tracker's environment variable, such as MLFLOW_TRACKING_URI or WANDB_API_KEY."
        )
    common = {
        "data": {"reserve": own.data.reserve or 0.5},
        "keep_weights": False,
        "save_num_checkpoints_to_keep": 1,
        "save_folder": None,
        "benchmarks": None,
        "prompts": [],
        "skip_batches": [],  # under another seed they would be other rows
    }
    return Draft(((contender.place, own.model_dump()), ("compare", common))).recipe()


def resized(whole: Timeline, batches: int) -> dict[str, Any]:
    """The keys of the timeline's recipe at another length. Its warm-up, decay and stages keep their shares."""
    keys = whole.recipe.model_dump()
    if batches == whole.total:
        return keys

    def scaled(time: Any) -> Any:
        if isinstance(time, list):
            return list(map(scaled, time))
        if time in (None, "auto") or parse_time(time)[1] == "dur":
            return time
        return f"{math.ceil(Fraction(whole.batches(time) * batches, whole.total))}ba"

    if keys["method"].get("stages") == "epochs":
        keys["method"].update(stages=None, boundaries=[f"{edge}ba" for edge in whole.stage_edges[1:-1]])
    for name, times in _TIMES.items():
        keys[name].update({key: scaled(keys[name][key]) for key in times if key in keys[name]})
    return {**keys, "max_duration": f"{batches}ba"}


def cell_recipe(whole: Timeline, cell: Cell, out_dir: Path) -> Recipe:
    """The recipe of one run of the grid. `whole` is the timeline of its contender's `method_recipe`."""
    keys = resized(whole, cell.length)
    # The findings need few evaluations, and a short run would spend its time on the rest.
    share = max(Fraction(whole.batches(whole.recipe.eval_interval), whole.total), Fraction(1, 4))
    keys["eval_interval"] = f"{math.ceil(share * cell.length)}ba"
    keys.update(out_dir=str(out_dir), seed=cell.seed, max_duration=f"{cell.length}ba")
    keys["optimizer"]["lr"] = cell.rate
    return Draft((("--seeds", keys),)).recipe()  # all else has been checked


def changes(earlier: Recipe, now: Recipe) -> list[str]:
    """Describe how `now` would give another run than `earlier`.

    Unlike a resume, this inherits no key from the earlier recipe, since the grid's other runs would not get it.
    """
    conflicts = resume_conflicts(earlier, now)
    ours = Path(now.load_path or "").parts[-2:]
    theirs = Path(earlier.load_path or "").parts[-2:]
    if ours == theirs and ours[:1] == (STARTS,):  # A kept checkpoint moves with the comparison's folder.
        conflicts.pop("load_path", None)
    described = list(conflicts.values())
    # A finished run has no weights left to measure on another set.
    for name, shards in now.data.watch.items():
        before = earlier.data.watch.get(name)
        # The shards of --held-out are named for their contents, in a folder that may have been moved.
        is_moved = name == TEXT and before and Path(before.path).parts[-3:] == Path(shards.path).parts[-3:]
        if before != shards and not is_moved:
            described.append(f"`data.watch.{name}` is new")
    return described


def check_schedule(whole: Timeline) -> list[str]:
    """Refuse or warn of a schedule that does not finish its decay, since that favours low learning rates."""
    schedule = whole.recipe.scheduler
    if isinstance(schedule, Piecewise) and whole.batches(schedule.milestones[-1]) > whole.total:
        raise UserError(
            f"`scheduler.milestones` go on after `max_duration: {whole.recipe.max_duration}`, so no run would finish "
            "its schedule. Leave `max_duration` at the real run's, and shorten the runs with --budget."
        )
    if schedule.name == "constant":
        return ["The schedule is constant, so the runs end without a decay. That favours low rates."]
    return []
