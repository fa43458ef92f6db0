"""A finished run's losses and cost, read from its folder."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from apex_composer.comparison.recipes import changes
from apex_composer.comparison.yardstick import DIVERGED, Losses, Yardstick
from apex_composer.errors import UserError
from apex_composer.runs import upgrade
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.quantised import as_trained
from apex_composer.runs.recipe.keys import Recipe

# How far two runs' first losses may differ by rounding, on other hardware too.
_ROUNDING = 5e-4
_SPLIT_ROUNDING = 1e-2  # PiSSA splits each weight in two, and both parts are rounded.
# The keys that the loss before training depends on.
_START = {"model", "data", "load_path", "precision", "eval_subset_num_batches", "global_train_batch_size"}
_START |= {"max_seq_len"}


@dataclass(frozen=True)
class Identity:
    """What identifies a method's model and data today, so that runs on others can be refused."""

    fingerprints: Mapping[str, str]  # as a run stores them
    rows: Mapping[str, str]  # a fingerprint of the rows of each domain and watched set
    ranks: int  # assumed for runs from before format 3, whose logs do not record it


@dataclass(frozen=True)
class Outcome:
    """The losses and the cost of one run that is over."""

    before: Losses
    after: Losses
    tokens: int
    seconds: float
    hours: float = 0.0  # of all devices together
    steady_hours: float = 1.0  # as if the first step, which compiles and warms up, had been like the rest
    gpu: bool = False
    moved: float | None = None  # the mean relative change that a fuse made to the weak units' weights
    progress: Mapping[float, float] = field(default_factory=dict)  # the `test` loss by share of the run done
    rows: Mapping[str, str] = field(default_factory=dict)  # copied from `Identity.rows`
    start: str = ""  # the recipe's `_START` keys; runs that share them must have the same `before`
    rounding: float = _ROUNDING  # of `before`
    rate: float = math.nan  # the one that the run found, if its recipe has `optimizer.lr: auto`

    @property
    def diverged(self) -> bool:
        return self.after == DIVERGED


def read_outcome(recipe: Recipe, identity: Identity, yardstick: Yardstick) -> Outcome | None:
    """Read a run's outcome, or None if it has batches left. A diverged run counts as over, with infinite losses."""
    folder = RunFolder(Path(recipe.out_dir))
    if (stored := folder.stored()) is None:
        return None
    changed = changes(stored.recipe, recipe)
    for name in stored.changed(identity.fingerprints):
        if name == "model":
            changed.append("`model.name_or_path` holds another model")
        elif name.startswith("watch."):
            changed.append(f"`data.{name}` holds other shards")
        else:
            changed.append("`data` holds other shards")
    if changed:
        raise UserError(
            f"{folder.path} is from another recipe: {'; '.join(dict.fromkeys(changed))}. "
            "Undo that to go on with this comparison, or choose another --out."
        )
    try:
        metrics, evals, stages = map(folder.read, ("metrics", "evals", "stages"))
        bad = [line.get("skipped") for line in metrics if line.get("skipped") != "skip_batches"]
        most = stored.recipe.max_bad_steps
        if not folder.finished and not (len(bad) >= most and all(bad[-most:])):
            return None
        moves = [stage["moved"] for stage in stages if stage.get("moved") is not None]
        hours = [line["seconds"] * upgrade.ranks_of(line, identity.ranks) / 3600 for line in metrics]
        return Outcome(
            before=yardstick.losses(evals[0]),
            after=yardstick.losses(evals[-1]) if folder.finished else DIVERGED,
            tokens=metrics[-1]["tokens"],
            seconds=sum(line["seconds"] for line in metrics),
            hours=sum(hours),
            steady_hours=len(hours) * fmean(hours[1:] or hours),
            gpu="gpus" in metrics[-1],
            moved=sum(moves) / len(moves) if moves else None,
            progress={
                line["batch"] / metrics[-1]["batch"]: yardstick.losses(line).test
                for line in as_trained(evals)
            },
            rows=identity.rows,
            start=recipe.model_dump_json(include=_START),
            rounding=_SPLIT_ROUNDING if recipe.method.splits_weights else _ROUNDING,
            rate=stored.began_with.get("lr", math.nan),
        )
    except (ValueError, LookupError, TypeError):
        raise UserError(
            f"The logs in {folder.path} are damaged. Delete that folder, and it runs again."
        ) from None


def check_alike(outcomes: Mapping[Path, Outcome]) -> None:
    """Refuse runs whose first losses differ although their recipes agree: the files at those paths have changed."""
    firsts: dict[str, tuple[Path, Outcome]] = {}
    for path, outcome in outcomes.items():
        first_path, first = firsts.setdefault(outcome.start, (path, outcome))
        ours = outcome.before
        theirs = first.before
        pairs = [(ours.tuning, theirs.tuning), (ours.test, theirs.test)]
        pairs += [(loss, theirs.watch[name]) for name, loss in ours.watch.items() if name in theirs.watch]
        if not all(math.isclose(*pair, rel_tol=max(outcome.rounding, first.rounding)) for pair in pairs):
            raise UserError(
                f"{path} and {first_path} did not start from the same model and data. "
                "Delete the runs that are out of date, or choose another --out."
            )
