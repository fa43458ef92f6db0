"""The parameters, FLOPs, memory and disk of a run, counted on the meta device. `plan` and FSDP's settings use them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import UserError
from apex_composer.method.budget import count
from apex_composer.method.expansion import Expansion
from apex_composer.method.layout.decoder import EXPERTS, RECURRENT, decoder_layers, find_decoder, other_kind
from apex_composer.method.layout.describe import layout_of
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import METHODS, attach
from apex_composer.training.model.loss import chunk_rows
from apex_composer.training.model.token_vectors import attach_token_vectors
from apex_composer.training.optimizer import StateSize, state_size

# The share of a device's memory that FSDP may fill to save traffic. The rest is for what the estimate leaves out.
_USABLE_MEMORY = 0.75


class Kept(NamedTuple):
    """What FSDP keeps whole on each rank from a step's first microbatch to its last."""

    weights: bool = False  # so that they are gathered once a step
    gradients: bool = False  # so that they are reduced once a step


@dataclass(frozen=True)
class Size:
    """A model's sizes under a method. The numbers count parameters, and tied ones once."""

    config: Any
    model: int
    added: int  # by the method
    trainable: int
    token_vectors: int  # the part of those two that is for unlearnt tokens, and comes on top of a budget
    optimizer: StateSize
    layer: int  # in the largest decoder layer
    outside_layers: int
    multiplied: int  # those that each token is multiplied by: not the embedding's lookup, nor idle experts
    recurrent: int  # layers that mix tokens without attention
    embeddings_train: bool
    sites: list[dict[str, Any]]  # one entry for each kind
    left_out: list[dict[str, Any]]  # one entry for each kind of block in which the method finds no site
    note: str | None  # how the method met its budget, such as LoRA's rank

    def _attention_features(self, heads_key: str = "num_attention_heads") -> int:
        """The width of a layer's queries, or of its keys. A model without attention has none."""
        if not (heads := _config_size(self.config, "num_attention_heads")):
            return 0
        head = _config_size(self.config, "head_dim") or self.config.hidden_size // heads
        return (_config_size(self.config, heads_key) or heads) * head

    def flops_a_token(self, seq_len: int) -> int:
        """Forward and backward of the plain model, as MFU counts them: no operators and no recomputation."""
        attention_layers = max(self.config.num_hidden_layers - self.recurrent, 0)
        return 6 * self.multiplied + 12 * attention_layers * self._attention_features() * seq_len

    @property
    def checkpoint_bytes(self) -> int:
        return 4 * (self.model + self.added) + self.optimizer.total

    def disk_bytes(self, timeline: Timeline) -> int:
        """The most that the run folder holds: the kept checkpoints, and the next one or the export."""
        recipe, keep = timeline.recipe, timeline.recipe.save_num_checkpoints_to_keep
        saves = timeline.saves
        kept = (saves or 1) if keep < 0 else min(keep, saves or keep)
        export = self.model * (4 if recipe.export_dtype == "float32" else 2) if recipe.keep_weights else 0
        replaces = saves is None or saves > kept
        return kept * self.checkpoint_bytes + max(export, self.checkpoint_bytes if replaces else 0)

    def kept_between_microbatches(self, hardware: Hardware, seq_len: int) -> Kept:
        """Keep as much unsharded as memory allows. Weights come first, as they save more traffic in less memory."""
        if hardware.shards == 1:
            return Kept()
        choices = (Kept(True, hardware.microbatch < hardware.device_batch), Kept(True, False))
        room = _USABLE_MEMORY * hardware.memory
        return next((k for k in choices if sum(self._memory(hardware, seq_len, k).values()) <= room), Kept())

    def memory(self, hardware: Hardware, seq_len: int) -> dict[str, int]:
        """Bytes on one device. The allocator's slack and CUDA's context come on top."""
        return self._memory(hardware, seq_len, self.kept_between_microbatches(hardware, seq_len))

    def _memory(self, hardware: Hardware, seq_len: int, kept: Kept) -> dict[str, int]:
        shards, compute = hardware.shards, 2 if hardware.bf16 else 4
        held = self.model + self.added
        if hardware.fsdp:
            # The root unit and two layers are gathered, and one unit's gradient is on its way to being reduced.
            reduced = max(self.layer, self.outside_layers * self.embeddings_train)
            working = compute * (held if kept.weights else self.outside_layers + 2 * self.layer)
            working += (compute + 4) * min(reduced, self.trainable) + 4 * self.trainable * kept.gradients
        else:
            working = self.trainable * (4 * (hardware.ranks > 1) + 2 * hardware.bf16)  # buckets; autocast
        tokens = hardware.microbatch * seq_len
        chunk = min(tokens, chunk_rows(self.config.hidden_size, hardware.compile))
        logits = chunk * self.config.vocab_size * (compute if hardware.compile else compute + 4)
        return {
            "weights": (4 * self.trainable + compute * (held - self.trainable)) // shards,
            "gradients": 4 * self.trainable // shards,
            "optimizer": self.optimizer.on_one_rank(hardware.ranks, shards),
            "activations": tokens * self._activation_bytes(hardware, compute) + logits,
            "working_copies": working + self.optimizer.working(hardware.ranks, shards),
        }

    def _activation_bytes(self, hardware: Hardware, compute: int) -> int:
        """The bytes of activations that are held for each token when the backward pass begins."""
        config, hidden = self.config, self.config.hidden_size
        # Autocast leaves the residual stream in the embeddings' dtype.
        stream = 4 if self.embeddings_train and not hardware.fsdp else compute
        norm = hidden * (4 + stream + compute)  # its input in fp32, normalised, and scaled
        features = self._attention_features() + self._attention_features("num_key_value_heads")
        attention = 2 * features * compute  # Q, K, V and the heads' output
        ffn = 4 * _ffn_channels(config) * compute  # gate, its activation, up, product
        if any(site["trained"] < site["units"] for site in self.sites):
            # Frozen norms need no normalised copy, and slices of `down` only their own part of the product.
            norm, ffn = norm - hidden * stream, ffn * 3 // 4
        layer, layers = 2 * norm + attention + ffn, config.num_hidden_layers
        kept = (
            layers * hidden * stream + layer if hardware.recipe.activation_checkpointing else layers * layer
        )
        return kept + norm


def _config_size(config: Any, key: str) -> int:
    """A size from the config, or 0 if it has none. If the layers differ in it, as in Gemma 3n and 4, their mean."""
    if key in (getattr(config, "per_layer_attributes", None) or ()):
        value: Any = [getattr(layer, key) or 0 for layer in config.per_layer_config]
    else:
        value = getattr(config, key, None) or 0
    return sum(value) // len(value) if isinstance(value, list | tuple) else value


def _ffn_channels(config: Any) -> int:
    """The number of FFN channels that one token passes through in a layer."""
    channels = _config_size(config, "moe_intermediate_size") or _config_size(config, "intermediate_size")
    return (channels or 4 * config.hidden_size) * (_config_size(config, "num_experts_per_tok") or 1)


def _idle_share(config: Any) -> float:
    """The share of a mixture's experts that a token does not go to."""
    experts = max(
        1, *(_config_size(config, key) for key in ("num_experts", "num_local_experts", "n_routed_experts"))
    )
    return max(0, 1 - (_config_size(config, "num_experts_per_tok") or experts) / experts)


def measure(config: Any, recipe: Recipe, unlearnt: Sequence[int] = ()) -> Size:
    """The size of a model under the recipe's method, with the vectors of the `unlearnt` tokens training too."""
    model = empty_model(config, "meta")
    plain, layers = count(model), decoder_layers(model)
    outside = plain - sum(map(count, layers))
    blocks = [(block, other_kind(block)) for layer in layers for block in layer.children()]
    experts = sum(count(getattr(block, "experts", block)) for block, kind in blocks if kind == EXPERTS)
    multiplied = plain - outside + model.get_output_embeddings().weight.numel()
    multiplied -= round(experts * _idle_share(config))
    others = layout_of(find_decoder(model)).others if METHODS[recipe.method.name].needs_sites else {}
    try:
        note = attach(recipe, model)
    except ValueError as error:
        raise UserError(f"`method`: {error}") from None
    vectors = count(attach_token_vectors(model, unlearnt))
    kinds = Counter(
        (e.site.kind, e.site.units, e.size // e.site.width, e.site.trained or e.site.units)
        for e in model.modules()
        if isinstance(e, Expansion)
    )
    sites = [
        dict(zip(("kind", "units", "k", "trained"), kind, strict=True), count=n) for kind, n in kinds.items()
    ]
    return Size(
        config=config,
        model=plain,
        added=count(model) - plain,
        trainable=count([parameter for parameter in model.parameters() if parameter.requires_grad]),
        token_vectors=vectors,
        optimizer=state_size(model, recipe.optimizer),
        layer=max(map(count, layers)),
        outside_layers=outside,
        multiplied=multiplied,
        recurrent=sum(kind == RECURRENT for _, kind in blocks),
        embeddings_train=model.get_input_embeddings().weight.requires_grad,
        sites=sites,
        left_out=[{"block": block, "reason": reason, "count": n} for (block, reason), n in others.items()],
        note=note,
    )
