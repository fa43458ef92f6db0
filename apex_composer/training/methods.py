"""The table of training methods. One training path serves them all.

Composer takes long to import, and `plan` and `export` do without it, so algorithms are imported when built.

To add a method:

1. Give it a `MethodSection` with its `name` and keys in runs/recipe/method_keys.py, and add that to `MethodKeys`. Its
   `freezes_embeddings` decides whether unlearnt tokens train beside it. Describe the keys in docs/methods.md, and
   list any that shape parameters in `_FIXED_IN_A_BRANCH` in runs/recipe/changes.py.
2. Write it in algorithms/baselines/: a function that freezes or adds parameters, also on a model without weights, a
   `Baseline` that acts on Composer's events, or both.
3. Add a `Method` to `METHODS` below.
4. Add it to `VARIANTS` in tests/training/test_methods.py, which checks that it learns, resumes, exports and shards.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

from torch import nn

from apex_composer.algorithms.baselines.adapters import attach_adapters, merge_adapters
from apex_composer.algorithms.baselines.subsets import attach_random_slices, freeze_for_hft
from apex_composer.method.handle import ApexHandle
from apex_composer.method.settings import Settings
from apex_composer.method.surgery import fuse_apex
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.method_keys import Apex
from apex_composer.runs.recipe.timeline import Timeline

if TYPE_CHECKING:
    from composer import Algorithm


@dataclass(frozen=True)
class Method:
    # Gives a plain model the parameters that it has in training and in checkpoints, or raises a ValueError.
    # Takes the recipe's `method` section, the model, the seed, and whether it holds the pretrained weights.
    # It may return a note for the user, such as the rank that fits the budget.
    attach: Callable[[Any, nn.Module, int, bool], str | None] = lambda keys, model, seed, fresh: None
    # Merges those parameters into the plain weights of any part of the model, without changing its outputs.
    merge: Callable[[nn.Module], object] = lambda module: None
    # Takes the `method` section, the timeline, and this rank's batches to assess on, if the run has any.
    algorithm: Callable[[Any, Timeline, Any], "Algorithm | None"] = lambda keys, timeline, assess_data: None
    algorithm_attaches: bool = False
    needs_sites: bool = True  # whether it must find the model's attention heads and FFN channels
    trains_slices: Literal["never", "under a budget", "always"] = "never"  # fp8 cannot train slices


def _apex_options(keys: Apex) -> dict[str, Any]:
    return {field.name: getattr(keys, field.name) for field in fields(Settings)}


def _attach_apex(keys: Apex, model: nn.Module, seed: int, fresh: bool) -> str | None:
    k = ApexHandle(model, Settings(**_apex_options(keys)), None, seed).k
    return f"K is lowered from {keys.k:.2%} to {k:.2%} to fit the budget" if k != keys.k else None


def _apex(keys: Apex, timeline: Timeline, assess_data: Any) -> "Algorithm":
    from apex_composer.algorithms.apex import APEX

    start, *boundaries, _ = (f"{batch}ba" for batch in timeline.stage_edges)
    return APEX(boundaries=boundaries, start=start, assess_data=assess_data, **_apex_options(keys))


def _attach_adapters(keys: Any, model: nn.Module, seed: int, fresh: bool) -> str:
    return f"rank {attach_adapters(model, keys, seed, fresh=fresh)}"


def _relora(keys: Any, timeline: Timeline, assess_data: Any) -> "Algorithm":
    from apex_composer.algorithms.baselines.relora import ReLoRA

    return ReLoRA(timeline.stage_edges)


def _attach_slices(keys: Any, model: nn.Module, seed: int, fresh: bool) -> None:
    if keys.name == "s2ft" or keys.trainable < 1:
        attach_random_slices(model, keys.trainable, seed, columns_only=keys.name == "s2ft")


def _mask(keys: Any, timeline: Timeline, assess_data: Any) -> "Algorithm":
    from apex_composer.algorithms.baselines.masking import GradientMask

    return GradientMask(keys.trainable, by_size=keys.name == "gmt")


def _regulariser(keys: Any, timeline: Timeline, assess_data: Any) -> "Algorithm":
    from apex_composer.algorithms.baselines.regulariser import ActivationRegulariser

    return ActivationRegulariser(keys.strength)


METHODS = {
    "apex": Method(_attach_apex, fuse_apex, _apex, algorithm_attaches=True, trains_slices="under a budget"),
    "full": Method(needs_sites=False),
    "lora": Method(_attach_adapters, merge_adapters, needs_sites=False),
    "dora": Method(_attach_adapters, merge_adapters, needs_sites=False),
    "pissa": Method(_attach_adapters, merge_adapters, needs_sites=False),
    "relora": Method(_attach_adapters, merge_adapters, _relora, needs_sites=False),
    "s2ft": Method(_attach_slices, fuse_apex, trains_slices="always"),
    "hft": Method(lambda keys, model, seed, fresh: freeze_for_hft(model, keys.trainable, seed)),
    "rmt": Method(algorithm=_mask, needs_sites=False),
    "gmt": Method(algorithm=_mask, needs_sites=False),
    "act_regu": Method(_attach_slices, fuse_apex, _regulariser, trains_slices="under a budget"),
}


def attach(recipe: Recipe, model: nn.Module, *, fresh: bool = False) -> str | None:
    return METHODS[recipe.method.name].attach(recipe.method, model, recipe.seed, fresh)
