"""Reading a checkpoint into an ordinary transformers model, with the method's parameters merged in."""

from collections.abc import Iterator
from typing import Any

import torch
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.transformers.running import empty_model
from apex_composer.compat.transformers.saving import parameter_dtypes
from apex_composer.model.decoder import decoder_layers
from apex_composer.runs.checkpoints import Checkpoint
from apex_composer.training.checkpoints.tensors import StoredTensors, model_tensors
from apex_composer.training.methods import METHODS, attach
from apex_composer.training.model.token_vectors import attach_token_vectors, merge_token_vectors, read_tokens


def plain_model(
    checkpoint: Checkpoint, config: PretrainedConfig, dtype: torch.dtype = torch.float32, **options: Any
) -> PreTrainedModel:
    """Build an ordinary model on the CPU that gives the same outputs as the checkpoint's.

    With a 4-bit base, it has the original weights in their place.
    """
    *_, (model, _) = plain_parts(checkpoint, config, dtype, **options)
    vars(model).pop("peft_config", None)  # peft would warn of it when a later run adds its own adapters.
    return model


def plain_parts(
    checkpoint: Checkpoint, config: PretrainedConfig, dtype: torch.dtype = torch.float32, **options: Any
) -> Iterator[tuple[PreTrainedModel, torch.nn.Module]]:
    """Yield that model with each finished layer, and last with the whole model as the part.

    Each layer is read, merged in fp32 and cast before the next, so memory holds one model in `dtype`:
    weights that are not yet filled take up none. What transformers keeps in fp32 under `dtype` stays in fp32.
    """
    recipe = checkpoint.config().recipe
    model = empty_model(config, "cpu", **options)
    attach(recipe, model)
    attach_token_vectors(model, read_tokens(checkpoint.model))
    stored = StoredTensors(checkpoint)
    unread = model_tensors(model)
    if recipe.method.quantised:  # Allocated in its turn, a part reuses the memory of those that were dropped.
        for parameter in model.parameters():
            parameter.data = parameter.new_empty(()).expand(parameter.shape)
    dtypes = parameter_dtypes(config, dtype)
    prefixes = {module: name for name, module in model.named_modules()}
    for part in (*decoder_layers(model), model):
        for parameter in part.parameters():
            if 0 in parameter.stride():
                parameter.data = parameter.new_empty(parameter.shape)
        own = {id(tensor) for tensor in part.state_dict(keep_vars=True).values()}
        keys = [key for key, tensor in unread.items() if id(tensor) in own]
        stored.read_into({key: unread.pop(key) for key in keys})
        if part is model:
            merge_token_vectors(model)
        METHODS[recipe.method.name].merge(part)
        for name, parameter in part.named_parameters(prefixes[part]):
            if parameter.is_floating_point():
                parameter.data = parameter.data.to(dtypes.get(name, dtype))
                parameter.requires_grad_(True)
        yield model, part
