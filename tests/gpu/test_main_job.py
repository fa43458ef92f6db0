"""The main job on its tuned path: a real model, APEX, the real launcher, two GPUs, FSDP, bf16 and compilation."""

import json
import os
import subprocess
import sys
from pathlib import Path
from pydoc_data.topics import topics

import pytest

from apex_composer.data.convert.pipeline import convert
from tests.ranks import free_port
from tests.runner import Run

pytestmark = [pytest.mark.gpu, pytest.mark.long]

MODEL = "HuggingFaceTB/SmolLM2-135M"


def test_smollm2_learns_on_two_gpus_as_on_a_cpu(two_ranks, emulated, tmp_path, record_property):
    text, shards = tmp_path / "topics.txt", tmp_path / "shards"
    text.write_text("\n\n".join(dict.fromkeys(topics.values())), encoding="utf-8")
    convert([str(text)], tokenizer=MODEL, seq_len=128, out=shards, val_tokens=4096, workers=1)
    keys = f"data.path={shards}", "max_duration=12ba", "optimizer.lr=1e-4", "eval_interval=1dur"
    keys += "eval_subset_num_batches=4", "save_interval=100ba"

    def train(name, *command, **environment):
        run = Run("cpu", tmp_path / name)
        command = [*command, "cpu", *keys, f"out_dir={run.out}"]
        root = Path(__file__).parents[2]
        done = subprocess.run(command, cwd=root, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        record_property(name, [line["perplexity"] for line in run.log("evals")])
        return done.stderr, [line["loss"] for line in run.log("evals")]

    launcher = Path(sys.executable).with_name("composer"), "-n", "2", "--master_port", str(free_port())
    log, (before, after) = train(
        "gpu", *launcher, "-m", "tests.gpu.emulator" if emulated else "apex_composer.train"
    )
    _, (cpu_before, cpu_after) = train(
        "cpu", sys.executable, "-m", "apex_composer.train", CUDA_VISIBLE_DEVICES=""
    )

    assert "on 2 GPUs, FSDP, bf16, compiled." in log
    assert before == pytest.approx(cpu_before, abs=0.01)
    assert before - after > 0.1
    # So short a run moves many weights by less than bf16 can show. The exports, in fp32, have all that was learnt.
    measure = [sys.executable, "-m", "apex_composer", "perplexity", tmp_path / "gpu" / "hf", shards]
    on_the_cpu = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    exported = json.loads(subprocess.check_output([*measure, "--max-rows=16", "--json"], env=on_the_cpu))
    record_property("export", exported["perplexity"])
    assert cpu_before - exported["loss"] == pytest.approx(cpu_before - cpu_after, rel=0.1)
