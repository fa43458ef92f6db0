"""A run that one stack has paused finishes under the other, on shards that the first has converted."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from apex_composer.data.convert.pipeline import convert
from apex_composer.errors import RunPaused, UserError
from apex_composer.runs.checkpoints import open_checkpoint
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.checkpoints.tensors import StoredTensors
from tests import ranks
from tests.data.bench import full_rows_only
from tests.runner import Run, assert_equal_to_rounding, exported_logits
from tests.stacks import PINNED, ROOT, other_python
from tests.tiny import save_tiny

PAUSE = 5  # in the middle of a stage, and of an epoch
EXPERTS = dict(num_experts_per_tok=2, head_dim=4)
NEOX = dict(model_type="gpt_neox")  # the versions of transformers name its head differently
QWEN3_MOE = dict(model_type="qwen3_moe", num_experts=4, moe_intermediate_size=24, **EXPERTS)
MIXTRAL = dict(model_type="mixtral", num_local_experts=4, **EXPERTS)
CASES = {
    "apex": (1, {}, "{name: apex, k: 0.25, stages: 3}"),
    "lora": (1, {}, "{name: lora, trainable: 0.1}"),
    "renamed head": (1, NEOX, "{name: full}"),
    "experts": (1, QWEN3_MOE, "{name: full}"),
    "apex under fsdp": (2, {}, "{name: apex, k: 0.25, stages: 3}"),
    "a budget under fsdp": (2, {}, "{name: apex, k: 0.25, stages: 3, trainable: 0.3}"),
    "experts under fsdp": (2, MIXTRAL, "{name: full}"),
}


def _pause(run):
    start = Steps.batch_start

    def signalling(steps, state, logger):
        if state.timestamp.batch.value + 1 == PAUSE:
            os.kill(os.getpid(), signal.SIGTERM)
        start(steps, state, logger)

    with mock.patch.object(Steps, "batch_start", signalling), pytest.raises(RunPaused):
        run.here()


def _in_turn(jobs):
    for action, run in jobs:
        action(run)


def _do(jobs):
    """Each (ranks, action, run), with one group of ranks for all that need two."""
    _in_turn([job for world, *job in jobs if world == 1])
    ranks.run(_in_turn, [job for world, *job in jobs if world == 2])


def as_the_other_stack():
    text, tokenizer, shards, jobs = pickle.load(sys.stdin.buffer)
    with full_rows_only():  # as the first stack's shards were made
        convert([text], tokenizer=tokenizer, seq_len=32, out=shards, val_tokens=200, workers=1)
    _do(jobs)


@pytest.fixture(scope="module")
def passed(recipes, shards, model_dir, tmp_path_factory):
    """For each case: the run that never stopped, the one that began here and the one that began over there."""
    python, their_shards = other_python(), tmp_path_factory.mktemp("other") / "shards"
    runs, first, there, last = {}, [], [], []
    for name, (world, shape, method) in CASES.items():
        model = save_tiny(tmp_path_factory.mktemp("model"), **shape)
        keys = (f"model.name_or_path={model}", f"method={method}")
        sharded = (*keys, "parallelism=fsdp") if world > 1 else keys
        whole, ours = recipes.new(*keys), recipes.new(*sharded)
        theirs = recipes.new(*sharded, f"data.path={their_shards}")
        runs[name] = whole, ours, theirs
        first += [(1, Run.here, whole), (world, _pause, ours)]
        there += [(world, Run.here, ours), (world, _pause, theirs)]
        last += [(world, Run.here, theirs)]
    _do(first)
    subprocess.run(
        [python, "-c", f"from {__name__} import as_the_other_stack; as_the_other_stack()"],
        input=pickle.dumps((str(shards.parent / "a.txt"), str(model_dir), their_shards, there)),
        cwd=ROOT,
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        check=True,
    )
    _do(last)
    return runs


def _transformers_of(folder: Path):
    return (folder / "config.yaml").read_text().partition("  transformers: ")[2][0]


def test_a_run_paused_under_each_stack_finishes_under_the_other(passed, subtests):
    for name, (whole, *moved) in passed.items():
        with subtests.test(name):
            for run in moved:
                assert {_transformers_of(run.checkpoint(batch)) for batch in (PAUSE, 12)} == {"4", "5"}
                assert_equal_to_rounding(run, whole)
                difference = exported_logits(run.out / "hf") - exported_logits(whole.out / "hf")
                assert difference.abs().max() < 1e-3


@pytest.mark.pinned
def test_a_tensor_that_the_other_stack_did_not_store_is_refused_with_the_way_on():
    pinned_run = ROOT / "tests/stored/v2/apex/checkpoints/ba000003"
    with pytest.raises(UserError, match=r"has no model\.router\.weight of shape \(2,\)") as refusal:
        StoredTensors(open_checkpoint(pinned_run)).read_into({"model.router.weight": torch.empty(2)})
    assert ("python3 run.py --stack pinned" in str(refusal.value)) != PINNED
