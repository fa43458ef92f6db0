"""The model as Composer trains it."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from composer import ComposerModel
from torch import Tensor, nn
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.transformers import adapt_masks, empty_model, load_model
from apex_composer.data.batches import NO_LOSS, real_tokens_of
from apex_composer.method.sites import MODEL_TYPES
from apex_composer.runs.recipe import Optimizer
from apex_composer.runs.start import Start
from apex_composer.training.export import decoder_layers, plain_model
from apex_composer.training.loss import head_giving_loss
from apex_composer.training.methods import METHODS, attach


class CausalLM(ComposerModel):
    """Its output is the loss alone: Composer keeps the output, and logits would outlive the next forward."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        self.model = model
        # Left alone, Composer makes the whole model one FSDP unit. Tied embeddings stay together in the root.
        layers = set(decoder_layers(model))
        model.fsdp_wrap_fn = layers.__contains__
        adapt_masks(model)

    def forward(self, batch: Mapping[str, Tensor]) -> Tensor:
        inputs: dict[str, Tensor | None] = {
            key: batch[key] for key in ("input_ids", "position_ids") if key in batch
        }
        inputs["attention_mask"] = real_tokens_of(batch)
        if not torch.is_grad_enabled():  # an assessment, which reads activations and needs no logits
            return self.model(**inputs, use_cache=False, logits_to_keep=1).logits
        targets = F.pad(batch["labels"][:, 1:], (0, 1), value=NO_LOSS)
        if self.model.config.model_type in MODEL_TYPES:
            with head_giving_loss(self.model.lm_head, targets):
                total = self.model(**inputs, use_cache=False).logits
        else:  # other architectures may scale or cap their logits after the head
            logits = self.model(**inputs, use_cache=False).logits
            total = F.cross_entropy(logits.flatten(0, 1).float(), targets.flatten(), reduction="sum")
        return total / (targets != NO_LOSS).sum().clamp(min=1)

    def loss(self, outputs: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        return outputs


def count_tokens(batch: Mapping[str, Tensor]) -> dict[str, int]:
    """Composer weighs microbatches by `loss_generating`, which makes the loss a mean over the global batch."""
    real = real_tokens_of(batch)
    return {
        "total": batch["input_ids"].numel() if real is None else int(real.sum()),
        "loss_generating": int((batch["labels"][:, 1:] != NO_LOSS).sum()),
    }


def build_model(start: Start, config: PretrainedConfig, attention: str, *, meta: bool) -> PreTrainedModel:
    """With `meta`, this rank loads nothing and gets its shards from rank 0, so one host holds one copy."""
    options: dict[str, Any] = {"attn_implementation": attention}
    if meta or start.resumed:
        model = empty_model(copy.deepcopy(config), "meta" if meta else "cpu", **options)
    elif start.checkpoint:
        model = plain_model(start.checkpoint, config, **options)
    else:
        model = load_model(start.recipe.model.name_or_path, config=copy.deepcopy(config), **options)
    if not METHODS[start.recipe.method.name].algorithm_attaches:
        attach(start.recipe, model, fresh=not meta and not start.resumed)
    if start.recipe.activation_checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    return model.train()


def build_optimizer(model: nn.Module, settings: Optimizer) -> torch.optim.Optimizer:
    """torch's AdamW: Composer's does not scale the decay by the rate. Norms and biases do not decay."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    groups = [
        {"params": [p for p in trained if p.ndim >= 2], "weight_decay": settings.weight_decay},
        {"params": [p for p in trained if p.ndim < 2], "weight_decay": 0.0},
    ]
    return torch.optim.AdamW(
        [group for group in groups if group["params"]],
        lr=settings.lr,
        betas=(settings.betas[0], settings.betas[1]),
        eps=settings.eps,
        fused=True,
    )
