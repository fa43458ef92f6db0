"""The other commands, and the Trainer's callback, on a GPU against the same on a CPU."""

import json
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from transformers import Trainer, TrainingArguments

from apex_composer import APEXCallback
from tests.algorithms.trainer_script import arguments, rows
from tests.evaluation.bench import no_network  # noqa: F401
from tests.tiny import tiny_model
from tests.workflows.test_benchmarks import tasks  # noqa: F401

pytestmark = [pytest.mark.gpu, pytest.mark.long]


@pytest.fixture
def on_both(cli):
    """A command's JSON on the GPU, where it must take memory, and on the CPU."""

    def result(command):
        done = cli(*command, "--json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    def run(*command):
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
        on_gpu = result(command)
        assert torch.cuda.max_memory_allocated() > held
        with mock.patch("torch.cuda.is_available", lambda: False):
            return on_gpu, result(command)

    return run


def test_perplexity(on_both, recipes, model_dir):
    on_gpu, on_cpu = on_both("perplexity", model_dir, recipes.shards)
    assert on_gpu["loss"] == pytest.approx(on_cpu["loss"], rel=3e-3)


def test_eval(on_both, model_dir, tasks):  # noqa: F811
    on_gpu, on_cpu = (
        {score["task"]: score["value"] for score in each["models"][0]["scores"]}
        for each in on_both("eval", model_dir, "--tasks", "choose,write,read", "--task-dir", tasks)
    )
    assert on_gpu.keys() == on_cpu.keys()
    assert on_gpu["read"] == pytest.approx(on_cpu["read"], rel=0.05) and on_gpu["read"] > 1  # a perplexity


def test_analyze(on_both, recipes, model_dir):
    on_gpu, on_cpu = (each["models"][0] for each in on_both("analyze", model_dir, recipes.shards))
    assert on_gpu["masking"]["none"] == pytest.approx(on_cpu["masking"]["none"], rel=3e-3)
    assert on_gpu["head_cosine"] == pytest.approx(on_cpu["head_cosine"], abs=0.01)


def test_compare(cli, recipes, model):
    run = recipes.new(model, "compile=false", "eval_interval=1dur")
    methods = "--method", "full", "--method", "apex k=0", "--method", "lora trainable=0.05"
    done = cli(
        "compare",
        run.recipe,
        *run.overrides,
        *methods,
        "--lr",
        "3e-3",
        "--seeds",
        2,
        "--ranks",
        1,
        "--budget",
        "4ba",
    )
    assert done.code == 0, done.err
    found = json.loads((run.out.with_name("out-compare") / "comparison.json").read_text())
    _, twin, weak = found["results"]
    assert abs(twin["difference"]["mean"]) < 0.01 < weak["difference"]["mean"]


def _with_the_callback(folder, budget, options):
    os.environ["OMP_NUM_THREADS"] = "1"
    callback = APEXCallback(k=0.25, stages=3, trainable=budget)
    trainer = Trainer(
        model=tiny_model(use_cache=False),
        args=TrainingArguments(**arguments(folder, **options)),
        train_dataset=rows(),
        callbacks=[callback],
    )
    trainer.train()
    assert next(trainer.model.parameters()).is_cuda != options["use_cpu"]
    assert trainer.args.world_size == (dist.get_world_size() if dist.is_initialized() else 1)
    moved = [site["moved"] for record in callback.records for site in record["sites"].values()]
    return [line["loss"] for line in trainer.state.log_history if "loss" in line], moved


FSDP = {"fsdp": True, "fsdp_config": {"version": 2, "state_dict_type": "FULL_STATE_DICT"}}


@pytest.mark.parametrize("budget", [1.0, 0.3])
@pytest.mark.parametrize(("world", "options"), [(1, {}), (2, {}), (2, FSDP)], ids=["one", "ddp", "fsdp"])
def test_the_callback_in_bf16_follows_a_cpu(on_gpus, tmp_path, world, options, budget):
    expected, _ = on_gpus(_with_the_callback, tmp_path, budget, {"use_cpu": True})[0]
    options = {"use_cpu": False, "bf16": True, **options}
    losses, moved = on_gpus(_with_the_callback, tmp_path, budget, options, world=world)[0]
    assert losses == pytest.approx(expected, rel=1e-2) and min(moved) > 0
