"""One way to write, read, list and delete, on a disk and at each provider of buckets."""

import random
import shutil
import signal
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from apex_composer.comparison.folder import ComparisonFolder
from apex_composer.comparison.parent import find_parent
from apex_composer.errors import MissingFileError, Outage, RunFailed, UserError
from apex_composer.files import atomic, storage
from tests.data.bench import documents, files_in, jsonl, rows_in, save
from tests.ranks import free_port
from tests.runner import assert_identical
from tests.training.checkpoints.test_kills import during

OTHER_PROVIDERS = pytest.mark.parametrize("bucket", ["gs", "az"], indirect=True)


def assert_is_a_store(folder):
    files = {"a/1": b"one", "a/b/é 2%20[#].txt": b"two", "a-3": b"", "c": b"four"}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: storage.write_bytes(f"{folder}/{name}", files[name]), files))
    storage.write_bytes(f"{folder}-beside/x", b"")

    def listed(*after):
        return [
            (each.location.removeprefix(f"{folder}/"), each.size)
            for each in storage.list_files(folder, *after)
        ]

    assert listed() == [(name, len(files[name])) for name in sorted(files)]
    assert [name for name, _ in listed("a/1")] == ["a/b/é 2%20[#].txt", "c"]
    assert {name: storage.read_bytes(f"{folder}/{name}") for name in files} == files
    assert storage.subfolders(folder) == ["a"]
    assert storage.read_range(f"{folder}/c", 1, 9)[:2] == (b"our", 4)

    before = storage.describe(f"{folder}/c")
    assert before == storage.list_files(folder)[-1]
    storage.write_bytes(f"{folder}/c", b"five!")
    assert storage.describe(f"{folder}/c") != before and storage.read_bytes(f"{folder}/c") == b"five!"

    for name in (*files, "never there"):
        storage.delete(f"{folder}/{name}")
    assert listed() == storage.list_files(f"{folder}/absent") == []
    assert storage.describe(f"{folder}/c") is None
    with pytest.raises(MissingFileError):
        storage.read_bytes(f"{folder}/c")


def test_a_bucket_is_a_store(bucket):
    assert_is_a_store(f"{bucket}/work")
    assert storage.read_if_present(bucket) is None


def test_a_folder_is_a_store_whose_unfinished_files_are_not_listed(tmp_path):
    save(atomic.partial_path(tmp_path / "work" / "killed") / "half", b"x")
    assert_is_a_store(str(tmp_path / "work"))


def test_a_large_file_goes_up_and_down_in_parts(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_PIECE_BYTES", 600_000)
    data, reports = random.Random(0).randbytes(6 << 20), []
    storage.upload(Path(save(tmp_path / "large", data)), f"{bucket}/large", lambda: reports.append(1))
    storage.download(f"{bucket}/large", len(data), tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == data and len(reports) > 2


def test_an_upload_that_is_stopped_leaves_no_object(s3, tmp_path):
    def stop():
        raise RunFailed("stopped")

    with pytest.raises(RunFailed, match="stopped"):
        storage.upload(Path(save(tmp_path / "a", b"data")), f"{s3}/a", stop)
    assert storage.list_files(s3) == []


@OTHER_PROVIDERS
def test_an_outage_is_waited_for_a_refusal_is_not_and_neither_shows_a_secret(
    bucket, cloud, monkeypatch, caplog
):
    cloud.faults += [503, 429, 500, 503]
    storage.write_bytes(f"{bucket}/a", b"data")
    assert cloud.objects == {"a": b"data"} and not cloud.faults

    cloud.faults += [403, 503]
    with pytest.raises(UserError, match=r"403 Forbidden: Fault: It failed\. Check the") as refusal:
        storage.read_bytes(f"{bucket}/a")
    assert cloud.faults == [503]

    monkeypatch.setenv("APEX_PATIENCE", "0")
    cloud.faults += [503] * 9
    with pytest.raises(Outage, match="503") as outage:
        storage.read_bytes(f"{bucket}/a")
    shown = traceback.format_exception(refusal.value) + traceback.format_exception(outage.value)
    assert "SECRET" not in "".join(shown) + caplog.text


def test_an_endpoint_that_has_never_answered_is_an_error_at_once(bucket, monkeypatch):
    nowhere = f"http://127.0.0.1:{free_port()}"
    for name in ("S3_ENDPOINT_URL", "GOOGLE_BASE_URL", "AZURE_STORAGE_ENDPOINT"):
        monkeypatch.setenv(name, nowhere)
    with pytest.raises(UserError, match=r"cannot be read: .*Connection refused") as error:
        storage.read_bytes(f"{bucket}/a")
    assert "SECRET" not in str(error.value)


@pytest.mark.parametrize("address", ["s3://a b/c", "gs:///c", "az://b//c", "s3://b/c//d", "gs://b/../c"])
def test_a_malformed_address_is_refused(s3, cloud, address):
    with pytest.raises(UserError, match=r"not of the form|path segment"):
        storage.read_bytes(address)


@pytest.mark.parametrize(
    ("scheme", "name", "value"),
    [
        ("gs", "GOOGLE_BEARER_TOKEN", "TOKEN\n"),
        ("gs", "GOOGLE_BASE_URL", "127.0.0.1:{port}"),
        ("az", "AZURE_STORAGE_TOKEN", "TOKEN\n"),
        ("s3", "AWS_DEFAULT_REGION", "us-east-1\n"),
        ("s3", "S3_ENDPOINT_URL", "http://127.0.0.1:{port} "),
    ],
)
def test_a_setting_that_cannot_go_into_a_request_is_one_message(s3, cloud, monkeypatch, scheme, name, value):
    monkeypatch.setenv(name, value.format(port=cloud.url.rpartition(":")[2]))
    with pytest.raises(UserError, match="has a space or a line break"):
        storage.read_bytes(f"{scheme}://{cloud.bucket}/a")


@pytest.mark.parametrize(
    ("name", "value"),
    [("GOOGLE_SERVICE_ACCOUNT", '{"private_key": "SECRET"}'), ("GOOGLE_SERVICE_ACCOUNT_KEY", '"SECRET"')],
)
def test_a_google_key_in_the_wrong_place_is_not_quoted(cloud, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(UserError) as refusal:
        storage.read_bytes(f"gs://{cloud.bucket}/a")
    assert "SECRET" not in str(refusal.value) and "key file" in str(refusal.value)


def test_an_empty_request_payer_counts_as_none(s3, monkeypatch):
    monkeypatch.setenv("AWS_REQUEST_PAYER", "")
    assert storage.list_files(s3) == []


def test_azure_without_an_account_says_what_to_set(cloud, monkeypatch):
    monkeypatch.delenv("AZURE_STORAGE_ACCOUNT_NAME")
    with pytest.raises(UserError, match=r"Account must be specified.*AZURE_STORAGE_ACCOUNT_NAME"):
        storage.read_bytes(f"az://{cloud.bucket}/a")


@OTHER_PROVIDERS
def test_text_in_a_bucket_converts_like_the_same_on_disk(cli, bucket, cloud, model_dir, tmp_path):
    cloud.objects["text/a.jsonl"] = jsonl(documents(20)).encode()
    local = save(tmp_path / "a.jsonl", cloud.objects["text/a.jsonl"])
    flags = ("--tokenizer", model_dir, "--seq-len", 32, "--val-tokens", 0, "--out")
    assert cli("convert", local, *flags, tmp_path / "local").code == 0
    assert cli("convert", f"{bucket}/text", *flags, tmp_path / "remote").code == 0
    assert rows_in(tmp_path / "remote" / "train") == rows_in(tmp_path / "local" / "train") != []
    cloud.objects["text/a.jsonl"] = cloud.objects["text/a.jsonl"].swapcase()
    assert "Choose another --out" in cli("convert", f"{bucket}/text", *flags, tmp_path / "remote").err


@OTHER_PROVIDERS
def test_a_bucket_serves_shards_a_resume_a_branch_a_model_and_a_comparison(
    cli, recipes, bucket, cloud, tmp_path
):
    cloud.objects |= {f"shards/{name}": data for name, data in files_in(recipes.shards).items()}
    saved, expected = f"{bucket}/saved", recipes.finished()
    keys = (
        f"data.path={bucket}/shards",
        f"data.cache_dir={tmp_path / 'cache'}",
        "save_num_checkpoints_to_keep=1",
    )
    run = recipes.new(*keys, f"save_folder={saved}")
    during(run, 10, lambda: signal.raise_signal(signal.SIGTERM))
    before = run.column("seconds")
    assert_identical(recipes.new(*keys, f"load_path={saved}").train(), expected)

    shutil.rmtree(run.out)
    assert_identical(run.train(), expected)
    assert run.column("seconds")[:10] == before
    kept = {f"saved/ba000012/{name}": data for name, data in files_in(run.checkpoint(12)).items()}
    assert {key: data for key, data in cloud.objects.items() if key.startswith("saved/ba")} == kept

    assert cli("export", saved, "--out", tmp_path / "out").code == 0
    assert (tmp_path / "out/model.safetensors").read_bytes() == (
        run.out / "hf/model.safetensors"
    ).read_bytes()
    assert "write to a local folder" in cli("export", saved, "--out", f"{bucket}/model").err
    measured = [
        cli("perplexity", model, recipes.shards).out.split()[-8:] for model in (saved, run.checkpoint(12))
    ]
    assert measured[0] == measured[1] != []

    parent = find_parent(saved, ComparisonFolder(tmp_path / "comparison"))
    parent.keep()
    assert files_in(Path(parent.place)) == files_in(run.checkpoint(12))
