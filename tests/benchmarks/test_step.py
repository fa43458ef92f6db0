"""benchmarks/step.py, on tiny models. APEX_FOUNDRY_PYTHON lets llm-foundry take part in the long test."""

import logging
import os
import re
import sys

import pytest
import step
import torch

from apex_composer.training.callbacks.progress import ProgressDisplay


def test_the_profile_counts_the_operators_products_but_not_the_noise_of_the_big_ones():
    plain = {
        ("aten::mm", "big"): (42, 98.0),
        ("aten::mul", "big"): (4, 1.0),
        ("aten::_fused_adamw_", ""): (1, 1.0),
    }
    apex = {
        ("aten::mm", "big"): (42, 110.0),
        ("aten::mm", "small"): (2, 0.25),
        ("aten::bmm", "small"): (9, 0.5),
        ("aten::mul", "big"): (5, 1.25),
        ("aten::_fused_adamw_", ""): (1, 1.5),
    }
    expected = {"aten::mm": 0.0025, "aten::bmm": 0.005, "aten::mul": 0.0025, "aten::_fused_adamw_": 0.005}
    assert step.added_shares(plain, apex) == pytest.approx(expected)


def test_products_that_are_made_in_place_count_as_flops():
    left = torch.ones(2, 3, 5)
    right = torch.ones(2, 5, 7)
    with step.flop_counter() as counter:
        torch.bmm(left, right).baddbmm_(left, right, alpha=-1)
    assert counter.get_total_flops() == 2 * (2 * 2 * 3 * 5 * 7)


def test_the_share_is_the_mean_of_its_rounds_and_comes_last(capsys):
    narrow = {"hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 8, "vocab_size": 512}
    step.share(step.TINYLLAMA | narrow, length=32, layers=2, rounds=2)
    printed = capsys.readouterr().out
    flops, first, second, *_, last = map(float, re.findall(r"(\S+)%", printed))
    assert flops > 0
    assert last == pytest.approx((first + second) / 2, abs=0.011)
    assert printed.endswith(f"APEX adds {last:.2f}% to a step.\n")


def test_speed_is_that_of_the_median_step_after_the_untimed_ones():
    ends = [50, 55, 60, 60.5, 60.9, 61.5]
    record = step.Record(ends, losses=[10, 9, 8, 7, 6, 5], peak_bytes=60e9, mfu_a_token=1e-5)
    assert record.cells(30_000) == "60,000 | 20.0% | 60.0% | 60.00 | 10.0000, 9.0000, 8.0000"


@pytest.fixture
def job(tmp_path, model_dir):
    sizes = ["--length=32", "--rows=4", "--microbatch=2", "--steps=2"]
    return step.make_job(step.parse(["speed", "trainer", f"--model={model_dir}", *sizes]), str(tmp_path))


def test_our_stack_and_transformers_trainer_take_the_same_steps(job, monkeypatch, caplog):
    # Both are put back afterwards, since `ours` changes them for its whole process.
    monkeypatch.setattr(ProgressDisplay, "update", ProgressDisplay.update)
    caplog.set_level(logging.INFO, "apex_composer")
    peer = step.Record()
    step.trainer(job, peer)
    assert len(peer.ends) == 5
    assert peer.losses[-1] < peer.losses[0] - 1e-3
    for overrides in ("method.name=apex", "method.name=full model.attn_implementation=eager"):
        own = step.Record()
        step.ours(job, own, overrides)
        assert own.losses == pytest.approx(peer.losses, abs=1e-4)
    assert "Attention: eager" in caplog.text


def test_a_contender_with_a_batch_of_its_own_is_refused(job):
    with pytest.raises(SystemExit, match="Use --rows"):
        step.speed(job, ["global_train_batch_size=8"], sys.executable)


@pytest.mark.long
def test_each_contender_gets_a_row_even_after_one_that_fails(job, capsys):
    foundry = os.environ.get("APEX_FOUNDRY_PYTHON")
    working = ["method.name=apex", "foundry"] if foundry else ["method.name=apex"]
    assert not step.speed(job, ["precision=amp_bf16", *working], foundry)
    failed, *rows = (line.split(" | ") for line in capsys.readouterr().out.splitlines()[4:])
    assert failed[1] == "failed"
    assert [row[0] for row in rows] == [f"| {name}" for name in working]
    last_losses = [float(row[5].split()[2]) for row in rows]
    assert last_losses == pytest.approx(last_losses[:1] * len(rows), abs=2e-4)
