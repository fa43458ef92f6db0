"""The figures on long rows, with the model on a GPU and the sums in NCCL."""

import pytest

from tests.runner import Run
from tests.training.test_long_context import assert_same_figures, figures_of

pytestmark = [pytest.mark.gpu, pytest.mark.long]


def test_two_gpus_get_one_s_loss_by_position_and_passkeys(on_gpus, recipes, model):
    keys = model, "max_seq_len=256", "global_train_batch_size=2", "max_duration=1ba", "method={name: full}"
    runs = [recipes.new(*keys, "compile=false") for _ in range(2)]
    for world, run in enumerate(runs, 1):
        on_gpus(Run.here, run, world=world)
    assert all(each["by_position"] and each["passkey"] for each in figures_of(runs[0]))
    assert_same_figures(*runs, rel=0.02)
