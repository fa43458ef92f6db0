"""Finding the stack of decoder layers inside a model, however that is wrapped."""

import inspect
from typing import Any

from torch import nn

RECURRENT = "it mixes tokens by a convolution or a recurrence, and not by attention"
EXPERTS = "it is a mixture of experts"


def _stack_name(module: nn.Module) -> str | None:
    lists = {name: len(child) for name, child in module.named_children() if isinstance(child, nn.ModuleList)}
    if "layers" in lists:
        return "layers"
    return max(lists, key=lists.__getitem__, default=None)


def layers_of(decoder: nn.Module) -> dict[str, nn.Module]:
    """Return the decoder's layers in order, by their paths from it."""
    stack = _stack_name(decoder) or "layers"
    return {f"{stack}.{name}": layer for name, layer in decoder.get_submodule(stack).named_children()}


def decoder_layers(model: nn.Module) -> list[nn.Module]:
    """Return the layers of a model's decoder, or failing that its longest list of modules."""
    if decoders := _decoders(model):
        return list(layers_of(decoders[0]).values())
    return list(max((m for m in model.modules() if isinstance(m, nn.ModuleList)), key=len, default=[]))


def _decoders(model: nn.Module) -> list[nn.Module]:
    """Find the modules that have a transformers config and a list of layers, and take tokens, unlike an image tower.

    A wrapper of a decoder may fit that too, with a list of heads or of losses, so only the innermost count.
    """
    found = [
        module
        for module in model.modules()
        if hasattr(getattr(module, "config", None), "model_type")
        and _stack_name(module)
        and "input_ids" in inspect.signature(type(module).forward).parameters
    ]
    return [each for each in found if not any(o is not each and o in each.modules() for o in found)]


def find_decoder(model: nn.Module) -> Any:
    """Return the module that holds the decoder layers. If there are several, exactly one must be trainable."""
    if not (decoders := _decoders(model)):
        raise ValueError(
            f"Found no decoder in {type(model).__name__}: no module has a transformers config, takes "
            "`input_ids` and holds a list of layers. Use a causal language model from transformers."
        )
    # A frozen teacher or reference model may sit beside the one that trains.
    training = [decoder for decoder in decoders if any(p.requires_grad for p in decoder.parameters())]
    if len(training) != 1:
        raise ValueError(
            f"APEX needs exactly one language model with trainable weights, and {type(model).__name__} "
            f"holds {len(training)}. Unfreeze the one that trains, and freeze any other."
        )
    return training[0]


def other_kind(block: nn.Module) -> str | None:
    """Return `EXPERTS` or `RECURRENT` for a part of a layer that is one of those, and otherwise None."""
    if any(isinstance(module, nn.Conv1d) for module in block.modules()):
        return RECURRENT
    lists = [module for module in block.modules() if isinstance(module, nn.ModuleList)]
    has_listed_matrices = any(p.ndim == 2 for module in lists for p in module.parameters())
    has_stacked_matrices = any(p.ndim == 3 and min(p.shape) > 1 for p in block.parameters())
    if has_listed_matrices or has_stacked_matrices:
        return EXPERTS
    return None
