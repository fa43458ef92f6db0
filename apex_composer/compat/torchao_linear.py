"""A subclass of torchao's private float8 Linear that evaluates without float8 and takes any number of tokens."""

import torch.nn.functional as F
from torch import Tensor
from torchao.float8.float8_linear import Float8Linear

_TILE = 16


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
