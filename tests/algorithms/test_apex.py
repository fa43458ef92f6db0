"""The algorithm in someone else's script."""

import copy
from functools import cache

import pytest
import torch
from composer import Callback, Trainer
from composer.algorithms import GradientClipping
from composer.models import HuggingFaceModel
from composer.utils import dist
from streaming import MDSWriter, StreamingDataset
from torch.optim import lr_scheduler
from torch.testing import assert_close
from torch.utils.data import DataLoader

from apex_composer import APEX, fuse_apex
from apex_composer.algorithms.adapter import indexable_rows
from tests import reference
from tests.algorithms.script import Watch, build, finish, fit, rows
from tests.tiny import random_ids, tiny_model


@cache
def baseline(family="llama"):
    return fit({}, {"family": family})


def choices(run):
    keys = ("chosen_by", "strong", "weak", "votes")
    return [{name: [site[key] for key in keys] for name, site in r["sites"].items()} for r in run.records]


def assert_same_run(run, expected):
    assert choices(run) == choices(expected)
    assert run.losses == pytest.approx(expected.losses, rel=1e-5)
    assert run.norms == pytest.approx(expected.norms, rel=1e-4)


@pytest.mark.parametrize(
    ("apex", "duration", "ends"),
    [
        ({}, "9ba", [3, 6, 9]),
        ({"stages": 3}, "10ba", [4, 7, 10]),
        ({"stages": 2}, "2ep", [4, 8]),
        ({"stages": 4}, "1ep", [1, 2, 3, 4]),
        ({"stages": 2}, "768tok", [3, 6]),
        ({"stages": 1}, "20sp", [3]),
        ({"boundaries": ["2ba", "1ep", "600tok", "48sp", "0.7dur"]}, "10ba", [2, 4, 5, 6, 7, 10]),
        ({"boundaries": ["4ba", "1ep"]}, "6ba", [4, 6]),
        ({"start": "1ep", "stages": 2}, "8ba", [6, 8]),
    ],
)
def test_boundaries_fall_where_the_time_unit_puts_them(apex, duration, ends):
    records = fit(apex, {"max_duration": duration, "schedulers": None}).records
    assert [record["batch"] for record in records] == ends
    assert [record["stage"] for record in records] == list(range(1, len(ends) + 1))
    assert all(record["moved"] > 0 for record in records)


def test_epoch_boundaries_work_for_a_loader_without_a_length():
    options = {"stream": True, "max_duration": "11ba", "schedulers": None}
    run = fit(
        {"boundaries": ["1ep", "2ep"], "assess_data": [torch.utils.data.default_collate(rows(4))]}, options
    )
    assert [record["batch"] for record in run.records] == [4, 8, 11]


@pytest.mark.parametrize(
    ("apex", "options", "message"),
    [
        ({"stages": 10}, {}, "10 stages do not fit in 9 batches"),
        ({"stages": 5}, {"max_duration": "1ep"}, "5 stages do not fit in 4 batches"),
        ({"stages": 5}, {"max_duration": "24sp"}, "5 stages do not fit in 3 batches"),
        ({"boundaries": ["9ba"]}, {}, "not before the run's end"),
        ({"boundaries": ["3ep"]}, {}, "not before the run's end"),
        ({"boundaries": ["5ba", "2ba"]}, {}, "must rise"),
        ({"boundaries": ["3Btok"]}, {}, "must be a time such as"),
        ({"boundaries": [2]}, {}, "must be a time such as"),
        ({"boundaries": ["2ba"], "stages": 2}, {}, "not both"),
        ({"rewarm": "100tok"}, {}, "Give it in `ba`"),
        ({"stages": 0}, {}, "whole number from 1"),
        ({"operator": "lora"}, {}, "monarch, dense"),
        ({}, {"parallelism_config": {"fsdp": {}}}, "FSDP1"),
    ],
)
def test_what_cannot_work_is_refused_before_training(apex, options, message):
    try:
        with pytest.raises(ValueError, match=message):
            fit(apex, options)
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


def test_k_zero_is_plain_training():
    plain, run = fit(None), fit({"k": 0})
    assert run.losses == plain.losses
    assert_close(run.weights, plain.weights, atol=0, rtol=0)
    assert baseline().losses[:2] == plain.losses[:2]  # the assessment took no batch from the loader
    assert baseline().losses[-1] != plain.losses[-1]


def test_the_operators_train_at_the_scheduled_rate():
    rates = fit({"lr_scale": 2.0}).rates
    assert len({weights for weights, _ in rates}) > 5
    assert all(operators == 2 * weights for weights, operators in rates)


SCHEDULERS = {
    "lambda": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda at: 1 / (1 + at)),
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, 9),
    "a chain": lambda optimizer: lr_scheduler.SequentialLR(
        optimizer, [lr_scheduler.LinearLR(optimizer), lr_scheduler.CosineAnnealingLR(optimizer, 9)], [2]
    ),
}


@pytest.mark.parametrize("kind", SCHEDULERS)
def test_a_torch_scheduler_that_was_built_first_sets_the_operators_rate_too(kind):
    model = tiny_model()
    optimizer, plain = (torch.optim.AdamW(each.parameters(), 1e-2) for each in (model, tiny_model()))
    scheduler, expected = SCHEDULERS[kind](optimizer), SCHEDULERS[kind](plain)
    saved_without_apex = copy.deepcopy(expected.state_dict())
    watch = Watch()
    trainer = Trainer(
        model=HuggingFaceModel(model),
        optimizers=optimizer,
        schedulers=scheduler,
        step_schedulers_every_batch=True,
        train_dataloader=DataLoader(rows(), batch_size=8),
        max_duration="4ba",
        algorithms=[APEX(stages=1, lr_scale=2, assess_rows=4)],
        callbacks=[watch],
        progress_bar=False,
    )
    scheduler.load_state_dict(saved_without_apex)
    trainer.fit()
    trainer.close()
    assert len(watch.rates) == 4
    for rates in watch.rates:
        (rate,) = expected.get_last_lr()
        assert rates == pytest.approx([rate, 2 * rate])
        plain.step()
        expected.step()


def test_composers_clipping_sees_the_gradients_of_the_weights_and_the_operators_together():
    norms = fit({"lr_scale": 10}, {"others": [GradientClipping("norm", 0.1)]}).norms
    assert norms == pytest.approx([0.1] * 9, rel=1e-5)


@pytest.mark.parametrize("rewarm", ["1ba", "0.1dur"])
def test_the_rate_warms_up_again_after_each_boundary(rewarm):
    built, rates = build({"rewarm": rewarm}, schedulers=None), []
    optimizer = built.trainer.state.optimizers[0]

    def note_the_rate(*arguments):
        rates.append(optimizer.param_groups[0]["lr"])

    unfold = built.apex.handle.step.unfold
    built.apex.handle.step.unfold = lambda: note_the_rate() or unfold()
    finish(built)
    assert rates == pytest.approx([1e-2, 1e-2, 1e-2, 5e-3, 1e-2, 1e-2, 5e-3, 1e-2, 1e-2])


def test_the_first_selection_counts_assess_data():
    data = rows(6, seed=7)
    first = fit({"assess_data": DataLoader(data, batch_size=4)}).records[0]["sites"]
    expected = reference.count_votes(tiny_model(), [row["input_ids"] for row in data], 0.25)
    assert {name: site["chosen_by"] for name, site in first.items()} == expected


def test_the_sample_of_the_training_set_is_seeded():
    def votes(**apex):
        return {name: site["chosen_by"] for name, site in fit(apex).records[0]["sites"].items()}

    assert votes(seed=1) == votes(seed=1) != votes(seed=2)
    assert votes(assess_rows=999) == reference.count_votes(
        tiny_model(), [r["input_ids"] for r in rows()], 0.25
    )


def test_a_stream_trains_plainly_until_its_first_batches_have_voted():
    options = {"stream": True, "max_duration": "20ba"}
    plain, run = fit(None, options), fit({"assess_rows": 16}, options)
    assert run.losses[:3] == pytest.approx(plain.losses[:3], abs=1e-6)
    assert [(record["first_batch"], record["batch"]) for record in run.records] == [(3, 8), (9, 14), (15, 20)]


def _streaming_rows(folder):
    loader = DataLoader(StreamingDataset(local=folder, batch_size=2), batch_size=2)
    return indexable_rows(loader)


@pytest.mark.long
def test_a_streaming_dataset_is_sampled_whole_on_every_rank(ranks, tmp_path):
    with MDSWriter(out=str(tmp_path), columns={"n": "int"}) as writer:
        for n in range(10):
            writer.write({"n": n})
    assert ranks.run(_streaming_rows, str(tmp_path)) == [10, 10]


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("llama-mha", {"device_train_microbatch_size": 1}),
        ("qwen2", {"checkpointing": True}),
        ("mistral", {"eval_dataloader": DataLoader(rows(8, seed=1), batch_size=4), "eval_interval": "2ba"}),
    ],
)
def test_how_a_batch_is_computed_changes_nothing(family, options):
    built = build({}, family, **options)
    assert_same_run(finish(built), baseline(family))
    assert bool(built.trainer.state.eval_timestamp.batch.value) == ("eval_dataloader" in options)


class OutOfMemoryOnce(Callback):
    """Fails the second microbatch of batch 2, after the first has voted."""

    forwards = 0

    def after_forward(self, state, logger):
        self.forwards += 1
        if self.forwards == 4:
            raise RuntimeError("CUDA out of memory")


def test_an_out_of_memory_retry_votes_once():
    built = build({}, "qwen3", callbacks=[OutOfMemoryOnce()])
    built.trainer.state.auto_microbatching = True  # the constructor allows it on a GPU alone
    run = finish(built)
    assert built.trainer.state.device_train_microbatch_size == 2
    assert_same_run(run, baseline("qwen3"))


@pytest.mark.parametrize(("family", "fsdp"), [("llama-biases", False), ("qwen2", False), ("llama-mha", True)])
def test_two_ranks_match_one(ranks, family, fsdp):
    first, second = ranks.run(fit, {}, {"family": family, "fsdp": fsdp, "device_train_microbatch_size": 2})
    assert_same_run(first, baseline(family))
    assert_close(first.weights, second.weights, atol=0, rtol=0)


def _resumes(folder, family, fsdp, names):
    """The uninterrupted run, and one resumed from each of its checkpoints and then from the resumed run's own."""
    options = {"family": family, "fsdp": fsdp, "max_duration": "3ep", "save_latest_filename": None}
    apex = {"boundaries": ["3ba", "2ep"]}

    def saving(place, interval):
        return {**options, "save_folder": f"{folder}/{place}", "save_interval": interval}

    whole = fit(apex, saving("ba", "1ba"))
    fit(apex, saving("ep", "1ep"))
    suffix = "" if fsdp else "-rank0.pt"
    resumed = [
        fit(apex, {**saving(f"again{i}", "5ba"), "load_path": f"{folder}/{name}{suffix}"})
        for i, name in enumerate(names)
    ]
    return whole, [*resumed, fit(apex, {**options, "load_path": f"{folder}/again0/ep1-ba5{suffix}"})]


@pytest.mark.parametrize(
    ("world", "family", "fsdp"),
    [(1, "mistral", False), (2, "qwen3", False), pytest.param(2, "llama", True, marks=pytest.mark.long)],
)
def test_composers_own_checkpoints_resume_bit_for_bit(ranks, tmp_path, world, family, fsdp):
    names = ["ba/ep0-ba2", "ba/ep0-ba3", "ba/ep1-ba8", "ep/ep2-ba8"]
    whole, resumed = ranks.run(_resumes, tmp_path, family, fsdp, names, world=world)[0]
    for run, done in zip(resumed, [2, 3, 8, 8, 5], strict=True):
        assert run.losses == whole.losses[done:]
        assert run.records == [record for record in whole.records if record["batch"] > done]
        assert_close(run.weights, whole.weights, atol=0, rtol=0)


def _fused_logits(fsdp):
    built = build({}, "qwen2", fsdp=fsdp)
    finish(built)
    with torch.no_grad():
        live = built.model(random_ids(2)).logits
    plain = tiny_model("qwen2")
    state = {
        name: getattr(tensor, "full_tensor", lambda t=tensor: t)()
        for name, tensor in built.model.state_dict().items()
    }
    plain.load_state_dict(state, strict=False)  # the last fuse has left nothing in the operators
    assert dist.get_world_size() == 2
    fuse_apex(built.model)
    assert set(built.model.state_dict()) == set(plain.state_dict())
    return live, plain(random_ids(2)).logits.detach()


@pytest.mark.parametrize("fsdp", [False, True])
def test_after_fit_the_plain_weights_are_the_whole_model(ranks, fsdp):
    assert_close(*ranks.run(_fused_logits, fsdp)[0], atol=1e-6, rtol=1e-6)


def test_a_second_fit_goes_on_with_new_stages():
    built = build({"stages": 2}, max_duration="4ba", schedulers=None)
    built.trainer.fit()
    built.trainer.fit(duration="6ba")
    assert [(r["stage"], r["batch"]) for r in built.apex.records] == [(1, 2), (2, 4), (3, 7), (4, 10)]


def test_the_readmes_two_lines_are_enough():
    model = tiny_model()
    loader = DataLoader(rows(), batch_size=8)
    algorithm = APEX(k=0.1875, stages=3)
    with pytest.warns(UserWarning, match="No optimizer"):
        trainer = Trainer(
            model=HuggingFaceModel(model), train_dataloader=loader, max_duration="1ep", algorithms=[algorithm]
        )
    trainer.fit()
    assert len(algorithm.records) == 3
