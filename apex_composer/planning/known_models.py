"""The shapes of the paper's models, so that `plan` needs no network and no licence for them."""

from typing import Any


def _shape(
    model_type: str, layers: int, hidden: int, heads: int, kv: int, ffn: int, vocabulary: int, context: int
) -> dict[str, Any]:
    return {
        "model_type": model_type,
        "num_hidden_layers": layers,
        "hidden_size": hidden,
        "num_attention_heads": heads,
        "num_key_value_heads": kv,
        "intermediate_size": ffn,
        "vocab_size": vocabulary,
        "max_position_embeddings": context,
        "tie_word_embeddings": False,
    }


KNOWN_MODELS = {
    "TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T": _shape(
        "llama", 22, 2048, 32, 4, 5632, 32000, 2048
    ),
    "princeton-nlp/Sheared-LLaMA-1.3B": _shape("llama", 24, 2048, 16, 16, 5504, 32000, 4096),
    "meta-llama/Llama-2-7b-hf": _shape("llama", 32, 4096, 32, 32, 11008, 32000, 4096),
    "meta-llama/Llama-2-13b-hf": _shape("llama", 40, 5120, 40, 40, 13824, 32000, 4096),
    "meta-llama/Llama-3.1-8B": _shape("llama", 32, 4096, 32, 8, 14336, 128256, 131072),
    "mistralai/Mistral-7B-v0.1": _shape("mistral", 32, 4096, 32, 8, 14336, 32000, 32768),
}
