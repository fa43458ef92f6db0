"""Changes of plan, and checkpoints in S3."""

import json
import shutil
import signal
from unittest import mock

import boto3
import pytest
from torch.testing import assert_close

from apex_composer.data.convert.pipeline import convert
from apex_composer.errors import UserError
from apex_composer.export.model_folder import export
from apex_composer.runs.recipe.changes import inherited_keys
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.remote import RemoteStore
from tests.runner import assert_equal_to_rounding, assert_identical
from tests.tiny import made_up_text
from tests.training.checkpoints.test_kills import during

WSD = ("scheduler={name: wsd, t_warmup: 2ba, t_decay: 3ba}", "eval_interval=3ba")


def paused(run, batch):
    during(run, batch, lambda: signal.raise_signal(signal.SIGTERM))
    assert run.saved()[-1] == batch
    return run


@pytest.fixture(scope="module")
def other_shards(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("other")
    (folder / "b.txt").write_text(made_up_text(2, 620))
    convert(
        [str(folder / "b.txt")], tokenizer=str(model_dir), seq_len=32, out=folder / "shards", val_tokens=200
    )
    return folder / "shards"


@pytest.mark.parametrize("batch", [4, 6], ids=["on a boundary", "mid-stage"])
def test_a_branch_made_longer_equals_the_run_that_was_planned_long(recipes, batch):
    short = recipes.finished(*WSD, "max_duration=10ba", "method.boundaries=[4ba, 8ba]", "save_interval=2ba")
    longer = (*WSD, "max_duration=16ba", "method.boundaries=[4ba, 8ba, 12ba]")
    branch = recipes.new(*longer, f"load_path={short.checkpoint(batch)}").train()

    assert_identical(branch, recipes.finished(*longer))
    assert branch.column("seconds")[:batch] == short.column("seconds")[:batch]


def test_the_checkpoint_before_a_decay_is_saved_and_kept_even_if_its_first_upload_fails(recipes, s3):
    upload_part, failures = RemoteStore.upload_part, iter([UserError("refused")])

    def failing_once(remote, checkpoint, *part):
        if checkpoint.name == "ba000007" and (failure := next(failures, None)):
            raise failure
        upload_part(remote, checkpoint, *part)

    keys = ("max_duration=10ba", "save_interval=2ba", "save_num_checkpoints_to_keep=1", "method.name=full")
    run = recipes.new(*WSD, *keys, f"save_folder={s3}/saved")
    with mock.patch.object(RemoteStore, "upload_part", failing_once):
        paused(run, 9).train()
    assert run.saved() == [7, 10] and run.column("lr")[6:9] == pytest.approx([3e-3, 3e-3, 2e-3])
    assert {key.split("/")[1] for key in objects(s3)} == {"ba000007", "ba000010", "writer.txt"}


def test_a_branch_has_the_keys_of_its_parent_that_it_does_not_give(recipes):
    keys = (*WSD, "max_duration=10ba", "method.boundaries=[4ba, 8ba]", "save_interval=2ba")
    parent = recipes.finished(*keys)
    branch = recipes.new("max_duration=10ba", f"load_path={parent.checkpoint(6)}")
    given = json.loads(branch.recipe.read_text())
    required = ("out_dir", "model", "data", "max_duration", "global_train_batch_size")
    branch.recipe.write_text(json.dumps({key: given[key] for key in required}))
    assert_identical(branch.train(), parent)


def test_a_branch_inherits_no_place_to_write_to_and_no_code_to_run(recipes):
    run = recipes.new(
        "save_folder=s3://a/b", "loggers.wandb={}", "benchmarks={tasks: [a], execute_code: true}"
    )
    inherited = inherited_keys(read_draft(run.recipe, run.overrides).recipe(), weights_only=False)
    branch = read_draft(run.recipe).recipe(inherited)
    assert (branch.save_folder, branch.loggers.wandb, branch.benchmarks) == (None, None, None)


def test_a_finished_run_can_be_made_longer(recipes):
    short = recipes.finished()
    branch = recipes.new(
        "max_duration=18ba", "method.boundaries=[4ba, 8ba, 15ba]", f"load_path={short.out}"
    ).train()
    assert [(line["stage"], line["batch"]) for line in branch.log("stages")] == [
        (1, 4),
        (2, 8),
        (3, 12),
        (4, 15),
        (5, 18),
    ]


def test_weights_alone_start_as_the_export_would_on_other_data(recipes, other_shards, tmp_path):
    parent = recipes.finished(*WSD, "max_duration=10ba", "method.boundaries=[4ba, 8ba]", "save_interval=2ba")
    export(str(parent.checkpoint(6)), tmp_path / "hf", None)
    changes = (f"data.path={other_shards}", "method.k=0.125", "seed=1")
    branch = recipes.new(*changes, f"load_path={parent.checkpoint(6)}", "load_weights_only=true").train()
    assert_identical(branch, recipes.new(*changes, f"model.name_or_path={tmp_path / 'hf'}").train())


def test_a_branch_resumes_after_its_parent_is_gone(recipes):
    parent = paused(recipes.new(), 3)
    branch = paused(recipes.new(f"load_path={parent.out}"), 7)
    shutil.rmtree(parent.out)
    assert_identical(branch.train(), recipes.finished())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("seed=1", "`seed` was 0 and is now 1.*load_weights_only"),
        ("method.k=0.125", "`method.k` was"),
        ("skip_batches=[3]", "has already trained on"),
        ("max_duration=12ba", "Raise `max_duration`"),
    ],
)
def test_a_branch_that_cannot_keep_the_state_is_refused(recipes, change, message):
    with pytest.raises(UserError, match=message):
        recipes.new(f"load_path={recipes.finished().out}", "max_duration=20ba", change).train()


def test_other_shards_are_refused_on_a_resume_and_moved_ones_are_not(recipes, other_shards, tmp_path):
    run = paused(recipes.new(), 3)
    with pytest.raises(UserError, match="does not hold the shards that this run has trained on"):
        run.changed(f"data.path={other_shards}").train()
    shutil.copytree(recipes.shards, tmp_path / "moved")
    assert_identical(run.changed(f"data.path={tmp_path / 'moved'}").train(), recipes.finished())


def test_harmless_changes_pass_and_fewer_checkpoints_are_kept_across_the_restart(recipes):
    run = paused(recipes.new("save_interval=1ba"), 5).changed(
        "device_train_microbatch_size=2",
        "eval_interval=1ba",
        "save_interval=3ba",
        "save_num_checkpoints_to_keep=2",
        "activation_checkpointing=true",
    )
    assert_equal_to_rounding(run.train(), recipes.finished())
    assert run.saved() == [9, 12]


def objects(url):
    listing = boto3.Session().client("s3").list_objects_v2(Bucket=url.removeprefix("s3://"), Prefix="saved/")
    return [entry["Key"] for entry in listing["Contents"]]


@pytest.mark.parametrize(
    ("world", "how"), [pytest.param(1, "parallelism=ddp", marks=pytest.mark.long), (2, "parallelism=fsdp")]
)
def test_a_run_reads_its_shards_from_s3_and_resumes_from_there_on_an_empty_disk(
    recipes, ranks, s3, tmp_path, world, how
):
    client, bucket = boto3.Session().client("s3"), s3.removeprefix("s3://")
    for file in (path for path in recipes.shards.rglob("*") if path.is_file()):
        client.upload_file(str(file), bucket, f"shards/{file.relative_to(recipes.shards)}")
    remote = (f"data.path={s3}/shards", f"data.cache_dir={tmp_path / 'cache'}", f"save_folder={s3}/saved")
    run = recipes.new(how, *remote, "save_interval=2ba", "save_num_checkpoints_to_keep=2")
    ranks.run(paused, run, 7, world=world)
    seconds = run.column("seconds")
    client.delete_object(Bucket=bucket, Key="saved/ba000007/checkpoint.json")  # as if killed while uploading
    shutil.rmtree(run.out)
    run = run.changed(f"data.cache_dir={tmp_path / 'empty-cache'}")

    assert_identical(run.train(world), recipes.finished(how, world=world))
    assert run.column("seconds")[:6] == seconds[:6]
    assert {key.split("/")[1] for key in objects(s3)} == {"ba000010", "ba000012", "writer.txt"}
    export(f"{s3}/saved", run.out.parent / "again" / "hf", None)
    assert_close(type(run)(run.recipe, run.out.parent / "again").weights(), run.weights(), atol=0, rtol=0)


def test_s3_serves_a_branch_and_refuses_another_run_or_a_missing_bucket(recipes, s3):
    paused(recipes.new(f"save_folder={s3}/saved"), 5)
    assert_identical(recipes.new(f"load_path={s3}/saved/ba000005").train(), recipes.finished())
    before = objects(s3)
    with pytest.raises(UserError, match="holds a different run: `seed`"):
        recipes.new(f"save_folder={s3}/saved", "seed=1").train()
    with pytest.raises(UserError, match="Check the bucket's name"):
        recipes.new(f"save_folder={s3}-missing/saved").train()
    assert objects(s3) == before
