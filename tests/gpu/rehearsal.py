"""A CPU dressed as a GPU, so that the GPU tests' own code and tolerances get exercised without one.

Composer and the package take their GPU branches. Autocast is the CPU's, the compiler stops short of generating
code, and torch's varlen operator gets a CPU kernel. cuDNN and flash-attn have no stand-ins: they fail their trials.
"""

from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import torch

from apex_composer.training.hardware import Hardware
from tests.gpu.varlen import varlen_on_cpu

H100 = "NVIDIA H100 80GB HBM3"


class _TorchWithGpu:
    cuda = mock.Mock(**{"is_available.return_value": True, "get_device_name.return_value": H100})

    def __getattr__(self, name):
        return getattr(torch, name)

    def autocast(self, device, **options):
        return torch.autocast("cpu", **options)


@contextmanager
def pretended_gpu():
    replacements = {
        "apex_composer.training.ranks.Hardware": lambda recipe, ranks, gpu, *node: Hardware(
            recipe, ranks, True, *node
        ),
        "composer.core.precision.torch": _TorchWithGpu(),
        "composer.callbacks.speed_monitor.torch": _TorchWithGpu(),
        "composer.distributed.prepare_distributed._validate_precision": lambda *_: None,
        "composer.trainer.trainer._validate_precision": lambda *_: None,
        "composer.trainer.trainer._is_auto_microbatching": lambda size, device: size == "auto",
        "torch.compile": partial(torch.compile, backend="aot_eager"),
    }
    with varlen_on_cpu(), ExitStack() as patches:
        for target, replacement in replacements.items():
            patches.enter_context(mock.patch(target, replacement))
        yield
