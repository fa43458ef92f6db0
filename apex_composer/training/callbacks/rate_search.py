"""Measuring two trial steps on the run's own model and batches, to find the rate for `optimizer.lr: auto`."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

import torch
from composer import Callback, Logger, State
from composer.core import get_precision_context
from composer.utils import dist
from torch.nn.parallel import DistributedDataParallel

from apex_composer.data.load.batches import Batch
from apex_composer.data.load.loader import TrainLoader
from apex_composer.errors import RunFailed, RunPaused
from apex_composer.evaluation.perplexity import in_eval_mode
from apex_composer.parallel import local, reshard
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.prefetcher import Prefetcher
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.composer_model import CausalLM
from apex_composer.training.ranks import on_first_rank, true_on_any_rank
from apex_composer.training.rate import Measured, Trial, longest_harmless, rate_for

log = logging.getLogger(__name__)

_STEPS = 2  # the first may gain from one flaw of the model; the second shows whether there is more to learn
_BATCHES = 2  # that give a step, and as many again that judge it


@dataclass(eq=False)
class RateSearch(Callback):
    """Finds and stores the rate before the first batch, and leaves the run as if its recipe had given that rate."""

    model: CausalLM
    steps: Steps
    prefetcher: Prefetcher
    loader: TrainLoader
    layout: BatchFormat
    hardware: Hardware
    stop: StopRequest

    def fit_start(self, state: State, logger: Logger) -> None:
        timeline = self.steps.timeline
        if timeline.peak is None:
            places = count(state.timestamp.batch.value)
            coming = (self._batch(place) for place in places if place + 1 not in timeline.recipe.skip_batches)
            trial = Trial(state.optimizers[0], bf16=self.hardware.bf16)
            measured: list[Measured] = []
            for _ in range(_STEPS):
                measured.append(self._measure_step(state, trial, coming, measured))
            trial.undo()
            first, *_, last = timeline.schedule
            rate = rate_for(measured, last - first, timeline.recipe.optimizer.name)
            on_first_rank(lambda: folder_of(timeline.recipe).write_rate(rate))
            self.steps.timeline = replace(timeline, found_rate=rate)
        if timeline.recipe.optimizer.lr == "auto":
            log.info("`optimizer.lr: auto` is %g for this run.", self.steps.timeline.peak)

    def _measure_step(
        self, state: State, trial: Trial, coming: Iterator[Batch], earlier: Sequence[Measured]
    ) -> Measured:
        taken = [each.length / 2 for each in earlier]  # the loss is lowest about halfway to harm
        if taken:
            trial.take(taken)
        self._take_gradient(state, coming)
        trial.add_step()
        judging = self._take_gradient(state, coming)
        agreement = trial.agreement()
        self.model.zero_grad()

        def loss_after(length: float) -> float:
            trial.take([*taken, length])
            return self._loss(state, judging)

        # The least useful step decides, so there is no need to search beyond an earlier one.
        enough = min((each.useful for each in earlier), default=math.inf) / Measured(1, agreement).useful
        step = Measured(longest_harmless(loss_after, enough), agreement)
        log.info("A trial step does no harm at a rate of %.2g, and its agreement is %.2f.", *step)
        return step

    def _take_gradient(self, state: State, coming: Iterator[Batch]) -> list[Batch]:
        """Backpropagate the next batches whose gradient is finite and not zero, and return them."""
        # The steps and their judges all get different rows, unless the data has fewer than four batches.
        size = max(1, min(_BATCHES, len(self.loader) // (2 * _STEPS)))
        for _ in range(self.steps.timeline.recipe.max_bad_steps):
            self.model.zero_grad()
            batches = list(islice(coming, size))
            self._backward(state, batches)
            gradients = (local(each.grad) for each in self.model.parameters() if each.grad is not None)
            norms = torch.stack([each.norm() for each in gradients]).sum()
            dist.all_reduce(norms)
            if 0 < norms.item() < math.inf:
                return batches
        raise RunFailed(
            "The first batches' gradients are zero or not finite, so `optimizer.lr: auto` can find no rate. "
            "Check the model's weights and `model.config_overrides`."
        )

    def _heed_signals(self) -> None:
        if true_on_any_rank([self.stop.signalled])[0]:
            raise RunPaused("A signal came while the run searched for its rate. The same command resumes it.")

    def _batch(self, place: int) -> Batch:
        if no_data := self.prefetcher.wait(place):
            raise no_data
        return self.loader.take(place)

    def _backward(self, state: State, batches: Sequence[Batch]) -> None:
        """Give the parameters the gradient of all ranks' tokens, up to a factor."""
        torch.manual_seed(dist.get_global_rank())  # for dropout
        model = state.model
        if isinstance(model, DistributedDataParallel):
            model = model.module  # DDP lays out its buckets in its first pass, which must be training's own
        rows = 1 if self.hardware.auto_microbatch else self.hardware.microbatch
        for batch in batches:
            self._heed_signals()
            for microbatch in self.layout.split(batch, rows):
                weight = microbatch["tokens"]["loss_generating"] / (
                    len(batch["labels"]) * self.layout.seq_len
                )
                with get_precision_context(state.precision):
                    loss = model(state.device.batch_to_device(microbatch))
                (loss * weight).backward()
        if model is not state.model:
            for parameter in model.parameters():
                if parameter.grad is not None:
                    dist.all_reduce(parameter.grad)

    @torch.no_grad()
    def _loss(self, state: State, batches: Sequence[Batch]) -> float:
        """Return the mean loss of all ranks' tokens."""
        self._heed_signals()
        sums = state.device.tensor_to_device(torch.zeros(2, dtype=torch.float64))
        with in_eval_mode(self.model), get_precision_context(state.precision):
            for batch in batches:
                for microbatch in self.layout.split(batch, self.hardware.eval_batch):
                    sums[1] += microbatch.pop("tokens")["loss_generating"]
                    sums[0] += self.model.predict(state.device, microbatch).nats.sum(dtype=torch.float64)
        reshard(self.model)
        dist.all_reduce(sums)
        return (sums[0] / sums[1].clamp(min=1)).item()
