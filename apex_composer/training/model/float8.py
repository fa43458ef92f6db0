"""`precision: fp8`: float8 products in the decoder layers, through torchao.

The weights, their gradients and the checkpoints stay as they are under bf16. Only the two sides of each product
are rounded, each with one scale that is taken afresh from its largest value.
"""

import logging
from importlib.util import find_spec
from typing import Any

import torch
from torch import nn

from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import UserError
from apex_composer.model.decoder import decoder_layers
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import METHODS

log = logging.getLogger(__name__)

_SIDE_MULTIPLE = 16  # what a GPU's float8 kernels take
_NARROW_SIDE = 1024  # up to here, rounding the two sides costs a GPU about what the faster product saves
_FIRST_CAPABILITY = (8, 9)  # Ada; Hopper is (9, 0)


def check_float8(hardware: Hardware, config: Any) -> None:
    """Refuse a method or a model that fp8 cannot serve. This needs neither the GPU nor torchao."""
    method = hardware.recipe.method
    if method.quantised:
        raise UserError(
            "`precision: fp8` cannot multiply by a 4-bit base. Use `precision=auto`, or `method.quantize=null`."
        )
    slices = METHODS[method.name].trains_slices
    if slices == "always" or (slices == "under a budget" and getattr(method, "trainable", 1) < 1):
        named = f"`method.name: {method.name}`"
        remedy = "another method"
        if slices == "under a budget":
            named += " under a budget"
            remedy = "`method.trainable: 1`"
        raise UserError(
            f"`precision: fp8` cannot be used with {named}, which trains slices of each projection through products "
            f"of its own. Use `precision: auto`, or {remedy}."
        )
    if not _projections(empty_model(config, "meta"), hardware):
        condition = f"both divide by {_SIDE_MULTIPLE}"
        if hardware.gpu:
            condition += f" and are above {_NARROW_SIDE:,}, where it begins to gain"
        raise UserError(
            f"`precision: fp8` would change nothing in {hardware.recipe.model.name_or_path}: its layers have no "
            f"nn.Linear whose sides {condition}. Use `precision: auto`."
        )


def check_machine_for_float8() -> None:
    """Refuse to train in fp8 on this machine if it lacks torchao, or has a GPU without float8 products."""
    if find_spec("torchao") is None:
        raise UserError(
            "`precision: fp8` needs torchao. Run `python3 run.py install`, or in an environment of your own "
            "`pip install 'apex-composer[fp8]'`, or use `precision: auto`."
        )
    if torch.cuda.is_available() and torch.cuda.get_device_capability() < _FIRST_CAPABILITY:
        raise UserError(
            f"`precision: fp8` needs a GPU with float8 products, such as an H100 or an L40S, and "
            f"{torch.cuda.get_device_name()} has none. Use `precision: auto`."
        )


def use_float8(model: nn.Module, hardware: Hardware) -> None:
    """Give the model's projections float8 products. Its parameters stay the same objects under the same names."""
    from apex_composer.compat.torchao_linear import TrainingFloat8Linear, float8_config

    config = float8_config(emulate=not hardware.gpu, sharded_and_compiled=hardware.fsdp and hardware.compile)
    projections = _projections(model, hardware)
    for name, linear in projections.items():
        model.set_submodule(name, TrainingFloat8Linear.from_float(linear, config).train(linear.training))
    if not hardware.gpu:
        log.info("%d projections have float8 products, in emulation.", len(projections))
        return
    log.info("%d projections have float8 products.", len(projections))
    if not hardware.compile:
        log.warning("Without compilation, fp8 is likely to be slower than bf16. Set `compile: auto`.")


def _projections(model: nn.Module, hardware: Hardware) -> dict[str, nn.Linear]:
    """The decoder layers' plain Linears that float8 serves, by name. Emulation gains nothing, and takes any size."""
    in_layers = {module for layer in decoder_layers(model) for module in layer.modules()}
    narrow = _NARROW_SIDE if hardware.gpu else 0
    return {
        name: module
        for name, module in model.named_modules()
        if module in in_layers
        and type(module) is nn.Linear
        and ".lora_" not in name
        and all(side % _SIDE_MULTIPLE == 0 and side > narrow for side in module.weight.shape)
    }
