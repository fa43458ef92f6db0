"""One contender in a process of its own. It trains on its real stack, a step at each turn.

    python contenders.py JOB_FILE REPLY_DESCRIPTOR

Each stack imports nothing of the others, as llm-foundry needs an environment of its own. All get fused AdamW,
clipping at 1, fp32 master weights, bf16 compute on a GPU, and no logging beyond the loss. A peer whose job
has `compile` is compiled with the backend of that name.
"""

import json
import logging
import sys
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from turns import GPU, Turns

LR, BETAS, ENDLESS = 1e-5, (0.9, 0.95), 1_000_000


def draft(job: dict[str, Any], out: Path) -> Any:
    """Our recipe for a job. Whatever bears on speed is left at its default."""
    from apex_composer.runs.recipe.loading import Draft

    keys = {
        "out_dir": str(out),
        "model": {"name_or_path": job["model"]},
        "data": {"path": job["shards"]},
        "max_duration": f"{ENDLESS}ba",
        "global_train_batch_size": job["rows"],
        "device_train_microbatch_size": job["microbatch"],
        "optimizer": {"lr": LR},
        "scheduler": {"name": "constant", "t_warmup": "0ba"},
        # Nothing is ever saved, but `train` wants the disk to have room for all that it means to save.
        "save_interval": f"{ENDLESS}ba",
        "keep_weights": False,
    }
    return Draft((("benchmark", keys), ("contender", job["keys"])))


def ours(job: dict[str, Any], out: Path, turns: Turns) -> None:
    import apex_composer.training.trainer  # noqa: F401 (`train` would import it only once the turn has begun)
    from apex_composer.training.callbacks.progress import ProgressDisplay
    from apex_composer.workflows.train import train

    ProgressDisplay.update = lambda display, line: turns.step_done(line["loss"])
    logging.basicConfig()
    logging.getLogger("apex_composer").setLevel(logging.INFO)  # it says which attention it chose, and why
    turns.ready(**_versions())
    train(draft(job, out))


def trainer(job: dict[str, Any], out: Path, turns: Turns) -> None:
    if job.get("liger") and find_spec("liger_kernel") is None:
        sys.exit("Liger is not installed: pip install liger-kernel==0.7.0")
    if job.get("liger") and not GPU:
        sys.exit("Liger's kernels need a GPU")
    from transformers import AutoModelForCausalLM, Trainer, TrainerCallback, TrainingArguments

    class Pace(TrainerCallback):
        def on_log(self, *arguments: Any, logs: dict[str, float], **options: Any) -> None:
            turns.step_done(logs["loss"])

    attention = _peer_attention()
    turns.ready(attention=attention, **_versions(*(["liger-kernel"] if job.get("liger") else [])))
    arguments = TrainingArguments(
        str(out),
        max_steps=ENDLESS,
        per_device_train_batch_size=job["microbatch"],
        gradient_accumulation_steps=job["rows"] // job["microbatch"],
        learning_rate=LR,
        lr_scheduler_type="constant",
        adam_beta2=BETAS[1],
        optim="adamw_torch_fused",
        bf16=GPU,
        use_liger_kernel=job.get("liger", False),
        dataloader_pin_memory=GPU,
        logging_steps=1,
        logging_nan_inf_filter=False,  # it would wait for the GPU after every microbatch
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    model = AutoModelForCausalLM.from_pretrained(
        job["model"], dtype=torch.float32, use_cache=False, attn_implementation=attention
    )
    if backend := job.get("compile"):
        # Under `torch_compile`, which traces the whole model, SDPA gets a dense mask and loses its fast kernel.
        for layer in model.model.layers:
            layer.compile(backend=backend)
        model.loss_function = torch.compile(model.loss_function, backend=backend)
    ids = torch.tensor(job["ids"])
    # Trainer divides the loss by the number of labels, so the first, which is not predicted, is left out.
    row = {"input_ids": ids, "labels": torch.tensor([-100, *job["ids"][1:]])}
    if attention == "sdpa" and GPU:
        # Given none, transformers builds a dense one. On a CPU that is the better way: with no dense mask
        # it passes grouped KV heads, which the fused kernel there does not take.
        row["attention_mask"] = torch.ones_like(ids)
    Trainer(model, arguments, train_dataset=[row] * 64 * job["rows"], callbacks=[Pace()]).train()


def foundry(job: dict[str, Any], out: Path, turns: Turns) -> None:
    if find_spec("llmfoundry") is None:
        sys.exit("llm-foundry is not installed: give the Python of its environment with --foundry")
    from composer import Callback
    from llmfoundry import registry
    from llmfoundry.command_utils import train
    from omegaconf import OmegaConf

    class Pace(Callback):
        def batch_end(self, state: Any, logger: Any) -> None:
            turns.step_done(state.total_loss_dict["loss/train/total"])

    registry.callbacks.register("pace", func=Pace)
    registry.optimizers.register("torch_adamw", func=torch.optim.AdamW)
    length, attention, workers = len(job["ids"]), _peer_attention(), job.get("workers", 0)
    config = {
        "model": {
            "name": "hf_causal_lm",
            "pretrained_model_name_or_path": job["model"],
            "pretrained": True,
            "attn_implementation": attention,
            "use_train_metrics": False,
            "config_overrides": {"use_cache": False},
        },
        "tokenizer": {"name": job["model"], "kwargs": {"model_max_length": length}},
        "train_loader": {
            "name": "text",
            "dataset": {"local": job["shards"], "split": None, "max_seq_len": length, "shuffle": False},
            "drop_last": True,
            "num_workers": workers,
            "prefetch_factor": 2 if workers else None,
            "persistent_workers": workers > 0,
            "pin_memory": GPU,
        },
        "optimizer": {
            "name": "torch_adamw",
            "lr": LR,
            "betas": list(BETAS),
            "weight_decay": 0.0,
            "fused": True,
        },
        "scheduler": {"name": "constant_with_warmup", "t_warmup": "0ba"},
        "algorithms": {"gradient_clipping": {"clipping_type": "norm", "clipping_threshold": 1.0}},
        "callbacks": {"pace": {}},
        "compile_config": {"backend": job["compile"]} if job.get("compile") else None,
        "max_seq_len": length,
        "max_duration": f"{ENDLESS}ba",
        "global_train_batch_size": job["rows"],
        "device_train_microbatch_size": job["microbatch"],
        "device_eval_batch_size": 1,
        "precision": "amp_bf16" if GPU else "fp32",
        "progress_bar": False,
        "log_to_console": False,
    }
    turns.ready(attention=attention, **_versions("llm-foundry"))
    train(OmegaConf.create(config))


def _peer_attention() -> str:
    try:
        import_module("flash_attn")
    except ImportError:
        return "sdpa"
    return "flash_attention_2" if GPU else "sdpa"


def _versions(*more: str) -> dict[str, str]:
    return {package: version(package) for package in ("torch", "transformers", *more)}


if __name__ == "__main__":
    job_file = Path(sys.argv[1])
    given = json.loads(job_file.read_text())
    stack = {"ours": ours, "trainer": trainer, "foundry": foundry}[given["stack"]]
    stack(given, job_file.with_name("out"), Turns(int(sys.argv[2])))
