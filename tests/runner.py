"""Training runs for tests, through the same path as the `train` command."""

import json
import shutil
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from apex_composer.runs.recipe.loading import read_draft
from apex_composer.workflows.train import train
from tests import ranks
from tests.tiny import random_ids, save_tiny


@dataclass(frozen=True)
class Run:
    """A recipe file, and what its run folder holds."""

    recipe: Path
    out: Path
    overrides: tuple = ()

    def changed(self, *overrides):
        """The same folder with other keys."""
        return Run(self.recipe, self.out, (*self.overrides, *overrides))

    def here(self):
        train(read_draft(self.recipe, self.overrides))
        return self

    def train(self, world=1):
        return self.here() if world == 1 else ranks.run(Run.here, self, world=world)[0]

    def live_logits(self, world=1):
        """Train, and return the training model's own logits at each checkpoint."""
        return _live_logits(self) if world == 1 else ranks.run(_live_logits, self, world=world)[0]

    def log(self, name):
        return [json.loads(line) for line in (self.out / f"{name}.jsonl").read_text().splitlines()]

    def column(self, key):
        return [line[key] for line in self.log("metrics")]

    def weights(self):
        files = sorted((self.out / "hf").glob("model*.safetensors"))
        assert files
        return {name: tensor for file in files for name, tensor in load_file(file).items()}

    def checkpoint(self, batch):
        return self.out / "checkpoints" / f"ba{batch:06d}"

    def tensors(self, batch):
        """All of a checkpoint's tensors, as torch's own tool reads them."""
        found, file = {}, self.recipe.with_name("part.pt")
        for part in (self.checkpoint(batch) / "tensors").iterdir():
            dcp_to_torch_save(part, file)
            found |= torch.load(file)
        return found

    def saved(self):
        return sorted(int(path.name[2:]) for path in (self.out / "checkpoints").glob("ba??????"))

    def choices(self):
        keys = ("chosen_by", "strong", "weak", "votes")
        return [
            {n: [site[key] for key in keys] for n, site in line.get("sites", {}).items()}
            for line in self.log("stages")
        ]


def _live_logits(run):
    from apex_composer.training.checkpoints.checkpointer import Checkpointer

    logits, save = {}, Checkpointer.save

    def probing(checkpointer, state, **options):
        model = checkpointer._model
        with torch.no_grad(), ExitStack() as stack:
            stack.callback(model.train)
            ids = random_ids(2).to(model.device)
            logits[state.timestamp.batch.value] = model.eval()(ids, use_cache=False).logits.float().cpu()
        save(checkpointer, state, **options)

    with mock.patch.object(Checkpointer, "save", probing):
        run.here()
    return logits


def exported_logits(folder):
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values())
    return model(random_ids(2)).logits.detach()


def cut_back(run, batch, recipes, *overrides, family="llama"):
    """A copy of a finished run, as if it had died some batches after the checkpoint at `batch`."""
    copy = recipes.new(*run.overrides, *overrides, family=family)
    shutil.copytree(run.out, copy.out, symlinks=True, ignore=shutil.ignore_patterns("hf", "report.html"))
    for later in (saved for saved in copy.saved() if saved > batch):
        shutil.rmtree(copy.checkpoint(later))
    return copy


def assert_identical(run, expected):
    for key in ("batch", "tokens", "loss", "lr", "grad_norm"):
        assert run.column(key) == expected.column(key), key
    assert run.log("evals") == expected.log("evals")
    assert run.log("stages") == expected.log("stages")
    assert_close(run.weights(), expected.weights(), atol=0, rtol=0)


def assert_equal_to_rounding(run, expected):
    assert run.column("batch") == expected.column("batch")
    assert run.column("loss") == pytest.approx(expected.column("loss"), rel=1e-5)
    assert run.column("grad_norm") == pytest.approx(expected.column("grad_norm"), rel=1e-4)
    assert run.log("evals")[-1]["loss"] == pytest.approx(expected.log("evals")[-1]["loss"], rel=1e-5)
    assert run.choices() == expected.choices()
    assert_close(run.weights(), expected.weights(), atol=1e-4, rtol=1e-4)


@dataclass
class Recipes:
    """Makes recipes for tiny models, and remembers finished runs that many tests compare with."""

    factory: pytest.TempPathFactory
    shards: Path
    _models: dict = field(default_factory=dict)
    _finished: dict = field(default_factory=dict)

    def model(self, family):
        if family not in self._models:
            self._models[family] = save_tiny(self.factory.mktemp(family), family)
        return self._models[family]

    def new(self, *overrides, family="llama"):
        folder = self.factory.mktemp("run")
        keys = {
            "out_dir": str(folder / "out"),
            "model": {"name_or_path": str(self.model(family))},
            "data": {"path": str(self.shards)},
            "max_duration": "12ba",
            "global_train_batch_size": 8,
            # Above the default, so that Adam does not blow up gradients that are rounding noise alone.
            "optimizer": {"lr": 3e-3, "eps": 1e-6},
            "scheduler": {"t_warmup": "0.03dur"},
            "method": {"name": "apex", "k": 0.25, "stages": 3},
            "eval_interval": "6ba",
            "measure_drift": False,
            "save_interval": "100ba",
            "save_num_checkpoints_to_keep": -1,
        }
        (folder / "recipe.yaml").write_text(json.dumps(keys))
        return Run(folder / "recipe.yaml", folder / "out", overrides)

    def finished(self, *overrides, family="llama", world=1):
        """Shared between tests: read it, do not change it."""
        key = (overrides, family, world)
        if key not in self._finished:
            self._finished[key] = self.new(*overrides, family=family).train(world)
        return self._finished[key]
