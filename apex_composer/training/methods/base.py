"""What the training path asks of a method. As it stands, this is the method `full`, which trains every weight."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal

from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.parallel import ALONE
from apex_composer.runs.recipe.timeline import Timeline

WhenSliced = Literal["never", "under a budget", "always"]


class Method:
    """A way to train. From `prepare` on, its methods are in the order in which callbacks/steps.py calls them."""

    needs_sites: ClassVar = False  # whether it must find the model's attention heads and FFN channels
    trains_slices: ClassVar[WhenSliced] = "never"  # fp8 cannot train slices
    has_state: ClassVar = False  # whether checkpoints keep its `state_dict`

    def __init__(self, keys: Any, seed: int) -> None:
        self.keys = keys  # the recipe's `method` section
        self.seed = seed
        self.context = ALONE  # the ranks that share each row, which the trainer sets before `prepare`

    def freezes_embeddings(self) -> bool:
        """Return whether the embeddings and the head stay frozen. Unlearnt tokens then train beside the method."""
        return False

    def attach(self, model: nn.Module, *, fresh: bool) -> str | None:
        """Give a plain model, with or without weights, the parameters that it has in training, or raise a ValueError.

        It is `fresh` if it holds the pretrained weights. The result is a note for the user, such as the rank that fits.
        """

    @staticmethod
    def merge(part: nn.Module) -> None:
        """Merge those parameters into the plain weights of any part of the model, without changing its outputs."""

    def operators(self, model: nn.Module) -> dict[Tensor, float]:
        """Return the added parameters that are not weights, each with its multiple of the learning rate."""
        return {}

    def sharding(self, model: nn.Module, shards: int) -> dict[str, Any]:
        """Return the method's options for `fully_shard`."""
        return {}

    def prepare(self, model: nn.Module, optimizer: Optimizer, timeline: Timeline) -> None:
        """Get ready to train an attached model, before DDP or FSDP wraps it and before a checkpoint is loaded."""
        self.model = model
        self.optimizer = optimizer
        self.timeline = timeline

    def begin(self, done: int, assessed: Iterable[Any], forward: Callable[[Any], Tensor | None]) -> None:
        """Start or resume after `done` batches. `forward` runs the model on one of the `assessed` batches."""

    def forget_passes(self) -> None:
        """Drop what the passes since the last step have left: before each try at a batch, and if it is skipped."""

    def before_forward(self, microbatch: Mapping[str, Any]) -> None:
        """See a microbatch before the model does."""

    def training_loss(self, loss: Tensor, microbatch: Mapping[str, Any]) -> Tensor:
        """Return what to backpropagate, given the language model's loss."""
        return loss

    def before_clipping(self, done: int) -> None:
        """Change the accumulated gradients."""

    def before_update(self) -> None:
        """Get the weights ready for the optimizer."""

    def after_step(self, done: int, tokens: int, log_metrics: Callable) -> dict[str, Any] | None:
        """Finish a step, skipped or not. If it ends a stage, return that stage's line for stages.jsonl."""
