"""The recipe's optimizer, and the memory that its state takes."""

import math
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from apex_composer.model.budgets import outer_weights
from apex_composer.model.decoder import decoder_layers
from apex_composer.optimizers.matrix import RULES, MatrixOptimizer, in_rounds
from apex_composer.runs.recipe.keys import Optimizer
from apex_composer.training.model.token_vectors import attach_token_vectors

RATE_SCALE = "rate_scale"  # the key of a group's multiple of the schedule's rate


def _elementwise(model: nn.Module) -> set[nn.Parameter]:
    """The biases, the norms' gains and a recurrent layer's constants, also where heads or experts stack them."""
    return {
        parameter
        for module in model.modules()
        for name, parameter in module.named_parameters(recurse=False)
        if "bias" in name.split("_") or "Norm" in type(module).__name__ or name in ("A_log", "D")
    }


def _weights(model: nn.Module, operators: Collection[Tensor], *, by_shape: bool = False) -> set[nn.Parameter]:
    """The trained parameters that decay."""
    weights = {p for p in model.parameters() if p.requires_grad and p.ndim >= 2 and p not in operators}
    return weights if by_shape else weights - _elementwise(model)


def _matrices(model: nn.Module, settings: Optimizer, weights: set[nn.Parameter]) -> list[nn.Parameter]:
    """What Muon or SOAP trains: the layers' matrices, with slices and adapters among them."""
    if settings.name == "adamw":
        return []
    in_layers = dict.fromkeys(p for layer in decoder_layers(model) for p in layer.parameters())
    return [p for p in in_layers if p.ndim == 2 and p in weights]


def build_optimizer(
    model: nn.Module,
    settings: Optimizer,
    operators: Mapping[Tensor, float] = MappingProxyType({}),
    *,
    by_shape: bool = False,
) -> torch.optim.Optimizer:
    """The recipe's optimizer. Norms, biases and the method's `operators` get AdamW, and no decay.

    `by_shape` is for a run that began by taking every parameter of two or more dimensions for a weight.
    """
    weights = _weights(model, operators, by_shape=by_shape)
    matrices = set(_matrices(model, settings, weights))
    scales: dict[Tensor, float] = dict.fromkeys(outer_weights(model), settings.embedding_lr_scale)
    scales.update(operators)
    groups: dict[tuple, dict[str, Any]] = {}
    trained = [p for p in model.parameters() if p.requires_grad]
    for p in sorted(trained, key=lambda p: p not in weights):
        decay = settings.weight_decay if p in weights else 0.0
        options: dict[str, Any] = {"weight_decay": decay, RATE_SCALE: scales.get(p, 1)}
        if p in matrices:
            options["matrices"] = True
        # FSDP leaves the operators whole, and a fused step takes one kind of tensor.
        kind = (p in weights, p in matrices, p in operators, options[RATE_SCALE])
        groups.setdefault(kind, {"params": [], **options})["params"].append(p)
    betas = (settings.betas[0], settings.betas[1])
    rate = 0.0 if settings.lr == "auto" else settings.lr  # `Steps` sets it before each batch
    if settings.name == "adamw":  # Composer's AdamW would not scale the decay by the rate.
        return torch.optim.AdamW(list(groups.values()), rate, betas, settings.eps, fused=True)
    return MatrixOptimizer(groups.values(), settings.name, rate, betas, settings.eps)


def train_token_vectors(
    model: nn.Module, tokens: Sequence[int], optimizer: torch.optim.Optimizer, settings: Optimizer
) -> None:
    """Make these tokens' vectors train at the embeddings' rate, in a model whose method has frozen its embeddings."""
    if vectors := attach_token_vectors(model, tokens):
        group = {"params": vectors, "weight_decay": 0.0, RATE_SCALE: settings.embedding_lr_scale}
        optimizer.add_param_group(group)


class StateSize(NamedTuple):
    """An optimizer's state in bytes."""

    sharded: int  # the part that FSDP shards like the weights
    matrices: list[Any]  # on the meta device; one rank holds each one's further state
    name: str

    def _whole(self, matrix: torch.Tensor) -> int:
        return 4 * sum(map(math.prod, RULES[self.name].whole_state(matrix.shape).values()))

    @property
    def total(self) -> int:
        return self.sharded + sum(map(self._whole, self.matrices))

    def on_one_rank(self, ranks: int, shards: int) -> int:
        """The bytes on rank 0, which holds the most, as it gets the largest matrix of each round."""
        return self.sharded // shards + sum(self._whole(each[0]) for each in in_rounds(self.matrices, ranks))

    def working(self, ranks: int, shards: int) -> int:
        """The temporary bytes of a step: one round's directions, its sent and received updates, and four matrices."""
        return 4 * max((matrix.numel() for matrix in self.matrices), default=0) * (3 * ranks // shards + 4)


def state_size(model: nn.Module, settings: Optimizer, operators: Collection[Tensor]) -> StateSize:
    """The size of the optimizer's state for a model that the method is already attached to."""
    matrices = _matrices(model, settings, _weights(model, operators))
    in_matrices = sum(p.numel() for p in matrices)
    others = sum(p.numel() for p in model.parameters() if p.requires_grad) - in_matrices
    copies = RULES[settings.name].sharded_copies if matrices else 0
    return StateSize(8 * others + 4 * copies * in_matrices, matrices, settings.name)
