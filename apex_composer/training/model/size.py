"""The parameters, FLOPs and disk of a run, counted on the meta device."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import nn

from apex_composer.compat.torchao_nf4 import empty_packed
from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import UserError
from apex_composer.model.budgets import count
from apex_composer.model.decoder import EXPERTS, RECURRENT, decoder_layers, find_decoder, other_kind
from apex_composer.model.layout import layout_of
from apex_composer.model.slices import ChosenUnits
from apex_composer.runs.checkpoints import Keep
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.method_keys import Adapters
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.methods import method_of
from apex_composer.training.methods.lora import ADAPTER, adapters_of
from apex_composer.training.model.four_bits import check_four_bits, to_quantise
from apex_composer.training.model.token_vectors import attach_token_vectors
from apex_composer.training.optimizer import StateSize, state_size

_EXPERT_COUNTS = ("num_experts", "num_local_experts", "n_routed_experts")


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
    normed: int  # the features of a token that one layer's norms take in, all together
    embeddings_train: bool
    norms_train: bool
    adapters: bool
    logit_copies: int  # how many the loss needs at once: more if the model scales or caps its logits
    sites: list[dict[str, Any]]  # one entry for each kind
    left_out: list[dict[str, Any]]  # one entry for each kind of block in which the method finds no site
    note: str | None  # how the method met its budget, such as LoRA's rank
    quantised: tuple[int, ...]  # the weights of each projection that is held in 4 bits
    dropped_out: int  # the features of a token that the dropout of one layer's adapters takes in

    @cached_property
    def packed_bytes(self) -> int:
        return sum(part.nbytes for weights in self.quantised for part in empty_packed(weights, "meta"))

    def bytes_spared(self, number: int) -> int:
        """What the 4 bits save, against `number` bytes a weight."""
        return number * sum(self.quantised) - self.packed_bytes

    def host_bytes_in_4_bits(self, number: int, loading_ranks: int) -> int:
        """The most that a node's tensors take with a 4-bit base: as its ranks load the model, or in the export."""
        table = self.config.vocab_size * self.config.hidden_size
        reading = max(4 * table, 8 * max(self.quantised))  # as stored, and as it is used
        model = number * self.frozen - self.bytes_spared(number) + 4 * self.trainable
        return max(loading_ranks * (model + reading), 4 * max(self.outside_layers, self.layer) + reading)

    def attention_features(self, heads_key: str = "num_attention_heads") -> int:
        """The width of a layer's queries, or of its keys. A model without attention has none."""
        if not (heads := config_size(self.config, "num_attention_heads")):
            return 0
        head = config_size(self.config, "head_dim") or self.config.hidden_size // heads
        return (config_size(self.config, heads_key) or heads) * head

    def flops_a_token(self, seq_len: int) -> int:
        """Forward and backward of the plain model, as MFU counts them: no operators and no recomputation."""
        attention_layers = max(self.config.num_hidden_layers - self.recurrent, 0)
        return 6 * self.multiplied + 12 * attention_layers * self.attention_features() * seq_len

    @property
    def checkpoint_bytes(self) -> int:
        """What each checkpoint adds to the disk, beside the frozen weights that they share."""
        return 4 * self.trainable + self.optimizer.total

    @property
    def frozen(self) -> int:
        return self.model + self.added - self.trainable

    def frozen_bytes(self, timeline: Timeline, checkpoints: int) -> int:
        """The most that the frozen weights of so many checkpoints take. Each stage may change them."""
        recipe = timeline.recipe
        width = 2 if "16" in str(self.config.dtype) else 4
        if timeline.stage_edges or recipe.method.splits_weights or recipe.load_path or timeline.begin:
            width = 4
        size = width * self.frozen
        # Training in fp32 writes the trained rows into their frozen weights, which then need all 32 bits.
        if recipe.precision in ("auto", "fp32") and self.sliced_share:
            size = 4 * self.frozen
        elif recipe.precision in ("auto", "fp32") and self.token_vectors and not self.quantised:
            size += (4 - width) * self.outside_layers
        copies = max(1, len(timeline.stage_edges))
        if Keep.of(timeline) != Keep(1):  # Successive checkpoints use two copies in turn.
            copies *= 2
        return size * min(checkpoints, copies)

    @property
    def sliced_share(self) -> float:
        """The share of the sites' units that train under a budget, or 0 without one."""
        trained = sum(site["trained"] * site["count"] for site in self.sites)
        units = sum(site["units"] * site["count"] for site in self.sites)
        return 0 if trained == units else trained / units

    def export_bytes(self, recipe: Recipe) -> int:
        return self.model * getattr(torch, recipe.export_dtype).itemsize * recipe.keep_weights

    def disk_bytes(self, timeline: Timeline) -> int:
        """The most that the run folder holds: the kept checkpoints, and the next one or the export."""
        keep = timeline.recipe.save_num_checkpoints_to_keep
        saves = timeline.saves
        kept = (saves or 1) if keep < 0 else min(keep, saves or keep)
        replaces = saves is None or saves > kept
        if replaces and timeline.branch_point:
            kept += 1
        export = self.export_bytes(timeline.recipe) if timeline.is_last else 0
        return max(self.stored_bytes(timeline, kept) + export, self.stored_bytes(timeline, kept + replaces))

    def stored_bytes(self, timeline: Timeline, checkpoints: int) -> int:
        return checkpoints * self.checkpoint_bytes + self.frozen_bytes(timeline, checkpoints)


def config_size(config: Any, key: str) -> int:
    """A size from the config, or 0 if it has none. If the layers differ in it, as in Gemma 3n and 4, their mean."""
    if key in (getattr(config, "per_layer_attributes", None) or ()):
        value: Any = [getattr(layer, key) or 0 for layer in config.per_layer_config]
    else:
        value = getattr(config, key, None) or 0
    if isinstance(value, list | tuple):
        return sum(value) // len(value)
    return value


def _norms(layer: nn.Module) -> dict[str, nn.Parameter]:
    gains = {
        name: getattr(m, "weight", None) for name, m in layer.named_modules() if "Norm" in type(m).__name__
    }
    return {name: gain for name, gain in gains.items() if gain is not None}


def _normed_features(layer: nn.Module, config: Any) -> int:
    """A norm of the queries or the keys may have the size of one head, and is then applied to each."""
    heads = {"q_norm": "num_attention_heads", "k_norm": "num_key_value_heads"}
    total = 0
    for name, gain in _norms(layer).items():
        key = heads.get(name.rpartition(".")[2])
        if key and gain.numel() == config_size(config, "head_dim"):
            total += gain.numel() * config_size(config, key)
        else:
            total += gain.numel()
    return total


def _logit_copies(config: Any) -> int:
    if getattr(config, "final_logit_softcapping", None):
        return 3
    if any(getattr(config, key, 1) not in (1, None) for key in ("logits_scaling", "logit_scale")):
        return 2
    return 1


def _kinds_of_sites(model: nn.Module, *, expanded: bool) -> list[dict[str, Any]]:
    """Describe and count each kind of site in which the method has chosen units."""
    kinds: Counter[tuple] = Counter()
    for module in model.modules():
        if isinstance(module, ChosenUnits):
            site = module.site
            kinds[site.kind, site.units, site.k if expanded else 0, site.trained or site.units] += 1
    return [
        dict(zip(("kind", "units", "k", "trained"), kind, strict=True), count=n) for kind, n in kinds.items()
    ]


def measure(config: Any, recipe: Recipe, unlearnt: Sequence[int] = ()) -> Size:
    """The size of a model under the recipe's method, with the vectors of the `unlearnt` tokens training too."""
    model = empty_model(config, "meta")
    plain = count(model)
    layers = decoder_layers(model)
    outside = plain - sum(map(count, layers))
    blocks = [(block, other_kind(block)) for layer in layers for block in layer.children()]
    experts = sum(count(getattr(block, "experts", block)) for block, kind in blocks if kind == EXPERTS)
    multiplied = plain - outside + model.get_output_embeddings().weight.numel()
    choices = max(1, *(config_size(config, key) for key in _EXPERT_COUNTS))
    idle_share = max(0, 1 - (config_size(config, "num_experts_per_tok") or choices) / choices)
    multiplied -= round(experts * idle_share)
    method = method_of(recipe)
    others: Counter[tuple[str, str]] = Counter()
    if method.needs_sites:
        others = layout_of(find_decoder(model)).others
    quantised: tuple[int, ...] = ()
    try:
        if recipe.method.quantised:
            check_four_bits(recipe, model)
            quantised = tuple(linear.weight.numel() for linear in to_quantise(model).values())
        note = method.attach(model, fresh=False)
    except UserError:
        raise
    except ValueError as error:
        raise UserError(f"`method`: {error}") from None
    vectors = count(attach_token_vectors(model, unlearnt))
    operators = method.operators(model)
    dropped_out = 0
    if getattr(recipe.method, "dropout", 0):
        inputs = sum(each.lora_A[ADAPTER].in_features for each in adapters_of(model).values())
        dropped_out = inputs // len(layers)
    return Size(
        config=config,
        model=plain,
        added=count(model) - plain,
        trainable=count([parameter for parameter in model.parameters() if parameter.requires_grad]),
        token_vectors=vectors,
        optimizer=state_size(model, recipe.optimizer, operators),
        layer=max(map(count, layers)),
        outside_layers=outside,
        multiplied=multiplied,
        recurrent=sum(kind == RECURRENT for _, kind in blocks),
        normed=max(_normed_features(layer, config) for layer in layers),
        norms_train=any(gain.requires_grad for gain in _norms(layers[0]).values()),
        adapters=isinstance(recipe.method, Adapters),
        logit_copies=_logit_copies(config),
        embeddings_train=model.get_input_embeddings().weight.requires_grad,
        sites=_kinds_of_sites(model, expanded=bool(operators)),
        left_out=[{"block": block, "reason": reason, "count": n} for (block, reason), n in others.items()],
        note=note,
        quantised=quantised,
        dropped_out=dropped_out,
    )
