"""The most memory that a run holds, on one device and on a node. `plan` shows it, and FSDP is set up by it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from apex_composer.evaluation.perplexity import CHUNK
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.activations import Activations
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

    def kept(self) -> Kept:
        """Keep as much unsharded as memory allows. Weights come first, as they save more traffic in less memory."""
        if self.hardware.shards > 1:
            for kept in (Kept(True, self._accumulates), Kept(True, False)):
                if sum(self._at_peak(kept).values()) <= _USABLE_MEMORY * self._capacity():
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
            exact = 4 * (held - size.trainable) * ranks // hardware.shards
        loading = 4 * held * ranks
        if hardware.fsdp:  # Rank 0 alone reads the weights, and the shards of the exact values are copies.
            loading = 4 * held + exact
        saving = (size.checkpoint_bytes + 4 * size.frozen) * ranks // hardware.ranks
        searching = 0
        if hardware.recipe.optimizer.lr == "auto":  # for the trained weights, and the signs of two gradients
            searching = 6 * size.trainable * ranks // hardware.shards
        most = max(loading, exact + max(searching, saving), size.export_bytes(hardware.recipe))
        return round(most + ranks * _PROCESS)

    def _capacity(self) -> float:
        """Return a device's bytes. A GPU counts as the size it is sold as, so that a run chooses as `plan` does.

        That size is its GiB rounded up, and is then taken for GB: an "80 GB" H100 has 79.2 GiB, or 85 GB.
        """
        gib = self.hardware.memory / 2**30
        if not self.hardware.gpu or math.isinf(gib):
            return self.hardware.memory
        step = 8
        if gib <= 20:
            step = 4
        return math.ceil(gib / step) * step * 1e9

    @property
    def _layer(self) -> Activations:
        return Activations(self.size, self.hardware, self.batch_format, self.compiled)

    @property
    def _accumulates(self) -> bool:
        return self.hardware.microbatch < self.hardware.device_batch

    def _at_peak(self, kept: Kept) -> dict[str, int]:
        size = self.size
        hardware = self.hardware
        frozen = size.model + size.added - size.trainable
        moments = *self._in_training(kept), self._in_the_step(), self._in_evaluation(kept)
        parts = {
            "weights": (4 * size.trainable + self.hardware.number_bytes * frozen) // hardware.shards,
            "optimizer": size.optimizer.on_one_rank(hardware.ranks, hardware.shards),
            **max(moments, key=sum)._asdict(),
        }
        parts["working_copies"] += round(_SMALL_TENSORS * sum(parts.values()))
        return parts

    @property
    def _gradients(self) -> int:
        return 4 * self.size.trainable // self.hardware.shards

    @property
    def _buckets(self) -> int:
        """DDP's copy of the gradients."""
        if self.hardware.ranks == 1 or self.hardware.fsdp:
            return 0
        return 4 * self.size.trainable

    def _copies_of_weights(self, kept: Kept) -> int:
        """The weights that FSDP has gathered, or that autocast has rounded; and DDP's buckets."""
        size = self.size
        if not self.hardware.fsdp:
            if self.hardware.bf16:
                return 2 * size.trainable + self._buckets
            return self._buckets
        # A layer arrives in a buffer, from which it is copied out.
        if kept.weights:
            return self.hardware.number_bytes * (size.model + size.added + size.layer)
        return self.hardware.number_bytes * (size.outside_layers + 3 * size.layer)

    def _in_training(self, kept: Kept) -> tuple[_Moment, ...]:
        """What is held at the loss, and as the backward pass begins and ends, in a batch's last microbatch."""
        size = self.size
        tokens = self.hardware.microbatch * self.batch_format.seq_len
        one_layer = tokens * self._layer.saved()
        all_layers, passing = self._activations(tokens)

        earlier = 0  # the gradients of the microbatches before
        if kept.gradients:
            earlier = 4 * size.trainable
        elif self._accumulates:
            earlier = self._gradients
        # The parameters that train in the head, and in all that lies outside the layers.
        head = outer = 0
        if size.embeddings_train:
            head = size.config.vocab_size * size.config.hidden_size
            outer = size.outside_layers
        width = self.hardware.number_bytes  # A unit's gradient is made in the compute dtype.
        if self.hardware.fsdp:
            width += 4  # FSDP reduces an fp32 copy.
        of_layer = width * size.layer * size.trainable // (size.model + size.added)

        copies = self._copies_of_weights(kept)
        if self.hardware.fsdp:
            of_head = 2 * self.hardware.number_bytes * head
            if kept.gradients:
                of_head += 4 * head
            at_the_end = copies + max(width * outer, of_head)
        else:  # Autocast's copies are freed on the way.
            at_the_end = self._buckets + 8 * head
        return (
            _Moment(earlier, all_layers + self._in_the_loss(tokens, head), copies),
            _Moment(earlier, all_layers + passing, copies + self._layer.stream * head + of_layer),
            _Moment(max(earlier, self._gradients), max(passing, one_layer), at_the_end),
        )

    def _activations(self, tokens: int) -> tuple[int, int]:
        """Return what a whole forward pass keeps, and what one layer holds besides that for a moment."""
        config = self.size.config
        one_layer = tokens * self._layer.saved()
        saved = config.num_hidden_layers * one_layer
        passing = tokens * self._layer.passing()
        if not self.compiled:  # Attention's block of scores and the FFN's temporaries never exist at once.
            passing = max(passing, self._layer.passing_block())
        if self.hardware.recipe.activation_checkpointing:
            saved = config.num_hidden_layers * tokens * config.hidden_size * self._layer.stream
            passing += one_layer
        last_norm_and_head = 4 + self._layer.stream + 2 * self.hardware.number_bytes
        return saved + tokens * config.hidden_size * last_norm_and_head, passing

    def _in_the_loss(self, tokens: int, head: int) -> int:
        """A chunk's logits, with the head's gradient and either its next term or the chunk's copies in fp32."""
        config = self.size.config
        logits = min(tokens, chunk_rows(config.hidden_size, self.compiled)) * config.vocab_size
        working = self.hardware.number_bytes * head
        if not self.compiled:
            working = max(working, 4 * self.size.logit_copies * logits)
        return self.hardware.number_bytes * logits + 4 * head + working

    def _in_the_step(self) -> _Moment:
        size = self.size
        working = size.optimizer.working(self.hardware.ranks, self.hardware.shards)
        if size.sites:  # APEX copies the chosen rows, and a boundary holds whole matrices.
            working = max(working, self._gradients // 3 + 3 * size.layer)
        return _Moment(self._gradients, 0, working + self._buckets)

    def _in_evaluation(self, kept: Kept) -> _Moment:
        """An evaluation has all of a batch's logits, and a second copy while the model scales or caps them."""
        config = self.size.config
        length = self.batch_format.seq_len
        tokens = self.hardware.eval_batch * length
        logits = tokens * config.vocab_size * self.hardware.number_bytes
        working = 8 * min(CHUNK, length) * config.vocab_size
        if self.size.logit_copies > 1:
            working = max(working, logits)
        in_layer = tokens * self._layer.passing() + self._layer.passing_block()
        stream = 3 * tokens * config.hidden_size * self._layer.stream
        return _Moment(
            self._gradients, stream + max(logits + working, in_layer), self._copies_of_weights(kept)
        )
