"""Which values of `context_parallel` a model and a job allow."""

from typing import Any

from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import UserError
from apex_composer.model.decoder import RECURRENT, decoder_layers, other_kind
from apex_composer.training.families import can_share_rows
from apex_composer.training.hardware import Hardware


def working_degrees(hardware: Hardware, config: Any) -> list[int]:
    """Return the values of `context_parallel` that this model can train with on these ranks."""
    if _obstacle(hardware, config):
        return [1]
    return _divisors(config.num_attention_heads, hardware.ranks)


def check_degree(hardware: Hardware, config: Any) -> None:
    """Refuse a `context_parallel` that cannot work, and name those that do."""
    degree = hardware.context
    if degree == 1:
        return
    problem = f"`context_parallel` is {degree}"
    if _is_recurrent(config):
        raise UserError(
            f"{problem}, but a `{config.model_type}` model has recurrent layers, which need whole rows. "
            "Only `context_parallel: 1` works."
        )
    if obstacle := _obstacle(hardware, config):
        raise UserError(f"{problem}, but {obstacle}")
    heads = config.num_attention_heads
    if heads % degree:
        raise UserError(
            f"{problem}, which does not divide the model's {heads} attention heads. "
            f"Use {_either(_divisors(heads))}, on a number of ranks that it divides."
        )
    if hardware.ranks % degree:
        raise UserError(
            f"{problem}, so the job needs a multiple of {degree} ranks, and it has {hardware.ranks}. Change their "
            "number (`composer -n`, --gpus for `plan`, --ranks for `compare`), "
            f"or use {_either(working_degrees(hardware, config))}."
        )


def _obstacle(hardware: Hardware, config: Any) -> str | None:
    """Say why the ranks cannot share rows at any degree, and what to do about it."""
    if not can_share_rows(config):
        return (
            f"the rows of a `{config.model_type}` model cannot be split, as it keeps transformers' own attention. "
            "Only `context_parallel: 1` works."
        )
    if hardware.recipe.model.attn_implementation == "eager":
        return "`model.attn_implementation: eager` needs whole rows. Use `auto`."
    if hardware.auto_microbatch:
        return "the ranks of a row must agree on `device_train_microbatch_size`. Give a number in place of `auto`."
    if getattr(config, "output_router_logits", False):
        return (
            "the experts' balancing loss needs whole rows. Use `context_parallel: 1`, or begin a run without that "
            "loss: `model.config_overrides.output_router_logits=false`."
        )
    return None


def _is_recurrent(config: Any) -> bool:
    layers = decoder_layers(empty_model(config, "meta"))
    return any(other_kind(block) == RECURRENT for layer in layers for block in layer.children())


def _divisors(*numbers: int) -> list[int]:
    return [n for n in range(1, min(numbers) + 1) if all(number % n == 0 for number in numbers)]


def _either(degrees: list[int]) -> str:
    *others, last = map(str, degrees)
    if not others:
        return last
    return f"{', '.join(others)} or {last}"
