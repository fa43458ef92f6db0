"""The frozen weights that a run's checkpoints share, and whatever takes a checkpoint elsewhere or harms them."""

import errno
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
from torch.testing import assert_close

from apex_composer.runs.checkpoints import open_checkpoint
from apex_composer.training.checkpoints import checkpointer
from tests.faults.test_damage import flip
from tests.runner import assert_equal_to_rounding, assert_identical, exported_logits
from tests.tiny import save_tiny, tiny_model
from tests.training.checkpoints.test_branching import paused
from tests.training.checkpoints.test_kills import during

LORA = ("method={name: lora, rank: 2}", "max_duration=6ba", "save_interval=2ba")


def frozen_file(run, batch):
    return run.checkpoint(batch) / "tensors/frozen/__0_0.distcp"


def sharing(run):
    """The run's checkpoints, grouped by the file that holds their frozen weights."""
    groups = {}
    for batch in run.saved():
        groups.setdefault(frozen_file(run, batch).stat().st_ino, []).append(batch)
    return list(groups.values())


@pytest.mark.parametrize(
    ("method", "groups"),
    [
        ("name: pissa, rank: 2", [[1, 3], [2, 4]]),
        ("name: s2ft, trainable: 0.05", [[1, 3], [2, 4]]),
        ("name: relora, rank: 2, stages: 2, t_rewarm: 1ba", [[1], [2, 4], [3]]),
        ("name: apex, trainable: 0.2, stages: 2", [[1], [2, 4], [3]]),
    ],
)
def test_frozen_weights_use_two_copies_in_turn_until_a_boundary_changes_them(recipes, method, groups):
    run = recipes.new(f"method={{{method}}}", "max_duration=4ba", "save_interval=1ba", family="llama-biases")
    live = run.live_logits()
    assert sharing(run) == groups
    assert_close(exported_logits(run.out / "hf"), live[4], atol=2e-5, rtol=1e-5)


def test_training_unlearnt_tokens_leaves_the_frozen_table_shared(recipes, base_keys):
    run = recipes.new(*base_keys(), *LORA).train()
    assert any("token_vectors" in key for key in run.tensors(6))
    assert sharing(run) == [[2, 6], [4]]


@pytest.mark.pinned
@pytest.mark.parametrize(("keep", "groups"), [(1, [[6]]), (3, [[3, 6], [4]])])
def test_a_bf16_base_is_stored_in_bf16_as_plan_says_and_is_not_needed_again(
    cli, recipes, tmp_path, keep, groups
):
    shape = {"hidden_size": 256, "intermediate_size": 1024}
    base = save_tiny(tmp_path / "base", **shape)
    model = tiny_model(**shape).bfloat16()
    model.save_pretrained(base)
    run = recipes.new(*LORA, f"model.name_or_path={base}", f"save_num_checkpoints_to_keep={keep}")
    planned = json.loads(cli("plan", run.recipe, *run.overrides, "--json").out)["disk"]
    paused(run, 3)
    shutil.rmtree(base)
    run.train()

    assert sharing(run) == groups
    assert frozen_file(run, 6).stat().st_size == pytest.approx(2 * model.num_parameters(), rel=0.02)
    assert planned["frozen"] == 2 * model.num_parameters()
    sizes = {path.stat().st_ino: path.stat().st_size for path in run.out.rglob("*") if path.is_file()}
    assert planned["total"] == pytest.approx(sum(sizes.values()), rel=0.1)
    stored = run.tensors(6)
    for name, weight in model.named_parameters():
        key = f"model.{name}".replace("_proj.", "_proj.base_layer.")
        assert_close(stored[key], weight.detach().float(), atol=0, rtol=0)


@pytest.mark.parametrize(("how", "precision"), [("fsdp", "amp_bf16"), ("ddp", "fp32")])
def test_another_number_of_ranks_makes_its_own_two_copies(recipes, ranks, how, precision):
    run = recipes.new(*LORA, f"parallelism={how}", f"precision={precision}")
    ranks.run(paused, run, 3, world=2)
    run.changed("save_interval=1ba").train()
    assert sharing(run) == [[2], [3], [4, 6], [5]]
    if precision == "fp32":
        assert_equal_to_rounding(run, recipes.finished(*LORA))


def test_a_checkpoint_that_is_copied_alone_and_its_branch_outlive_the_run(recipes, tmp_path):
    parent = paused(recipes.new(*LORA), 3)
    alone = shutil.copytree(parent.checkpoint(3), tmp_path / "alone")
    shutil.rmtree(parent.out)
    branch = paused(recipes.new(*LORA, f"load_path={alone}"), 4)
    assert frozen_file(branch, 4).stat().st_nlink == 1
    shutil.rmtree(alone)
    assert_identical(branch.train(), recipes.finished(*LORA))


def test_a_bucket_stands_in_for_damaged_frozen_weights(recipes, s3):
    run = paused(recipes.new(*LORA, f"save_folder={s3}/saved"), 3)
    seconds = run.column("seconds")
    flip(frozen_file(run, 3), 8000)
    assert_identical(run.train(), recipes.finished(*LORA))
    assert run.column("seconds")[:3] == seconds and sharing(run) == [[2, 4], [3, 6]]


@pytest.mark.parametrize(("every", "groups"), [("1ba", [[1], [2, 5], [4, 6]]), ("2ba", [[2], [4], [6]])])
def test_a_live_run_finds_damage_to_the_frozen_weights_and_stores_them_again(recipes, caplog, every, groups):
    run = recipes.new(*LORA, f"save_interval={every}")
    during(run, 3, lambda: flip(frozen_file(run, run.saved()[0]), 8000))
    assert sharing(run) == groups and caplog.text.count("share are damaged") == 1
    assert_identical(run, recipes.finished(*LORA))


@pytest.mark.parametrize(
    "method", ["name: lora, rank: 2", "name: relora, rank: 2, boundaries: [2ba], t_rewarm: 1ba"]
)
def test_a_flipped_bit_in_the_frozen_weights_costs_one_checkpoint(recipes, method):
    keys = (f"method={{{method}}}", "max_duration=7ba", "save_interval=1ba", "save_num_checkpoints_to_keep=3")
    run = paused(recipes.new(*keys), 5)
    assert sharing(run) == [[3, 5], [4]]
    seconds = run.column("seconds")
    flip(frozen_file(run, 5), 8000)
    assert_identical(run.train(), recipes.finished(*keys))
    assert run.column("seconds")[:4] == seconds[:4]
    assert [open_checkpoint(run.checkpoint(batch)).batch for batch in run.saved()[-2:]] == run.saved()[-2:]


def test_the_newest_shares_nothing_with_a_branch_point_that_alone_can_stand_in_for_it(recipes):
    keys = (
        "save_interval=1ba",
        "save_num_checkpoints_to_keep=1",
        "scheduler={name: wsd, t_warmup: 1ba, t_decay: 3ba}",
    )
    assert sharing(recipes.new(*LORA, *keys).train()) == [[3], [6]]


def test_a_deleted_checkpoint_does_not_leave_the_next_ones_on_one_copy(recipes):
    run = recipes.new(*LORA, "save_interval=1ba")
    during(run, 4, lambda: shutil.rmtree(run.checkpoint(2)))
    assert sharing(run) == [[1, 3, 5], [4, 6]]


def test_without_hard_links_each_gets_its_own_copy(recipes):
    run, link, links = recipes.new(*LORA), Path.hardlink_to, iter([True, False])

    def failing_half_way(path, target):
        if not next(links, False):
            raise OSError(errno.EPERM, os.strerror(errno.EPERM))
        link(path, target)

    with mock.patch.object(Path, "hardlink_to", failing_half_way):
        run.train()
    assert sharing(run) == [[2], [4], [6]] and open_checkpoint(run.checkpoint(2)).batch == 2
    assert_identical(run, recipes.finished(*LORA))


def test_a_checkpoint_that_would_lack_a_tensor_is_not_published(recipes):
    run = recipes.new(*LORA)
    with (
        mock.patch.object(
            checkpointer, "own_tensors", lambda tensors, alone: dict(list(tensors.items())[1:])
        ),
        pytest.raises(RuntimeError, match="none has written"),
    ):
        run.train()
    assert not list((run.out / "checkpoints").iterdir())
