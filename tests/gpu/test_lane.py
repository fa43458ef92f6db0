"""Each method and optimizer through `train` and a resume, on one device or several, and bugs that this must find."""

import inspect
import math
import shutil
import textwrap
from contextlib import nullcontext
from pkgutil import resolve_name
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from composer.utils import dist

from apex_composer.optimizers.matrix import RULES
from apex_composer.training.methods import METHODS
from apex_composer.training.model import float8
from tests.gpu.closeness import assert_same_run
from tests.gpu.microbatches import no_waiting, within_microbatches
from tests.runner import Run, assert_identical

pytestmark = pytest.mark.gpu


class Case(NamedTuple):
    ranks: int
    keys: tuple = ()
    data: str = "text"
    nodes: int = 1


BUDGET = "method.trainable=0.3"
PROMPTS = "prompts=[ba]", "max_answer_tokens=3"
QUICK = {
    "one": Case(1, PROMPTS),
    "fsdp": Case(2, (BUDGET, *PROMPTS)),
    "hsdp": Case(4, ("parallelism=hsdp", "optimizer.name=muon"), nodes=2),
    "shared rows": Case(2, ("context_parallel=2", "activation_checkpointing=true"), "packed"),
    "rmt": Case(1, ("method={name: rmt}",)),
}
CASES = {
    **QUICK,
    "shared rows, compiled": Case(4, ("context_parallel=2", "parallelism=hsdp", "compile=auto"), "packed", 2),
    "shared rows, fp8": Case(2, ("context_parallel=2", "precision=fp8", "compile=auto"), "chat"),
    "shared rows, by gradient": Case(4, ("context_parallel=4", "method.selection=gradient"), "chat"),
    "shared rows, lora": Case(2, ("context_parallel=2", "method={name: lora, rank: 4}", *PROMPTS)),
    "ddp": Case(2, ("parallelism=ddp", BUDGET)),
    "auto": Case(1, ("device_train_microbatch_size=auto", BUDGET)),
    "soap": Case(2, ("optimizer.name=soap",)),
    "fp32": Case(1, ("precision=fp32", "optimizer.name=soap")),
    "fp8": Case(2, ("precision=fp8", "compile=auto"), "chat"),
    "packed": Case(2, ("activation_checkpointing=true",), "packed"),
    "gradient": Case(1, ("method.selection=gradient", "method.gains=true"), "chat"),
    "full": Case(2, ("method={name: full}",), "masked"),
    "lora": Case(1, ("method={name: lora, rank: 4}", *PROMPTS), "chat"),
    "dora": Case(1, ("method={name: dora, rank: 4}",)),
    "pissa": Case(2, ("method={name: pissa, rank: 4}",)),
    "relora": Case(2, ("method={name: relora, rank: 4, stages: 2}",)),
    "s2ft": Case(1, ("method={name: s2ft, trainable: 0.1}",)),
    "hft": Case(2, ("method={name: hft}",)),
    "gmt": Case(1, ("method={name: gmt}",)),
    "act_regu": Case(1, ("method={name: act_regu}",)),
}


class Bug(NamedTuple):
    """An edit to one function that no run on a CPU would notice."""

    case: str
    function: str
    old: str
    new: str
    error: str


BUGS = {
    "a CPU tensor in a collective": Bug(
        "fsdp",
        "method.algorithm:ApexHandle._describe_sites",
        "self._device",
        "torch.device('cpu')",
        "device type cpu",
    ),
    "mixed devices": Bug(
        "auto", "parallel:gathered", "values.device != tensor.device", "False", "same device"
    ),
    "a CPU generator": Bug(
        "rmt", "training.methods.masking:Rmt.before_clipping", "(grads[0].device)", "()", "for generator"
    ),
    "numpy on the device": Bug(
        "one",
        "evaluation.perplexity:_add_sums",
        "NO_LOSS].numpy()",
        "NO_LOSS].to(sums.device).numpy()",
        "to numpy",
    ),
    "a thread on GPU 0": Bug(
        "fsdp",
        "data.load.loader:TrainLoader.__init__",
        ", initializer=on_this_gpu",
        "",
        "pinned memory on GPU 0",
    ),
    "NCCL in a thread": Bug(
        "fsdp", "training.checkpoints.background:Background.gather", "self.group", "None", "may interleave"
    ),
    "a copy read too early": Bug(
        "one", "evaluation.perplexity:evaluate", "sums.cpu()", "sums.to('cpu', non_blocking=True)", "NaN"
    ),
    "a wait in a microbatch": Bug(
        "one",
        "training.callbacks.steps:Steps.after_loss",
        ".detach()",
        ".item()",
        "synchronizing CUDA operation",
    ),
}


def _plant(bug):
    function = inspect.unwrap(resolve_name(f"apex_composer.{bug.function}"))
    source, made = textwrap.dedent(inspect.getsource(function)), {}
    assert bug.old in source, f"{bug.function} has changed, so the bug must be planted in another way"
    exec(source.replace(bug.old, bug.new), function.__globals__, made)
    function.__code__ = inspect.unwrap(made[function.__name__]).__code__


def _train_and_resume(whole, resumed, may_wait, bug):
    if bug:
        _plant(bug)
    watching = nullcontext if may_wait else no_waiting
    with mock.patch.object(float8, "_NARROW_SIDE", 0), within_microbatches(watching):  # the model is tiny
        whole.here()
        if dist.get_global_rank() == 0:
            shutil.copytree(whole.out, resumed.out, ignore=shutil.ignore_patterns("hf", "ba000004"))
        dist.barrier()
        resumed.here()


@pytest.fixture
def check(on_gpus, recipes, model, kinds, emulated):
    def run(name, bug=None):
        case = CASES[name]
        keys = model, "max_duration=4ba", "save_interval=3ba", "method.stages=2", "compile=false"
        keys += "global_train_batch_size=4", f"device_train_microbatch_size={max(1, 2 // case.ranks)}"
        keys += "eval_subset_num_batches=2", "dist_timeout=120", *kinds[case.data], *case.keys
        whole = recipes.new(*keys)
        resumed = Run(whole.recipe, whole.out.with_name("resumed"), keys)
        resumed = resumed.changed(f"out_dir={resumed.out}")
        # An automatic microbatch asks the device whether memory ran out, and DDP's reducer waits for it too.
        may_wait = name in ("auto", "ddp")
        on_gpus(_train_and_resume, whole, resumed, may_wait, bug, world=case.ranks, nodes=case.nodes)

        before, after = (line["loss"] for line in whole.log("evals"))
        assert all(map(math.isfinite, whole.column("loss"))) and after < before
        assert resumed.column("seconds")[:3] == whole.column("seconds")[:3]  # so it did not start again
        (assert_identical if emulated else assert_same_run)(resumed, whole)

    return run


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.long) for name in CASES]
)
def test_it_learns_and_resumes_and_no_microbatch_waits_for_the_device(check, name):
    if "fp8" in name and torch.cuda.get_device_capability() < (8, 9):
        pytest.skip("this GPU has no float8 products")
    check(name)


def test_every_method_and_optimizer_has_a_case():
    keys = " ".join(key for case in CASES.values() for key in case.keys)
    assert [name for name in METHODS if f"name: {name}" not in keys] == ["apex"]  # the recipe's own
    assert all(f"optimizer.name={name}" in keys for name in RULES)


@pytest.mark.emulated
@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_is_found(check, name):
    with pytest.raises(AssertionError, match=BUGS[name].error):
        check(BUGS[name].case, BUGS[name])
