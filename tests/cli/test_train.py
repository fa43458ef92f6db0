"""What `train` and `export` say and leave."""

import io
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from transformers import AutoConfig

from apex_composer.training.callbacks.progress import ProgressDisplay
from tests.runner import assert_identical
from tests.stacks import PINNED


@pytest.mark.pinned
def test_a_run_reports_its_gain_and_leaves_the_documented_files(cli, recipes):
    run = recipes.new()
    result = cli("train", run.recipe)

    evals = run.log("evals")
    assert [line["batch"] for line in evals] == [0, 6, 12] and evals[-1]["loss"] < evals[0]["loss"]
    assert f"{evals[0]['perplexity']:.2f} before, {evals[-1]['perplexity']:.2f} after" in result.out
    assert result.code == 0 and "warning" not in result.err
    assert "Attention: sdpa (flash-attn needs" in result.err and "tokens/s" in result.err
    assert run.column("tokens") == [256 * batch for batch in range(1, 13)]
    assert {"batch", "tokens", "loss", "lr", "grad_norm", "seconds"} <= set(run.log("metrics")[0])
    measured = json.loads(cli("perplexity", run.out / "hf", recipes.shards, "--json").out)
    assert measured["loss"] == pytest.approx(evals[-1]["loss"], rel=1e-5)
    for file in (run.out / "hf").iterdir():
        assert file.name == "README.md" or b"apex" not in file.read_bytes().lower(), file
        assert file.stat().st_mode == (run.out / "config.yaml").stat().st_mode


def test_a_finished_run_says_so(cli, recipes):
    run = recipes.finished()
    seconds = run.column("seconds")
    result = cli("train", run.recipe)
    assert result.code == 0 and "already finished" in result.out
    assert run.column("seconds") == seconds


def test_a_model_that_got_worse_gets_a_warning(cli, recipes):
    result = cli("train", recipes.new().recipe, "optimizer.lr=3.0", "max_duration=3ba")
    assert result.code == 0 and "warning: the model got worse" in result.err


@pytest.mark.pinned
def test_config_overrides_reach_the_export(recipes):
    overrides = "model.config_overrides={rope_theta: 500000.0, max_position_embeddings: 4096}"
    run = recipes.new(overrides).train()
    config = AutoConfig.from_pretrained(run.out / "hf")
    theta = config.rope_theta if PINNED else config.rope_parameters["rope_theta"]
    assert (theta, config.max_position_embeddings) == (500000, 4096)
    assert run.column("loss")[0] != recipes.finished().column("loss")[0]


def test_export_takes_a_run_and_a_dtype(cli, recipes, tmp_path):
    run = recipes.finished()
    assert "after batch 12" in cli("export", run.out, "--out", tmp_path / "hf", "--dtype", "bfloat16").out
    expected = {name: weight.bfloat16() for name, weight in run.weights().items()}
    assert_close(load_file(tmp_path / "hf" / "model.safetensors"), expected, atol=0, rtol=0)
    assert AutoConfig.from_pretrained(tmp_path / "hf").dtype == torch.bfloat16


def test_on_a_terminal_the_bar_shows_speed_and_time_left(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    display = ProgressDisplay(total=100, bar=True)
    for batch, seconds in enumerate((1.0, 3.0), 1):
        display.update({"batch": batch, "loss": 2.5, "seconds": seconds, "tokens_per_second": 3000 / seconds})
    display.close()
    assert "batch 2/100  loss 2.500  1,500 tokens/s  0:03:16 left" in terminal.getvalue()


def test_under_the_launcher_sigterm_saves_and_no_batch_is_lost(recipes, ranks, tmp_path):
    run = recipes.new("parallelism=ddp", "max_duration=24ba")
    launcher = [sys.executable, "-m", "composer", "-n", "2", "--master_port", str(ranks.free_port())]
    with (tmp_path / "output").open("w") as output:
        process = subprocess.Popen(
            [*launcher, "-m", "apex_composer.train", run.recipe, *run.overrides],
            stdout=output,
            stderr=output,
            env={**os.environ, "OMP_NUM_THREADS": "1"},
        )
        metrics = run.out / "metrics.jsonl"
        while process.poll() is None and not (metrics.exists() and metrics.stat().st_size):
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        process.wait(120)

    said, done = (tmp_path / "output").read_text(), run.column("seconds")
    assert f"Saved and stopped after batch {len(done)} of 24, on a signal" in said
    assert run.saved() == [len(done)]
    assert_identical(run.train(2), recipes.new(*run.overrides).train(2))
    assert run.column("seconds")[: len(done)] == done
