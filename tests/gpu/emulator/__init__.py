"""Eight emulated H100s for a CPU build of torch. Import this before torch, and `cuda:N` and NCCL exist.

Tensors are plain tensors on `cuda:N`, so autocast, autograd's device threads, FSDP2, DDP, Dynamo and Composer's
`DeviceGPU` take their real branches. docs/development.md says what this can show, and what only a GPU can.
"""

from tests.gpu.emulator.library import setting  # isort: skip

import os
from functools import partial

import torch

from tests.gpu.emulator import kernels, nccl, runtime  # noqa: F401

# Inductor's kernels cannot run here, so compiled code stops at the graphs. `inductor.enable` undoes this.
torch.compile = partial(torch.compile, backend="aot_eager")


def take_own_gpu():
    """Give this rank its node's GPUs, and make it an error to take or pin memory on any but its own."""
    setting("own_gpu").value = int(os.environ.get("LOCAL_RANK", 0))
    setting("gpus").value = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
