"""Algorithm 1 of the paper. With several ranks, all of them make each call in this file.

Each of its lines, and where it is:

    count the votes on a sample of the data         `ApexHandle.assess`
    for each stage                                  `StageDriver.after_step`
        select P and N, and draw new operators      `ApexHandle.next_stage`
        for each batch, vote and train              the hooks of votes.py, and the three phases of step.py
        fuse the operators into the weights         `ApexHandle.fuse`
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.method import upgrade
from apex_composer.method.assessment import Filler, assessing, forward_pass
from apex_composer.method.expansion import Expansion, expansions_of
from apex_composer.method.settings import Settings
from apex_composer.method.step import OperatorStep, relative_changes
from apex_composer.method.votes import Ballot, choose
from apex_composer.model.decoder import find_decoder
from apex_composer.model.moments import init_moments_of_new_rows, move_moments, parameters_of, reset_moments
from apex_composer.model.seeds import seeded
from apex_composer.model.slices import write_slices
from apex_composer.parallel import read_all, reshard
from apex_composer.times import rewarm_factor

log = logging.getLogger(__name__)

Record = dict[str, Any]
Forward = Callable[[Any], Tensor | None]  # runs the model on a batch, and with gradients on returns its loss


class ApexHandle:
    """Moves a model that has APEX attached from stage to stage.

    Attributes:
        stage: The current stage, from 1. It is 0 until units are first selected.
        step: The three phases that the caller runs round each optimizer step.
        rewarm_steps: The length of the warm-up after each boundary.
        rewarming: The factors by which the rate of each of the next updates is to be multiplied.
    """

    def __init__(self, model: nn.Module, settings: Settings, seed: int) -> None:
        self.model = model
        self.decoder = find_decoder(model)
        self.settings = settings
        self.expansions = expansions_of(self.decoder)
        self.ballot = Ballot(self.decoder, [each.site for each in self.expansions], settings.selection)
        self.step = OperatorStep(model, self.expansions)
        self.stage = self.rewarm_steps = 0
        self.rewarming: list[float] = []
        self._seed = seed
        self._has_new_rows = False  # whether a budget's slices have moved since the last update
        self._chosen_by: dict[str, list[float]] = {}  # each site's scores when this stage's units were chosen
        vars(self.decoder)["apex_handle"] = self

    def assess(self, batches: Iterable[Any], forward: Forward | None = None) -> None:
        """Run the pre-assessment on batches of token ids or tokenizer outputs, and begin the first stage."""
        if self.stage:
            raise ValueError("Units are already selected. Skip `assess` on a resume, or call `next_stage`.")
        self.check_intact()
        forward = forward or partial(forward_pass, self.model, self._device)
        by_gradient = self.settings.selection == "gradient"
        self.ballot.clear()
        with assessing(self.model, self.decoder, self.ballot, gradients=by_gradient):
            for batch in batches:
                is_filler = isinstance(batch, Filler)
                loss = forward(batch.batch if is_filler else batch)
                if loss is not None:
                    loss.backward()
                if is_filler:
                    self.ballot.discard()
                self.ballot.commit()
        if by_gradient:
            self.model.zero_grad()
        self.next_stage(None)

    def next_stage(self, optimizer: Optimizer | None) -> Record:
        """Fuse the operators (Eq. 16), select P and N from the ending stage's votes, and draw new operators.

        Return the ended stage's record: its number under `stage`, and each site's units and votes under `sites`.
        """
        record = self.fuse(optimizer)
        has_votes = self.ballot.has_counted or any(any(site["votes"]) for site in record["sites"].values())
        if self.stage == 0 and self.expansions and self.settings.selection != "random" and not has_votes:
            raise ValueError(
                "APEX has seen no batch, so it cannot select its first units. Give the handle's `assess`, or a "
                "trainer's `assess_data`, at least one. An iterator that was read before may be empty."
            )
        self.stage += 1
        for expansion in self.expansions:
            self._select(expansion, record["sites"][expansion.site.name]["votes"], optimizer)
        if self.stage > 1:
            self.rewarming = [rewarm_factor(step + 1, self.rewarm_steps) for step in range(self.rewarm_steps)]
            if optimizer is not None and self.settings.reset_optimizer:
                reset_moments(optimizer, parameters_of(optimizer))
        self.ballot.clear()
        return record

    def _select(self, expansion: Expansion, scores: list[float], optimizer: Optimizer | None) -> None:
        """Choose a site's units by their scores, and draw its operator. Without any votes, the units stay."""
        site = expansion.site
        if self.settings.selection == "random":
            generator = seeded(self._seed, self.stage, site.name, "P")
            scores = torch.randperm(site.units, generator=generator).tolist()
        self._chosen_by[site.name] = scores
        units = expansion.unit_numbers()
        if any(scores):
            ranked = torch.tensor(scores, dtype=torch.float64)
            from_top = self.settings.operator == "none"
            units = choose(ranked, expansion.k, len(units), rest_from_top=from_top)
        old_rows = expansion.index.clone()
        expansion.select_units(units, self._seed, self.stage)
        if optimizer is not None and expansion.slices:
            move_moments(optimizer, expansion.slices.values(), old_rows, expansion.index)
            self._has_new_rows = True

    def before_update(self, optimizer: Optimizer) -> None:
        """Unfold the weights, and after a boundary give a budget's new rows their moments."""
        if self._has_new_rows:
            init_moments_of_new_rows(optimizer, (p for each in self.expansions for p in each.slices.values()))
            self._has_new_rows = False
        self.step.unfold()

    def fuse(self, optimizer: Optimizer | None) -> Record:
        """Fuse the operators into the weights (Eq. 16), leave them attached at zero, and return the stage's record."""
        if vars(self.decoder).get("apex_handle") is not self:
            raise ValueError("fuse_apex has removed these operators. Call apply_apex again.")
        reshard(self.model)
        self.step.fold()
        if optimizer is not None:
            if not set(self.step.operators()) <= set(parameters_of(optimizer)):
                raise ValueError(
                    "The optimizer does not hold APEX's operators, so they have not trained. "
                    "Pass it to apply_apex(model, optimizer=...), or build it after that call."
                )
            reset_moments(optimizer, self.step.operators())
        upgrade.fold_old_weights(self.expansions)
        record = {"stage": self.stage, "sites": self._describe_sites()}
        for expansion in self.expansions:
            expansion.zero_operator()
        write_slices(self.expansions)
        return record

    def _describe_sites(self) -> dict[str, Any]:
        votes = self.ballot.totals(self._device)
        changes = relative_changes(self.expansions)
        units = read_all([expansion.unit_numbers() for expansion in self.expansions])
        sites = {}
        for expansion, trained in zip(self.expansions, units, strict=True):
            name = expansion.site.name
            sites[name] = {
                "strong": trained[: expansion.k],  # P
                "weak": trained[expansion.k : 2 * expansion.k],  # N
                "moved": changes.get(expansion),  # ‖ΔW[N]‖ / ‖W[N]‖
                "chosen_by": self._chosen_by.get(name),
                "votes": votes[name],
            }
            if expansion.slices:
                sites[name]["trained"] = sorted(trained)
        return sites

    def check_intact(self) -> None:
        if not all(read_all([expansion.is_intact() for expansion in self.expansions])):
            raise ValueError(
                "APEX's state is uninitialised, as after `to_empty`. Attach it once the weights are real; "
                "under FSDP, real on rank 0 is enough."
            )

    def release(self) -> str | None:
        """Take the hooks off the model, for `fuse_apex`. Return a complaint if the operators have failed to train."""
        self.step.fold()
        self.ballot.remove()
        return None

    def state_dict(self) -> dict[str, Any]:
        """Return, as plain JSON, what a resume needs besides the model's and the optimizer's state dicts."""
        free = ("lr_scale", "reset_optimizer", "d_init")  # these may change when the state is loaded
        return {
            "version": upgrade.STATE_VERSION,
            "settings": {key: value for key, value in asdict(self.settings).items() if key not in free},
            "seed": self._seed,
            "stage": self.stage,
            "newcomers": self._has_new_rows,
            "rewarming": list(self.rewarming),
            "votes": self.ballot.totals(self._device),
            "chosen_by": dict(self._chosen_by),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from a `state_dict` that was saved with the same settings. Load the model's weights first."""
        state = upgrade.current_state(state)
        for key, value in state["settings"].items():
            if (own := getattr(self.settings, key)) != value:
                raise ValueError(f"The saved APEX state has {key}={value!r}, not {own!r}. Use the same.")
        if set(state["votes"]) != {expansion.site.name for expansion in self.expansions}:
            raise ValueError(f"The saved APEX state has other sites. Use its model and seed={state['seed']}.")
        self._seed = state["seed"]
        self.stage = state["stage"]
        self._has_new_rows = state["newcomers"]
        self.rewarming = list(state["rewarming"])
        self._chosen_by = dict(state["chosen_by"])
        self.ballot.load(state["votes"])
        reshard(self.model)
        upgrade.fold_old_weights(self.expansions)

    @property
    def _device(self) -> torch.device:
        return next(self.decoder.parameters()).device


class Position(NamedTuple):
    """How far a run has come, as its trainer tells it between two optimizer steps."""

    steps: int
    tokens: int
    progress: Fraction  # the share of the run that has passed
    has_first_votes: bool  # whether plain training has gone on for long enough to select the first units
    is_boundary: bool


class StageDriver:
    """Takes a handle through a run's stages, one step at a time. A call that ends a stage returns its record."""

    def __init__(self, handle: ApexHandle) -> None:
        self.handle = handle
        self.origin = Fraction(0)  # the share of the run that had passed at the first selection
        self._stage_began = 0  # in steps
        self._finished = False

    def begin(self, at: Position, optimizer: Optimizer) -> None:
        """Call it when training starts or resumes. A finished run that goes on gets new stages."""
        self.handle.check_intact()
        if self._finished and at.progress < 1:
            self._finished = False
            self.handle.next_stage(optimizer)
            self._stages_begin(at)

    def assess(self, at: Position, batches: Iterable[Any], forward: Forward | None = None) -> None:
        """Select the first units by a pre-assessment. Without one, the first steps train plainly and vote."""
        self.handle.assess(batches, forward)
        self._stages_begin(at)

    def after_step(self, at: Position, optimizer: Optimizer) -> Record | None:
        """Keep the step's votes, and change stage if it is time. Call it before any evaluation or checkpoint."""
        self.handle.ballot.commit()
        if at.progress >= 1:
            return self.finish(at, optimizer)
        if self.handle.stage == 0 and at.has_first_votes:
            self.handle.next_stage(optimizer)
            self._stages_begin(at)
        elif self.handle.stage and at.is_boundary and at.steps != self._stage_began:
            return self._with_times(self.handle.next_stage(optimizer), at)
        return None

    def finish(self, at: Position, optimizer: Optimizer) -> Record | None:
        """Fuse the last stage, unless that is done."""
        if self._finished:
            return None
        self._finished = True
        if self.handle.stage:
            return self._with_times(self.handle.fuse(optimizer), at)
        log.warning("The run ended before APEX started, so it was plain training.")
        return None

    def _stages_begin(self, at: Position) -> None:
        self.origin = at.progress
        self._stage_began = at.steps

    def _with_times(self, record: Record, at: Position) -> Record:
        moves = [site["moved"] for site in record["sites"].values() if site["moved"] is not None]
        moved = sum(moves) / len(moves) if moves else None
        when = {"first_batch": self._stage_began + 1, "batch": at.steps, "tokens": at.tokens}
        self._stage_began = at.steps
        effect = "" if moved is None else f", moving the weak units' weights by {100 * moved:.3g}%"
        log.info("batch %d: APEX stage %d fused%s", at.steps, record["stage"], effect)
        return {"stage": record["stage"], **when, "moved": moved, "sites": record["sites"]}

    def state_dict(self) -> dict[str, Any]:
        """Return the handle's state and the driver's, as plain JSON."""
        own = {"origin": str(self.origin), "stage_began": self._stage_began, "finished": self._finished}
        return self.handle.state_dict() | own

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.handle.load_state_dict(state)
        self.origin = Fraction(state["origin"])
        self._stage_began = state["stage_began"]
        self._finished = state["finished"]
