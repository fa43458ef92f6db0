"""A run's folders have one writer, keep what is not the run's, and tell others no secret."""

import errno
import fcntl
import json
import os
import shutil
from unittest import mock

import boto3
import pytest

from apex_composer.errors import RunFailed, UserError
from apex_composer.runs import folder as run_folder
from apex_composer.runs import lock
from apex_composer.runs.checkpoints import CheckpointStore, Keep
from apex_composer.runs.folder import RunFolder, StoredConfig
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.remote import RemoteStore
from apex_composer.runs.start import find_start, resolve
from apex_composer.training.checkpoints import checkpointer
from tests.data.bench import files_in, save, upload
from tests.runner import cut_back
from tests.training.checkpoints.test_branching import objects, paused
from tests.training.checkpoints.test_kills import during

SHORT = ("method.name=full", "max_duration=4ba", "save_interval=2ba")
MOMENTS = {
    "a batch": (2, {}),
    "a save": (2, {"where": (checkpointer, "file_hashes")}),
    "the end": (4, {"where": (CheckpointStore, "tidy")}),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_job_whose_folder_is_replaced_stops_and_leaves_the_new_one_alone(recipes, moment, caplog):
    run = recipes.new(*SHORT)
    new = {".lock": b"process 1 on another\n", "metrics.jsonl": b"", "checkpoints/.ba000002.partial/a": b"a"}

    def replace():
        run.out.rename(run.out.with_name("moved"))
        for name, content in new.items():
            save(run.out / name, content)

    ending = during(run, MOMENTS[moment][0], replace, **MOMENTS[moment][1])
    assert isinstance(ending, RunFailed) and "taken by another job" in str(ending)
    assert files_in(run.out) == new and "failed too" not in caplog.text


def test_without_file_locks_the_earlier_job_gives_way(tmp_path):
    folder = RunFolder(tmp_path)
    with (
        mock.patch.object(fcntl, "lockf", side_effect=OSError(errno.ENOLCK, "no locks")),
        lock.locked(tmp_path),
    ):
        folder.append("metrics", {"batch": 1})
        (tmp_path / ".lock").write_text("process 1 on another\n")
        with pytest.raises(RunFailed, match="taken by another job"):
            folder.append("metrics", {"batch": 2})
    assert folder.read("metrics") == [{"batch": 1}]


def test_a_lock_file_of_the_users_is_left_alone(tmp_path):
    (tmp_path / ".lock").write_text("mine")
    with pytest.raises(UserError, match="did not write"), lock.locked(tmp_path):
        pass
    assert (tmp_path / ".lock").read_text() == "mine"


def test_a_job_writes_nothing_more_to_a_save_folder_that_a_later_one_has_taken(recipes, s3):
    run = recipes.new(*SHORT, f"save_folder={s3}/saved")

    def later_job():
        with mock.patch.object(lock, "_SALT", "later"):
            RemoteStore(f"{s3}/saved").claim(RunFolder(run.out).stored().began_with["id"])

    ending = during(run, 3, later_job)
    assert isinstance(ending, RunFailed) and "taken by a later job" in str(ending)
    assert {key.split("/")[1] for key in objects(s3)} == {"ba000002", "writer.txt"}
    assert run.changed(f"save_folder={s3}/other").train().weights()

    twin = paused(recipes.new(*SHORT), 1)
    before = objects(s3)
    with pytest.raises(UserError, match="checkpoints of another run"):
        twin.changed(f"save_folder={s3}/saved").train()
    assert objects(s3) == before


def test_tidying_removes_only_what_the_run_wrote(recipes, s3, tmp_path):
    run = cut_back(recipes.finished("save_interval=1ba"), 6, recipes)
    store = CheckpointStore(run.out / "checkpoints")
    upload(store.path, f"{s3}/saved")
    boto3.Session().client("s3").put_object(Bucket=s3[5:], Key="saved/ba000001/notes.txt", Body=b"mine")
    remote = RemoteStore(f"{s3}/saved")
    remote.claim(RunFolder(run.out).stored().began_with["id"])
    remote.complete(run.checkpoint(6), Keep(1))
    assert [key for key in objects(s3) if key < "saved/ba000006"] == ["saved/ba000001/notes.txt"]

    mine = [
        run.checkpoint(1) / "hf" / "model.safetensors",
        store.path / "ba99" / "a",
        store.path / "notes.txt",
    ]
    for file in (*mine, run.checkpoint(2) / ".DS_Store"):
        save(file, "mine")
    run.checkpoint(3).symlink_to(shutil.move(run.checkpoint(3), tmp_path / "archive"))
    store.tidy(Keep(2))
    assert run.saved() == [1, 3, 5, 6]
    RunFolder(run.out).drop_checkpoints()
    assert run.saved() == [1, 3] and all(file.exists() for file in mine)


def test_a_full_disk_gets_one_message_which_status_repeats(cli, recipes, caplog):
    run = recipes.new(*SHORT)
    no_room = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill():
        for place in ((run_folder, "write_text"), (checkpointer, "file_hashes"), (RunFolder, "append")):
            patches.append(mock.patch.object(*place, side_effect=no_room))
            patches[-1].start()

    patches = []
    try:
        ending = during(run, 2, fill, (checkpointer.Checkpointer, "_complete"), overlap=True)
    finally:
        for patch in patches:
            patch.stop()
    assert "No space left" in str(ending) and "WARNING" not in caplog.text
    status = json.loads(cli("status", run.out, "--json").out)
    assert (status["state"], status["reason"]) == ("dead", str(ending))


def test_a_run_stores_no_secret_and_asks_for_it_again(recipes):
    run = recipes.new(
        "loggers.mlflow={tracking_uri: 'postgresql://me:SECRET@db.example/runs?password=SECRET', run_name: a}",
        "loggers.wandb={init_kwargs: {settings: {api_key: SECRET, headers: {Authorization: SECRET}}}}",
        "data.watch.w.path=https://me:SECRET@data.example/w?sig=SECRET",
    )
    draft = read_draft(run.recipe, run.overrides)
    folder = RunFolder(run.out)
    with folder.locked():
        folder.write_config(StoredConfig(draft.recipe(), {}))
        folder.append("metrics", {"batch": 1})
        folder.note("failed", "OSError: https://data.example/w?sig=SECRET")
    stored = b"".join(files_in(run.out).values())
    assert b"SECRET" not in stored and b"db.example/runs" in stored

    assert find_start(resolve(draft), fetch=False).recipe == draft.recipe()
    for number, key in enumerate(["loggers.mlflow.tracking_uri", "loggers.wandb.init", "data.watch.w.path"]):
        others = [*run.overrides[:number], *run.overrides[number + 1 :]]
        with pytest.raises(UserError, match=f"`{key}.*Give its value again"):
            find_start(resolve(read_draft(run.recipe, others)), fetch=False)
