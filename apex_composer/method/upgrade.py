"""APEX's stored state of earlier versions, made current as it is loaded. docs/formats.md describes each version."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from apex_composer.method.expansion import ACTIVE, Expansion
from apex_composer.method.mechanics.rows import Batch, make_batches, read_across_ranks
from apex_composer.parallel import read_all

STATE_VERSION = 2  # of a handle's state
FILE_VERSION = 1  # of the file that holds that state in a checkpoint of transformers' `Trainer`
_HOLDS_W = 1  # the value of `active` in version 1, whose parameters hold W and not W̃


def current_state(state: Mapping[str, Any]) -> dict[str, Any]:
    if state["version"] > STATE_VERSION:
        raise ValueError("This APEX state is from a newer apex-composer. Upgrade to load it.")
    return {"rewarming": [], **state}


@torch.no_grad()
def fold_old_weights(expansions: Sequence[Expansion]) -> None:
    """Add the operator's term to the parameters that hold W. Under FSDP2 every rank must call it."""
    old = _holding_w(expansions)
    for batch, (weights,) in read_across_ranks(make_batches(old), Batch.read_weights):
        for write in batch.additions(batch.operator().terms(weights)):
            write()
    for expansion in old:
        expansion.active.fill_(ACTIVE)


def _holding_w(expansions: Sequence[Expansion]) -> list[Expansion]:
    real = [each for each in expansions if not each.active.is_meta]
    states = read_all([each.active for each in real])
    return [each for each, state in zip(real, states, strict=True) if state == _HOLDS_W]


class LoadWatcher:
    """Upgrades the weights that a user's own code loads, and refuses to run those that came in an unseen way."""

    def __init__(self, decoder: nn.Module, expansions: Sequence[Expansion]) -> None:
        self._expansions = expansions
        self._is_checked = False
        self.hooks = [
            decoder.register_load_state_dict_post_hook(self._after_load),
            decoder.register_forward_pre_hook(self._before_forward),
        ]

    def _after_load(self, decoder: nn.Module, keys: Any) -> None:
        self._is_checked = False
        if not keys.missing_keys:
            fold_old_weights(self._expansions)

    def _before_forward(self, decoder: nn.Module, args: tuple) -> None:
        if self._is_checked or torch.compiler.is_compiling():
            return
        if _holding_w(self._expansions):
            raise ValueError(
                "These weights are from an earlier apex-composer, and were loaded in place or in parts, so they "
                "are not yet converted. Call the handle's load_state_dict after loading them."
            )
        self._is_checked = True
