"""The bytes that a decoder layer holds for each token of a microbatch. They assume a layer built much like Llama's."""

from dataclasses import dataclass

from apex_composer.compat.transformers.running import supports
from apex_composer.training.attention.kernels import QUERY_BLOCK
from apex_composer.training.families import changes_scores, is_tuned
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.size import Size, config_size

# The families whose norms multiply by their gains in fp32, and so keep a normalised copy in fp32.
_FP32_NORMS = ("gemma", "vaultgemma", "olmo2", "olmo3", "gpt_oss", "qwen3_5", "qwen3_next")


@dataclass(frozen=True)
class Activations:
    size: Size
    hardware: Hardware
    batch_format: BatchFormat
    compiled: bool

    @property
    def stream(self) -> int:
        """The bytes of a number in the residual stream, which autocast leaves in the embeddings' dtype."""
        if self.size.embeddings_train and not self.hardware.fsdp:
            return 4
        return self.hardware.number_bytes

    def saved(self) -> int:
        """What the forward pass of one layer keeps for the backward pass."""
        return self._norms() + self._inputs() + self._attention() + self._ffn() + self._scores()

    def passing(self) -> int:
        """What one layer holds besides that for a moment, in either pass."""
        config = self.size.config
        widest = max(3 * self.hardware.number_bytes * self._channels(), 16 * config.hidden_size)
        if self._experts():
            widest += 4 * self._experts() * config.hidden_size
        if self._eager():  # the scores in fp32, and their gradient
            return widest + 8 * config.num_attention_heads * self.batch_format.seq_len
        return widest

    def passing_block(self) -> int:
        """The bytes of one block of scores in fp32, for a cap or sinks. They do not grow with the microbatch."""
        config = self.size.config
        length = self.batch_format.seq_len
        if not changes_scores(config):
            return 0
        return 6 * 4 * config.num_attention_heads * min(QUERY_BLOCK, length) * length

    def _norms(self) -> int:
        if self.compiled:  # Only the input is kept, and the rest is computed again.
            return self.size.normed * self.stream
        if not self.size.norms_train:
            return self.size.normed * 4
        if self.size.config.model_type.startswith(_FP32_NORMS):
            return self.size.normed * (4 + 4)
        return self.size.normed * (4 + self.stream)

    def _inputs(self) -> int:
        """The input of Q, K and V, and that of gate and up. Autocast makes each projection a copy of its own."""
        copies = 2
        if not self.compiled and self.hardware.bf16 and (self.stream == 4 or self._adapters_cast()):
            copies = 5
        return copies * self.hardware.number_bytes * self.size.config.hidden_size

    def _adapters_cast(self) -> bool:
        """Whether peft widens each projection's input to its fp32 adapter, for autocast to round it again."""
        return self.size.adapters and self.hardware.bf16 and not self.hardware.fsdp

    def _attention(self) -> int:
        """Q, K, V and the heads' output. Only a GPU's 16-bit kernels take fewer KV heads than there are queries."""
        queries = self.size.attention_features()
        keys = self.size.attention_features("num_key_value_heads")
        written_out = changes_scores(self.size.config) and not self.compiled
        if written_out or self._eager() or self._masked() or not (self.hardware.gpu and self.hardware.bf16):
            keys = queries
        copied = self.size.sliced_share  # what O keeps of its input
        if self._adapters_cast():
            copied += 1
        return round(self.hardware.number_bytes * (2 * queries + 2 * keys + copied * queries))

    def _ffn(self) -> int:
        """The gate, its activation, up and their product. The compiler computes the activation again."""
        copies = 3.0
        expert_copies = 2  # Each of a token's experts has its own copy of its input and its output.
        if not self.compiled:
            copies += 1
            expert_copies += 1
        if self.size.sliced_share:  # The slices of `down` need only their own part of the product.
            copies -= 1 - self.size.sliced_share
        routed = self._experts() * expert_copies * self.size.config.hidden_size
        return round(self.hardware.number_bytes * (copies * self._channels() + routed))

    def _scores(self) -> int:
        """What grows with the row's length: eager attention's weights, or the mask that transformers gives SDPA."""
        config = self.size.config
        length = self.batch_format.seq_len
        if self._eager():
            score_bytes = 4
            if self.hardware.bf16:
                score_bytes += 2
            if getattr(config, "attn_logit_softcapping", None) is not None:
                score_bytes += self.hardware.number_bytes
            return config.num_attention_heads * length * score_bytes
        if self._masked():
            return length * self.hardware.number_bytes
        return 0

    def _eager(self) -> bool:
        """Whether the run has transformers' eager attention."""
        config = self.size.config
        wanted = self.hardware.recipe.model.attn_implementation
        if not config_size(config, "num_attention_heads"):
            return False
        if wanted == "auto":
            return not is_tuned(config) and not supports(config, "sdpa")
        return wanted == "eager"

    def _masked(self) -> bool:
        """Whether transformers builds a length-squared mask."""
        config = self.size.config
        if is_tuned(config) or self.hardware.recipe.model.attn_implementation == "flash_attention_2":
            return False
        windowed = 0 < config_size(config, "sliding_window") < self.batch_format.seq_len
        return windowed or self.batch_format.documents

    def _experts(self) -> int:
        """The number of experts that a token goes to."""
        return config_size(self.size.config, "num_experts_per_tok")

    def _channels(self) -> int:
        """The number of FFN channels that one token passes through in a layer."""
        config = self.size.config
        channels = config_size(config, "moe_intermediate_size") or config_size(config, "intermediate_size")
        shared = config_size(config, "shared_expert_intermediate_size")
        shared += config_size(config, "n_shared_experts") * channels
        return (channels or 4 * config.hidden_size) * (self._experts() or 1) + shared
