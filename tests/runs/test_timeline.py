"""Times and schedules, against values worked out by hand."""

from dataclasses import replace

import pytest

from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.timeline import Timeline


def timeline(*overrides):
    """Batches of 4 rows of 10 tokens, 25 in an epoch."""
    recipe = read_draft("cpu", ["max_duration=10ba", "optimizer.lr=1.0", *overrides]).recipe()
    return Timeline(recipe, seq_len=10, rows=103)


@pytest.mark.parametrize(
    ("time", "batches"),
    [("7ba", 7), ("2ep", 50), ("0.5ep", 13), ("9sp", 3), ("4e2tok", 10), ("401tok", 11), ("0.3dur", 3)],
)
def test_a_time_is_rounded_up_to_a_batch(time, batches):
    assert timeline().batches(time) == batches


@pytest.mark.parametrize(
    ("scheduler", "rates"),
    [
        ("name: linear, t_warmup: 2ba", [0.5, 1, 1, 0.875, 0.75, 0.625, 0.5, 0.375, 0.25, 0.125]),
        ("name: linear, t_warmup: 0ba, alpha_f: 0.5", [1, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.65, 0.6, 0.55]),
        ("name: cosine, t_warmup: 4ba", [0.25, 0.5, 0.75, 1, 1, 0.9330127, 0.75, 0.5, 0.25, 0.0669873]),
        ("name: constant, t_warmup: 80tok", [0.5, 1, 1, 1, 1, 1, 1, 1, 1, 1]),
        ("name: wsd, t_warmup: 2ba, t_decay: 4ba", [0.5, 1, 1, 1, 1, 1, 1, 0.75, 0.5, 0.25]),
        (
            "name: piecewise, t_warmup: 1ba, milestones: [3ba, 7ba], alphas: [0.5, 0.1]",
            [1, 1, 0.75, 0.5, 0.4, 0.3, 0.2, 0.1, 0.1, 0.1],
        ),
    ],
)
def test_each_schedule_gives_its_rates(scheduler, rates):
    line = timeline(f"scheduler={{{scheduler}}}")
    assert [line.lr(batch) for batch in range(1, 11)] == pytest.approx(rates)


@pytest.mark.parametrize(
    ("override", "edges"),
    [
        ("method.stages=3", [0, 4, 7, 10]),
        ("method.start=4ba", [4, 6, 8, 10]),
        ("method.boundaries=[80tok, 0.5dur]", [0, 2, 5, 10]),
        ("method.name=full", []),
    ],
)
def test_stages_cut_the_run(override, edges):
    assert timeline(override).stage_edges == edges


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("method.stages=11", "more than the 10 batches"),
        ("method.boundaries=[5ba, 3ba]", "leaves a stage empty"),
        ("method.boundaries=[10ba]", "leaves a stage empty"),
        ("method.start=10ba", "Start earlier"),
        ("global_train_batch_size=104", "less than one batch"),
        ("scheduler.t_warmup=11ba", "Shorten it"),
        ("scheduler={name: wsd, t_warmup: 1ba, t_decay: 10ba}", "scheduler.t_decay"),
        ("skip_batches=[11]", "has 11"),
    ],
)
def test_times_that_do_not_fit_are_refused(override, message):
    with pytest.raises(UserError, match=message):
        timeline(override).check()


@pytest.mark.parametrize(
    ("batches", "scheduler", "warmup"),
    [
        (36, "name: linear", 11),
        (500, "name: cosine", 40),
        (10_000, "name: constant", 300),
        (100, "name: wsd, t_decay: 90ba", 10),
        (100, "name: piecewise, milestones: [5ba, 1dur], alphas: [0.5, 0]", 5),
    ],
)
def test_the_default_warm_up_is_a_larger_share_of_a_short_run(batches, scheduler, warmup):
    assert timeline(f"max_duration={batches}ba", f"scheduler={{{scheduler}}}").warmup == warmup


def test_a_stage_can_be_an_epoch():
    assert timeline("max_duration=2.5ep", "method.stages=epochs").stage_edges == [0, 25, 50, 63]


def test_rows_of_unequal_length_cannot_be_counted_in_tokens():
    with pytest.raises(UserError, match="differ in length"):
        replace(timeline("max_duration=400tok"), full_rows=False).check()
