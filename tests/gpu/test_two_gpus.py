"""NCCL, with FSDP and with DDP."""

from functools import partial
from unittest import mock

import pytest

from tests.gpu.closeness import assert_close_in_bf16, assert_same_run
from tests.runner import Run, assert_equal_to_rounding, cut_back
from tests.training.test_invariants import BF16, DDP, FSDP, check_bf16_fsdp

pytestmark = pytest.mark.gpu


def test_under_fsdp_each_layer_is_sharded_and_each_fuse_reaches_the_fp32_weights(two_ranks, recipes):
    # It watches the layers through hooks, which the compiler would take into its graphs.
    with mock.patch.object(recipes, "new", partial(recipes.new, "compile=false")):
        check_bf16_fsdp(recipes, two_ranks, 2)


@pytest.mark.parametrize("how", [DDP, pytest.param(FSDP, marks=pytest.mark.long)])
def test_two_ranks_follow_one(two_ranks, recipes, model, how):
    run = recipes.finished(model, how, "save_interval=2ba", *([BF16] if how == FSDP else []), world=2)
    assert_close_in_bf16(run, recipes.finished(model))


@pytest.mark.parametrize("precision", ["fp32", "amp_bf16"])
@pytest.mark.parametrize(("world", "data"), [(2, "text"), (4, "packed")])
@pytest.mark.long
def test_ranks_that_share_rows_follow_one(on_gpus, recipes, model, kinds, emulated, world, data, precision):
    keys = model, *kinds[data], f"precision={precision}", "compile=false", "max_duration=6ba"
    run = recipes.new(*keys, f"context_parallel={world}")
    on_gpus(Run.here, run, world=world)
    expected = recipes.finished(*keys)
    assert_close_in_bf16(run, expected)
    if precision == "fp32" and emulated:  # A real GPU's kernels add up in orders of their own.
        assert_equal_to_rounding(run, expected)


@pytest.mark.long
def test_a_sharded_run_resumes(two_ranks, recipes, model):
    whole = recipes.finished(model, FSDP, "save_interval=2ba", BF16, world=2)
    run = cut_back(whole, 6, recipes).train(2)
    assert run.column("seconds")[:6] == whole.column("seconds")[:6]  # so it did not start again
    assert_same_run(run, whole)
