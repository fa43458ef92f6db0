"""One contender of speed.py, in a process of its own: it trains on its real stack, a step at each word go.

    python contenders.py JOB_FILE REPLY_DESCRIPTOR

It imports nothing of the others, as llm-foundry needs an environment of its own. All get fused AdamW, SDPA,
clipping at 1, fp32 master weights, bf16 compute on a GPU, and no logging beyond the loss.
"""

import json
import os
import resource
import sys
import time
from pathlib import Path
from typing import Any

import torch

GPU = torch.cuda.is_available()
LR, BETAS, ENDLESS = 1e-5, (0.9, 0.95), 1_000_000


class Turns:
    """Called once a step, always at the same place, so the time between calls is all of a step."""

    def __init__(self, descriptor: int) -> None:
        self._replies = os.fdopen(descriptor, "w", buffering=1)
        self._began = time.perf_counter()

    def __call__(self, loss: float) -> None:
        if GPU:
            torch.cuda.synchronize()
        seconds = time.perf_counter() - self._began
        print(json.dumps({"seconds": seconds, "loss": loss, "memory": peak_memory()}), file=self._replies)
        if not sys.stdin.readline():
            os._exit(0)  # before any stack saves a checkpoint
        self._began = time.perf_counter()


def peak_memory() -> int:
    if GPU:
        return torch.cuda.max_memory_allocated()
    # Not getrusage, whose figure a process inherits from its parent.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def ours(job: dict[str, Any], turn: Turns) -> None:
    from apex_composer.runs.loading import Draft
    from apex_composer.training.progress import ProgressDisplay
    from apex_composer.workflows.train import train

    ProgressDisplay.update = lambda display, line: turn(line["loss"])
    keys = {
        "out_dir": job["out"],
        "model": {"name_or_path": job["model"], "attn_implementation": "sdpa"},
        "data": {"path": job["shards"]},
        "max_duration": f"{ENDLESS}ba",
        "global_train_batch_size": job["rows"],
        "optimizer": {"lr": LR},
        "scheduler": {"name": "constant", "t_warmup": "0ba"},
        "save_interval": "1000h",
        "save_num_checkpoints_to_keep": 1,
    }
    train(Draft((("benchmark", keys), ("contender", job["keys"]))))


def trainer(job: dict[str, Any], turn: Turns) -> None:
    from transformers import AutoModelForCausalLM, Trainer, TrainerCallback, TrainingArguments

    class Pace(TrainerCallback):
        def on_log(self, *arguments: Any, **options: Any) -> None:
            turn(losses.pop().item())

    class Exact(Trainer):
        def training_step(self, *arguments: Any, **options: Any) -> torch.Tensor:
            # It divides by all of a row's tokens, though the first is not predicted.
            loss = super().training_step(*arguments, **options)
            losses.append(loss * len(ids) / (len(ids) - 1))
            return loss

    ids, losses = torch.tensor(job["ids"]), []
    arguments = TrainingArguments(
        job["out"],
        max_steps=ENDLESS,
        per_device_train_batch_size=job["rows"],
        learning_rate=LR,
        lr_scheduler_type="constant",
        adam_beta2=BETAS[1],
        optim="adamw_torch_fused",
        bf16=GPU,
        dataloader_pin_memory=GPU,
        logging_steps=1,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    model = AutoModelForCausalLM.from_pretrained(job["model"], dtype=torch.float32, use_cache=False)
    rows = [{"input_ids": ids, "labels": ids}] * 64 * job["rows"]
    Exact(model, arguments, train_dataset=rows, callbacks=[Pace()]).train()


def foundry(job: dict[str, Any], turn: Turns) -> None:
    from composer import Callback
    from llmfoundry import registry
    from llmfoundry.command_utils import train
    from omegaconf import OmegaConf

    class Pace(Callback):
        def batch_end(self, state: Any, logger: Any) -> None:
            turn(state.total_loss_dict["loss/train/total"])

    registry.callbacks.register("pace", func=Pace)
    registry.optimizers.register("torch_adamw", func=torch.optim.AdamW)
    length = len(job["ids"])
    config = {
        "model": {
            "name": "hf_causal_lm",
            "pretrained_model_name_or_path": job["model"],
            "pretrained": True,
            "attn_implementation": "sdpa",
            "use_train_metrics": False,
            "config_overrides": {"use_cache": False},
        },
        "tokenizer": {"name": job["model"], "kwargs": {"model_max_length": length}},
        "train_loader": {
            "name": "text",
            "dataset": {"local": job["shards"], "split": None, "max_seq_len": length, "shuffle": False},
            "drop_last": True,
            "num_workers": 0,
            "prefetch_factor": None,
            "persistent_workers": False,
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
        "max_seq_len": length,
        "max_duration": f"{ENDLESS}ba",
        "global_train_batch_size": job["rows"],
        "device_train_microbatch_size": job["rows"],
        "device_eval_batch_size": 1,
        "precision": "amp_bf16" if GPU else "fp32",
        "progress_bar": False,
        "log_to_console": False,
    }
    train(OmegaConf.create(config))


if __name__ == "__main__":
    given = json.loads(Path(sys.argv[1]).read_text())
    {"ours": ours, "trainer": trainer, "foundry": foundry}[given["stack"]](given, Turns(int(sys.argv[2])))
