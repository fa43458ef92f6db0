"""Runs and conversions while their storage fails."""

import email.utils
import errno
import itertools
import json
import os
import re
import signal
import threading
import time
from unittest import mock

import boto3
import pytest

from apex_composer.data.shards.folder import open_folder
from apex_composer.errors import Outage, RunPaused, UserError
from apex_composer.files import buckets, retries, storage
from apex_composer.runs.checkpoints import Keep
from apex_composer.runs.remote import RemoteStore
from apex_composer.training.checkpoints import uploads
from tests.data.bench import files_in
from tests.faults.servers import Handler, serving
from tests.ranks import free_port
from tests.runner import assert_identical
from tests.training.checkpoints.test_kills import during

SMALL = ("global_train_batch_size=2", "max_duration=24ba", "eval_interval=12ba")


@pytest.fixture
def remote_run(recipes, s3, proxy, tmp_path):
    return recipes.new(*SMALL, f"data.path={s3}/shards", f"data.cache_dir={tmp_path / 'cache'}")


def undisturbed(recipes, many_shards, *keys, world=1):
    return recipes.finished(*SMALL, f"data.path={many_shards}", *keys, world=world)


def outage(proxy, seconds, faults):
    until, kinds = time.monotonic() + seconds, itertools.cycle(faults)
    proxy.fault = lambda method, path: next(kinds) if time.monotonic() < until else None


@pytest.mark.parametrize(
    ("seconds", "faults"),
    [
        (2, [503, "cut", "drop", 429]),
        pytest.param(60, ["stall", 503, "cut", "drop", 500], marks=pytest.mark.long),
    ],
)
def test_a_run_waits_out_an_outage(recipes, remote_run, many_shards, proxy, s3, seconds, faults):
    run = remote_run.changed(f"save_folder={s3}/saved", "save_interval=4ba")
    assert during(run, 3, lambda: outage(proxy, seconds, faults), overlap=True) is None
    assert {each.fault for each in proxy.requests} == {None, *faults}
    assert_identical(run, undisturbed(recipes, many_shards))
    assert RemoteStore(f"{s3}/saved").newest() == "ba000024"
    if (
        "stall" not in faults
    ):  # The wait shows in the throughput, unless it falls to a save behind a stalled upload.
        assert sum(run.column("seconds")) > seconds / 4


def _until_it_ends(run):
    return during(run, 1, lambda: None)


@pytest.mark.parametrize(
    ("world", "how"), [pytest.param(1, "parallelism=ddp", marks=pytest.mark.long), (2, "parallelism=fsdp")]
)
def test_past_the_patience_a_run_saves_pauses_and_later_resumes(
    recipes, ranks, remote_run, many_shards, proxy, monkeypatch, world, how
):
    monkeypatch.setenv("APEX_PATIENCE", "0.5")
    run, metrics = remote_run.changed(how), remote_run.out / "metrics.jsonl"
    proxy.fault = lambda method, path: 503 if metrics.exists() and metrics.stat().st_size else None
    for ending in ranks.run(_until_it_ends, run, world=world):
        assert (
            ending.exit_status == 75
            and "Saved and stopped" in str(ending)
            and ".mds has failed" in str(ending)
        )
    assert run.saved() == run.column("batch")[-1:] and run.saved()[0] < 24

    proxy.fault = lambda method, path: None
    assert_identical(run.train(world), undisturbed(recipes, many_shards, how, world=world))


def _signalled_in_a_stall(run):
    during(run, 1, lambda: threading.Timer(2, os.kill, (os.getpid(), signal.SIGTERM)).start())


def test_a_signal_ends_the_process_while_a_download_stalls(ranks, remote_run, proxy):
    metrics = remote_run.out / "metrics.jsonl"
    proxy.fault = lambda method, path: "stall" if metrics.exists() and metrics.stat().st_size else None
    # The stalled requests would last 30 seconds, and their retries for ever.
    assert ranks.Job(_signalled_in_a_stall, remote_run, world=1).wait(120) == [0]
    assert remote_run.saved() == remote_run.column("batch")[-1:]
    assert "A signal came" in json.loads((remote_run.out / "status.json").read_text())["reason"]
    stalled = [each.path for each in proxy.requests if each.fault]
    assert len(stalled) == len(set(stalled)) > 0


def test_an_evaluation_whose_rows_cannot_be_had_pauses_before_its_batch(
    remote_run, proxy, monkeypatch, tmp_path
):
    during(remote_run, 3, lambda: signal.raise_signal(signal.SIGTERM))
    # The first job's downloads may still be writing to its cache, so the second gets its own, as on another node.
    run = remote_run.changed(f"data.cache_dir={tmp_path / 'other-cache'}")
    monkeypatch.setenv("APEX_PATIENCE", "0.2")
    proxy.fault = lambda method, path: 503 if "/val/" in path and path.endswith(".mds") else None
    assert isinstance(_until_it_ends(run), RunPaused) and run.saved() == [3, 11]


def test_a_failed_upload_is_tried_again_while_training_goes_on(recipes, s3, proxy):
    run = recipes.new(f"save_folder={s3}/saved", "save_interval=4ba")

    def fault(method, path):
        return 503 if method == "PUT" and "ba000004" in path and len(run.column("batch")) < 7 else None

    def wait_for_a_failure():
        while not any(each.fault for each in proxy.requests):
            time.sleep(0.01)

    proxy.fault = fault
    assert during(run, 6, wait_for_a_failure, overlap=True) is None
    assert list(RemoteStore(f"{s3}/saved").names()) == ["ba000012", "ba000008", "ba000004"]


def test_uploads_that_keep_failing_stop_no_batch_and_the_next_job_makes_up_for_them(
    recipes, s3, proxy, monkeypatch
):
    monkeypatch.setenv("APEX_PATIENCE", "0")
    run = recipes.new(f"save_folder={s3}/saved", "save_interval=6ba")
    proxy.fault = lambda method, path: 503 if method == "PUT" and "/ba0" in path else None
    with pytest.raises(Outage, match="ba000012 is saved, but its upload failed"):
        run.train()
    proxy.fault = lambda method, path: None
    assert_identical(run.train(), recipes.finished())
    assert RemoteStore(f"{s3}/saved").newest() == "ba000012"


def test_a_stalled_upload_does_not_keep_a_signalled_run_from_saving(recipes, s3, proxy, monkeypatch):
    monkeypatch.setattr(uploads, "GRACE_SECONDS", 0.3)
    monkeypatch.setattr(uploads, "LAST_GRACE_SECONDS", 0.3)
    run = recipes.new(f"save_folder={s3}/saved", "save_interval=4ba")
    proxy.fault = lambda method, path: "stall" if method == "PUT" and "/ba0" in path else None
    ending = during(run, 6, lambda: signal.raise_signal(signal.SIGTERM), overlap=True)
    assert isinstance(ending, RunPaused) and run.saved() == [4, 6]
    assert sum(each.fault == "stall" for each in proxy.requests) == 2  # neither had timed out


def test_the_checkpoint_of_a_signal_is_uploaded_through_a_short_failure(recipes, s3, proxy, monkeypatch):
    monkeypatch.setattr(uploads, "GRACE_SECONDS", 0)
    run, failures = recipes.new(f"save_folder={s3}/saved"), iter([503] * 4)
    proxy.fault = lambda method, path: next(failures, None) if method == "PUT" and "distcp" in path else None
    assert isinstance(during(run, 2, lambda: signal.raise_signal(signal.SIGTERM)), RunPaused)
    assert next(failures, None) is None and RemoteStore(f"{s3}/saved").newest() == "ba000002"


@pytest.mark.parametrize(
    ("fault", "hit"),
    [
        ("page", r"PUT .*distcp"),
        ("page", r"GET .*list-type"),
        ("swallow", r"PUT .*distcp"),
        ("swallow", r"PUT .*checkpoint\.json"),
    ],
)
def test_an_upload_that_is_accepted_but_not_stored_is_an_outage_and_costs_no_older_copy(
    recipes, s3, proxy, monkeypatch, fault, hit
):
    monkeypatch.setenv("APEX_PATIENCE", "0")
    run, remote = recipes.finished("save_interval=4ba"), RemoteStore(f"{s3}/saved")

    def upload(batch):
        remote.upload_part(run.checkpoint(batch), 0, 1)
        remote.complete(run.checkpoint(batch), Keep(1))

    remote.claim("a run")
    upload(4)
    proxy.fault = lambda method, path: fault if re.match(hit, f"{method} {path}") else None
    with pytest.raises(Outage, match=r"ETag|does not hold it"):
        upload(8)
    proxy.fault = lambda method, path: None
    assert remote.uploaded() == ["ba000004"]


def test_a_gateways_page_is_not_taken_for_an_object(s3, proxy):
    faults = iter(["page"] * 2)
    proxy.fault = lambda method, path: next(faults, None)
    assert json.loads(storage.read_bytes(f"{s3}/shards/manifest.json"))["seq_len"] == 32


@pytest.mark.parametrize(
    "file",
    [
        "__0_0.distcp",
        pytest.param("checkpoint.json", marks=pytest.mark.long),
        pytest.param("config.yaml", marks=pytest.mark.long),
        "writer.txt",
    ],
)
def test_a_bit_that_flips_on_the_way_down_does_not_condemn_the_only_copy(recipes, s3, proxy, tmp_path, file):
    remote, checkpoint = RemoteStore(f"{s3}/saved"), recipes.finished().checkpoint(12)
    remote.claim("a run")
    remote.upload_part(checkpoint, 0, 1)
    remote.complete(checkpoint, Keep(1))
    flips = iter(["flip"])
    proxy.fault = lambda method, path: next(flips, None) if path.endswith(file) else None
    remote.require_claim()
    assert remote.config().recipe.max_duration == "12ba"
    assert files_in(remote.download_newest(tmp_path).path) == files_in(checkpoint)
    assert next(flips, None) is None


def test_a_silent_bucket_is_one_message(s3, proxy, monkeypatch):
    monkeypatch.setattr(buckets, "READ_SECONDS", 0.2)
    monkeypatch.setenv("APEX_PATIENCE", "0")
    proxy.fault = lambda method, path: "stall"
    with pytest.raises(Outage, match=r"has failed for \d+ seconds \(.*TimedOut\)"):
        storage.read_bytes(f"{s3}/shards/manifest.json")


def test_ctrl_c_does_not_wait_for_a_silent_bucket(s3, proxy):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # An earlier test's Trainer leaves its own.

    def interrupt_and_stall(method, path):
        if not proxy.requests:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return "stall"

    proxy.fault, began = interrupt_and_stall, time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        storage.read_bytes(f"{s3}/shards/manifest.json")
    assert time.monotonic() - began < retries.READ_SECONDS / 2


def test_a_finished_run_does_not_wait_for_its_datas_server(cli, remote_run, proxy, monkeypatch):
    run = remote_run.changed("max_duration=3ba").train()
    monkeypatch.setenv("APEX_PATIENCE", "5")
    proxy.fault = lambda method, path: 503
    result = cli("train", run.recipe, *run.overrides, "prompts=[ga]")
    assert result.code == 0 and "already finished" in result.out and "`prompts` has no effect" in result.err


def test_a_local_shard_that_can_no_longer_be_read_is_named(many_shards):
    shards = open_folder(str(many_shards), None).train["text"].shards
    shards.sample(0)
    stale = OSError(errno.ESTALE, "Stale file handle")
    with (
        mock.patch.object(type(shards.readers[0]), "__getitem__", side_effect=stale),
        pytest.raises(UserError, match=r"00000\.mds: the shard cannot be read: Stale"),
    ):
        shards.sample(0)


@pytest.mark.parametrize("keep", [-1, 50])
def test_a_save_makes_as_many_requests_however_many_checkpoints_are_kept(s3, proxy, tmp_path, keep):
    remote, counts = RemoteStore(f"{s3}/saved"), set()
    remote.claim("a run")
    for batch in range(1, 6):
        (folder := tmp_path / f"ba{batch:06}").mkdir()
        (folder / "checkpoint.json").write_text('{"files": {}}')
        proxy.requests.clear()
        remote.complete(folder, Keep(keep))
        counts.add(len(proxy.requests))
    assert counts == {3} and ("start-after=saved%2Fba000004" in proxy.requests[-1].path) == (keep < 0)


def test_a_conversion_from_s3_gives_the_same_shards_though_every_other_request_fails(
    cli, s3, proxy, model_dir, tmp_path, monkeypatch
):
    for number in range(4):
        text = "".join(json.dumps({"text": f"file {number}, line {line}"}) + "\n" for line in range(50))
        boto3.Session().client("s3").put_object(Bucket=s3[5:], Key=f"text/{number}.jsonl", Body=text)
    arguments = ("convert", f"{s3}/text/", "--tokenizer", model_dir, "--seq-len", 16, "--workers", 1, "--out")
    assert cli(*arguments, tmp_path / "calm").code == 0
    monkeypatch.setenv("APEX_PATIENCE", "0")
    proxy.fault = lambda method, path: 503 if path.endswith("2.jsonl") else None
    assert cli(*arguments, tmp_path / "rough").code == 75
    monkeypatch.delenv("APEX_PATIENCE")
    faults = itertools.cycle([503, None, "cut", None])
    proxy.fault = lambda method, path: next(faults)
    assert cli(*arguments, tmp_path / "rough").code == 0
    calm, rough = (
        (tmp_path / name / "train/text/shard.00000.mds").read_bytes() for name in ("calm", "rough")
    )
    assert calm == rough


@pytest.mark.parametrize("as_date", [False, True])
def test_a_web_servers_retry_after_is_obeyed(s3, proxy, monkeypatch, as_date):
    clock, skew = time.monotonic, [0.0]
    monkeypatch.setattr(
        retries,
        "time",
        type(
            "Clock",
            (),
            {
                "monotonic": lambda: clock() + skew[0],
                "time": time.time,
                "sleep": lambda s: skew.insert(0, skew[0] + s),
            },
        ),
    )
    proxy.retry_after = email.utils.formatdate(time.time() + 100, usegmt=True) if as_date else 100
    proxy.fault = lambda method, path: None if proxy.requests else 429
    assert b"seq_len" in storage.read_if_present(f"{proxy.url}/{s3[5:]}/shards/manifest.json")
    assert len(proxy.requests) == 2 and 80 < skew[0] < 101


def test_a_wrong_address_fails_at_once_but_a_server_that_has_answered_is_waited_for(monkeypatch):
    with pytest.raises(UserError, match=r"cannot be read.*refused"):
        storage.read_if_present(f"http://127.0.0.1:{free_port()}/a.txt")

    class Hello(Handler):
        def do_GET(self):
            self.reply(403 if "secret" in self.path else 200, b"hello")

    with serving(Hello) as url:
        assert storage.read_if_present(f"{url}/a.txt") == b"hello"
        with pytest.raises(UserError, match="403"):
            storage.read_if_present(f"{url}/secret.txt")
    monkeypatch.setenv("APEX_PATIENCE", "0.8")
    with pytest.raises(Outage, match="APEX_PATIENCE"):
        storage.read_if_present(f"{url}/a.txt")
    monkeypatch.setenv("APEX_PATIENCE", "soon")
    with pytest.raises(UserError, match="a number of seconds"):
        storage.read_if_present(f"{url}/a.txt")


@pytest.mark.parametrize("how", ["no credentials", "asked for"])
def test_a_public_bucket_is_read_anonymously(s3, proxy, monkeypatch, tmp_path, how):
    if how == "asked for":
        monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "yes")
    else:
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "none"))
    assert storage.read_if_present(f"{s3}/shards/manifest.json")
    assert "Authorization" not in proxy.requests[-1].headers
    proxy.fault = lambda method, path: 403
    with pytest.raises(UserError, match="The request was anonymous"):
        storage.read_if_present(f"{s3}/shards/manifest.json")


def test_every_request_names_the_payer_and_none_has_amazons_checksums(
    recipes, s3, proxy, monkeypatch, tmp_path
):
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    remote, checkpoint = RemoteStore(f"{s3}/saved"), recipes.finished().checkpoint(12)
    remote.check_writable()
    remote.claim("a run")
    remote.upload_part(checkpoint, 0, 1)
    remote.complete(checkpoint, Keep(1))
    assert remote.download_newest(tmp_path).batch == 12
    assert {each.method for each in proxy.requests} >= {"GET", "PUT", "DELETE"}
    for each in proxy.requests:
        assert each.headers["x-amz-request-payer"] == "requester"
        assert not [name for name in each.headers if "checksum" in name.lower() or "trailer" in name.lower()]
