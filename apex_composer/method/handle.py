"""`apply_apex`, and the handle that moves a model through its stages."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.method.expansion import Expansion, seeded
from apex_composer.method.layout.decoder import find_decoder, layers_of
from apex_composer.method.mechanics import optimizer as optim
from apex_composer.method.mechanics.hooks import StepHooks
from apex_composer.method.mechanics.shards import reshard
from apex_composer.method.settings import Settings, default_k
from apex_composer.method.surgery import attach
from apex_composer.method.votes import Ballot, choose

STATE_VERSION = 2


def make_settings(k: float | None, **options: Any) -> Settings:
    return Settings(default_k(options.get("trainable", 1.0)) if k is None else k, **options)


def apply_apex(
    model: nn.Module,
    k: float | None = None,
    *,
    optimizer: Optimizer | None = None,
    seed: int = 0,
    rewarm_steps: int = 0,
    **options: Any,
) -> "ApexHandle":
    """Attach idle APEX operators to a transformers model, in place, leaving its function unchanged.

    Call it before wrapping the model in DDP or FSDP2. Sites with a frozen weight are left alone. The operators
    act in hooks round the `step` of a `torch.optim.Optimizer`, and the model's parameters hold the expanded weights.

    Args:
        model: A causal language model from transformers, or a module that holds one.
        k: The share of each site's units that lend, and the share that borrow. The default is 0.1875,
            or half of a `trainable` below 0.5.
        optimizer: Gets a group for the operators, with no weight decay. Without it, build the
            optimizer after this call, and the operators train like any other parameter.
        seed: Decides each stage's D. It must be the same on every rank.
        rewarm_steps: After each boundary, the rate rises from near zero over this many steps.
        options: `trainable`, `operator`, `selection`, `attention`, `gains`, `reset_optimizer`, `d_init` and
            `lr_scale`, as in a recipe's `method` section.
    """
    settings = make_settings(k, **options)
    if isinstance(rewarm_steps, bool) or not isinstance(rewarm_steps, int) or rewarm_steps < 0:
        raise ValueError(f"rewarm_steps is {rewarm_steps!r}, but must be a whole number from 0.")
    needing = {
        "trainable": settings.budgeted,
        "lr_scale": settings.lr_scale != 1,
        "rewarm_steps": rewarm_steps,
    }
    if optimizer is None and (name := next((name for name, used in needing.items() if used), None)):
        raise ValueError(f"{name} needs the optimizer: call apply_apex(model, optimizer=..., {name}=...).")
    handle = ApexHandle(model, settings, optimizer, seed)
    handle.rewarm_steps = rewarm_steps
    return handle


class ApexHandle:
    """What `apply_apex` returns. With several ranks, all of them make each call.

    Attributes:
        stage: The current stage, from 1. It is 0 until units are first selected.
        k: The K in use, which a budget may have lowered.
        rewarm_steps: The length of the warm-up after each boundary.
    """

    def __init__(self, model: nn.Module, settings: Settings, optimizer: Optimizer | None, seed: int) -> None:
        self.stage = self.rewarm_steps = 0
        self._model, self._decoder = model, find_decoder(model)
        self._settings, self._seed = settings, seed
        self._chosen_by: dict[str, list[float]] = {}
        self.expansions, self.k = attach(model, self._decoder, settings, seed)
        sites = [expansion.site for expansion in self.expansions]
        self.ballot = vars(self._decoder)["apex_ballot"] = Ballot(self._decoder, sites, settings.selection)
        self.hooks = vars(self._decoder)["apex_hooks"] = StepHooks(model, self._decoder, self.expansions)
        if optimizer is not None and sites:
            weight = next(self.expansions[0].bases())[1]
            optim.add_groups(
                optimizer, ((p, weight) for p in self._operators()), settings.lr_scale, decay=False
            )
            slices = (
                (e.slices[key], base) for e in self.expansions if e.slices for key, base, _ in e.bases()
            )
            optim.add_groups(optimizer, slices, decay=True)
            self.hooks.watch(optimizer)

    def assess(self, batches: Iterable[Tensor | Mapping[str, Any]]) -> None:
        """Select the first stage's units from forward passes over token ids or tokenizer outputs."""
        with self.assessing():
            for batch in batches:
                given = batch if isinstance(batch, Mapping) else {"input_ids": batch}
                keys = ("input_ids", "attention_mask", "position_ids")
                inputs = {key: given[key].to(self._device) for key in keys if key in given}
                if torch.is_grad_enabled():
                    ids = inputs["input_ids"]
                    own = ids.masked_fill(inputs.get("attention_mask", torch.ones_like(ids)) == 0, -100)
                    labels = given.get("labels", own).to(self._device)
                    self._model(**inputs, labels=labels, use_cache=False).loss.backward()
                else:
                    self._model(**inputs, use_cache=False)

    @contextmanager
    def assessing(self) -> Iterator[None]:
        """Count the passes made inside, without dropout, then begin the first stage.

        Gradients are on only when the selection goes by them; then run the backward pass too.
        """
        if self.stage:
            raise ValueError(
                "Units are already selected. Skip `assess` on a resume; `next_stage` selects again."
            )
        self.check_intact()
        modes = {module: module.training for module in self._model.modules()}
        by_gradient, layers = self._settings.selection == "gradient", set(layers_of(self._decoder).values())
        # transformers checkpoints a layer only in training mode, and a backward pass may need that to fit.
        for module in modes:
            module.training = by_gradient and modes[module] and module in layers
        self.ballot.clear()
        self.ballot.assessing = True
        try:
            with torch.set_grad_enabled(by_gradient):
                yield
        finally:
            self.ballot.assessing = False
            for module, mode in modes.items():
                module.training = mode
        if by_gradient:
            self._model.zero_grad()
        self.next_stage(None)

    def next_stage(self, optimizer: Optimizer | None) -> dict[str, Any]:
        """Fuse, select from the ending stage's votes and start afresh. Returns the ended stage's record."""
        record, at_random = self.fuse(optimizer), self._settings.selection == "random"
        self.stage += 1
        if record["sites"] and not at_random and not any(any(s["votes"]) for s in record["sites"].values()):
            warnings.warn(
                "APEX got no votes, so the units stay as they were. Votes come from `assess` and from "
                "forward passes with gradients in training mode: did you call model.train()?",
                stacklevel=2,
            )
        for expansion in self.expansions:
            site, old = expansion.site, expansion.index.clone()
            scores = record["sites"][site.name]["votes"]
            if at_random:
                scores = torch.randperm(
                    site.units, generator=seeded(self._seed, self.stage, site.name, "P")
                ).tolist()
            self._chosen_by[site.name] = scores
            expansion.select_units(self._units(expansion, scores), self._seed, self.stage)
            if optimizer is not None and expansion.slices:
                optim.move_moments(optimizer, expansion.slices.values(), old, expansion.index)
                self.hooks.newcomers = True
        if optimizer is not None and self._settings.reset_optimizer and record["stage"]:
            optim.reset_moments(optimizer, optim.parameters_of(optimizer))
        if record["stage"]:
            self.hooks.rewarming = [
                step / (self.rewarm_steps + 1) for step in range(1, self.rewarm_steps + 1)
            ]
        self.ballot.clear()
        return record

    def check_intact(self) -> None:
        if not all(expansion.is_intact() for expansion in self.expansions):
            raise ValueError(
                "APEX's state is uninitialised, as after `to_empty`. Attach it once the weights are real; "
                "under FSDP, real on rank 0 is enough."
            )

    def _units(self, expansion: Expansion, scores: list[float]) -> Tensor:
        units, k = expansion.trained(), len(expansion.units()[0])
        if not any(scores):
            return torch.tensor(units)
        ranked = torch.tensor(scores, dtype=torch.float64)
        return choose(ranked, k, len(units), rest_from_top=self._settings.operator == "none")

    def fuse(self, optimizer: Optimizer | None) -> dict[str, Any]:
        """Fuse the operators into the weights and leave them attached, at zero. Returns the stage's record."""
        if "apex_ballot" not in vars(self._decoder):
            raise ValueError("fuse_apex has removed these operators. Call apply_apex again.")
        reshard(self._model)
        self.hooks.end_step()
        self.hooks.warn_if_never_stepped()
        if optimizer is not None:
            optim.check_holds(optimizer, self._operators())
            optim.reset_moments(optimizer, self._operators())
        votes, sites = self._votes(), {}
        for expansion in self.expansions:
            name = expansion.site.name
            advantageous, disadvantageous = expansion.units()
            sites[name] = {
                "strong": advantageous,
                "weak": disadvantageous,
                **({"trained": sorted(expansion.trained())} if expansion.slices else {}),
                "moved": expansion.fuse(),
                "chosen_by": self._chosen_by.get(name),
                "votes": votes[name],
            }
        return {"stage": self.stage, "sites": sites}

    def state_dict(self) -> dict[str, Any]:
        """What a resume needs besides the model's and the optimizer's state dicts. It is plain JSON."""
        return {
            "version": STATE_VERSION,
            "settings": self._fixed(),
            "seed": self._seed,
            "stage": self.stage,
            "newcomers": self.hooks.newcomers,
            "rewarming": list(self.hooks.rewarming),
            "votes": self._votes(),
            "chosen_by": dict(self._chosen_by),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            raise ValueError("This APEX state is from a newer apex-composer. Upgrade to load it.")
        for key, value in state["settings"].items():
            if self._fixed()[key] != value:
                raise ValueError(
                    f"The saved APEX state has {key}={value!r}, not {self._fixed()[key]!r}. Use the same."
                )
        if set(state["votes"]) != {expansion.site.name for expansion in self.expansions}:
            raise ValueError(
                f"The saved APEX state has other sites. Use its model, and seed={state['seed']}."
            )
        self._seed, self.stage, self._chosen_by = state["seed"], state["stage"], dict(state["chosen_by"])
        self.hooks.newcomers, self.hooks.rewarming = state["newcomers"], list(state.get("rewarming", ()))
        self.ballot.load(state["votes"])
        reshard(self._model)
        self.hooks.fold_stored_weights()

    def _fixed(self) -> dict[str, Any]:
        """The settings that stored state depends on."""
        free = ("lr_scale", "reset_optimizer", "d_init")
        return {key: value for key, value in asdict(self._settings).items() if key not in free}

    @property
    def _device(self) -> torch.device:
        return next(self._decoder.parameters()).device

    def _operators(self) -> list[Tensor]:
        # Looked up each time: FSDP replaces the parameter objects.
        return [p for expansion in self.expansions for p in expansion.operator_parameters()]

    def _votes(self) -> dict[str, list[float]]:
        return {name: votes.tolist() for name, votes in self.ballot.totals(self._device).items()}
