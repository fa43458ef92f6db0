"""A model's config and generation config, read and written alike under transformers 4 and 5."""

import copy
import json
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import transformers
from transformers import (
    CONFIG_MAPPING,
    MODEL_FOR_CAUSAL_LM_MAPPING,
    GenerationConfig,
    PretrainedConfig,
    PreTrainedModel,
)

from apex_composer.compat.huggingface_hub import (
    ADAPTER_CONFIG,
    MERGE_THE_ADAPTER,
    explained,
    model_file,
    require_source,
)
from apex_composer.compat.transformers.config_keys import (
    NeedsVersion5,
    changed_rope,
    for_both_versions,
    for_version_4,
    keeping_original_length,
    rope_keys,
)
from apex_composer.compat.transformers.context import set_context
from apex_composer.compat.transformers.stored import (
    DAMAGED,
    StoredWeights,
    has_own_head,
    outline_of,
    quantised,
)
from apex_composer.compat.transformers.versions import GET_VERSION_5, VERSION_5, quietly
from apex_composer.errors import UserError

log = logging.getLogger(__name__)


def load_config(
    name_or_path: str, overrides: Mapping[str, Any] | None = None, *, download_weights: bool = True
) -> PretrainedConfig:
    """The config of a causal language model, or of a multimodal model's text model, with `overrides` laid over it.

    It is untied if the weights have a head of their own. To see that, a hub model that is tied and yet stores a
    head is downloaded; without `download_weights`, its config is trusted until its weights are cached.
    """
    values = config_values(name_or_path)
    overrides = overrides or {}
    config = config_from(values, overrides, name_or_path)
    with explained(name_or_path, "weights", *DAMAGED):
        StoredWeights(name_or_path, download=False).require_plain()
    if config.model_type != values["model_type"]:
        log.info(
            "%s is a multimodal `%s` model. Only its text model is trained or measured.",
            name_or_path,
            values["model_type"],
        )
    if (
        getattr(config, "tie_word_embeddings", False)
        and "tie_word_embeddings" not in overrides
        and has_own_head(name_or_path, config, download=download_weights)
    ):
        log.warning(
            "%s: config.json ties the head to the embeddings, but the weights have a head of their own, which "
            "is used. To discard it, set `tie_word_embeddings: true` in `model.config_overrides`.",
            name_or_path,
        )
        config.tie_word_embeddings = False
    return config


def config_values(name_or_path: str) -> dict[str, Any]:
    """The contents of a model's config.json."""
    folder = require_source(name_or_path, "config.json")
    with explained(name_or_path, "config", TypeError):
        if model_file(name_or_path, ADAPTER_CONFIG):  # transformers would apply it, even a second time
            raise UserError(
                f"{name_or_path} has an adapter beside its weights, and nothing says whether they include it. If they "
                f"do, use a copy of its folder without {ADAPTER_CONFIG}. If not, {MERGE_THE_ADAPTER}."
            )
        return {**PretrainedConfig.get_config_dict(folder)[0]}


def declared_context(name_or_path: str) -> int | None:
    """The `max_position_embeddings` of a model's config.json, which need not be valid without overrides.

    With a RoPE scaling that is the length after scaling, or for `dynamic` the one up to which nothing is scaled.
    """
    values = _text_model(config_values(name_or_path), name_or_path)
    defaults = CONFIG_MAPPING[values["model_type"]]()
    key = defaults.attribute_map.get("max_position_embeddings", "max_position_embeddings")
    context = values.get(key) or getattr(defaults, key, None)
    if not context or context < 0:
        return None
    return int(context)


def read_json(name_or_path: str | Path, filename: str) -> dict[str, Any]:
    """The contents of a model's JSON file, which are empty if it has no such file."""
    if path := model_file(str(name_or_path), filename):
        return dict(json.loads(path.read_bytes()))
    return {}


def write_json(path: Path, values: Mapping[str, Any], sort_keys: bool = False) -> None:
    text = json.dumps(values, indent=2, ensure_ascii=False, sort_keys=sort_keys)
    path.write_text(text + "\n", encoding="utf-8")


def outline_as_saved(name_or_path: str, config: PretrainedConfig) -> PreTrainedModel:
    """Build the model that config.json describes, without weights. If that is invalid, build that of `config`."""
    values = config_values(name_or_path)
    try:
        return outline_of(config_from(values, {}, name_or_path), name_or_path)
    except UserError:
        return outline_of(config, name_or_path)


def config_from(values: Mapping[str, Any], overrides: Mapping[str, Any], name: str) -> PretrainedConfig:
    """A config from the contents of a config.json of either major version."""
    text = _text_model(values, name)
    for key in ("quantization_config", "quantization", "compression_config"):
        if values.get(key) or text.get(key):
            raise quantised(name, f"its config.json has `{key}`")
    try:
        return _build(copy.deepcopy(text), copy.deepcopy(dict(overrides)), name)
    except NeedsVersion5 as setting:
        raise UserError(f"{name}: only transformers 5 can follow {setting}. {GET_VERSION_5}") from None
    except UserError:
        raise
    except Exception as error:  # version 5's validators raise classes of their own
        cause = " ".join(str(error).split())
        raise UserError(f"{name}: transformers refuses its config, overrides included: {cause}") from error


def _text_model(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The values that describe the causal language model: those given, or their `text_config`."""
    outer = _known(values.get("model_type"), name)
    if isinstance(text := values.get("text_config"), Mapping):
        inner = _known(text.get("model_type") or CONFIG_MAPPING[outer]().text_config.model_type, name)
        if CONFIG_MAPPING[inner] in MODEL_FOR_CAUSAL_LM_MAPPING:
            shared = ("bos_token_id", "eos_token_id", "pad_token_id", "dtype", "torch_dtype")
            text = {**text, "model_type": inner}
            text |= {key: values[key] for key in shared if text.get(key) is None and key in values}
            # Version 4 ties by the text's config, and version 5 by the whole model's.
            if values.get("tie_word_embeddings"):
                text["tie_word_embeddings"] = True
            return text
    if CONFIG_MAPPING[outer] not in MODEL_FOR_CAUSAL_LM_MAPPING:
        raise UserError(
            f"{name}: `{outer}` is not a causal language model, and has none that transformers can run alone. "
            "Use a decoder, such as a Llama, Qwen or Gemma model."
        )
    return dict(values)


def _known(model_type: Any, name: str) -> str:
    if not model_type or not isinstance(model_type, str):
        raise UserError(f"{name}: its config.json names no `model_type`. Give a Hugging Face model.")
    if model_type not in CONFIG_MAPPING:
        remedy = "Upgrade transformers."
        if not VERSION_5:
            remedy = f"Newer families need transformers 5. {GET_VERSION_5}"
        raise UserError(
            f"{name}: transformers {transformers.__version__} does not know `{model_type}` models, and a "
            f"model's own code is never run. {remedy}"
        )
    return model_type


def _build(values: dict[str, Any], overrides: dict[str, Any], name: str) -> PretrainedConfig:
    model_type = values["model_type"]
    config_class = CONFIG_MAPPING[model_type]
    keys = rope_keys(model_type)
    if not VERSION_5:
        values = for_version_4(values, model_type)
        overrides = for_version_4(overrides, model_type)
    aliases = config_class.attribute_map
    spelt = {"rope_theta": keys.theta, "partial_rotary_factor": keys.share, **aliases}
    overrides = {spelt.get(key, key): value for key, value in overrides.items()}
    values = {aliases.get(key, key): value for key, value in values.items()}

    defaults = config_class().to_dict()
    rope_names = set()  # In version 5, overrides of these are worked into `rope_parameters`.
    if "rope_parameters" in defaults:
        rope_names = {"rope_parameters", "rope_scaling", *filter(None, keys)}
    _refuse_unknown(overrides, {*values, *rope_names}, defaults, name)
    rope_changes = {key: overrides.pop(key) for key in rope_names & set(overrides)}
    context = overrides.pop("max_position_embeddings", None)  # A scaling's original length defaults to this.
    if not VERSION_5 and (scaling := overrides.get("rope_scaling")):
        overrides["rope_scaling"] = keeping_original_length(scaling, values.get("rope_scaling"))
    values |= overrides
    if VERSION_5:
        values = {key: _typed_like(defaults.get(key), value) for key, value in values.items()}
    if rope_names and keys.sliding_theta in values and not values.get("rope_parameters"):
        # Version 5 gives OLMo 3's sliding layers its default theta in place of the stored one.
        thetas = {key: values[key] for key in (keys.theta, keys.sliding_theta) if key in values}
        rope_changes = thetas | rope_changes

    config = config_class.from_dict(copy.deepcopy(values))
    if rope_changes:
        parameters = changed_rope(config.rope_parameters, rope_changes, model_type)
        others = {key: value for key, value in values.items() if key not in rope_names}
        config = config_class.from_dict({**others, "rope_parameters": parameters})
    if context is not None:
        set_context(config, _typed_like(0, context), name)
    return config


def _refuse_unknown(overrides: Iterable[str], stored: set[str], defaults: Iterable[str], name: str) -> None:
    """Refuse an override that is no key of the config, which transformers would keep and ignore."""
    known = {*stored, *defaults, "head_dim"}
    if VERSION_5:  # Version 4's configs had the keys for generation too.
        known.update(GenerationConfig().to_dict())
    if unknown := sorted(set(overrides) - known):
        raise UserError(
            f"`model.config_overrides.{unknown[0]}` is not in the config of {name}. "
            f"It has: {', '.join(sorted(key for key in stored if not key.startswith('_')))}."
        )


def _typed_like(default: Any, value: Any) -> Any:
    """Convert `value` to its default's type. Version 5 refuses 2048.0 for an int, 1 for a float, null for a bool."""
    if type(default) is int and type(value) is float and value.is_integer():
        return int(value)
    if type(default) is float and type(value) is int:
        return float(value)
    if type(default) is bool and value is None:
        return False
    return value


def save_configs(config: PretrainedConfig, generation: GenerationConfig, folder: Path) -> None:
    """Write a config.json that plain transformers of either version reads rightly, and the generation config."""
    config.save_pretrained(folder)
    values = for_both_versions(read_json(folder, "config.json"))
    values.pop("auto_map", None)  # It names the base's own code, which is neither run nor copied.
    write_json(folder / "config.json", values, sort_keys=True)
    save_generation_config(generation, folder)


def save_generation_config(generation: GenerationConfig, folder: Path) -> None:
    """Write a generation config unchecked. `save_pretrained` refuses the common temperature without sampling."""
    generation.to_json_file(folder / "generation_config.json")


def load_generation_config(name_or_path: str, config: PretrainedConfig) -> GenerationConfig:
    """The stored settings for generation, or else those that the config implies.

    Settings that were only ever derived from the config (`_from_model_config`) take what it has gained since, as
    `generate` does in version 4.
    """
    with explained(name_or_path, "generation config"), quietly("generation.configuration_utils"):
        stored = None
        if path := model_file(name_or_path, "generation_config.json"):
            stored = GenerationConfig.from_pretrained(path.parent)
        if stored and not stored._from_model_config:
            return stored
        values = config
        if VERSION_5:  # Older folders have these settings in config.json, and version 5's config drops them.
            values = {**config_values(name_or_path), **config.to_dict()}
        implied = GenerationConfig.from_model_config(values)
        if stored:
            for key, value in stored.to_diff_dict().items():
                setattr(implied, key, value)
        return implied
