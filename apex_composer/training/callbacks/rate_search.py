"""Measuring a first step on the run's own model and batches, to find the rate for `optimizer.lr: auto`."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from composer import Callback, Logger, State
from composer.core import get_precision_context
from composer.utils import dist
from torch.nn.parallel import DistributedDataParallel
from transformers import PreTrainedModel

from apex_composer.data.load.batches import Batch
from apex_composer.data.load.loader import TrainLoader
from apex_composer.evaluation.perplexity import in_eval_mode, summed_loss
from apex_composer.method.mechanics.shards import reshard
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.callbacks.supply import Supply
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import Layout
from apex_composer.training.model.composer_model import logits_of
from apex_composer.training.ranks import on_first_rank
from apex_composer.training.rate import FirstStep, longest_harmless, rate_for

log = logging.getLogger(__name__)

_BATCHES = 2  # that give the step, and as many again that judge it


class RateSearch(Callback):
    """Finds and stores the rate before the first batch, and leaves the run as if its recipe had given that rate."""

    def __init__(
        self,
        model: PreTrainedModel,
        steps: Steps,
        supply: Supply,
        loader: TrainLoader,
        layout: Layout,
        hardware: Hardware,
    ) -> None:
        self._model = model
        self._steps = steps
        self._supply = supply
        self._loader = loader
        self._layout = layout
        self._hardware = hardware

    def fit_start(self, state: State, logger: Logger) -> None:
        timeline = self._steps.timeline
        if timeline.peak is None:
            rate = self._search(state)
            on_first_rank(lambda: folder_of(timeline.recipe).write_rate(rate))
            self._steps.timeline = replace(timeline, found_rate=rate)
        if timeline.recipe.optimizer.lr == "auto":
            log.info("`optimizer.lr: auto` is %g for this run.", self._steps.timeline.peak)

    def _search(self, state: State) -> float:
        # The two halves have different rows, unless the data is a single batch.
        half = max(1, min(_BATCHES, len(self._loader) // 2))
        batches = [self._batch(place) for place in range(2 * half)]
        self._backward(state, batches[:half])
        step = FirstStep(state.optimizers[0], bf16=self._hardware.bf16)
        self._model.zero_grad()
        self._backward(state, batches[half:])
        agreement = step.agreement()
        self._model.zero_grad()

        def loss_after(length: float) -> float:
            step.take(length)
            return self._loss(state, batches[half:])

        length = longest_harmless(loss_after)
        step.undo()
        log.info(
            "A first step does no harm up to a rate of %.2g, and its agreement is %.2f.", length, agreement
        )
        timeline = self._steps.timeline
        return rate_for(length, agreement, timeline.total, timeline.recipe.optimizer.name)

    def _batch(self, place: int) -> Batch:
        if no_data := self._supply.wait(place):
            raise no_data
        return self._loader.upcoming(place).result()

    def _backward(self, state: State, batches: Sequence[Batch]) -> None:
        """Give the parameters the gradient of all ranks' tokens, up to a factor."""
        torch.manual_seed(dist.get_global_rank())  # for dropout
        model = state.model
        if isinstance(model, DistributedDataParallel):
            model = model.module  # DDP lays out its buckets in its first pass, which must be training's own
        rows = self._hardware.microbatch
        if self._hardware.auto_microbatch:
            rows = 1
        for batch in batches:
            for microbatch in self._layout.split(batch, rows):
                weight = microbatch["tokens"]["loss_generating"] / (
                    len(batch["labels"]) * self._layout.seq_len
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
        sums = state.device.tensor_to_device(torch.zeros(2, dtype=torch.float64))
        with in_eval_mode(self._model), get_precision_context(state.precision):
            for batch in batches:
                for microbatch in self._layout.split(batch, self._hardware.eval_batch):
                    rows = state.device.batch_to_device(microbatch)
                    sums[0] += summed_loss(logits_of(self._model, rows), rows["labels"][:, 1:])
                    sums[1] += rows["tokens"]["loss_generating"]
        reshard(self._model)
        dist.all_reduce(sums)
        return (sums[0] / sums[1].clamp(min=1)).item()
