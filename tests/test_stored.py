"""What earlier releases stored must resume and export for ever. The files under stored/ never change.

Each run was stopped after batch 3 of 6. `expected.safetensors` has what the release that made it got: the
logits of the model at that batch, and the losses and the last logits of the run going on.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from tests.runner import Run

STORED = Path(__file__).parent / "stored"


def logits(folder, ids):
    return AutoModelForCausalLM.from_pretrained(folder)(ids).logits.detach()


@pytest.mark.parametrize("name", ["v1/apex", "v1/budget", "v1/dora"])
def test_a_stored_run_exports_resumes_and_reports(cli, tmp_path, monkeypatch, name):
    version, name = name.split("/")
    shutil.copytree(STORED / version, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    expected = {
        key.partition(".")[2]: v
        for key, v in load_file("expected.safetensors").items()
        if key.startswith(name)
    }
    run = Run(Path(name, "config.yaml"), Path(name))
    seconds = run.column("seconds")

    assert cli("export", name, "--out", "exported").code == 0
    assert_close(logits("exported", expected["ids"]), expected["stopped"], atol=1e-4, rtol=1e-4)

    run.train()  # the first model is not kept: a checkpoint must be enough
    assert run.column("seconds")[:3] == seconds
    assert_close(torch.tensor(run.column("loss")), expected["losses"], atol=1e-4, rtol=1e-4)
    assert_close(logits(run.out / "hf", expected["ids"]), expected["finished"], atol=1e-3, rtol=1e-3)
    assert (run.out / "report.html").exists()


def test_a_stored_comparison_gives_its_findings_again_without_training(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED / "v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    stored = json.loads(Path("comparison/comparison.json").read_text())
    assert cli("export", "apex", "--out", "model").code == 0

    grid = ("--lr", "1e-2", "--seeds", "2", "--out", "comparison")
    result = cli("compare", "apex/config.yaml", *grid, "--json")
    found = json.loads(result.out)
    assert "All 4 runs are over" in result.err
    assert [{key: run[key] for key in stored["runs"][0]} for run in found["runs"]] == stored["runs"]
    assert found["results"][1]["difference"] == pytest.approx(stored["results"][1]["difference"])
