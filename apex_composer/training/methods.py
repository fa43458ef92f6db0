"""The table of training methods. One training path serves them all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import nn

from apex_composer.method.handle import apply_apex, fuse_apex
from apex_composer.method.sites import sites_of
from apex_composer.runs.recipe import Apex
from apex_composer.runs.timeline import Timeline

if TYPE_CHECKING:
    from composer import Algorithm

# This rank's batches of a seeded sample of so many training rows.
Sampler = Callable[[int], Any]


@dataclass(frozen=True)
class Method:
    """Each function takes the recipe's `method` section first."""

    # Refuses, with a ValueError, a model config that the method cannot train.
    check: Callable[[Any, Any], object] = lambda settings, config: None
    # Gives a plain model the parameters that it has in training and in checkpoints.
    attach: Callable[[Any, nn.Module], object] = lambda settings, model: None
    # Undoes that for any part of the model, keeping its function.
    merge: Callable[[Any, nn.Module], object] = lambda settings, module: None
    algorithms: Callable[[Any, Timeline, Sampler], list["Algorithm"]] = lambda settings, timeline, sample: []


def _apex_algorithms(settings: Apex, timeline: Timeline, sample: Sampler) -> list["Algorithm"]:
    from apex_composer.algorithms.apex import APEX  # `plan` and `export` do without Composer's long import

    start, *boundaries, _ = (f"{batch}ba" for batch in timeline.stage_edges)
    return [
        APEX(
            settings.k,
            boundaries=boundaries,
            start=start,
            assess_data=sample(timeline.assess_rows) if timeline.assess_rows else None,
            operator=settings.operator,
            lr_scale=settings.lr_scale,
        )
    ]


METHODS = {
    "full": Method(),
    "apex": Method(
        check=lambda settings, config: sites_of(config, settings.k),
        attach=lambda settings, model: apply_apex(model, settings.k, operator=settings.operator),
        merge=lambda settings, module: fuse_apex(module),
        algorithms=_apex_algorithms,
    ),
}
