"""A model's own text on GPUs: `sample` on each of them, and a run's drift."""

import pytest
import torch

from apex_composer.workflows.sample.run import sample
from tests.runner import Run
from tests.sampling.models import ids_in
from tests.sampling.test_drift import drifts, plain_loss

pytestmark = [pytest.mark.gpu, pytest.mark.long]


def test_two_gpus_write_what_one_does(model_dir, tmp_path, two_ranks, monkeypatch):
    for gpus in (2, 1):
        monkeypatch.setattr(torch.cuda, "device_count", lambda gpus=gpus: gpus)
        sample(str(model_dir), tokens=300, seq_len=16, batch_size=4, out=tmp_path / str(gpus))
    assert ids_in(tmp_path / "2") == ids_in(tmp_path / "1")


def test_a_sharded_run_measures_its_drift(recipes, model, on_gpus):
    run = recipes.new(model, "measure_drift=true", "parallelism=fsdp", "max_duration=3ba", "compile=false")
    on_gpus(Run.here, run, world=2)
    assert drifts(run)[-1] == pytest.approx(plain_loss(run.out / "hf", run.out / "drift"), rel=3e-3)
