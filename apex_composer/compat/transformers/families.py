"""What transformers says of a model family only under private names."""

from typing import Any

from transformers import MODEL_FOR_CAUSAL_LM_MAPPING


def supports(config: Any, attention: str) -> bool:
    """Whether the family supports `sdpa` or `flash_attn`. The only public test is to build it and catch the error."""
    return bool(getattr(MODEL_FOR_CAUSAL_LM_MAPPING[type(config)], f"_supports_{attention}"))
