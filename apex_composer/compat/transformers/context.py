"""Changing a model's context without moving the original length that its RoPE scaling starts from."""

from typing import Any

from transformers import PretrainedConfig

from apex_composer.compat.transformers.config_keys import ORIGINAL_LENGTH, kind_of
from apex_composer.errors import UserError


def set_context(config: PretrainedConfig, length: int, name: str) -> None:
    """Set `max_position_embeddings`, which transformers takes for the original length where none is written."""
    if type(length) is not int or length < 1:
        raise UserError(
            f"`model.config_overrides.max_position_embeddings` is {length!r}. Give a number of tokens."
        )
    before = getattr(config, "max_position_embeddings", None)
    if before and length != before:
        for scaling in _scalings(config):
            kind = kind_of(scaling)
            if kind == "dynamic":
                raise UserError(
                    f"{name}: under `dynamic` RoPE scaling, `max_position_embeddings` is the original length, and "
                    "`factor` sets the context. Leave that key out of `model.config_overrides`."
                )
            if kind == "yarn":
                scaling.setdefault(ORIGINAL_LENGTH, before)
            if kind == "longrope" and not getattr(config, ORIGINAL_LENGTH, None):  # where version 4 looks
                setattr(config, ORIGINAL_LENGTH, scaling.get(ORIGINAL_LENGTH, before))
    config.max_position_embeddings = length


def fit_context(config: PretrainedConfig, length: int) -> None:
    """Raise the context of a model with a RoPE to `length`, where that leaves all its outputs as they are.

    LongRoPE gets the length that its `factor` stands for, since version 4 works the factor out from the context.
    """
    has_rope = hasattr(config, "rope_theta") or hasattr(config, "rope_parameters")
    context = getattr(config, "max_position_embeddings", None)
    if not has_rope or not context or length <= context:
        return
    for scaling in _scalings(config):
        kind = kind_of(scaling)
        original = scaling.get(ORIGINAL_LENGTH, context)
        if kind == "dynamic":
            return
        if kind == "longrope":
            if not scaling.get("factor") or original != context or hasattr(config, ORIGINAL_LENGTH):
                return
            length = round(scaling["factor"] * context)
        if kind == "yarn" and not scaling.get("factor"):  # It would be worked out from the new context.
            scaling["factor"] = context / original
    set_context(config, length, config.name_or_path)


def _scalings(config: PretrainedConfig) -> list[dict[str, Any]]:
    """The config's own settings of the RoPE: one, or one for each type of layer."""
    rope = getattr(config, "rope_parameters", None) or getattr(config, "rope_scaling", None) or {}
    return [each for each in rope.values() if isinstance(each, dict)] or [rope]
