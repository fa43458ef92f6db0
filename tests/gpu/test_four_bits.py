"""LoRA over a 4-bit base on a GPU, and `lora-one-gpu` at its full size."""

import json
from types import SimpleNamespace

import pytest

from tests.four_bits import LORA, NF4, dequantised_copy, needs_nf4, plain_loss
from tests.gpu.closeness import assert_same_run
from tests.gpu.sizes import Case
from tests.gpu.test_memory import _train
from tests.runner import cut_back

pytestmark = [pytest.mark.gpu, needs_nf4]


@pytest.mark.parametrize(
    ("keys", "world"),
    [
        (["compile=false"], 1),
        pytest.param(["precision=fp32", "compile=false"], 1, marks=pytest.mark.long),
        pytest.param(["activation_checkpointing=true"], 1, marks=pytest.mark.long),
        pytest.param(["parallelism=ddp"], 2, marks=pytest.mark.long),
        pytest.param(["parallelism=fsdp", "activation_checkpointing=true"], 2, marks=pytest.mark.long),
        pytest.param(["parallelism=hsdp", "compile=false"], 4, marks=pytest.mark.long),
    ],
)
def test_it_follows_plain_lora_over_dequantised_weights(on_gpus, recipes, model, tmp_path, keys, world):
    def trained(run):
        if world == 1:
            return run.here()
        return on_gpus(type(run).here, run, world=world, nodes=world // 2)[0]

    base = model.partition("=")[2]
    run = trained(recipes.new(*NF4, model, *keys))
    rounded = dequantised_copy(base, tmp_path / "rounded")
    plain = recipes.new(*LORA, f"model.name_or_path={rounded}", "compile=false").train()
    assert run.column("loss") == pytest.approx(plain.column("loss"), rel=1e-3)
    assert run.column("grad_norm") == pytest.approx(plain.column("grad_norm"), rel=3e-2)
    first, _, last = run.log("evals")
    assert first["loss"] == pytest.approx(plain_loss(base, run), rel=5e-4)
    assert last["loss"] == pytest.approx(plain_loss(run.out / "hf", run), rel=5e-4)
    assert_same_run(trained(cut_back(run, 4, recipes)), run)


@pytest.mark.long
@pytest.mark.emulated
@pytest.mark.parametrize("compiled", ["true", "false"])
def test_llama_8b_takes_under_11_gb_with_drift_and_the_rate_search(
    cli, on_gpus, tmp_path, monkeypatch, record_property, compiled
):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=2**50))
    case = Case("lora-one-gpu", 1)
    # Drift is sampled uncompiled in either case, and takes long here.
    drift = str(compiled == "false").lower()
    keys = [*case.prepared(tmp_path, tmp_path), f"measure_drift={drift}", f"compile={compiled}"]
    planned = json.loads(cli("plan", case.recipe, *keys, "--gpus", 1, "--json").out)["memory"]["total"]
    [run] = on_gpus(_train, case.recipe, keys, case.gpus, {})

    record_property("gigabytes", (planned / 1e9, run.peak / 1e9))
    assert run.peak <= planned < 11e9
    last = json.loads((tmp_path / "run/evals.jsonl").read_text().splitlines()[-1])
    assert "as_trained" in last and ("drift" in last["watch"]) == (drift == "true")
