"""Workarounds for Composer's faults, and the uses of its private API."""

import atexit
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import mock

import torch
from composer import Engine, Trainer
from composer.distributed import fsdp2
from composer.utils import checkpoint
from torch import nn
from torch.distributed.checkpoint import DefaultLoadPlanner, LoadPlan
from torch.distributed.tensor import DTensor


@contextmanager
def without_noise() -> Iterator[None]:
    """Hide the warnings that Composer gives on every run, and that no user can act on."""
    with warnings.catch_warnings():
        for message in (
            "FSDP2 Config/APIs are experimental",
            ".*GradScaler",
            "gpu_flop count not found",
            "No device id is provided via `init_process_group`",
        ):
            warnings.filterwarnings("ignore", message)
        yield


@contextmanager
def frugal_sharding(**more_options: Any) -> Iterator[None]:
    """While a Trainer is built, free each FSDP unit's unsharded parameters as soon as it is sharded.

    FSDP moves them to the device first, and Composer keeps them, to find the optimizer's again, until the last
    unit is done. Rank 0 would hold the whole fp32 model on its GPU. The values come from a copy on the host.

    `more_options` go to `fully_shard`. Composer passes on no placement, and puts its own mesh in place of ours.
    """
    shard = fsdp2.fully_shard

    def sharding(module: nn.Module, **options: Any) -> Any:
        ignored = more_options.get("ignored_params", ())
        originals = [p for p in module.parameters() if not isinstance(p, DTensor) and p not in ignored]
        options |= more_options
        if options.get("reshard_after_forward") is True and torch.__version__ >= "2.8":
            # True would free the root unit, only to gather it again at once.
            options["reshard_after_forward"] = None
        result = shard(module, **options)
        for parameter in originals:
            parameter.data = parameter.new_empty(0)
        return result

    with mock.patch.object(fsdp2, "fully_shard", sharding):
        yield


class _SkippingNewerKeys(DefaultLoadPlanner):
    def create_local_plan(self) -> LoadPlan:
        assert self.metadata is not None
        for key in self.state_dict.keys() - self.metadata.state_dict_metadata.keys():
            if re.fullmatch(r"state\.(schedulers\..+\._is_initial|integrations\..+)", key):
                del self.state_dict[key]
        return super().create_local_plan()


@cache
def open_older_sharded_checkpoints() -> None:
    """Let Composer load a sharded checkpoint that it wrote under the pinned stack.

    The load fails on any key that the checkpoint lacks. torch's schedulers have since gained a flag, and each
    version of transformers has other keys in its config, which Composer stores under `integrations` but does not use.
    """
    load = checkpoint.dist_cp_load

    def loading(state_dict: dict[str, Any], storage_reader: Any, load_planner: Any = None) -> None:
        load(state_dict, storage_reader, load_planner or _SkippingNewerKeys())

    checkpoint.dist_cp_load = loading


def without_tf32() -> None:
    """Turn off TF32, which leaves fp32 products 10 bits. Composer turns it on whenever it looks for its GPU."""
    torch.backends.cuda.matmul.allow_tf32 = False


@contextmanager
def closing_trainer(trainer: Trainer) -> Iterator[None]:
    """At the end of the block, close the trainer's callbacks and let its model be freed.

    `Trainer.close` ends in a barrier, which hangs when one rank fails alone. It also leaves the engine registered
    with atexit, which keeps the weights and the optimizer in memory through the export.
    """
    try:
        yield
    finally:
        trainer.engine.close()
        atexit.unregister(Engine._close)
