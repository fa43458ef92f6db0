"""`apply_apex`, and the handle that moves a model through the stages of Algorithm 1."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.method import boundary
from apex_composer.method.expansion import Expansion, seeded
from apex_composer.method.mechanics import optimizer as optim
from apex_composer.method.mechanics.hooks import StepHooks
from apex_composer.method.mechanics.own_loop import OwnLoop
from apex_composer.method.settings import Settings, make_settings
from apex_composer.method.stages import rewarm_factor
from apex_composer.method.surgery import attach
from apex_composer.method.votes import Ballot, choose
from apex_composer.model.decoder import find_decoder, layers_of
from apex_composer.parallel import read_all, reshard

STATE_VERSION = 2


def apply_apex(
    model: nn.Module,
    k: float | None = None,
    *,
    optimizer: Optimizer | None = None,
    seed: int = 0,
    rewarm_steps: int = 0,
    **options: Any,
) -> "ApexHandle":
    """Attach APEX's operators to a transformers model, in place, without changing what it computes.

    Call it before wrapping the model in DDP or FSDP2. Then call the handle's `assess` once, train as usual, call its
    `next_stage` at each boundary, and finish with `fuse_apex(model)`. The operators act in hooks on the `step` of a
    `torch.optim.Optimizer`. An attention or FFN with a frozen weight is left alone. A loop in which the operators
    would not train gets a ValueError.

    Args:
        model: A causal language model from transformers, or a module that holds one.
        k: The paper's K: the share of the heads or channels that lend, and the share that borrow.
            The default is 0.1875, or half of a `trainable` below 0.5.
        optimizer: It gets a parameter group for the operators, with no weight decay. Without it, build the
            optimizer after this call, and the operators train like any other parameter.
        seed: The seed of each stage's random factor D. It must be the same on every rank.
        rewarm_steps: The number of steps over which the learning rate rises from near zero after each boundary.
        options: As in a recipe's `method` section. The first of each list is the default, and the paper's method.
            `trainable` is the share of the parameters that train, and `lr_scale` multiplies the operators' rate.
            `operator` is the form of M: "monarch", "dense" or "none".
            `selection` ranks the units: by "votes", by "mean" energy, by votes on the "gradient", or at "random".
            `attention` is "all", or "value_output" to expand V and O alone.
            `d_init` bounds D's first values: "1/sqrt(d)" or "1/d".
            `gains=True` learns a scale for each row, and `reset_optimizer=True` clears all moments at a boundary.
    """
    settings = make_settings(k, **options)
    if isinstance(rewarm_steps, bool) or not isinstance(rewarm_steps, int) or rewarm_steps < 0:
        raise ValueError(f"rewarm_steps is {rewarm_steps!r}, but must be a whole number from 0.")
    used = {"trainable": settings.budgeted, "lr_scale": settings.lr_scale != 1, "rewarm_steps": rewarm_steps}
    if optimizer is None and (name := next(filter(used.get, used), None)):
        raise ValueError(f"{name} needs the optimizer: call apply_apex(model, optimizer=..., {name}=...).")
    handle = ApexHandle(model, settings, optimizer, seed)
    handle.rewarm_steps = rewarm_steps
    handle.hooks.own_loop = OwnLoop(handle.expansions)
    return handle


def labels_of(batch: Mapping[str, Any]) -> Tensor:
    """Return the batch's labels, or else its token ids with the padding ignored."""
    ids = batch["input_ids"]
    padding = batch.get("attention_mask", torch.ones_like(ids)) == 0
    return batch.get("labels", ids.masked_fill(padding.to(ids.device), -100))


class ApexHandle:
    """Moves a model from stage to stage. `apply_apex` returns it. With several ranks, all must make each call.

    Attributes:
        stage: The current stage, from 1. It is 0 until units are first selected.
        k: The K in use, which a budget may have lowered.
        rewarm_steps: The length of the warm-up after each boundary.
    """

    def __init__(self, model: nn.Module, settings: Settings, optimizer: Optimizer | None, seed: int) -> None:
        self.stage = self.rewarm_steps = 0
        self._model, self._decoder = model, find_decoder(model)
        self._settings, self._seed = settings, seed
        self._chosen_by: dict[str, list[float]] = {}  # each site's scores when this stage's units were chosen
        self.expansions, self.k = attach(model, self._decoder, settings, seed)
        sites = [expansion.site for expansion in self.expansions]
        self.ballot = vars(self._decoder)["apex_ballot"] = Ballot(self._decoder, sites, settings.selection)
        self.hooks = vars(self._decoder)["apex_hooks"] = StepHooks(model, self._decoder, self.expansions)
        if optimizer is not None and sites:
            self.join_optimizer(optimizer)

    def join_optimizer(self, optimizer: Optimizer) -> bool:
        """Give the operators and any new slices parameter groups in `optimizer`, and hook its step.

        Return whether it lacks the sliced weights, as one does that was built after a budget froze them.
        """
        held = set(map(id, optim.parameters_of(optimizer)))
        slices = [
            (e.slices[key], base) for e in self.expansions if e.slices for key, base, _ in e.owned_tensors()
        ]
        lacks_weights = any(id(base) not in held for _, base in slices)
        leader = slices[0][0] if lacks_weights else next(self.expansions[0].owned_tensors())[1]
        optim.add_groups(
            optimizer, ((p, leader) for p in self.operators()), self._settings.lr_scale, decay=False
        )
        optim.add_groups(optimizer, (pair for pair in slices if id(pair[0]) not in held), decay=True)
        self.hooks.hook_optimizer(optimizer)
        return lacks_weights

    def assess(self, batches: Iterable[Tensor | Mapping[str, Any]]) -> None:
        """Run Algorithm 1's pre-assessment on batches of token ids or tokenizer outputs, and begin the first stage."""
        with self.assessing():
            for batch in batches:
                given = batch if isinstance(batch, Mapping) else {"input_ids": batch}
                keys = ("input_ids", "attention_mask", "position_ids")
                inputs = {key: given[key].to(self._device) for key in keys if key in given}
                if torch.is_grad_enabled():
                    labels = labels_of(given).to(self._device)
                    self._model(**inputs, labels=labels, use_cache=False).loss.backward()
                else:
                    self._model(**inputs, use_cache=False)

    @contextmanager
    def assessing(self) -> Iterator[None]:
        """Count the votes of the passes made inside this context, without dropout, and then begin the first stage.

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
        if self.hooks.own_loop:
            self.hooks.own_loop.after_assessment()
        self.next_stage(None)

    def next_stage(self, optimizer: Optimizer | None) -> dict[str, Any]:
        """Fuse the operators (Eq. 16), select P and N from the ending stage's votes, and draw new operators.

        Return the ended stage's record: its number under `stage`, and each site's units and votes under `sites`.
        """
        record, at_random = self.fuse(optimizer), self._settings.selection == "random"
        has_votes = self.ballot.has_counted or any(any(site["votes"]) for site in record["sites"].values())
        if self.stage == 0 and self.expansions and not at_random and not has_votes:
            raise ValueError(
                "APEX has seen no batch, so it cannot select its first units. Give the handle's `assess`, or a "
                "trainer's `assess_data`, at least one. An iterator that was read before may be empty."
            )
        self.stage += 1
        for expansion in self.expansions:
            site, old = expansion.site, expansion.index.clone()
            scores = record["sites"][site.name]["votes"]
            if at_random:
                generator = seeded(self._seed, self.stage, site.name, "P")
                scores = torch.randperm(site.units, generator=generator).tolist()
            self._chosen_by[site.name] = scores
            expansion.select_units(self._choose_units(expansion, scores), self._seed, self.stage)
            if optimizer is not None and expansion.slices:
                optim.move_moments(optimizer, expansion.slices.values(), old, expansion.index)
                self.hooks.has_new_rows = True
        if optimizer is not None and self._settings.reset_optimizer and record["stage"]:
            optim.reset_moments(optimizer, optim.parameters_of(optimizer))
        if record["stage"]:
            steps = self.rewarm_steps
            self.hooks.rewarming = [rewarm_factor(step, steps) for step in range(1, steps + 1)]
        self.ballot.clear()
        return record

    def check_intact(self) -> None:
        if not all(read_all([expansion.is_intact() for expansion in self.expansions])):
            raise ValueError(
                "APEX's state is uninitialised, as after `to_empty`. Attach it once the weights are real; "
                "under FSDP, real on rank 0 is enough."
            )

    def _choose_units(self, expansion: Expansion, scores: list[float]) -> Tensor:
        if not any(scores):
            return expansion.unit_numbers()
        ranked = torch.tensor(scores, dtype=torch.float64)
        k = expansion.size // expansion.site.width
        trained = len(expansion.index) // expansion.site.width
        return choose(ranked, k, trained, rest_from_top=self._settings.operator == "none")

    def fuse(self, optimizer: Optimizer | None) -> dict[str, Any]:
        """Fuse the operators into the weights (Eq. 16), leave them attached at zero, and return the stage's record."""
        if "apex_ballot" not in vars(self._decoder):
            raise ValueError("fuse_apex has removed these operators. Call apply_apex again.")
        reshard(self._model)
        self.hooks.end_step()
        if self.hooks.own_loop and self.stage:
            self.hooks.own_loop.check_acted()
        if optimizer is not None:
            optim.check_holds(optimizer, self.operators())
            optim.reset_moments(optimizer, self.operators())
        votes = self._votes()
        boundary.fold_stored_weights(self.expansions)
        units = read_all([expansion.unit_numbers() for expansion in self.expansions])
        changes = boundary.relative_changes(self.expansions)
        boundary.fuse(self.expansions)
        sites = {}
        for expansion, trained, moved in zip(self.expansions, units, changes, strict=True):
            name = expansion.site.name
            k = expansion.size // expansion.site.width
            sites[name] = {
                "strong": trained[:k],  # P
                "weak": trained[k : 2 * k],  # N
                **({"trained": sorted(trained)} if expansion.slices else {}),
                "moved": moved,  # ‖ΔW[N]‖ / ‖W[N]‖
                "chosen_by": self._chosen_by.get(name),
                "votes": votes[name],
            }
        return {"stage": self.stage, "sites": sites}

    def state_dict(self) -> dict[str, Any]:
        """Return, as plain JSON, what a resume needs besides the model's and the optimizer's state dicts."""
        return {
            "version": STATE_VERSION,
            "settings": self._stored_settings(),
            "seed": self._seed,
            "stage": self.stage,
            "newcomers": self.hooks.has_new_rows,
            "rewarming": list(self.hooks.rewarming),
            "votes": self._votes(),
            "chosen_by": dict(self._chosen_by),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from a `state_dict` that was saved with the same settings. Load the model's weights first."""
        if state["version"] > STATE_VERSION:
            raise ValueError("This APEX state is from a newer apex-composer. Upgrade to load it.")
        for key, value in state["settings"].items():
            if (own := self._stored_settings()[key]) != value:
                raise ValueError(f"The saved APEX state has {key}={value!r}, not {own!r}. Use the same.")
        if set(state["votes"]) != {expansion.site.name for expansion in self.expansions}:
            raise ValueError(
                f"The saved APEX state has other sites. Use its model, and seed={state['seed']}."
            )
        self._seed, self.stage, self._chosen_by = state["seed"], state["stage"], dict(state["chosen_by"])
        self.hooks.has_new_rows, self.hooks.rewarming = state["newcomers"], list(state.get("rewarming", ()))
        self.ballot.load(state["votes"])
        reshard(self._model)
        boundary.fold_stored_weights(self.expansions)

    def _stored_settings(self) -> dict[str, Any]:
        """Return the settings that must not change when stored state is loaded."""
        free = ("lr_scale", "reset_optimizer", "d_init")
        return {key: value for key, value in asdict(self._settings).items() if key not in free}

    @property
    def _device(self) -> torch.device:
        return next(self._decoder.parameters()).device

    def operators(self) -> list[Tensor]:
        # Looked up each time: FSDP replaces the parameter objects.
        return [p for expansion in self.expansions for p in expansion.operator_parameters()]

    def _votes(self) -> dict[str, list[float]]:
        totals = self.ballot.totals(self._device)
        return dict(zip(totals, read_all(list(totals.values())), strict=True))
