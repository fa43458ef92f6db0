"""Translate the keys of config.json that transformers 5 changed, which version 4 would silently ignore."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

Values = dict[str, Any]
ORIGINAL_LENGTH = "original_max_position_embeddings"


class RopeKeys(NamedTuple):
    """Version 4's keys for what version 5 keeps in `rope_parameters`."""

    theta: str = "rope_theta"
    share: str = "partial_rotary_factor"
    sliding_theta: str | None = None  # where sliding layers have a rope of their own, which is never scaled


def rope_keys(model_type: str) -> RopeKeys:
    if model_type in ("gpt_neox", "gpt_neox_japanese"):
        return RopeKeys("rotary_emb_base", "rotary_pct")
    sliding = {
        "gemma3_text": "rope_local_base_freq",
        "gemma3n_text": "rope_local_base_freq",
        "olmo3": "rope_theta",
    }
    return RopeKeys(sliding_theta=sliding.get(model_type))


# Version 4 counts the keys of these families' `rope_scaling`, and refuses the ones that version 5 adds.
_NOT_IN_SCALING = {
    "phi3": ("rope_type", "original_max_position_embeddings"),
    "phi4_multimodal": ("rope_type", "original_max_position_embeddings"),
    "phimoe": ("rope_type",),
}
# What a new `rope_scaling` replaces. Other keys, such as Qwen3.5's `mrope_section`, belong to the architecture.
_SCALING_KEYS = {
    *("rope_type", "type", "factor", "attention_factor", "original_max_position_embeddings"),
    *("beta_fast", "beta_slow", "mscale", "mscale_all_dim", "truncate"),
    *("short_factor", "long_factor", "low_freq_factor", "high_freq_factor"),
}
# Version 5's name, and version 4's.
_RENAMED = {"qwen3_moe": {"num_local_experts": "num_experts"}}
_LAYER_TYPE_KEYS = {
    "granitemoehybrid": "layer_types",
    "zamba": "layers_block_type",
    "zamba2": "layers_block_type",
}
_LAYER_TYPES = {"linear_attention": "mamba", "full_attention": "attention"}
# Settings that version 4 lacks, each with the value that its code assumes.
_FIXED_IN_VERSION_4: dict[str, Values] = {
    "gemma": {"use_bidirectional_attention": False},
    "gemma2": {"use_bidirectional_attention": False},
    "gpt_oss": {"swiglu_alpha": 1.702, "swiglu_limit": 7.0},
}


class NeedsVersion5(Exception):
    """The config has a setting, named by the message, that version 4 cannot follow."""


def for_version_4(values: Mapping[str, Any], model_type: str) -> Values:
    """A config, or some overrides of one, in version 4's keys alone."""
    values = json.loads(json.dumps(values), object_hook=_plain_float)
    if values.get("per_layer_config"):
        raise NeedsVersion5("`per_layer_config`")
    for key, assumed in _FIXED_IN_VERSION_4.get(model_type, {}).items():
        if values.get(key) not in (None, assumed):
            raise NeedsVersion5(f"`{key}: {values[key]}`")
    for new, old in _RENAMED.get(model_type, {}).items():
        if new in values:
            values[old] = values.pop(new)
    key = _LAYER_TYPE_KEYS.get(model_type, "")
    if key and values.get(key):
        values[key] = [_LAYER_TYPES.get(kind, kind) for kind in values[key]]
    if rope := values.pop("rope_parameters", None):
        flat = _flat_rope(rope, model_type)
        # Beside `rope_parameters`, version 5 prefers `rope_scaling`, which model cards tell people to add.
        if values.get("rope_scaling"):
            flat["rope_scaling"] = values["rope_scaling"]
        values |= flat
    return values


def for_both_versions(values: Mapping[str, Any]) -> Values:
    """A config with version 4's keys beside version 5's, where those can say the same.

    Version 5 reads version 4's keys too, but for the theta of OLMo 3's sliding layers.
    """
    model_type = values["model_type"]
    if model_type == "olmo3" and "rope_parameters" not in values:
        unscaled = {kind: {"rope_type": "default"} for kind in ("full_attention", "sliding_attention")}
        return {**values, "rope_parameters": changed_rope(unscaled, values, model_type)}
    try:
        return {**values, **for_version_4(values, model_type)}
    except NeedsVersion5:
        return dict(values)


def changed_rope(rope: Mapping[str, Any], changes: Mapping[str, Any], model_type: str) -> Values:
    """Version 5's `rope_parameters` after changes that are given in the keys of either version.

    Version 5 itself ignores a `rope_theta` beside `rope_parameters`, and forgets the theta for a `rope_scaling`.
    """
    keys = rope_keys(model_type)
    given = changes.get("rope_parameters") or {}
    if not _by_layer_type(rope):
        return _changed_entry(rope, given, changes, keys)
    if given and not _by_layer_type(given):
        changes = {**changes, **_flat_rope(given, model_type)}
        given = {}
    sliding_changes = {}
    if keys.sliding_theta and changes.get(keys.sliding_theta):
        sliding_changes[keys.theta] = changes[keys.sliding_theta]
    changed = dict(rope)
    for kind, entry in rope.items():
        if entry:  # None stands for layers with no rope.
            own = sliding_changes if kind == "sliding_attention" else changes
            changed[kind] = _changed_entry(entry, given.get(kind) or {}, own, keys)
    return changed


def _changed_entry(
    entry: Mapping[str, Any], given: Mapping[str, Any], changes: Mapping[str, Any], keys: RopeKeys
) -> Values:
    """One rope's parameters after `given`, in version 5's keys, and `changes`, in version 4's."""
    entry = dict(entry)
    if given or "rope_scaling" in changes:
        scaling = keeping_original_length({**given, **(changes.get("rope_scaling") or {})}, entry)
        replaced = set(_SCALING_KEYS)
        # Ministral 3 scales its queries by the original length, whatever the kind of rope.
        if "llama_4_scaling_beta" in entry:
            replaced.remove(ORIGINAL_LENGTH)
        entry = {key: value for key, value in entry.items() if key not in replaced}
        entry |= {"rope_type": scaling.get("type", "default"), **scaling}
    for new, old in (("rope_theta", keys.theta), ("partial_rotary_factor", keys.share)):
        if old in changes:
            entry[new] = changes[old]
    return entry


def kind_of(scaling: Mapping[str, Any]) -> str:
    """The type of a RoPE scaling, such as `yarn`, under either of its keys."""
    return scaling.get("rope_type", scaling.get("type", "default"))


def keeping_original_length(scaling: Mapping[str, Any], earlier: Mapping[str, Any] | None) -> Values:
    """A new scaling with the original length of an earlier one of its kind, unless it gives its own."""
    if earlier and kind_of(earlier) == kind_of(scaling) and ORIGINAL_LENGTH in earlier:
        return {ORIGINAL_LENGTH: earlier[ORIGINAL_LENGTH], **scaling}
    return dict(scaling)


def _by_layer_type(rope: Mapping[str, Any]) -> bool:
    return any(isinstance(value, Mapping) for value in rope.values())


def _flat_rope(rope: Mapping[str, Any], model_type: str) -> Values:
    """Version 5's `rope_parameters` as the keys of version 4's config."""
    keys = rope_keys(model_type)
    flat = {}
    if _by_layer_type(rope):  # In version 4, sliding layers have at most their own theta.
        if full := rope.get("full_attention"):
            flat = _flat_rope(full, model_type)
        sliding = _flat_rope(rope.get("sliding_attention") or {}, "")
        theta = sliding.pop("rope_theta", None)
        clashes = theta and flat.get(keys.sliding_theta or "", theta) != theta  # OLMo 3 has one key for both
        if keys.sliding_theta is None or any(sliding.values()) or clashes:
            raise NeedsVersion5("these `rope_parameters` for each type of layer")
        if theta is not None:
            flat[keys.sliding_theta] = theta
        return flat
    scaling = dict(rope)
    for new, old in (("rope_theta", keys.theta), ("partial_rotary_factor", keys.share)):
        if new in scaling:
            flat[old] = scaling.pop(new)
    kind = kind_of(scaling)
    if kind == "default":
        return {**flat, "rope_scaling": None}
    if dropped := _NOT_IN_SCALING.get(model_type):
        scaling = {key: value for key, value in scaling.items() if key not in dropped} | {"type": kind}
    return {**flat, "rope_scaling": scaling}


def _plain_float(value: Values) -> Any:
    """Turn version 5's spelling of infinity, `{"__float__": "Infinity"}`, back into a float."""
    return float(value["__float__"]) if set(value) == {"__float__"} else value
