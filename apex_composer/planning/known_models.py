"""The shapes of the paper's models, so that `plan` needs no network and no licence for them."""

from typing import Any

_KEYS = (
    "model_type",
    "num_hidden_layers",
    "hidden_size",
    "num_attention_heads",
    "num_key_value_heads",
    "intermediate_size",
    "vocab_size",
    "max_position_embeddings",
)
_SHAPES = {
    "TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T": ("llama", 22, 2048, 32, 4, 5632, 32000, 2048),
    "princeton-nlp/Sheared-LLaMA-1.3B": ("llama", 24, 2048, 16, 16, 5504, 32000, 4096),
    "meta-llama/Llama-2-7b-hf": ("llama", 32, 4096, 32, 32, 11008, 32000, 4096),
    "meta-llama/Llama-2-13b-hf": ("llama", 40, 5120, 40, 40, 13824, 32000, 4096),
    "meta-llama/Llama-3.1-8B": ("llama", 32, 4096, 32, 8, 14336, 128256, 131072),
    "mistralai/Mistral-7B-v0.1": ("mistral", 32, 4096, 32, 8, 14336, 32000, 32768),
}
KNOWN_MODELS: dict[str, dict[str, Any]] = {
    name: dict(zip(_KEYS, shape, strict=True), tie_word_embeddings=False) for name, shape in _SHAPES.items()
}
KNOWN_MODELS["meta-llama/Llama-3.1-8B"]["dtype"] = "bfloat16"  # which halves its frozen weights on disk
