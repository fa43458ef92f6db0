"""torchao's private float8 Linear, made to evaluate without float8 and to take any number of tokens."""

import torch.nn.functional as F
import torchao
from torch import Tensor
from torch.torch_version import TorchVersion
from torchao.float8 import Float8LinearConfig
from torchao.float8.float8_linear import Float8Linear

_TILE = 16


def float8_config(*, emulate: bool, sharded_and_compiled: bool) -> Float8LinearConfig:
    """Return the settings of a run's float8 products.

    The pinned stack's compiler would keep each layer's whole float8 weight for the backward pass, which undoes the
    sharding. Later versions of torchao ignore the option that prevents it, and log so for each projection.
    """
    if TorchVersion(torchao.__version__) < "0.12":
        return Float8LinearConfig(emulate=emulate, force_recompute_fp8_weight_in_bwd=sharded_and_compiled)
    return Float8LinearConfig(emulate=emulate)


class TrainingFloat8Linear(Float8Linear):
    """A Linear whose products are in float8 in training mode, and plain in evaluation mode.

    torchao's own scales a whole batch by its largest value in either mode, so a held-out loss would depend on
    the batch's size, and would not be that of the exported model.
    """

    def forward(self, input: Tensor) -> Tensor:
        tokens = input.numel() // self.in_features
        if not self.training or tokens == 0:  # an expert may get no token, and has then no largest value
            return F.linear(input, self.weight, self.bias)
        if tokens % _TILE == 0:
            return super().forward(input)
        # The weight's gradient sums over the tokens, and a GPU's kernel takes them 16 at a time. Rows of zeros
        # change neither a scale nor a sum. torchao's `pad_inner_dim` would copy both sides of every product.
        padded = F.pad(input.reshape(tokens, self.in_features), (0, 0, 0, -tokens % _TILE))
        return super().forward(padded)[:tokens].reshape(*input.shape[:-1], self.out_features)
