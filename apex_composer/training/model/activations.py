"""The bytes that a decoder layer holds for each token of a microbatch. They assume a layer built much like Llama's."""

from typing import NamedTuple

from apex_composer.compat.transformers.running import supports
from apex_composer.training.attention.heads import kv_copies
from apex_composer.training.attention.kernels import QUERY_BLOCK
from apex_composer.training.families import changes_scores, has_our_attention
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.size import Size, config_size

# The families whose norms multiply by their gains in fp32, and so keep a normalised copy in fp32.
_FP32_NORMS = ("gemma", "vaultgemma", "olmo2", "olmo3", "gpt_oss", "qwen3_5", "qwen3_next")


class Activations(NamedTuple):
    stream: int  # a number in the residual stream
    saved: int  # what the forward pass keeps for the backward pass
    passing: int  # what the layer holds besides that for a moment, in either pass
    block: int  # one block of scores in fp32, for a cap or sinks; this alone is not for each token


def layer_activations(
    size: Size, hardware: Hardware, batch_format: BatchFormat, compiled: bool
) -> Activations:
    config = size.config
    number = hardware.number_bytes
    # Autocast leaves the residual stream in the embeddings' dtype.
    stream = 4 if size.embeddings_train and not hardware.fsdp else number
    if compiled:  # Only a norm's input is kept, and the rest is computed again.
        norms = size.normed * stream
    elif not size.norms_train:
        norms = size.normed * 4
    elif config.model_type.startswith(_FP32_NORMS):
        norms = size.normed * (4 + 4)
    else:
        norms = size.normed * (4 + stream)

    inputs = 2 * config.hidden_size  # that of Q, K and V, and that of gate and up
    # peft widens each projection's input to its fp32 adapter, for autocast to round it again.
    adapters_cast = size.adapters and hardware.bf16 and not hardware.fsdp
    if not compiled and hardware.bf16 and (stream == 4 or adapters_cast):
        inputs = 5 * config.hidden_size  # Autocast makes each projection a copy of its own.
    if adapters_cast:
        inputs += size.attention_features()  # O's
    if size.dropped_out:  # Each adapter has an input of its own.
        inputs = 5 * config.hidden_size + size.attention_features()

    attention, scores, block = _attention(size, hardware, batch_format, compiled)
    ffn, widest = _ffn(size, number, compiled)
    ffn += size.dropped_out  # the adapters' masks
    return Activations(stream, norms + number * inputs + attention + ffn, widest + scores, block)


def _attention(
    size: Size, hardware: Hardware, batch_format: BatchFormat, compiled: bool
) -> tuple[int, int, int]:
    """Return the attention's part of `saved`, `passing` and `block`."""
    config = size.config
    number = hardware.number_bytes
    length = batch_format.seq_len
    heads = config_size(config, "num_attention_heads")
    wanted = hardware.recipe.model.attn_implementation
    tuned = has_our_attention(hardware, config)
    eager = heads and (wanted == "eager" or (wanted == "auto" and not tuned and not supports(config, "sdpa")))
    windowed = 0 < config_size(config, "sliding_window") < length
    masked = not tuned and wanted != "flash_attention_2" and (windowed or batch_format.documents)

    # Q, K, V and the heads' output. Only a GPU's 16-bit kernels take fewer KV heads than there are queries.
    queries = size.attention_features()
    keys = size.attention_features("num_key_value_heads")
    if hardware.context > 1:
        keys *= kv_copies(config_size(config, "num_key_value_heads") or heads, hardware.context)
    written_out = changes_scores(config) and not compiled
    if written_out or eager or masked or not (hardware.gpu and hardware.bf16):
        keys = queries
    saved = round(number * (2 * queries + 2 * keys + size.sliced_share * queries))  # O's slices keep a part
    if hardware.context > 1:  # The kernel keeps its output, and O the one that arrives from the other ranks.
        saved += number * queries
    passing = 0
    if eager:  # transformers' eager attention keeps its weights
        score_bytes = 4 + 2 if hardware.bf16 else 4
        if getattr(config, "attn_logit_softcapping", None) is not None:
            score_bytes += number
        saved += heads * length * score_bytes
        passing = 8 * heads * length  # the scores in fp32, and their gradient
    elif masked:  # transformers gives SDPA a length-squared mask
        saved += length * number
    block = 0
    if changes_scores(config):
        block = 6 * 4 * heads // hardware.context * min(QUERY_BLOCK, length) * length
    return saved, passing, block


def _ffn(size: Size, number: int, compiled: bool) -> tuple[int, int]:
    """Return the FFN's part of `saved` and `passing`, for numbers of so many bytes."""
    config = size.config
    experts = config_size(config, "num_experts_per_tok")
    width = config_size(config, "moe_intermediate_size") or config_size(config, "intermediate_size")
    channels = (width or 4 * config.hidden_size) * (experts or 1)  # those that one token passes through
    channels += config_size(config, "shared_expert_intermediate_size")
    channels += config_size(config, "n_shared_experts") * width

    copies = 3.0  # the gate, up and their product
    expert_copies = 2  # Each of a token's experts has its own copy of its input and its output.
    if not compiled:  # The compiler computes the gate's activation again.
        copies += 1
        expert_copies += 1
    if size.sliced_share:  # The slices of `down` need only their own part of the product.
        copies -= 1 - size.sliced_share
    saved = round(number * (copies * channels + experts * expert_copies * config.hidden_size))
    return saved, max(3 * number * channels, 16 * config.hidden_size) + 4 * experts * config.hidden_size
