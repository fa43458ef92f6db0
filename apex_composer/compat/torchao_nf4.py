"""The plain tensors inside torchao's NF4Tensor.

The subclass itself refuses shards of uneven size, and its dequantising takes 20 bytes a weight.
"""

import math
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.torch_version import TorchVersion

BLOCK = 64  # the weights that share a scale
LEVELS = 16
_GROUP = 256  # the most scales that share a factor


class Packed(NamedTuple):
    """A matrix in 4 bits. All its parts are integers, which no mixed precision rounds."""

    codes: Tensor  # two to a byte, the first in the high bits
    scales: Tensor  # one for each block, in 8 bits
    constants: Tensor  # the bits of fp32 numbers: the levels, the scales' mean, and each group's factor


def has_nf4() -> bool:
    try:
        return TorchVersion(version("torchao")) >= "0.18"
    except PackageNotFoundError:
        return False


def empty_packed(weights: int, device: torch.device | str) -> Packed:
    blocks = math.ceil(weights / BLOCK)
    return Packed(
        torch.empty(blocks * BLOCK // 2, dtype=torch.uint8, device=device),
        torch.empty(blocks, dtype=torch.int8, device=device),
        torch.empty(LEVELS + 1 + blocks // math.gcd(blocks, _GROUP), dtype=torch.int32, device=device),
    )


def pack(weight: Tensor) -> Packed:
    """Quantise an fp32 matrix of any shape. torchao needs whole blocks and whole groups."""
    from torchao.quantization import to_nf4

    flat = F.pad(weight.flatten(), (0, -weight.numel() % BLOCK))
    nf4 = to_nf4(flat, BLOCK, math.gcd(len(flat) // BLOCK, _GROUP))
    constants = torch.cat([nf4.nf4, nf4.scaler_mean.view(1), nf4.quantization_factor])
    return Packed(nf4.quantized_data, nf4.quantized_scalers, constants.view(torch.int32))


def unpack(codes: Tensor, scales: Tensor, constants: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the fp32 matrix that torchao's `get_original_weight` would, with 6 bytes a weight at the peak."""
    numbers = constants.view(torch.float32)
    levels = numbers[:LEVELS]
    factors = numbers[LEVELS + 1 :, None]
    block_scales = scales.view(len(factors), -1) / factors + numbers[LEVELS]
    by_byte = torch.stack(torch.meshgrid(levels, levels, indexing="ij"), dim=-1).view(-1, 2)
    blocks = F.embedding(codes.int(), by_byte).view(-1, BLOCK)
    return blocks.mul_(block_scales.view(-1, 1)).flatten()[: math.prod(shape)].view(shape)
