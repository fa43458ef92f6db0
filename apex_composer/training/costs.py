"""What a run takes: parameters, FLOPs, memory and disk, from a model on the meta device."""

import copy
from collections import Counter
from dataclasses import dataclass
from typing import Any

from apex_composer.compat.transformers import empty_model
from apex_composer.errors import UserError
from apex_composer.method.budget import count
from apex_composer.method.expansion import Expansion
from apex_composer.runs.recipe import Recipe
from apex_composer.runs.timeline import Timeline
from apex_composer.training.export import decoder_layers
from apex_composer.training.hardware import Hardware
from apex_composer.training.loss import chunk_rows
from apex_composer.training.methods import attach


@dataclass(frozen=True)
class Size:
    """Counts of parameters, tied ones once."""

    config: Any
    model: int
    added: int  # by the method
    trainable: int
    layer: int  # in the largest decoder layer
    outside_layers: int
    multiplied: int  # those that each token is multiplied by: all but the embedding's lookup
    sites: list[dict[str, Any]]  # one entry for each kind
    note: str | None  # what the method made of its budget

    @property
    def _head(self) -> int:
        return (
            getattr(self.config, "head_dim", None)
            or self.config.hidden_size // self.config.num_attention_heads
        )

    def flops_a_token(self, seq_len: int) -> int:
        """Forward and backward of the plain model, as MFU counts them: no operators and no recomputation."""
        attention = self.config.num_hidden_layers * self.config.num_attention_heads * self._head * seq_len
        return 6 * self.multiplied + 12 * attention

    @property
    def checkpoint_bytes(self) -> int:
        return 4 * (self.model + self.added) + 8 * self.trainable

    def disk_bytes(self, timeline: Timeline) -> int:
        """The most that the run folder holds: the kept checkpoints, and the next one or the export."""
        recipe, keep = timeline.recipe, timeline.recipe.save_num_checkpoints_to_keep
        saves = timeline.saves
        kept = (saves or 1) if keep < 0 else min(keep, saves or keep)
        export = self.model * (4 if recipe.export_dtype == "float32" else 2) if recipe.keep_weights else 0
        replaces = saves is None or saves > kept
        return kept * self.checkpoint_bytes + max(export, self.checkpoint_bytes if replaces else 0)

    def memory(self, hardware: Hardware, seq_len: int) -> dict[str, int]:
        """Bytes on one device. The allocator's slack and CUDA's context come on top."""
        shards, compute = hardware.ranks if hardware.fsdp else 1, 2 if hardware.bf16 else 4
        held = self.model + self.added
        if hardware.fsdp:
            # The root unit and two layers gathered, and one unit's gradient on its way to being reduced.
            working = compute * (self.outside_layers + 2 * self.layer) + (compute + 4) * max(
                self.outside_layers, self.layer
            )
        else:
            working = (
                4 * self.trainable * (hardware.ranks > 1) + 2 * held * hardware.bf16
            )  # buckets; autocast
        tokens = hardware.microbatch * seq_len
        logits = min(tokens, chunk_rows(self.config.hidden_size)) * self.config.vocab_size * (compute + 4)
        return {
            "weights": 4 * held // shards,
            "gradients": 4 * self.trainable // shards,
            "optimizer": 8 * self.trainable // shards,
            "activations": tokens * self._activation_bytes(hardware, compute) + logits,
            "working_copies": working,
        }

    def _activation_bytes(self, hardware: Hardware, compute: int) -> int:
        """What one token leaves for the backward pass, at its start."""
        config, hidden = self.config, self.config.hidden_size
        stream = compute if hardware.fsdp else 4  # autocast keeps the residual stream in fp32
        norm = hidden * (4 + stream + compute)  # its input in fp32, normalised, and scaled
        heads = config.num_attention_heads + getattr(
            config, "num_key_value_heads", config.num_attention_heads
        )
        attention = 2 * heads * self._head * compute  # Q, K, V and the heads' output
        ffn = (
            4 * (getattr(config, "intermediate_size", None) or 4 * hidden) * compute
        )  # gate, its activation, up, product
        if any(site["trained"] < site["units"] for site in self.sites):
            # Frozen norms need no normalised copy, and slices of `down` only their own part of the product.
            norm, ffn = norm - hidden * stream, ffn * 3 // 4
        layer, layers = 2 * norm + attention + ffn, config.num_hidden_layers
        kept = (
            layers * hidden * stream + layer if hardware.recipe.activation_checkpointing else layers * layer
        )
        return kept + norm


def measure(config: Any, recipe: Recipe) -> Size:
    """The size of a model under the recipe's method."""
    model = empty_model(copy.deepcopy(config), "meta")
    plain, layers = count(model), decoder_layers(model)
    outside = plain - sum(map(count, layers))
    multiplied = plain - outside + model.get_output_embeddings().weight.numel()
    try:
        note = attach(recipe, model)
    except ValueError as error:
        raise UserError(f"`method`: {error}") from None
    trainable = count([parameter for parameter in model.parameters() if parameter.requires_grad])
    kinds = Counter(
        (e.site.kind, e.site.units, e.size // e.site.width, e.site.trained or e.site.units)
        for e in model.modules()
        if isinstance(e, Expansion)
    )
    sites = [
        dict(zip(("kind", "units", "k", "trained"), kind, strict=True), count=n) for kind, n in kinds.items()
    ]
    largest = max(map(count, layers))
    return Size(config, plain, count(model) - plain, trainable, largest, outside, multiplied, sites, note)
