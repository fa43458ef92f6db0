"""The most memory that a run holds, on one device and on a node. `plan` shows it, and FSDP is set up by it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from apex_composer.evaluation.perplexity import CHUNK
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.activations import Activations, layer_activations
from apex_composer.training.model.loss import chunk_rows
from apex_composer.training.model.size import Size

# The share of a device's memory that FSDP may fill to save traffic. The rest is for what the estimate leaves out.
_USABLE_MEMORY = 0.75
_SMALL_TENSORS = 0.03  # of all that is counted, for those that are not
_PROCESS = 3e9  # a rough allowance on the host for Python, torch and CUDA's libraries


class Kept(NamedTuple):
    """What FSDP keeps whole on each rank from a step's first microbatch to its last."""

    weights: bool = False  # so that they are gathered once a step
    gradients: bool = False  # so that they are reduced once a step


class _Moment(NamedTuple):
    """What a device holds at one point of a batch, besides the weights and the optimizer's state."""

    gradients: int
    activations: int
    working_copies: int


@dataclass(frozen=True)
class Memory:
    size: Size
    hardware: Hardware
    batch_format: BatchFormat
    compiled: bool

    @property
    def _own_tokens(self) -> int:
        """The tokens of a row that one rank has."""
        return math.ceil(self.batch_format.seq_len / self.hardware.context)

    def kept(self) -> Kept:
        """Keep as much unsharded as memory allows. Weights come first, as they save more traffic in less memory."""
        capacity = self.hardware.memory
        if self.hardware.gpu and math.isfinite(capacity):
            # A GPU counts as the size it is sold as, so that a run chooses as `plan` does. That size is its GiB
            # rounded up, and is then taken for GB: an "80 GB" H100 has 79.2 GiB, or 85 GB.
            gib = capacity / 2**30
            step = 4 if gib <= 20 else 8
            capacity = math.ceil(gib / step) * step * 1e9
        if self.hardware.shards > 1:
            accumulates = self.hardware.microbatch < self.hardware.device_batch
            for kept in (Kept(True, accumulates), Kept(True, False)):
                if sum(self._at_peak(kept).values()) <= _USABLE_MEMORY * capacity:
                    return kept
        return Kept()

    def on_device(self) -> dict[str, int]:
        """The bytes on one device at its peak, by kind. The allocator's slack and CUDA's context come on top."""
        return self._at_peak(self.kept())

    def on_host(self) -> int:
        """The most bytes on the first node of a run on GPUs: as it loads, finds its rate, saves or exports."""
        size = self.size
        hardware = self.hardware
        ranks = hardware.node_ranks or hardware.ranks
        held = size.model + size.added
        exact = 0  # the frozen weights' values in fp32
        if hardware.bf16:
            exact = 4 * size.frozen * ranks // hardware.shards
        loading = 4 * held * ranks
        if hardware.fsdp:  # Rank 0 alone reads the weights, and the shards of the exact values are copies.
            loading = 4 * held + exact
        saving = (size.checkpoint_bytes + 4 * size.frozen) * ranks // hardware.ranks
        searching = 0
        if hardware.recipe.optimizer.lr == "auto":  # for the trained weights, and the signs of two gradients
            searching = 6 * size.trainable * ranks // hardware.shards
        most = max(loading, exact + max(searching, saving), size.export_bytes(hardware.recipe))
        if size.quantised:
            most = size.host_bytes_in_4_bits(hardware.number_bytes, 1 if hardware.fsdp else ranks)
        return round(most + ranks * _PROCESS)

    def _at_peak(self, kept: Kept) -> dict[str, int]:
        size = self.size
        hardware = self.hardware
        number = hardware.number_bytes
        gradients = 4 * size.trainable // hardware.shards
        spared = size.bytes_spared(number)
        buckets = 0  # DDP's copy of the gradients
        if hardware.ranks > 1 and not hardware.fsdp:
            buckets = 4 * size.trainable
        if not hardware.fsdp:  # Autocast rounds the weights that train.
            copies = buckets + (2 * size.trainable if hardware.bf16 else 0)
        elif kept.weights:  # FSDP gathers them. A layer arrives in a buffer, from which it is copied out.
            copies = number * (size.model + size.added + size.layer) - spared
        else:
            copies = (
                number * (size.outside_layers + 3 * size.layer) - 3 * spared // size.config.num_hidden_layers
            )
        merging = 0  # With a 4-bit base, an evaluation holds one layer's original weights.
        if size.quantised:
            merging = copies + number * size.layer + 12 * max(size.quantised)
            copies += 6 * max(size.quantised)  # as a projection is dequantised

        in_the_step = size.optimizer.working(hardware.ranks, hardware.shards)
        if size.sites:  # APEX copies the chosen rows, and a boundary holds whole matrices.
            in_the_step = max(in_the_step, gradients // 3 + 3 * size.layer)
        layer = layer_activations(size, hardware, self.batch_format, self.compiled)
        moments = (
            *self._in_training(kept, layer, gradients, buckets, copies),
            _Moment(gradients, 0, in_the_step + buckets),
            _Moment(gradients, self._in_evaluation(layer), copies),
            _Moment(gradients, 0, merging),
        )
        parts = {
            "weights": (4 * size.trainable + number * size.frozen - spared) // hardware.shards,
            "optimizer": size.optimizer.on_one_rank(hardware.ranks, hardware.shards),
            **max(moments, key=sum)._asdict(),
        }
        parts["working_copies"] += round(_SMALL_TENSORS * sum(parts.values()))
        return parts

    def _in_training(
        self, kept: Kept, layer: Activations, gradients: int, buckets: int, copies: int
    ) -> tuple[_Moment, ...]:
        """What is held at the loss, and as the backward pass begins and ends, in a batch's last microbatch."""
        size = self.size
        config = size.config
        hardware = self.hardware
        number = hardware.number_bytes
        tokens = hardware.microbatch * self._own_tokens
        saved = config.num_hidden_layers * tokens * layer.saved
        passing = tokens * layer.passing
        if not self.compiled:  # Attention's block of scores and the FFN's temporaries never exist at once.
            passing = max(passing, layer.block)
        if hardware.recipe.activation_checkpointing:
            saved = config.num_hidden_layers * tokens * config.hidden_size * layer.stream
            passing += tokens * layer.saved
        saved += tokens * config.hidden_size * (4 + layer.stream + 2 * number)  # the last norm and the head

        earlier = 0  # the gradients of the microbatches before
        if kept.gradients:
            earlier = 4 * size.trainable
        elif hardware.microbatch < hardware.device_batch:
            earlier = gradients
        head = config.vocab_size * config.hidden_size if size.embeddings_train else 0  # what trains in it
        # The loss has a chunk's logits, the head's gradient, and either its next term or the chunk's copies in fp32.
        logits = min(tokens, chunk_rows(config.hidden_size, self.compiled)) * config.vocab_size
        in_fp32 = 0 if self.compiled else 4 * size.logit_copies * logits
        in_the_loss = number * logits + 4 * head + max(number * head, in_fp32)

        width = number  # A unit's gradient is made in the compute dtype.
        at_the_end = buckets + 8 * head  # Autocast's copies are freed on the way.
        if hardware.fsdp:
            width += 4  # FSDP reduces an fp32 copy.
            of_root = width * size.outside_layers if size.embeddings_train else 0
            of_head = 2 * number * head
            if kept.gradients:
                of_head += 4 * head
            at_the_end = copies + max(of_root, of_head)
        of_layer = width * size.layer * size.trainable // (size.model + size.added)
        return (
            _Moment(earlier, saved + in_the_loss, copies),
            _Moment(earlier, saved + passing, copies + layer.stream * head + of_layer),
            _Moment(max(earlier, gradients), max(passing, tokens * layer.saved), at_the_end),
        )

    def _in_evaluation(self, layer: Activations) -> int:
        """An evaluation has all of a batch's logits, and a second copy while the model scales or caps them."""
        config = self.size.config
        length = self._own_tokens
        tokens = self.hardware.eval_batch * length
        logits = tokens * config.vocab_size * self.hardware.number_bytes
        working = 8 * min(CHUNK, length) * config.vocab_size
        if self.size.logit_copies > 1:
            working = max(working, logits)
        stream = 3 * tokens * config.hidden_size * layer.stream
        return stream + max(logits + working, tokens * layer.passing + layer.block)
