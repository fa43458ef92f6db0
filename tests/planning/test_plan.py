"""`plan`, against arithmetic done by hand and against real runs."""

import gc
import json
import re
import shlex
import socket
from dataclasses import replace

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from apex_composer.compat.torchao_nf4 import has_nf4
from apex_composer.compat.transformers.configs import config_from
from apex_composer.data.convert.pipeline import convert
from apex_composer.planning.known_models import KNOWN_MODELS
from apex_composer.runs.recipe.loading import read_draft, shipped_recipes
from apex_composer.runs.status import run_status
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.memory import Memory
from apex_composer.training.model.size import measure
from apex_composer.workflows.train import train
from tests.tiny import made_up_text, random_ids, save_tiny, tiny_model


@pytest.fixture
def plan(cli, monkeypatch, tmp_path):
    def no_network(*arguments, **options):
        raise OSError("no network")

    monkeypatch.setattr(socket, "getaddrinfo", no_network)
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        result = cli("plan", *arguments, "--json")
        assert result.code == 0, result.err
        return json.loads(result.out)

    return call


def test_the_papers_run_is_planned_with_no_network_and_no_data(plan):
    planned = plan("tinyllama-apex", "--gpus", 16, "--mfu", 0.5)

    assert planned["parameters"]["model"] == 1_100_048_384
    # Operators of 6 x 64, 1 x 64 and 1,056 rows have blocks of side 20, 8 and 33.
    assert planned["parameters"]["added"] == 22 * 2 * (20**3 + 8**3 + 33**3)
    assert [(s["kind"], s["count"], s["units"], s["k"]) for s in planned["sites"]] == [
        ("query", 22, 32, 6),
        ("kv", 22, 4, 1),
        ("ffn", 22, 5632, 1056),
    ]
    assert (planned["batches"], [b["batch"] for b in planned["boundaries"]]) == (38147, [11445, 22889])
    assert planned["assessment_tokens"] == pytest.approx(30e6, rel=1e-3)
    rates = {point["batch"]: point["lr"] for point in planned["lr"]}
    assert [rates[b] for b in (1145, 11445, 22889, 38147)] == pytest.approx(
        [1e-4, 4e-5, 1e-5, 5e-6], rel=1e-3
    )
    flops = 6 * (1_100_048_384 - 32000 * 2048) + 12 * 22 * 2048 * 4096
    assert planned["time"]["hours"] == pytest.approx(1e10 * flops / (16 * 989e12 * 0.5) / 3600, rel=1e-3)
    assert planned["warnings"][0].startswith("shards/redpajama does not exist yet, so the data is unchecked")


def test_doubts_are_warnings(plan):
    warnings = " ".join(plan("tinyllama-full", "device_train_microbatch_size=64", "--gpus", 1)["warnings"])
    assert (
        "too much, or too close, for a GPU of 80 GB. It fits with `device_train_microbatch_size=8`"
        in warnings
    )


def test_a_budgets_outcome_is_shown(plan, cli, recipes):
    lora = plan("tulu-llama2-7b", "method={name: lora, trainable: 0.024}")
    assert (lora["budget"], lora["parameters"]["trainable"]) == ("rank 64", 159_907_840)
    assert any("An epoch of 100,000 full rows is assumed" in warning for warning in lora["warnings"])
    assert (
        "K is lowered from 25.00%"
        in cli("plan", recipes.new(family="qwen2").recipe, "method.trainable=0.55").out
    )
    assert (
        "the nearest that the method has is 2.55%"
        in plan(recipes.new().recipe, "method={name: lora, trainable: 0.04}")["warnings"][0]
    )


def test_a_plan_foretells_its_run(plan, cli, recipes):
    run, planned = recipes.finished(), plan(recipes.new().recipe)

    assert planned["tokens"] == run.column("tokens")[-1]
    assert [b["batch"] for b in planned["boundaries"]] == [line["batch"] for line in run.log("stages")[:-1]]
    assert all(point["lr"] == run.column("lr")[point["batch"] - 1] for point in planned["lr"])
    assert planned["parameters"]["model"] == sum(weight.numel() for weight in run.weights().values())
    rows = sum(
        s["samples"]
        for i in recipes.shards.glob("train/index.json")
        for s in json.loads(i.read_text())["shards"]
    )
    assert planned["passes"] == 12 / (rows // 8)
    assert "after batch 8 (2,048 tokens)" in cli("plan", recipes.new().recipe).out


def test_the_flops_are_those_that_torch_counts(recipes):
    model = tiny_model("qwen3", attn_implementation="eager")
    with FlopCounterMode(display=False) as counter:
        model(random_ids(2, 64)).logits.sum().backward()
    size = measure(model.config, read_draft(recipes.new().recipe).recipe())
    assert size.flops_a_token(64) == pytest.approx(counter.get_total_flops() / 128, rel=0.01)


def peak_tensor_bytes(work):
    """The most that torch's CPU allocator holds during `work`, by the profiler's record of each allocation."""
    gc.disable()  # the profiler would miss what a collection frees in another thread
    try:
        with torch.profiler.profile(profile_memory=True) as profile:
            work()
    finally:
        gc.enable()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = torch.tensor([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())])
    return sizes.cumsum(0).max().item()


@pytest.mark.parametrize(
    "changes",
    [
        ["device_train_microbatch_size=1"],
        ["device_train_microbatch_size=20"],
        ["device_train_microbatch_size=20", "activation_checkpointing=true"],
        ["device_train_microbatch_size=20", "method.trainable=0.1"],
    ],
    ids=["mostly weights", "mostly activations", "checkpointed", "budget"],
)
def test_the_memory_and_disk_estimates_are_within_a_fifth_of_a_run(plan, recipes, tmp_path, changes):
    shape = {"hidden_size": 192, "intermediate_size": 512, "num_hidden_layers": 4}
    model = save_tiny(tmp_path / "model", **shape)
    batch = f"global_train_batch_size={2 * int(changes[0].split('=')[1])}"
    run = recipes.new(f"model.name_or_path={model}", "max_duration=2ba", "method.stages=1", batch, *changes)
    run = run.changed("eval_subset_num_batches=1")
    planned = plan(run.recipe, *run.overrides)

    assert planned["memory"]["total"] == pytest.approx(peak_tensor_bytes(run.train), rel=0.2)
    written = sum(path.stat().st_size for path in run.out.rglob("*") if path.is_file())
    assert planned["disk"]["total"] == pytest.approx(written, rel=0.2)


ADAPTATIONS = ["new-language", "documents", "long-context"]


@pytest.mark.parametrize("name", ADAPTATIONS)
def test_the_shipped_adaptations_pass_plan_and_train_a_tiny_model(plan, tmp_path, base_keys, name):
    model, chats, _ = (key.partition("=")[2] for key in base_keys("qwen2"))
    (tmp_path / "text.txt").write_text(made_up_text(1, 900))
    convert(
        [str(tmp_path / "text.txt")], tokenizer=model, seq_len=32, out="shards", val_tokens=200, workers=1
    )
    for folder in ("chat-shards", "own-shards"):
        (tmp_path / folder).symlink_to(chats)
    tiny = [f"model.name_or_path={model}", "global_train_batch_size=8"]
    if name == "new-language":
        tiny += ["phases.chat.max_duration=2ba", "phases.main.max_duration=2ba"]
    if name == "documents":
        tiny += ["max_duration=4ba"]
    if name == "long-context":
        assert plan(name, "data.path=not-yet")["tokens"] == pytest.approx(1e9, rel=0.01)
        tiny.append("precision=auto")
        for phase, length in (("8k", 64), ("16k", 128)):
            tiny += [
                f"phases.{phase}={{max_seq_len: {length}, max_duration: 2ba, global_train_batch_size: 2}}"
            ]
    planned = plan(name, *tiny)
    out = train(read_draft(name, tiny))
    assert run_status(out)["batch"] == planned["batches"] and (out.export / "config.json").exists()


@pytest.mark.parametrize("name", sorted(shipped_recipes().keys() - ADAPTATIONS))
def test_every_shipped_recipe_passes_plan_and_trains_a_tiny_model(plan, recipes, tmp_path, name):
    recipe = read_draft(name).recipe()
    tiny = [f"model.name_or_path={recipes.model('qwen2')}"]
    planned = plan(name, *(tiny if name == "cpu" else []))  # That one's config needs the network.
    assert planned["parameters"]["trainable"] > 0
    if recipe.method.quantised and not has_nf4():
        pytest.skip("needs the current stack's torchao")

    tiny += [f"data.path={recipes.shards}", "max_seq_len=32", "global_train_batch_size=8", "max_duration=4ba"]
    if getattr(recipe.method, "boundaries", None):
        tiny += ["method.boundaries=[1ba, 2ba]", "method.assess_duration=1ba"]
    if recipe.scheduler.name == "piecewise":
        tiny += ["scheduler.milestones=[2ba, 3ba, 4ba]"]
    run = recipes.new()
    run = type(run)(name, run.out, (*tiny, f"out_dir={run.out}")).train()
    assert len(run.column("loss")) == 4 and run.log("evals")[-1]["loss"] < run.log("evals")[0]["loss"]


SMALL_ROWS = "max_seq_len=2048"
IN_4_BITS = "method={name: lora, rank: 16, quantize: nf4}"


def advice(plan, recipe, *arguments):
    """For each way that `plan` says would fit, its arguments."""
    warning = next(line for line in plan(recipe, *arguments)["warnings"] if "too much" in line)
    ways = [re.findall("`(.*?)`", way) for way in warning.split("; or")]
    return [shlex.split(" ".join(each for each in way if "--seq-len" not in each)) for way in ways]


@pytest.mark.parametrize(
    ("recipe", "gpus", "gigabytes", "keys", "expected"),
    [
        ("tinyllama-apex", 8, 24, [], [["device_train_microbatch_size=2"]]),
        ("tinyllama-apex", 8, 8, [], [["activation_checkpointing=true"]]),
        (
            "tinyllama-full",
            8,
            24,
            ["parallelism=ddp"],
            [["parallelism=fsdp", "device_train_microbatch_size=2"]],
        ),
        ("tulu-llama3.1-8b", 1, 24, ["method={name: full}"], [["--gpus"], ["method={name: lora, rank: 16}"]]),
        ("tulu-llama3.1-8b", 1, 12, [SMALL_ROWS, "method={name: full}"], [["--gpus"], [IN_4_BITS]]),
        ("lora-one-gpu", 1, 12, ["method.quantize=null"], [["--gpus"], ["method.quantize=nf4"]]),
        # The sharded state is small here, so more GPUs would not help.
        ("tulu-llama3.1-8b", 128, 80, ["max_seq_len=262144"], [["context_parallel=4"]]),
        (
            "tulu-llama3.1-8b",
            128,
            80,
            ["max_seq_len=8388608"],
            [["max_seq_len=2097152", "context_parallel=32"]],
        ),
        (
            "tulu-llama3.1-8b",
            8,
            80,
            ["max_seq_len=1048576", "global_train_batch_size=8"],
            [["--gpus", "16", "context_parallel=16"], ["max_seq_len=524288"]],
        ),
    ],
    ids=[
        "microbatch",
        "checkpointing",
        "sharding",
        "a small card",
        "a smaller card",
        "LoRA on a small card",
        "long rows",
        "too long to share",
        "more GPUs than rows",
    ],
)
def test_the_advice_on_memory_names_the_cheapest_changes_and_each_fits(
    plan, recipe, gpus, gigabytes, keys, expected
):
    given = [*keys, "--gpus", gpus, "--gpu-memory", gigabytes]
    ways = advice(plan, recipe, *given)
    assert [way[: len(start)] for way, start in zip(ways, expected, strict=True)] == expected
    for way in ways:
        assert plan(recipe, *given, *way)["memory"]["total"] <= 0.9e9 * gigabytes


def test_where_nothing_would_fit_the_advice_says_so(plan):
    assert "Use a smaller model" in " ".join(
        plan("tulu-llama2-13b", "--gpus", 8, "--gpu-memory", 1)["warnings"]
    )


@pytest.mark.parametrize(("sold_as", "gib"), [(80, 79.19), (141, 139.8), (48, 44.4), (40, 39.4), (24, 22.0)])
def test_plan_and_train_choose_one_layout_for_a_gpu(plan, sold_as, gib):
    recipe = read_draft("tulu-llama3.1-8b").recipe()
    size = measure(config_from(KNOWN_MODELS[recipe.model.name_or_path], {}, "model"), recipe)
    memories = (
        Memory(size, Hardware(recipe, 8, True, 8, gib * 2**30), BatchFormat(n), True)
        for n in range(512, 16384, 512)
    )
    for memory in memories:
        planned = replace(memory, hardware=replace(memory.hardware, memory=sold_as * 2**30))
        assert memory.kept() == planned.kept()
        if memory.batch_format.seq_len == recipe.max_seq_len:
            found = plan("tulu-llama3.1-8b", "--gpus", 8, "--gpu-memory", sold_as)
            assert found["kept_between_microbatches"] == memory.kept()._asdict()


def test_scores_are_counted_where_attention_keeps_them(plan):
    keys = "device_train_microbatch_size=1", "compile=false", "--gpus", 8, "--gpu-memory", 1000
    fused, eager = (
        plan("tinyllama-full", f"model.attn_implementation={name}", *keys)["memory"]["activations"]
        for name in ("auto", "eager")
    )
    # Each layer keeps the softmax in fp32 and in bf16, and one layer has two more copies in fp32.
    assert eager - fused == pytest.approx((22 * 6 + 8) * 32 * 4096**2, rel=0.02)


def test_the_hosts_memory_follows_from_who_loads_the_weights(plan):
    sharded, replicated = (
        plan("tulu-llama2-7b", "method={name: full}", f"parallelism={how}", "--gpus", 64)["host_memory"]
        for how in ("fsdp", "ddp")
    )
    assert replicated - sharded == 7 * 4 * 6_738_415_616
    keys = "method={name: full}", "parallelism=ddp", "optimizer.lr=auto"
    assert plan("tulu-llama2-7b", *keys, "--gpus", 64)["host_memory"] - replicated == 8 * 2 * 6_738_415_616


def test_an_automatic_microbatch_needs_the_memory_of_one_row(plan):
    auto, one = (
        plan("tinyllama-full", f"device_train_microbatch_size={size}", "parallelism=ddp", "--gpus", 2)
        for size in ("auto", 1)
    )
    assert auto["memory"] == one["memory"] and "too much" not in " ".join(auto["warnings"])
