"""From a checkpoint of LoRA or its kin to an adapter that peft loads over the base model."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor
from transformers import PretrainedConfig

from apex_composer.compat.huggingface_hub import hub_revision_in, identity_if_at_hand
from apex_composer.compat.transformers.configs import config_values, load_config
from apex_composer.compat.transformers.models import load_model, weight_reader
from apex_composer.compat.transformers.running import empty_model
from apex_composer.compat.transformers.untrained import read_outer
from apex_composer.compat.transformers.versions import with_os_errors
from apex_composer.errors import UserError
from apex_composer.export.card import is_on_hub
from apex_composer.runs.checkpoints import UNTRAINED, Checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.method_keys import Adapters
from apex_composer.training.checkpoints.tensors import StoredTensors, model_tensors
from apex_composer.training.methods import attach
from apex_composer.training.methods.lora import ADAPTER, adapters_of
from apex_composer.training.model.token_vectors import (
    TokenVectors,
    attach_token_vectors,
    read_tokens,
    vectors_of,
)

_REMEDY = "Leave out --adapter to export the whole model."
_WITHOUT_EFFECT = re.compile(
    r"_.*|.*_token_id|architectures|dtype|max_position_embeddings|transformers_version|use_cache"
)
_ROUNDING = 1e-5  # of a weight's norm

Factors = dict[str, tuple[Tensor, Tensor]]


def save_adapter(checkpoint: Checkpoint, config: PretrainedConfig, dtype: torch.dtype, folder: Path) -> None:
    """Write peft's config and weights, with the vectors of any unlearnt tokens as its trainable tokens."""
    stored = checkpoint.config()
    recipe = stored.recipe
    base = recipe.model.name_or_path
    if not isinstance(recipe.method, Adapters):
        raise UserError(
            f"--adapter is for lora, dora, pissa and relora, and this run has `method.name: {recipe.method.name}`. "
            f"{_REMEDY}"
        )
    base_then = stored.fingerprints.get("model")
    base_now = identity_if_at_hand(base, base_then)
    if read_outer(checkpoint.path / UNTRAINED) or (base_now and "text_config" in config_values(base)):
        raise UserError(
            f"{base} is multimodal, and an adapter for its text model would not fit it. {_REMEDY}"
        )
    tokens = read_tokens(checkpoint.model)
    trained = empty_model(config, "cpu")
    attach(recipe, trained)
    attach_token_vectors(trained, tokens)
    # The adapters that are in the frozen weights: PiSSA takes one out of them, and ReLoRA adds each stage's.
    merges = int(recipe.method.name == "pissa")
    if recipe.method.name == "relora":
        merges = len(RunFolder(checkpoint.path).read("stages"))
    base_differs = base_now not in (None, base_then)
    follows_a_run = recipe.load_path is not None or len(stored.began_with["phases"]) > 1
    needs_base = merges > 0 or follows_a_run or base_differs
    if base_then and base_differs:
        _check_config(recipe, config)
    if needs_base and base_then and not base_now:
        raise UserError(
            f"This adapter is worked out from the base model, and {base} is not at hand. {_REMEDY}"
        )
    tensors = StoredTensors(checkpoint)
    tensors.read_into({key: each for key, each in model_tensors(trained).items() if each.requires_grad})
    merged = _merged_factors(trained, tensors, recipe, merges, follows_a_run) if needs_base else {}
    adapted = _in_peft(trained, config, merged, list(tokens))
    # A folder's path is private, and peft would take its last name for a hub model's.
    options = adapted.peft_config[ADAPTER]
    options.lora_dropout = recipe.method.dropout
    adapted.get_base_model().name_or_path = options.base_model_name_or_path = None
    if is_on_hub(base, base_now or base_then):
        options.base_model_name_or_path = base
        options.revision = hub_revision_in(base_now or base_then)
    for parameter in adapted.parameters():
        if parameter.requires_grad:
            parameter.data = parameter.data.to(dtype)
    with with_os_errors():
        adapted.save_pretrained(str(folder), save_embedding_layers=False)


@torch.no_grad()
def _in_peft(trained: Any, config: PretrainedConfig, merged: Factors, tokens: list[int]) -> Any:
    """Return a peft model whose layers have the trained factors, followed by those of what was `merged` before."""
    layers = adapters_of(trained)
    first = next(iter(layers.values()))
    rank = first.r[ADAPTER]
    whole_rank = rank + max((len(right) for _, right in merged.values()), default=0)
    tables = {
        name.removesuffix(".token_vectors"): module.matrix()
        for name, module in trained.named_modules()
        if isinstance(module, TokenVectors)
    }
    options = LoraConfig(
        task_type="CAUSAL_LM",
        r=whole_rank,
        lora_alpha=first.lora_alpha[ADAPTER] * whole_rank / rank,  # which keeps the scale, alpha / r
        target_modules=list(layers),
        fan_in_fan_out=first.fan_in_fan_out,
        use_dora=first.use_dora[ADAPTER],
        trainable_token_indices=dict.fromkeys(tables, tokens) or None,
    )
    outline = empty_model(config, "cpu")
    adapted = get_peft_model(outline, options)
    for name, layer in layers.items():
        target = outline.get_submodule(name)
        a = target.lora_A[ADAPTER].weight.zero_()
        b = target.lora_B[ADAPTER].weight.zero_()
        a[:rank] = layer.lora_A[ADAPTER].weight
        b[:, :rank] = layer.lora_B[ADAPTER].weight
        if name in merged:
            left, right = merged[name]
            a[rank : rank + len(right)] = right
            b[:, rank : rank + len(right)] = left / layer.scaling[ADAPTER]
        if options.use_dora:
            target.lora_magnitude_vector[ADAPTER].weight.copy_(layer.lora_magnitude_vector[ADAPTER].weight)
    for name, vectors in tables.items():
        outline.get_submodule(name).token_adapter.trainable_tokens_delta[ADAPTER].data = vectors.detach()
    return adapted


def _check_config(recipe: Recipe, trained: PretrainedConfig) -> None:
    """Refuse a base model whose config now gives other outputs than the one that the run began with."""
    now = load_config(recipe.model.name_or_path, recipe.model.config_overrides).to_dict()
    for key, value in trained.to_dict().items():
        if now.get(key, value) != value and not _WITHOUT_EFFECT.fullmatch(key):
            raise UserError(
                f"The base model {recipe.model.name_or_path} has changed: its `{key}` was {value} and is now "
                f"{now[key]}. So no adapter can turn that model into this one. {_REMEDY}"
            )


def _base_weights(recipe: Recipe, config: PretrainedConfig) -> Iterator[tuple[str, Tensor]]:
    """Yield the base model's parameters. The host of a run with a 4-bit base may have room for only one."""
    if not recipe.method.quantised:
        yield from load_model(recipe.model.name_or_path, config=config).named_parameters()
        return
    with weight_reader(recipe.model.name_or_path, config) as read:
        for name, _ in empty_model(config, "meta").named_parameters():
            yield name, read(name).float()


@torch.no_grad()
def _merged_factors(
    trained: Any, stored: StoredTensors, recipe: Recipe, merges: int, follows_a_run: bool
) -> Factors:
    """Factor the difference between each frozen projection and the base model's, as that of `merges` adapters.

    If the frozen weights differ from the base model's in any other way, no adapter can give the trained model.
    """
    layers = adapters_of(trained)
    factors = {}
    for key, base in _base_weights(recipe, trained.config):
        name, _, part = key.rpartition(".")
        module = trained.get_submodule(name)
        holder = f"{name}.base_layer" if name in layers else name
        change = stored.read(f"model.{holder}.{part}", base.shape) - base
        if vectors := vectors_of(module):
            change[vectors.index] = 0
        if merges and name in layers and part == "weight":
            if module.fan_in_fan_out:
                change = change.T
            rank = merges * module.r[ADAPTER]
            left, sizes, right = torch.svd_lowrank(change.double(), q=min(rank, *change.shape))
            real = sizes > _ROUNDING / 10 * base.norm()
            left = (left * sizes)[:, real].float()
            right = right.T[real].float()
            factors[name] = left, right
            change = change - left @ right
        if change.norm() > _ROUNDING * base.norm():
            cause = "the base model has changed"
            if follows_a_run:
                cause = "the run that it began from changed it"
            raise UserError(
                f"The frozen {key} is not that of {recipe.model.name_or_path}, as {cause}. "
                f"So no adapter can turn that model into this one. {_REMEDY}"
            )
    return factors
