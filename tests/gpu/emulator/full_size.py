"""Rank 0 of a full-size run, through the real `train`, on a GPU whose large tensors take no memory and no time.

Large tensors are allocated, counted and never written, so the losses mean nothing. The other ranks are not there:
each is taken to say what this one says.
"""

import math
import os
from contextlib import ExitStack
from types import SimpleNamespace
from unittest import mock

import torch
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from apex_composer import parallel
from apex_composer.compat.transformers.running import empty_model
from apex_composer.planning import unlearnt
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training import trainer
from apex_composer.training.attention.choice import Trial
from apex_composer.training.callbacks import drift, rate_search, steps
from apex_composer.training.checkpoints import background
from apex_composer.training.checkpoints.originals import Originals
from apex_composer.training.model import compilation, composer_model
from apex_composer.workflows.train import train
from tests.gpu.emulator import inductor
from tests.gpu.emulator.library import setting


class _HollowHost(TorchDispatchMode):
    """While the model is built, large tensors on the host are allocated and never written, so they too are free."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        large = any(torch.is_tensor(t) and t.is_cpu and t.numel() >= 2**20 for t in tree_leaves(args))
        if not large or op.is_view:
            return op(*args, **kwargs or {})
        if op._schema.is_mutable:
            return args[0]
        kwargs = {key: value for key, value in (kwargs or {}).items() if key != "device"}
        made = op(*tree_map_only(torch.Tensor, lambda t: t.to("meta"), args), **kwargs)
        return tree_map_only(torch.Tensor, lambda t: torch.empty_like(t, device="cpu"), made)


def train_at_full_size(recipe, keys, gpus, *, ptxas=False):
    """Return the `peak` bytes, what FSDP `kept`, the `attention` and, with `ptxas`, the size of each of the `cubins`.

    Call it in a process of its own.
    """
    os.environ.update(WORLD_SIZE=str(gpus), LOCAL_WORLD_SIZE=str(min(gpus, 8)))
    setting("hollow_from").value = 2**18
    setting("capacity").value = 2**50
    torch.distributed.init_process_group("nccl", store=FakeStore(), rank=0, world_size=gpus)
    inductor.enable(ptxas=ptxas)
    seen, building = SimpleNamespace(), ExitStack()

    def build_model(original, start, config, attention, **options):
        if not start.recipe.method.quantised:  # That is done on the device, where it must be counted.
            building.enter_context(_HollowHost())
        return original(start, config, attention, **options)

    def placement(original, model, hardware, kept):
        with building:
            seen.kept = kept._asdict()
            return original(model, hardware, kept)

    def choose_attention(original, *args, **options):
        choice = original(*args, **options)
        seen.attention = choice.description
        return choice

    def failure_of(original, *args, **options):
        failure = original(*args, **options)
        return None if "results are off" in str(failure) else failure  # they are all zero

    for owner, name, wrapper in (
        (trainer, "build_model", build_model),
        (trainer, "Placement", placement),
        (trainer, "choose_attention", choose_attention),
        (Trial, "failure", failure_of),
    ):
        _wrap(owner, name, wrapper)
    _do_without_values(gpus)
    train(read_draft(recipe, [*keys, "keep_weights=false"]))
    seen.peak = torch.cuda.max_memory_allocated()
    seen.cubins = inductor.cubins
    return seen


def _wrap(owner, name, wrapper):
    original = getattr(owner, name)
    mock.patch.object(owner, name, lambda *args, **options: wrapper(original, *args, **options)).start()


def _pinned_unless_large(tensor, pin=torch.Tensor.pin_memory):
    return pin(tensor) if tensor.numel() < 2**20 else torch.empty_like(tensor, pin_memory=True)


def _do_without_values(gpus):
    """Replace the few steps that need real weights, real results or the other ranks."""
    for owner, name, replacement in (
        (composer_model, "load_model", lambda _, config, **options: empty_model(config, "cpu", **options)),
        *((Originals, name, lambda *_: {}) for name in ("write", "read_into", "checked", "add_to")),
        (unlearnt, "_tables", lambda *_, **__: None),
        (background, "_gloo_group", lambda *_: None),
        (compilation, "_why_nothing_compiles", lambda *_: None),
        (steps, "math", SimpleNamespace(nan=math.nan, isfinite=lambda _: True)),  # or the step is skipped
        (rate_search, "dist", mock.Mock(wraps=rate_search.dist, all_reduce=lambda sums: sums.fill_(1))),
        (drift, "SHORT_RUN_TOKENS", 0),  # so that it samples as much as in a run of full length
        # These two would fill gigabytes on the host.
        (parallel, "_land", lambda _, device: torch.cuda.synchronize(device)),
        (torch.Tensor, "pin_memory", _pinned_unless_large),
    ):
        mock.patch.object(owner, name, replacement).start()
    mock.patch("shutil.disk_usage", lambda _: SimpleNamespace(free=2**50)).start()
