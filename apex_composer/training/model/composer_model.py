"""The model as Composer trains it."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from composer import ComposerModel
from composer.devices import Device
from torch import Tensor
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.running import (
    attention_of,
    autocast_the_experts,
    decoder_given,
    empty_model,
    rope_by_document,
)
from apex_composer.data.load.batches import NO_LOSS, Batch, real_tokens_of, targets_of
from apex_composer.evaluation.perplexity import Predictions, judged
from apex_composer.parallel import ALONE, ContextGroup
from apex_composer.runs.start import Start
from apex_composer.training.attention.documents import Documents
from apex_composer.training.attention.interface import PREFIX
from apex_composer.training.checkpoints.plain_model import plain_model
from apex_composer.training.methods import attach
from apex_composer.training.microbatches import divisible, with_documents
from apex_composer.training.model.logits import find_logit_transform
from apex_composer.training.model.loss import HeadLoss


class CausalLM(ComposerModel):
    """Wraps a transformers model. It returns only the loss, as Composer would keep logits through the next pass.

    The ranks of a `context` are all given the same whole rows, and each runs the model on its own part of them.
    """

    def __init__(
        self, model: PreTrainedModel, *, fused_loss: bool = False, context: ContextGroup = ALONE
    ) -> None:
        super().__init__()
        self.model = model
        self._context = context
        autocast_the_experts()
        transform = find_logit_transform(model)
        self._head_loss = HeadLoss(transform, fused=fused_loss) if transform else None
        self._when_assessing = {}
        if "logits_to_keep" in inspect.signature(model.forward).parameters:
            self._when_assessing["logits_to_keep"] = 1

    def forward(self, batch: Mapping[str, Any]) -> Tensor:
        context = self._context
        if not torch.is_grad_enabled():  # an assessment, which reads activations and needs no logits
            return _run(self.model, batch, context, **self._when_assessing).logits
        all_targets = targets_of(batch)
        targets = context.part_of(all_targets)
        if self._head_loss:
            with self._head_loss.replacing_logits(self.model, targets):
                output = _run(self.model, batch, context)
            total = output.logits
        else:
            output = _run(self.model, batch, context)
            total = F.cross_entropy(output.logits.flatten(0, 1).float(), targets.flatten(), reduction="sum")
        # The ranks' losses and gradients are averaged, so the mean of these over a group is its rows' loss.
        loss = context.size * total / (all_targets != NO_LOSS).sum().clamp(min=1)
        # A mixture of experts gives its balancing loss if its config has `output_router_logits`.
        balance = getattr(output, "aux_loss", None)
        if isinstance(balance, Tensor):
            loss = loss + getattr(self.model.config, "router_aux_loss_coef", 0) * balance
        return loss

    def loss(self, outputs: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        return outputs

    def predict(self, device: Device, batch: Batch) -> Predictions:
        """Judge the model on a batch from the host, with the attention of training. Each rank gets whole rows."""
        context = self._context
        length = batch["input_ids"].shape[1]
        rows = device.batch_to_device(with_documents(divisible(batch, context.size)))
        mine = judged(_run(self.model, rows, context).logits, context.part_of(targets_of(rows)))
        return Predictions(*(context.joined(each)[:, :length] for each in mine))


def logits_of(model: PreTrainedModel, batch: Mapping[str, Any]) -> Tensor:
    """Run the model on a batch that is on its device. Its `attention_mask` says which tokens are real."""
    return _run(model, batch, ALONE).logits


def logits_of_host_batch(model: PreTrainedModel, device: Device, batch: Batch) -> Tensor:
    """Move a batch to the device, and run the model on it with the same attention as in training."""
    return logits_of(model, device.batch_to_device(with_documents(batch)))


def _run(model: PreTrainedModel, batch: Mapping[str, Any], context: ContextGroup, **options: Any) -> Any:
    """Run the model on this rank's part of each row. Only its attention and its RoPE know of whole rows."""
    inputs = {key: batch[key] for key in ("input_ids", "position_ids") if key in batch}
    if (real := real_tokens_of(batch)) is not None:
        inputs["attention_mask"] = real
    arguments = _for_attention(attention_of(model), batch)
    if context.size > 1:
        ids = batch["input_ids"]
        inputs.setdefault("position_ids", torch.arange(ids.shape[1], device=ids.device)[None])
        inputs = {name: context.part_of(each) for name, each in inputs.items()}
        arguments["context_group"] = context
    with decoder_given(model, arguments), rope_by_document(model, batch, context.part_of):
        return model(**inputs, use_cache=False, **options)


def _for_attention(implementation: str, batch: Mapping[str, Any]) -> dict[str, Any]:
    """The decoder's arguments that keep attention within each document. Padding on the right needs no mask."""
    ids = batch["input_ids"]
    ours = implementation.startswith(PREFIX)
    if "position_ids" not in batch and not ours:
        # Given no mask, transformers' own attentions would search the positions for documents.
        return {"attention_mask": torch.ones_like(ids)}
    if "position_ids" not in batch or not (ours or implementation == "flash_attention_2"):
        return {"attention_mask": None}  # any mask would keep transformers from masking the documents
    documents = batch.get("documents") or Documents.of(batch["position_ids"].cpu())
    documents = documents.to(ids.device)
    if ours:
        return {"attention_mask": None, "documents": documents}
    # For flash-attn, transformers finds the documents by itself only if the batch has a single row.
    return {
        "attention_mask": None,
        "cu_seq_lens_q": documents.edges,
        "cu_seq_lens_k": documents.edges,
        "max_length_q": documents.longest,
        "max_length_k": documents.longest,
    }


def build_model(start: Start, config: PretrainedConfig, attention: str, *, meta: bool) -> PreTrainedModel:
    """Build the model to train. With `meta` it has no weights yet, and gets its shards from rank 0 to save memory."""
    options: dict[str, Any] = {"attn_implementation": attention}
    if meta or start.restored or start.recipe.method.quantised:
        model = empty_model(config, "meta" if meta else "cpu", **options)
    elif start.checkpoint:
        model = plain_model(start.checkpoint, config, **options)
    else:
        model = load_model(start.recipe.model.name_or_path, config=copy.deepcopy(config), **options)
    attach(start.recipe, model, fresh=not meta and not start.restored)
    if start.recipe.activation_checkpointing:
        # Recent transformers has a new name for it, and warns of the old one.
        enable = (
            getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
        )
        enable({"use_reentrant": False})
    return model.train()
