"""What earlier releases stored must resume and export for ever. The files under stored/ never change.

Each run was stopped after batch 3 of 6. `expected.safetensors` has what the release that made it got: the
logits of the model at that batch, and the losses and the last logits of the run going on.

`v5-parts` has the first checkpoint of version 5, whose frozen weights came in bf16. `v7-nf4` trains over a
4-bit base, so it also shows whether torchao still quantises as it did.

`v1-scripts` has what users' own code saved in the middle of a stage: the three state dicts of a hand-written
loop, and Composer's own checkpoints from one process and from two FSDP ranks.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from apex_composer import apply_apex
from apex_composer.report.results import read_results
from apex_composer.runs.folder import RunFolder
from tests.algorithms.script import fit
from tests.data.bench import upload
from tests.four_bits import needs_nf4
from tests.method.test_handle import step
from tests.runner import Run
from tests.tiny import random_ids, tiny_model

pytestmark = pytest.mark.pinned

STORED = Path(__file__).parent / "stored"


def logits(folder, ids):
    return AutoModelForCausalLM.from_pretrained(folder)(ids).logits.detach()


@pytest.mark.parametrize(
    "name",
    [
        "v1/apex",
        "v1/budget",
        "v1/dora",
        "v2/apex",
        "v2/budget",
        "v3/apex",
        "v4/apex",
        "v4/chat",
        "v5/apex",
        "v5/tower",
        "v5-parts/lora",
        pytest.param("v7-nf4/lora", marks=needs_nf4),
    ],
)
def test_a_stored_run_exports_resumes_and_reports(cli, tmp_path, monkeypatch, name):
    version, name = name.split("/")
    shutil.copytree(STORED / version, tmp_path, dirs_exist_ok=True)
    shutil.copytree(STORED / "v1" / "shards", tmp_path / "shards", dirs_exist_ok=True)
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


def test_a_run_from_before_ids_resumes_from_its_bucket_on_an_empty_disk(s3, tmp_path, monkeypatch):
    shutil.copytree(STORED / "v1" / "shards", tmp_path / "shards")
    shutil.copy(STORED / "v1" / "dora" / "config.yaml", tmp_path / "recipe.yaml")
    upload(STORED / "v1" / "dora" / "checkpoints", f"{s3}/saved")
    monkeypatch.chdir(tmp_path)
    run = Run(Path("recipe.yaml"), Path("dora"), (f"save_folder={s3}/saved",)).train()
    expected = load_file(STORED / "v1" / "expected.safetensors")["dora.losses"]
    assert_close(torch.tensor(run.column("loss")), expected, atol=1e-4, rtol=1e-4)
    assert run.column("seconds")[:3] == Run(run.recipe, STORED / "v1" / "dora").column("seconds")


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


def test_a_stored_comparison_of_version_1_refines_only_when_asked(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED / "v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert cli("export", "apex", "--out", "model").code == 0
    arguments = ("compare", "apex/config.yaml", "--lr", "5e-3,1e-2", "--seeds", "1", "--out", "comparison")
    assert len(json.loads(cli(*arguments, "--json").out)["runs"]) == 4
    assert len(cli(*arguments, "--refine", "1", "--commands").out.splitlines()) == 2


def test_a_stored_comparison_of_variants_on_a_common_text_opens_and_goes_on(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED / "v3", tmp_path, dirs_exist_ok=True)
    shutil.copytree(STORED / "v1" / "shards", tmp_path / "shards")
    monkeypatch.chdir(tmp_path)
    stored = json.loads(Path("comparison/comparison.json").read_text())
    assert cli("export", "apex", "--out", "model").code == 0

    grid = (
        "--variant",
        "optimizer.name=muon",
        "--lr",
        "5e-3,1e-2",
        "--seeds",
        "1",
        "--held-out",
        "unseen.txt",
    )
    Path("comparison").rename("moved")
    arguments = ("compare", "apex/config.yaml", *grid, "--out", "moved", "--json")
    result = cli(*arguments)
    assert stored["version"] == 2 and "All 6 runs are over" in result.err
    assert [{key: run[key] for key in stored["runs"][0]} for run in json.loads(result.out)["runs"]] == stored[
        "runs"
    ]

    shutil.rmtree(Path("moved/runs", stored["runs"][-1]["name"]))
    again = json.loads(cli(*arguments).out)["runs"][-1]
    assert again["loss"] == pytest.approx(stored["runs"][-1]["loss"], rel=1e-3)


def test_a_stored_checkpoint_gives_back_its_untrained_tensors(cli, tmp_path):
    run = STORED / "v5" / "tower"
    assert cli("export", run, "--out", tmp_path / "hf").code == 0
    kept = load_file(run / "checkpoints" / "ba000003" / "model" / "untrained" / "tensors.safetensors")
    exported = load_file(tmp_path / "hf" / "model.safetensors")
    assert any("vision_tower" in name for name in kept)
    assert_close({name: exported[name] for name in kept}, kept, atol=0, rtol=0)


def test_a_stored_analysis_is_read():
    [result] = read_results(RunFolder(STORED / "v5" / "apex"), "analyses")
    assert (result["version"], result["batch"]) == (2, 3)


def test_a_stored_comparison_goes_on_from_its_own_start_when_the_parent_has_none(cli, tmp_path, monkeypatch):
    shutil.copytree(STORED / "v5", tmp_path, dirs_exist_ok=True)
    shutil.copytree(STORED / "v1" / "shards", tmp_path / "shards")
    monkeypatch.chdir(tmp_path)
    stored = json.loads(Path("comparison/comparison.json").read_text())
    shutil.rmtree("apex/checkpoints")
    shutil.rmtree(Path("comparison/runs", stored["runs"][-1]["name"]))

    keys = ("load_path=apex", "load_weights_only=true", "out_dir=real")
    result = cli(
        "compare", "apex/config.yaml", *keys, "--lr", "1e-2", "--seeds", "1", "--out", "comparison", "--json"
    )
    losses = [run["loss"] for run in json.loads(result.out)["runs"]]
    assert stored["version"] == 3 and "1 runs are over" in result.err
    assert losses == pytest.approx([run["loss"] for run in stored["runs"]], rel=1e-3)


SCRIPTS = STORED / "v1-scripts"
LOOPS = {
    "default": ("llama-mha", {}),
    "gains": ("llama-biases", {"gains": True, "operator": "dense"}),
    "budget": ("qwen2", {"trainable": 0.3, "gains": True}),
}


def _in_place(model, state):
    """As `dcp.load` does."""
    for name, tensor in model.state_dict().items():
        tensor.copy_(state[name])


def _a_file_at_a_time(model, state):
    for name in sorted(state, key=lambda name: "apex" not in name):
        model.load_state_dict({name: state[name]}, strict=False)


@pytest.mark.parametrize(
    ("name", "load"),
    [
        *((name, torch.nn.Module.load_state_dict) for name in LOOPS),
        ("budget", _in_place),
        ("gains", _a_file_at_a_time),
    ],
)
def test_a_loops_stored_state_dicts_load_and_go_on(name, load):
    saved, expected = torch.load(SCRIPTS / f"loop-{name}.pt"), load_file(SCRIPTS / "expected.safetensors")
    model = tiny_model(LOOPS[name][0], seed=1)
    optimizer = torch.optim.AdamW(model.parameters())
    handle = apply_apex(model, 0.25, optimizer=optimizer, lr_scale=5, **LOOPS[name][1])
    handle.load_state_dict(saved["apex"])
    optimizer.load_state_dict(saved["optimizer"])
    load(model, saved["model"])
    if load is not torch.nn.Module.load_state_dict:
        with pytest.raises(ValueError, match="Call the handle's load_state_dict after"):
            model(random_ids(1, 8))
        handle.load_state_dict(saved["apex"])

    with torch.no_grad():
        assert_close(model(random_ids(1, 8)).logits, expected[f"loop-{name}.stopped"], atol=1e-4, rtol=1e-4)
    model.load_state_dict(model.state_dict())  # which must not fold a second time
    losses = []
    for seed in range(3, 8):
        losses.append(step(model, optimizer, seed))
        if seed == 4:
            handle.next_stage(optimizer)
    assert_close(torch.tensor(losses), expected[f"loop-{name}.losses"], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("file", "world"), [("composer.pt", 1), ("composer-fsdp", 2)])
def test_a_composer_scripts_stored_checkpoint_loads_and_goes_on(ranks, file, world):
    options = {"family": "qwen2", "fsdp": world > 1, "max_duration": "3ep", "load_path": str(SCRIPTS / file)}
    run = ranks.run(fit, {"lr_scale": 5, "stages": 2}, options, world=world)[0]
    expected = load_file(SCRIPTS / "expected.safetensors")[f"{file.removesuffix('.pt')}.losses"]
    assert_close(torch.tensor(run.losses), expected, atol=1e-4, rtol=1e-4)
    assert [record["batch"] for record in run.records] == [6, 12]
