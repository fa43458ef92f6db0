"""The model families that get training's own attention, and that are compiled by default.

To add one, put its `model_type` in `TUNED_FAMILIES`, or in the list for capped scores or for sinks. A family on these
lists is trusted to keep a row's documents apart, so test that first. `context_parallel` needs only `SHARING_FAMILIES`,
and a case in tests/training/context/test_attention.py.
"""

from typing import Any

from apex_composer.compat.transformers.versions import VERSION_5
from apex_composer.training.hardware import Hardware

# Families whose softmax has a learnt score for each head that belongs to no token.
SINK_FAMILIES = ("flint", "gpt_oss", "granite_swa", "granitemoe_swa", "mimo_v2_flash")
CAPPED_FAMILIES = ("gemma2", "vaultgemma")

# The families that are tested with our attention and with the compiler. Any other keeps transformers' own
# attention, since it may add a bias to its scores, or have a window that only its mask shows.
TUNED_FAMILIES = (
    *("llama", "mistral", "qwen2", "qwen3"),
    *("gemma3_text", "gpt_neox", "granite", "ministral3", "olmo2", "phi3", "smollm3"),
    *SINK_FAMILIES,
    *CAPPED_FAMILIES,
)

# These are tested with our attention too, and get it when ranks share their rows. They are not compiled by default.
SHARING_FAMILIES = ["cohere", "cohere2", "gemma", "glm4", "mixtral", "olmo3", "qwen3_moe", "starcoder2"]
if VERSION_5:  # Version 4's takes no attention but its own.
    SHARING_FAMILIES.append("olmoe")


def can_share_rows(config: Any) -> bool:
    """Whether the model can train with our attention, which alone takes a part of each row."""
    listed = config.model_type in (*TUNED_FAMILIES, *SHARING_FAMILIES)
    return listed and not getattr(config, "use_bidirectional_attention", False)


def has_our_attention(hardware: Hardware, config: Any) -> bool:
    """Whether a run gives the model our attention, unless its recipe asks for `eager`."""
    return can_share_rows(config) and (config.model_type in TUNED_FAMILIES or hardware.context > 1)


def changes_scores(config: Any) -> bool:
    """Whether the model is of a tuned family that caps its attention scores or has sinks."""
    capped = config.model_type in CAPPED_FAMILIES and config.attn_logit_softcapping is not None
    return capped or config.model_type in SINK_FAMILIES


def wants_compiler(hardware: Hardware, config: Any) -> bool:
    """Whether the run compiles this model, on a machine whose compiler works."""
    if hardware.recipe.compile is True:
        return True
    loops_over_experts = not VERSION_5 and config.model_type == "gpt_oss"  # with new shapes in every pass
    return hardware.compile and config.model_type in TUNED_FAMILIES and not loops_over_experts
