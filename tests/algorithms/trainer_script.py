"""Someone else's script for transformers' `Trainer`, and the plain loop that it must follow."""

import os
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed as dist
import transformers
from accelerate.state import AcceleratorState, PartialState
from accelerate.utils import DistributedType
from torch.testing import assert_close
from torch.utils.data import IterableDataset
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

from apex_composer import APEXCallback, apply_apex, fuse_apex
from apex_composer.compat.torch.distributed import average_over_gloo
from apex_composer.parallel import gathered, reshard
from tests.tiny import random_ids, tiny_model

VERSION_4 = transformers.__version__.startswith("4.")
ROWS, BATCH, STEPS = 32, 8, 9
# A large epsilon keeps Adam from making a whole step of a gradient that is only rounding.
RATE, DECAY, EPSILON, WARMUP = 1e-2, 0.1, 1e-4, 2


def rows(count=ROWS, seed=0):
    # A row's first token is never predicted. Version 4 would count its label, and version 5 would not.
    return [
        {"input_ids": ids, "labels": ids.index_fill(0, torch.tensor(0), -100)}
        for ids in random_ids(count, seed=seed)
    ]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(rows(20 * BATCH))


class At(TrainerCallback):
    """Calls `act(control)` at the end of one step."""

    def __init__(self, step, act):
        self.step, self.act = step, act

    def on_step_end(self, args, state, control, **kwargs):
        if state.global_step == self.step:
            self.act(control)


@contextmanager
def own_accelerate_state():
    """accelerate keeps its settings for the whole process, and version 4 passes them through the environment."""
    try:
        # It would choose the number of threads, and the device `cpu:0`, to which version 4 cannot load.
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1", ACCELERATE_TORCH_DEVICE="cpu"):
            yield
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)


@contextmanager
def _fsdp_on_a_cpu():
    """accelerate takes up its FSDP plugin on accelerators only, though FSDP2 runs over gloo."""
    original = AcceleratorState.__init__

    def with_fsdp(self, *arguments, fsdp_plugin=None, **options):
        original(self, *arguments, **options)
        if fsdp_plugin is not None:
            self.distributed_type = PartialState().distributed_type = DistributedType.FSDP
            self.fsdp_plugin = fsdp_plugin
            if self.mixed_precision != "no":
                fsdp_plugin.set_mixed_precision(self.mixed_precision)

    with mock.patch.object(AcceleratorState, "__init__", with_fsdp):
        yield


def _fsdp_arguments(config):
    config = {"version": 2, "state_dict_type": "FULL_STATE_DICT", "reshard_after_forward": True, **config}
    average_over_gloo()
    if not VERSION_4:
        return {"fsdp": True, "fsdp_config": config}
    os.environ.update({f"FSDP_{key.upper()}": str(value) for key, value in config.items()})
    return {"fsdp": "full_shard auto_wrap", "fsdp_config": {**config, "sync_module_states": False}}


def arguments(folder, **changes):
    ranks, accumulation = int(os.environ.get("WORLD_SIZE", 1)), changes.get("gradient_accumulation_steps", 1)
    return {
        "output_dir": str(folder),
        "per_device_train_batch_size": BATCH // ranks // accumulation,
        "max_steps": STEPS,
        "optim": "adamw_torch",
        "learning_rate": RATE,
        "weight_decay": DECAY,
        "adam_epsilon": EPSILON,
        "warmup_steps": WARMUP,
        "seed": 3,
        "use_cpu": True,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
        **changes,
    }


def build(folder, apex, family="llama", fsdp=None, kind=Trainer, callbacks=(), given=None, **changes):
    """`apex` has the callback's options, `fsdp` FSDP's, `given` the constructor's and `changes` the arguments'."""
    callback = None if apex is None else APEXCallback(**{"k": 0.25, **apex})
    given = {"model": tiny_model(family, use_cache=False), "train_dataset": rows(), **(given or {})}
    sharding = {} if fsdp is None else _fsdp_arguments(fsdp)
    with _fsdp_on_a_cpu():
        trainer = kind(
            args=TrainingArguments(**arguments(folder, **sharding, **changes)),
            callbacks=[*callbacks, *([callback] if callback else [])],
            **given,
        )
    trainer.remove_callback(PrinterCallback)
    assert trainer.is_fsdp_enabled == (fsdp is not None)
    return SimpleNamespace(trainer=trainer, apex=callback)


def weights_of(model):
    reshard(model)
    return {name: gathered(tensor).clone() for name, tensor in model.state_dict().items()}


def outcome(built):
    history = list(built.trainer.state.log_history)
    return SimpleNamespace(
        losses=[line["loss"] for line in history if "loss" in line],
        history=history,
        weights=weights_of(built.trainer.model),
        records=built.apex.records if built.apex else [],
    )


def train(folder, apex, options=None, resume=None):
    with own_accelerate_state():
        built = build(folder, apex, **(options or {}))
        built.trainer.train(resume_from_checkpoint=resume and str(resume))
        assert built.trainer.args.world_size == (dist.get_world_size() if dist.is_initialized() else 1)
        return outcome(built)


def plain_order(folder):
    """The token ids of each batch that a `Trainer` without the callback trains on."""
    model, seen = tiny_model(), []
    model.register_forward_pre_hook(
        lambda _, args, kwargs: seen.append(kwargs["input_ids"]), with_kwargs=True
    )
    train(folder, None, {"given": {"model": model}})
    return seen


def by_hand(batches, family="llama", boundaries=(3, 6), **options):
    """`apply_apex` in a plain loop, with the `Trainer`'s default schedule, decay and clipping."""
    model = tiny_model(family)
    matrices, vectors = ([p for p in model.parameters() if p.ndim == ndim] for ndim in (2, 1))
    groups = [{"params": matrices, "weight_decay": DECAY}, {"params": vectors, "weight_decay": 0.0}]
    optimizer = torch.optim.AdamW(groups, eps=EPSILON)
    handle = apply_apex(model, 0.25, optimizer=optimizer, seed=3, **options)
    handle.assess(random_ids(ROWS).split(BATCH))
    losses, records = [], []
    for done, ids in enumerate(batches):
        for group in optimizer.param_groups[:2]:
            group["lr"] = RATE * min(done / WARMUP, (STEPS - done) / (STEPS - WARMUP))
        loss = model(ids, labels=ids).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
        if done + 1 in boundaries:
            records.append(handle.next_stage(optimizer))
    records.append(handle.fuse(optimizer))
    return SimpleNamespace(losses=losses, weights=weights_of(fuse_apex(model)), records=records)


def choices(run):
    keys = ("chosen_by", "strong", "weak", "votes")
    return [{name: [site[key] for key in keys] for name, site in r["sites"].items()} for r in run.records]


def assert_follows(run, expected):
    assert choices(run) == choices(expected)
    assert_close(run.losses, expected.losses, atol=1e-4, rtol=0)  # version 4 logs four decimals
    assert_close(run.weights, expected.weights, atol=2e-5, rtol=0)


def assert_resumed_exactly(run, whole, step):
    assert run.losses == whole.losses
    assert run.records == [record for record in whole.records if record["batch"] > step]
    assert_close(run.weights, whole.weights, atol=0, rtol=0)
