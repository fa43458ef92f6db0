"""Evaluating a run with a 4-bit base as its export will be: with the adapters merged into the original weights.

The device has room for one such layer. So a group of batches passes through each layer in turn, and waits on the host.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from apex_composer.data.load.batches import Batch
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.perplexity import Predict, Predictions, evaluate
from apex_composer.model.decoder import decoder_layers
from apex_composer.parallel import reshard
from apex_composer.runs.pooling import pooled
from apex_composer.runs.quantised import AS_TRAINED, QUANTIZE
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.checkpoints.originals import Originals
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods.lora import with_adapter
from apex_composer.training.model.four_bits import NF4Linear
from apex_composer.training.ranks import on_first_rank, torch_device

log = logging.getLogger(__name__)

GROUP_TOKENS = 2**16  # for which the original weights are read once


class _NotInSeries(Exception):
    """The model changes a layer's output before the next layer gets it."""


class _Call(NamedTuple):
    """What a layer is given besides its input."""

    args: Sequence[Any]
    kwargs: dict[str, Any]


@dataclass(frozen=True)
class QuantisedEvaluation:
    """Takes the place of `evaluate` in a run with a 4-bit base."""

    hardware: Hardware
    timeline: Timeline
    batch: int
    at_start: bool = False

    def __call__(self, model: Any, held_out: HeldOut, *, predict: Predict, **options: Any) -> dict[str, Any]:
        """At a run's start and end, give the figures of the original weights, and beside them those `as_trained`."""
        batches = []

        def noting(batch: Batch) -> Predictions:
            batches.append(batch)
            return predict(batch)

        result = evaluate(model, held_out, predict=noting, **options)
        mark = {QUANTIZE: "nf4"}
        if not batches or not (self.at_start or self.batch in (0, self.timeline.total)):
            return result | mark
        predictions = self._predictions(model.model, predict, batches)
        try:
            merged = evaluate(model, held_out, predict=lambda _: next(predictions), **options)
        except _NotInSeries:
            log.warning(
                "This model's layers cannot run one at a time, so all its losses are those in 4 bits."
            )
            return result | mark
        return merged | mark | {AS_TRAINED: result | pooled(result["domains"], held_out.shares)}

    def _predictions(self, model: Any, predict: Predict, batches: list[Batch]) -> Iterator[Predictions]:
        originals = Originals(self.hardware.recipe, model.config)
        on_first_rank(originals.checked)
        layers = decoder_layers(model)
        size = max(1, GROUP_TOKENS // (self.hardware.eval_batch * self.timeline.seq_len))
        for first in range(0, len(batches), size):
            group = batches[first : first + size]
            traces = [_trace(layers, predict, batch) for batch in group]
            for number, layer in enumerate(layers):
                with self._merged(model, layer, originals):
                    for hidden, calls in traces:
                        call = calls[number]
                        hidden.data = _hidden(
                            layer(hidden.to(torch_device()), *call.args, **call.kwargs)
                        ).cpu()
            for batch, (hidden, _) in zip(group, traces, strict=True):
                with layers[-1].register_forward_hook(partial(_giving, hidden)):
                    predictions = predict(batch)
                yield predictions

    @contextmanager
    def _merged(self, model: nn.Module, layer: nn.Module, originals: Originals) -> Iterator[None]:
        """During the block, the layer's projections have the weights that an export would give them."""
        reshard(model)
        replaced = []
        inside = set(layer.modules())
        for name, linear in model.named_modules():
            if linear not in inside or not isinstance(linear, NF4Linear):
                continue
            projection = model.get_submodule(name.removesuffix(".base_layer"))
            weight = originals.weight_of(name, linear)
            if projection is not linear:
                with torch.autocast(weight.device.type, enabled=False):
                    weight = with_adapter(projection, weight)
            if self.batch == self.timeline.total:
                weight = weight.to(getattr(torch, self.hardware.recipe.export_dtype))
            weight = weight.to(torch.bfloat16 if self.hardware.bf16 else torch.float32)
            vars(projection)["forward"] = partial(linear.with_original, weight)
            replaced.append(projection)
        try:
            yield
        finally:
            for projection in replaced:
                del vars(projection)["forward"]


def _trace(layers: Sequence[nn.Module], predict: Predict, batch: Batch) -> tuple[Tensor, list[_Call]]:
    """Run the model as it is. Return the first layer's input, on the host, and each layer's other arguments."""
    calls: list[_Call] = []
    seen: dict[str, Tensor] = {}

    def before(layer: nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        kwargs = dict(kwargs)
        hidden, *others = args or [kwargs.pop("hidden_states")]
        if not calls:
            seen["input"] = hidden.to("cpu", copy=True)
        elif not hidden.is_set_to(seen["output"]):  # Gemma 4 passes on a view of it.
            seen["changed"] = hidden
        calls.append(_Call(others, kwargs))

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(before, prepend=True, with_kwargs=True))
            hooks.enter_context(
                layer.register_forward_hook(lambda *call: seen.update(output=_hidden(call[-1])))
            )
        predict(batch)
    if "changed" in seen or len(calls) != len(layers):
        raise _NotInSeries
    return seen["input"], calls


def _hidden(output: Any) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


def _giving(hidden: Tensor, layer: nn.Module, args: tuple, output: Any) -> Any:
    hidden = hidden.to(torch_device())
    return hidden if isinstance(output, Tensor) else (hidden, *output[1:])
