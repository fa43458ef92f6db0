"""`plan` against the emulated device's peak in full-size runs, and Inductor's kernels compiled for an H100."""

import json
from types import SimpleNamespace

import pytest

from apex_composer.runs.recipe.loading import shipped_recipes
from tests.gpu.sizes import Case

pytestmark = [pytest.mark.gpu, pytest.mark.emulated]

PAIRS = "device_train_microbatch_size=2"
ONE_GPU = "parallelism=auto"
LORA = "method={name: lora, rank: 16}"
NO_PHASES = ("phases=null", "max_duration=1ep")
LLAMA_8B = "meta-llama/Llama-3.1-8B"
LONG_ROWS = (
    "max_seq_len=131072",
    "context_parallel=8",
    "activation_checkpointing=true",
    "device_train_microbatch_size=1",
)
SHARED_BY_4 = ("context_parallel=4", "device_train_microbatch_size=1", "global_train_batch_size=8")
CASES = {
    **{name: Case(name, 8) for name in shipped_recipes() if name != "documents"},
    # Of a recipe with phases, the one that needs the most memory. Unwritten tensors can give no rate.
    "new-language": Case("new-language", 8, (*NO_PHASES, "optimizer.name=soap", "optimizer.lr=1e-4")),
    "long-context": Case("long-context", 8, (*NO_PHASES, "max_seq_len=16384", "global_train_batch_size=32")),
    "cpu": Case("cpu", 1, ("optimizer.lr=1e-4",)),
    "lora-one-gpu": Case("lora-one-gpu", 1, ("optimizer.lr=1e-4",)),
    "gemma2": Case("tinyllama-full", 8, (PAIRS,), "gemma-2-2b"),
    "gemma3": Case("tinyllama-apex", 8, (PAIRS,), "gemma-3-1b"),
    "mixture": Case("tinyllama-full", 16, (PAIRS, "activation_checkpointing=true"), "qwen3-30b-a3b"),
    "sinks": Case("tinyllama-full", 16, (PAIRS, "activation_checkpointing=true"), "gpt-oss-20b"),
    "one GPU": Case("tinyllama-apex", 1, (ONE_GPU,)),
    "ddp": Case("tinyllama-full", 8, (PAIRS, "parallelism=ddp"), "qwen3-1.7b"),
    "shared rows": Case("tinyllama-full", 8, (*LONG_ROWS, "global_train_batch_size=2"), LLAMA_8B),
    "shared rows, apex": Case("tinyllama-apex", 16, (*LONG_ROWS, "global_train_batch_size=2"), LLAMA_8B),
    "shared rows, one KV head": Case("tinyllama-full", 8, (*SHARED_BY_4, "max_seq_len=32768"), "gemma-3-1b"),
    "shared rows, sinks": Case(
        "tinyllama-full",
        16,
        (*SHARED_BY_4, "max_seq_len=16384", "activation_checkpointing=true"),
        "gpt-oss-20b",
    ),
    "4 bits sharded": Case("lora-one-gpu", 8, ("optimizer.lr=1e-4",), "qwen3-1.7b"),
    "dropout": Case(
        "lora-one-gpu",
        1,
        ("optimizer.lr=1e-4", "activation_checkpointing=false", "method.dropout=0.1"),
        "qwen3-1.7b",
    ),
    "lora": Case("tulu-llama3.1-8b", 1, (ONE_GPU, LORA, "device_train_microbatch_size=1")),
}


def _train(recipe, keys, gpus, options):
    from tests.gpu.emulator.full_size import train_at_full_size

    return train_at_full_size(recipe, keys, gpus, **options)


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("long-rows")


@pytest.mark.parametrize(
    ("name", "compiled"),
    [
        pytest.param(
            name, compiled, marks=[] if (name, compiled) == ("tinyllama-full", False) else pytest.mark.long
        )
        for name in CASES
        for compiled in (False, True)
    ],
)
def test_plan_is_between_the_peak_and_15_percent_more(
    cli, on_gpus, data, tmp_path, monkeypatch, record_property, name, compiled
):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=2**50))
    case = CASES[name]
    keys = [*case.prepared(data, tmp_path), f"compile={str(compiled).lower()}"]
    done = cli("plan", case.recipe, *keys, "--gpus", case.gpus, "--json")
    assert done.code == 0, done.err
    planned = json.loads(done.out)
    [run] = on_gpus(_train, case.recipe, keys, case.gpus, {})

    record_property("gigabytes", (planned["memory"]["total"] / 1e9, run.peak / 1e9))
    assert planned["kept_between_microbatches"] == run.kept
    assert run.peak <= planned["memory"]["total"] <= 1.15 * run.peak
    if name == "shared rows":
        assert planned["memory"]["total"] < 50e9


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "kernel"), [("tinyllama-apex", "cuDNN"), ("gemma2", "FlexAttention"), ("sinks", "FlexAttention")]
)
def test_the_triton_kernels_compile_for_sm_90(on_gpus, data, tmp_path, record_property, name, kernel):
    case = CASES[name]
    keys = [*case.prepared(data, tmp_path, num_hidden_layers=2), "compile=true"]
    [run] = on_gpus(_train, case.recipe, keys, case.gpus, {"ptxas": True})

    record_property("cubins", len(run.cubins))
    assert run.attention.startswith(f"{kernel} (") and "not when compiled" not in run.attention
    assert len(run.cubins) > 10 and all(run.cubins.values())
    assert any("_tem_" in name for name in run.cubins) == (kernel == "FlexAttention")  # its template
