"""How often a run makes the host wait for the GPU, and that it prints nothing but its own log."""

import logging
import os
from types import SimpleNamespace
from unittest import mock

import pytest

pytestmark = [pytest.mark.gpu, pytest.mark.emulated]

LAYERS = 4  # The bounds below have no slack, so one more wait for each layer breaks them.
APEX = "method={name: apex, k: 0.25, stages: 2}"
BUDGET = "method={name: apex, trainable: 0.3, stages: 2}"
RELORA = "method={name: relora, rank: 4, stages: 2}"
FSDP, DDP = "parallelism=fsdp", "parallelism=ddp"

# The waits that a boundary adds to its batch and to the next. None of them depends on the depth.
READS = 4  # the votes, the sites' states, their units and how far they moved
TURNS = 16  # in which the frozen weights' exact values return to the host
STEP_COUNTS = 1  # Adam's, for the moments of newly trained rows


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def _train_as_the_command(run):
    """Return each batch's number of waits, where they were, and the lines of stderr that are not the package's own."""
    from apex_composer.cli import main
    from apex_composer.training.callbacks.steps import Steps
    from apex_composer.training.model import float8
    from tests.gpu.emulator.runtime import waits

    noted, own, batch_start = [], [], Steps.batch_start

    def noting(*arguments):
        noted.append(waits.copy())
        waits.clear()
        batch_start(*arguments)

    handler = logging.Handler()
    handler.emit = lambda record: own.extend(record.getMessage().splitlines())
    logging.getLogger("apex_composer").addHandler(handler)
    printed = run.recipe.with_name(f"rank{os.environ['RANK']}.txt")
    with printed.open("w") as file:
        os.dup2(file.fileno(), 2)
    with (
        mock.patch.object(Steps, "batch_start", noting),
        mock.patch.object(float8, "_NARROW_SIDE", 0),
        pytest.raises(SystemExit) as ending,
    ):
        main(["train", str(run.recipe), *run.overrides])
    assert not ending.value.code, printed.read_text()
    foreign = [line for line in printed.read_text().splitlines() if line not in own]
    return SimpleNamespace(counts=[each.total() for each in noted[1:]], places=noted[1:], foreign=foreign)


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    from tests.tiny import save_tiny

    folder = save_tiny(tmp_path_factory.mktemp("deep"), num_hidden_layers=LAYERS, intermediate_size=48)
    return f"model.name_or_path={folder}"


@pytest.mark.parametrize(
    ("world", "keys", "at_boundary"),
    [
        (1, [APEX], READS),
        (2, [FSDP, BUDGET], READS + TURNS + STEP_COUNTS),
        (1, [RELORA], TURNS),
        (1, ["method={name: gmt}", "optimizer.name=muon"], 0),
        long(2, [FSDP, APEX], READS),
        long(2, [DDP, APEX], READS),
        long(1, [BUDGET, "optimizer.name=muon"], READS + TURNS),
        long(2, [FSDP, RELORA], TURNS),
        long(2, [FSDP, APEX, "optimizer.name=soap"], READS),
        long(1, [APEX, "method.selection=gradient", "method.gains=true"], READS),
        long(2, [FSDP, APEX, "precision=fp8", "compile=auto", "data.mask_documents=true"], READS),
        long(2, [FSDP, "method={name: gmt}"], 0),
        *(long(1, [f"method={{name: {name}}}"], 0) for name in ("full", "rmt", "act_regu")),
        *(long(1, [f"method={{name: {name}, rank: 4}}"], 0) for name in ("lora", "dora", "pissa")),
        long(1, ["method={name: s2ft, trainable: 0.1}"], 0),
        long(1, ["method={name: hft, trainable: 0.8}"], 0),
    ],
    ids=str,
)
def test_the_waits_are_few_and_no_dependency_prints(on_gpus, recipes, deep, world, keys, at_boundary):
    # Two microbatches a batch, and a boundary after the fourth. DDP and SOAP use the first two to set up.
    shape = ["max_duration=8ba", "device_train_microbatch_size=1", f"global_train_batch_size={2 * world}"]
    quiet = ["eval_interval=8ba", "eval_subset_num_batches=1", "keep_weights=false", "compile=false"]
    run = recipes.new(deep, *shape, *quiet, *keys)
    ordinary = 3 + (world > 1)  # several ranks must also agree on whether to save or stop
    for rank in on_gpus(_train_as_the_command, run, world=world):
        _, _, before, boundary, after, *later = rank.counts
        assert max(before, *later) <= ordinary, rank.places[2]
        assert boundary + after <= 2 * ordinary + at_boundary, rank.places[3:5]
        assert rank.foreign == []
