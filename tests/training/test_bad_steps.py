"""Non-finite steps and loss spikes."""

import math
import os
from unittest import mock

import pytest
import torch
from torch.optim.adam import adam
from torch.testing import assert_close

from apex_composer.errors import RunFailed
from apex_composer.runs.checkpoints import open_checkpoint
from apex_composer.training.callbacks.records import is_spike
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.model.composer_model import CausalLM
from tests.runner import assert_equal_to_rounding


def spoil(kind, loss):
    if kind == "gradient":
        loss.register_hook(lambda grad: grad * math.inf)
        return loss
    return loss * {"loss": math.nan, "spike": 10}[kind]


def planted(run, kind, batches, rank=0):
    """Train with those batches spoilt on one rank."""
    loss, count = CausalLM.loss, iter(range(1, 1000))

    def spoiling(model, outputs, batch):
        value, now = loss(model, outputs, batch), next(count)
        return spoil(kind, value) if now in batches and int(os.environ.get("RANK", 0)) == rank else value

    with mock.patch.object(CausalLM, "loss", spoiling):
        return run.here()


def stored(run, batch, folder):
    return run.tensors(batch), open_checkpoint(run.checkpoint(batch)).progress["state"]["method"]


@pytest.mark.parametrize(
    ("kind", "world", "how"),
    [("loss", 1, "ddp"), ("gradient", 1, "ddp"), ("loss", 2, "fsdp"), ("gradient", 2, "ddp")],
)
def test_a_non_finite_step_reaches_neither_weights_nor_optimizer_nor_votes(
    recipes, ranks, tmp_path, kind, world, how
):
    run = recipes.new(
        f"parallelism={how}", "save_interval=1ba", "optimizer.weight_decay=0.1", "max_duration=9ba"
    )
    ranks.run(planted, run, kind, [5], world - 1, world=world)

    (before, votes_before), (after, votes_after) = (stored(run, batch, tmp_path) for batch in (4, 5))
    assert any(key.endswith("exp_avg") for key in before)
    assert_close(after, before, atol=0, rtol=0)
    assert votes_after == votes_before != stored(run, 6, tmp_path)[1]
    skipped = {line["batch"]: line["skipped"] for line in run.log("metrics") if "skipped" in line}
    assert skipped == {5: f"non-finite {kind}"}
    assert all(weight.isfinite().all() for weight in run.weights().values())


def test_bad_steps_in_a_row_stop_the_run_and_the_advised_command_goes_past_them(recipes):
    run = recipes.new("max_bad_steps=3", "save_interval=2ba")
    with pytest.raises(RunFailed, match=f"3 steps in a row, up to batch 7.*load_path={run.out}"):
        planted(run, "loss", [2, 3, 5, 6, 7])
    assert run.saved() == [2, 4, 6]

    branch = recipes.new(
        f"load_path={run.checkpoint(4)}", "skip_batches=[5,6,7]", "optimizer.lr=1e-3"
    ).train()
    assert [line["batch"] for line in branch.log("metrics") if line.get("skipped") == "skip_batches"] == [
        5,
        6,
        7,
    ]
    assert branch.column("lr")[7] == pytest.approx(1e-3 * 5 / 11)
    assert branch.column("batch") == list(range(1, 13))


def test_skipping_a_batch_equals_losing_it_to_a_nan(recipes):
    expected = planted(recipes.new(), "loss", [5])
    assert_close(recipes.new("skip_batches=[5]").train().weights(), expected.weights(), atol=0, rtol=0)


def test_a_batch_whose_update_ran_out_of_memory_is_trained_again_on_the_folded_weights(recipes):
    begin, calls = Steps.fit_start, iter(range(1000))

    def retrying(steps, state, logger):
        state.auto_microbatching = True  # the Trainer's constructor allows it on a GPU alone
        begin(steps, state, logger)

    def failing(*arguments, **options):
        if next(calls) == 9:  # the first of the fourth step's three groups
            raise RuntimeError("CUDA out of memory")
        adam(*arguments, **options)

    keys = ("max_duration=6ba", "method.stages=1", "method.lr_scale=10")
    with mock.patch.object(Steps, "fit_start", retrying), mock.patch("torch.optim.adam.adam", failing):
        run = recipes.new(*keys).train()
    assert next(calls) == 6 * 3 + 1
    assert_equal_to_rounding(run, recipes.finished(*keys))


def test_a_loss_spike_is_logged(recipes, caplog):
    run = planted(recipes.new("max_duration=24ba", "method.name=full"), "spike", [23])
    assert [line["batch"] for line in run.log("metrics") if line.get("spike")] == [23]
    assert "batch 23: loss spike" in caplog.text


def test_ordinary_noise_is_no_spike():
    losses = (2 + 0.1 * torch.randn(5000, generator=torch.Generator().manual_seed(0))).tolist()
    assert not any(is_spike(losses[i], losses[max(0, i - 100) : i]) for i in range(len(losses)))
    assert is_spike(3, losses[:100])
