"""APEX on a model: `apply_apex`, the handle that moves it through its stages, and `fuse_apex`."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from apex_composer.method.expansion import Expansion, projections
from apex_composer.method.operator import OPERATORS
from apex_composer.method.optimizer import add_operator_group, check_holds, forget
from apex_composer.method.shards import reshard
from apex_composer.method.sites import check_ratio, find_decoder, sites_of
from apex_composer.method.votes import Ballot, select

STATE_VERSION = 1
_WRAPPERS = (DistributedDataParallel, FSDPModule, FullyShardedDataParallel)


def check_settings(k: float, operator: str, lr_scale: float) -> None:
    check_ratio(k)
    if operator not in OPERATORS:
        raise ValueError(f"operator is {operator!r}, but must be one of: {', '.join(OPERATORS)}.")
    if not lr_scale > 0:
        raise ValueError(f"lr_scale is {lr_scale!r}, but must be above 0. For no expansion, use k=0.")


def apply_apex(
    model: nn.Module,
    k: float = 0.1875,
    *,
    optimizer: Optimizer | None = None,
    operator: str = "monarch",
    lr_scale: float = 1.0,
    seed: int = 0,
) -> "ApexHandle":
    """Attach idle APEX operators to a transformers model, in place, leaving its function unchanged.

    Call it before wrapping the model in DDP or FSDP2. Sites with a frozen weight are left alone.

    Args:
        model: A Llama, Mistral, Qwen2 or Qwen3 model, or a module that holds one.
        k: The share of each site's units that lend, and the share that borrow.
        optimizer: Gets a group for the operators, with no weight decay. Without it, build the
            optimizer after this call, and the operators train like any other parameter.
        operator: "monarch" or "dense".
        lr_scale: The operators' learning rate over the weights'. It needs `optimizer`.
        seed: Decides each stage's D. It must be the same on every rank.
    """
    check_settings(k, operator, lr_scale)
    if optimizer is None and lr_scale != 1:
        raise ValueError("lr_scale needs the optimizer: call apply_apex(model, optimizer=..., lr_scale=...).")
    if any(isinstance(module, _WRAPPERS) for module in model.modules()):
        raise ValueError("DDP or FSDP would never sync operators added now. Call apply_apex before wrapping.")
    if any(isinstance(module, Expansion) for module in model.modules()):
        raise ValueError("APEX is already attached to this model. Call fuse_apex(model) first.")
    return ApexHandle(model, k, optimizer, operator, lr_scale, seed)


def fuse_apex(model: nn.Module) -> nn.Module:
    """Fold the operators into the weights and remove every trace of APEX. Returns `model`."""
    reshard(model)
    for module in list(model.modules()):
        for expansion in [child for child in module.children() if isinstance(child, Expansion)]:
            expansion.fuse()
            expansion.detach(module)
        if (ballot := vars(module).pop("apex_ballot", None)) is not None:
            ballot.remove()
    return model


class ApexHandle:
    """What `apply_apex` returns. With several ranks, all of them make each call.

    Attributes:
        stage: The current stage, from 1. It is 0 until units are first selected.
    """

    def __init__(
        self,
        model: nn.Module,
        k: float,
        optimizer: Optimizer | None,
        operator: str,
        lr_scale: float,
        seed: int,
    ) -> None:
        self.stage = 0
        self._model, self._decoder = model, find_decoder(model)
        self._settings: dict[str, Any] = {"k": k, "operator": operator}
        self._seed = seed
        self._chosen_by: dict[str, list[int]] = {}
        # Every site is checked before the first is changed.
        blocks = {site: self._decoder.get_submodule(site.block) for site in sites_of(self._decoder.config, k)}
        sites = [
            site
            for site, block in blocks.items()
            if all(linear.weight.requires_grad for linear, _ in projections(block, site))
        ]
        if blocks and not sites:
            raise ValueError("Every site has a frozen projection, so APEX would do nothing. Unfreeze some.")
        self.expansions = [Expansion(blocks[site], site, operator) for site in sites]
        self.ballot = vars(self._decoder)["apex_ballot"] = Ballot(self._decoder, sites)
        if optimizer is not None and sites:
            add_operator_group(
                optimizer, self._factors(), self.expansions[0].projections[0][0].weight, lr_scale
            )

    def assess(self, batches: Iterable[Tensor | Mapping[str, Any]]) -> None:
        """Select the first stage's units from forward passes over token ids or tokenizer outputs."""
        with self.assessing():
            for batch in batches:
                given = batch if isinstance(batch, Mapping) else {"input_ids": batch}
                keys = ("input_ids", "attention_mask", "position_ids")
                self._model(
                    **{key: given[key].to(self._device) for key in keys if key in given}, use_cache=False
                )

    @contextmanager
    def assessing(self) -> Iterator[None]:
        """Count the forward passes made inside, without dropout or gradients, then begin the first stage."""
        if self.stage:
            raise ValueError(
                "Units are already selected. Skip `assess` on a resume; `next_stage` selects again."
            )
        modes = {module: module.training for module in self._model.modules()}
        self._model.eval()
        self.ballot.clear()
        self.ballot.assessing = True
        try:
            with torch.no_grad():
                yield
        finally:
            self.ballot.assessing = False
            for module, mode in modes.items():
                module.training = mode
        self.next_stage(None)

    def next_stage(self, optimizer: Optimizer | None) -> dict[str, Any]:
        """Fuse, select from the ending stage's votes and start afresh. Returns the ended stage's record."""
        record = self.fuse(optimizer)
        self.stage += 1
        if record["sites"] and not any(any(site["votes"]) for site in record["sites"].values()):
            warnings.warn(
                "APEX got no votes, so the units stay as they were. Votes come from `assess` and from "
                "forward passes with gradients in training mode: did you call model.train()?",
                stacklevel=2,
            )
        for expansion in self.expansions:
            name = expansion.site.name
            votes = self._chosen_by[name] = record["sites"][name]["votes"]
            kept = (torch.tensor(units) for units in expansion.units())
            strong, weak = select(torch.tensor(votes), expansion.site.k) if any(votes) else kept
            expansion.aim(strong, weak, self._seed, self.stage)
        self.ballot.clear()
        return record

    def fuse(self, optimizer: Optimizer | None) -> dict[str, Any]:
        """Fold the operators into the weights and leave them attached, at zero. Returns the stage's record."""
        if "apex_ballot" not in vars(self._decoder):
            raise ValueError("fuse_apex has removed these operators. Call apply_apex again.")
        reshard(self._model)
        if optimizer is not None:
            check_holds(optimizer, self._factors())
            forget(optimizer, self._factors())
        votes, sites = self._votes(), {}
        for expansion in self.expansions:
            name = expansion.site.name
            strong, weak = expansion.units()
            sites[name] = {
                "strong": strong,
                "weak": weak,
                "moved": expansion.fuse(),
                "chosen_by": self._chosen_by.get(name),
                "votes": votes[name],
            }
        return {"stage": self.stage, "sites": sites}

    def state_dict(self) -> dict[str, Any]:
        """What a resume needs besides the model's and the optimizer's state dicts. It is plain JSON."""
        return {
            "version": STATE_VERSION,
            **self._settings,
            "seed": self._seed,
            "stage": self.stage,
            "votes": self._votes(),
            "chosen_by": dict(self._chosen_by),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            raise ValueError("This APEX state is from a newer apex-composer. Upgrade to load it.")
        for key, value in self._settings.items():
            if state[key] != value:
                raise ValueError(
                    f"The saved APEX state has {key}={state[key]!r}, not {value!r}. Use the same."
                )
        self._seed, self.stage, self._chosen_by = state["seed"], state["stage"], dict(state["chosen_by"])
        self.ballot.load(state["votes"])

    @property
    def _device(self) -> torch.device:
        return next(self._decoder.parameters()).device

    def _factors(self) -> list[Tensor]:
        # Looked up each time: FSDP replaces the parameter objects.
        return [factor for expansion in self.expansions for factor in expansion.factors]

    def _votes(self) -> dict[str, list[int]]:
        return {name: votes.tolist() for name, votes in self.ballot.totals(self._device).items()}
