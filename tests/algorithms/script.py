"""Someone else's Composer script, with Composer's own model wrapper, schedulers and checkpoints."""

from types import SimpleNamespace
from unittest import mock

import torch
from composer import Callback, Trainer
from composer.metrics import LanguageCrossEntropy
from composer.models import HuggingFaceModel
from composer.optim import DecoupledAdamW, LinearWithWarmupScheduler
from composer.utils import dist
from composer.utils.parallelism import FSDP2Config
from torch.utils.data import DataLoader, IterableDataset

from apex_composer import APEX
from apex_composer.parallel import gathered
from tests.tiny import random_ids, tiny_model

ROWS, BATCH, LENGTH = 32, 8, 16


def rows(count=ROWS, seed=0):
    return [{"input_ids": ids, "labels": ids} for ids in random_ids(count, LENGTH, seed)]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(rows())


class Watch(Callback):
    def __init__(self):
        self.losses, self.norms, self.rates = [], [], []

    def after_train_batch(self, state, logger):
        self.norms.append(
            sum(gathered(p.grad).square().sum() for p in state.model.parameters()).sqrt().item()
        )

    def fit_start(self, state, logger):
        def note(optimizer, *arguments):
            self.rates.append([group["lr"] for group in optimizer.param_groups])

        state.optimizers[0].register_step_post_hook(note)

    def batch_end(self, state, logger):
        self.losses.append(state.total_loss_dict["loss/train/total"])


def build(
    apex, family="llama", stream=False, checkpointing=False, fsdp=False, callbacks=(), others=(), **options
):
    model = tiny_model(family, use_cache=False)
    if checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    if fsdp:
        options["parallelism_config"] = {"fsdp": FSDP2Config()}
    data, watch = Stream() if stream else rows(), Watch()
    sampler = None if stream else dist.get_sampler(data, shuffle=True)
    algorithm = None if apex is None else APEX(**{"k": 0.25, "assess_rows": 11, **apex})
    defaults = {
        "max_duration": "9ba",
        "schedulers": LinearWithWarmupScheduler("0.2dur", alpha_f=0.3),
        "device_train_microbatch_size": 4,
        "seed": 3,
    }
    with mock.patch(
        "composer.models.huggingface._is_registered_causal_lm", lambda model: True
    ):  # a slow import
        wrapped = HuggingFaceModel(
            model, shift_labels=True, use_logits=True, eval_metrics=[LanguageCrossEntropy()]
        )
    trainer = Trainer(
        model=wrapped,
        optimizers=DecoupledAdamW(model.parameters(), lr=1e-2, weight_decay=1e-4),
        algorithms=[*([algorithm] if algorithm else []), *others],
        train_dataloader=DataLoader(data, batch_size=BATCH // dist.get_world_size(), sampler=sampler),
        callbacks=[watch, *callbacks],
        progress_bar=False,
        run_name="script",
        **{**defaults, **options},
    )
    return SimpleNamespace(trainer=trainer, model=model, watch=watch, apex=algorithm)


def finish(built):
    built.trainer.fit()
    built.trainer.close()
    with torch.no_grad():
        weights = {name: gathered(tensor).clone() for name, tensor in built.model.state_dict().items()}
    watch, records = built.watch, built.apex.records if built.apex else []
    return SimpleNamespace(
        losses=watch.losses, norms=watch.norms, rates=watch.rates, weights=weights, records=records
    )


def fit(apex, options=None):
    return finish(build(apex, **(options or {})))
