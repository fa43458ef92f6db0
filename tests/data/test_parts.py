"""A conversion in many parts gives one process's bytes: in other processes, on a Dask cluster and in a bucket."""

import gzip
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from apex_composer.data.convert import packing, parts, reading, workers
from apex_composer.data.convert.pipeline import convert
from apex_composer.errors import RunFailed, UserError
from apex_composer.files import storage
from tests.data.bench import documents, files_in, jsonl, save, stream_of, tokens_in
from tests.data.chats import as_messages, conversations, lines_of

FOOTER = (
    "\nAll rights in this page are reserved by the company, and nobody may copy it without leave in writing."
)


@pytest.fixture
def job(tmp_path, model_dir, monkeypatch):
    """Relative paths to about 40 parts, with copies, a footer and a bad record."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(packing, "SHARD_TOKENS", 2048)
    monkeypatch.setattr(parts, "PART_BYTES", 2000)
    monkeypatch.setattr(reading, "_REPORT_SECONDS", 0)
    texts = [each + FOOTER for each in documents(200)]
    save(
        Path("in/a.jsonl"),
        jsonl([*texts[:150], None, *texts[150:], *(f"Again: {each}" for each in texts[::3])]),
    )
    save(Path("in/b.jsonl.gz"), gzip.compress(jsonl(documents(40, seed=1)).encode()))
    save(Path("c.txt"), " ".join(documents(60, seed=2)))
    inputs = ["web=in", "book=c.txt"]
    return {"inputs": inputs, "tokenizer": str(model_dir), "seq_len": 16, "val_tokens": 600, "skip_bad": True}


def converted(out, job, **changes):
    convert(**{**job, **changes}, out=out)
    return files_in(out)


def killing_once(pid_of):
    """A progress function that kills a worker as soon as a part is done, and the fractions at which it did."""
    killed_at = []

    def progress(fraction, tokens):
        if tokens and not killed_at:
            os.kill(pid_of(), signal.SIGKILL)
            killed_at.append(fraction)

    return progress, killed_at


@pytest.mark.parametrize("dedup", [False, True])
def test_the_shards_do_not_depend_on_where_the_parts_end(job, monkeypatch, dedup):
    monkeypatch.setattr(packing, "SHARD_TOKENS", 1 << 13)
    monkeypatch.setattr(parts, "PART_BYTES", 10_000)
    many = converted("many", job, workers=1, dedup=dedup)
    monkeypatch.setattr(parts, "PART_BYTES", 1 << 25)
    one = converted("one", job, workers=1, dedup=dedup)
    manifests = [json.loads(each.pop("manifest.json")) for each in (many, one)]
    lists = [[line.split(b",")[:6] for line in each.pop("files.csv").splitlines()] for each in (many, one)]
    assert many == one and len(one) > 10 and lists[0] == lists[1]
    for key in ("domains", "notes", "cleaning", "duplicated"):
        assert manifests[0][key] == manifests[1][key]
    assert "a.jsonl, line 151" in manifests[0]["notes"][0]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\n\n", "\r"])
def test_ranges_give_each_line_once_and_name_a_bad_one_by_its_number(job, end):
    texts = [*documents(30), "long " * 1500, *documents(30, seed=1)]
    lines = jsonl(texts).replace("\n", end)
    options = {**job, "val_tokens": 0, "workers": 1, "skip_bad": False, "seq_len": 2}
    convert(**options | {"inputs": [save(Path("good.jsonl"), "\ufeff" + lines.rstrip())]}, out="good")
    assert tokens_in("good/train") == stream_of(texts)[: len(stream_of(texts)) // 2 * 2]
    with pytest.raises(
        UserError, match=rf"bad\.jsonl, line {61 * len(end.splitlines()) + 1}: not valid JSON"
    ):
        convert(**options | {"inputs": [save(Path("bad.jsonl"), lines + "{oops")]}, out="bad")


def test_a_range_of_a_folders_file_is_not_taken_for_a_file_without_text(job):
    save(Path("odd/a.jsonl"), jsonl(documents(20)) + jsonl(["a"] * 500, "other"))
    assert convert(**job | {"inputs": ["odd"], "workers": 1}, out="out").bad_records == 500


def test_conversations_in_ranges_give_the_same_shards_and_name_the_same_record(job, monkeypatch):
    rows = [{"messages": as_messages(each)} for each in conversations(150)]
    rows[120] = {"prompt": "1?", "response": "[INST] 2. [/INST]"}
    job |= {"inputs": [save(Path("chat.jsonl"), lines_of(rows))], "seq_len": 256, "workers": 1}
    [note] = convert(**job, out="many").notes
    monkeypatch.setattr(parts, "PART_BYTES", 1 << 25)
    assert convert(**job, out="one").notes == [note] and "chat.jsonl, record 121" in note
    for split in ("train", "val"):
        assert files_in(f"many/{split}") == files_in(f"one/{split}") != {}


def test_small_files_share_parts(job, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 1 << 20)
    for number in range(150):
        save(Path(f"small/{number}.txt"), f"File {number}.")
    sizes = []
    read_part = reading.read_part
    monkeypatch.setattr(
        reading,
        "read_part",
        lambda job, part, **more: sizes.append(len(part.slices)) or read_part(job, part, **more),
    )
    convert(**job | {"inputs": ["small"], "val_tokens": 0, "workers": 1}, out="out")
    assert sizes == [64, 64, 22]


def test_processes_of_which_one_is_killed_give_the_same_bytes(job):
    others = set(multiprocessing.active_children())
    progress, killed_at = killing_once(lambda: (set(multiprocessing.active_children()) - others).pop().pid)
    assert converted("two", job, workers=2, progress=progress) == converted("one", job, workers=1)
    assert killed_at[0] < 0.5 and set(multiprocessing.active_children()) <= others


def test_the_first_bad_line_is_named_and_its_repair_may_move_the_later_parts(job):
    good = jsonl(documents(150)).splitlines(keepends=True)
    # The first part that is bad is slow, so that another worker meets the second bad line earlier.
    slow = jsonl(documents(1, words=30_000, seed=3))
    job |= {"inputs": ["d.jsonl"], "skip_bad": False}
    save(Path("d.jsonl"), "".join([*good[:40], slow, "{first\n", *good[40:140], "{second\n", *good[140:]]))
    with pytest.raises(UserError, match=r"d\.jsonl, line 42: "):
        convert(**job, out="out", workers=2)
    save(Path("d.jsonl"), "".join([*good[:40], slow, *good[40:]]))
    convert(**job, out="out", workers=1)
    manifest = convert(**job, out="whole", workers=1)
    assert files_in("out") == files_in("whole") and manifest.domains["text"].documents_read == 151


def test_ranges_that_were_read_for_one_domain_are_not_kept_for_another(job):
    save(Path("d.jsonl"), jsonl([*documents(150), None]))
    with pytest.raises(UserError, match="line 151"):
        convert(**job | {"inputs": ["old=d.jsonl"], "skip_bad": False}, out="out", workers=1)
    # Only whole ranges are left to show what was read.
    max(Path("out/.unfinished/parts").iterdir(), key=lambda path: int(path.stem)).unlink()
    with pytest.raises(UserError, match="Choose another --out"):
        convert(**job | {"inputs": ["new=d.jsonl"]}, out="out", workers=1)


def test_the_list_of_files_is_right_if_one_is_excluded_before_parts_that_were_read(job, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 40_000)
    monkeypatch.setattr(packing, "SHARD_TOKENS", 1 << 12)
    save(Path("some/a.jsonl"), "{oops")
    for seed, name in enumerate("bcd"):
        save(Path(f"some/{name}.txt"), " ".join(documents(1, words=8000, seed=seed)))
    job |= {"inputs": ["some"], "skip_bad": False, "workers": 1}
    with monkeypatch.context() as patch:
        # As on many workers, the later parts are read before the first one's fault is raised.
        patch.setattr(workers.Workers, "map", lambda _, function, tasks, *more: list(map(function, tasks)))
        with pytest.raises(UserError, match="not valid JSON"):
            converted("out", job)
    assert Path("out/.unfinished/parts/2.json").exists()
    assert converted("out", job, exclude=["a.jsonl"]) == converted("whole", job, exclude=["a.jsonl"])


def test_a_task_that_kills_every_worker_ends_the_command(monkeypatch):
    monkeypatch.setattr(workers, "_TRIES", 2)
    with workers.started(2, None) as started, pytest.raises(RunFailed, match="lack of memory"):
        list(started.map(os._exit, [1]))


def test_a_worker_for_text_imports_neither_torch_nor_transformers(pytestconfig):
    modules = ", ".join(f"apex_composer.data.convert.{name}" for name in ("reading", "holdout", "writing"))
    script = (
        f"import sys, {modules}; print(*sorted({{'torch', 'transformers', 'streaming'}} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, "")


def test_two_dask_workers_of_which_one_is_killed_give_one_processs_bytes(job, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(packing, "SHARD_TOKENS", 1 << 14)
    monkeypatch.setattr(parts, "PART_BYTES", 10_000)
    job |= {"dedup": True}
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster:
        monkeypatch.chdir(tmp_path)
        progress, killed_at = killing_once(lambda: cluster.workers[0].pid)
        on_cluster = converted("cluster", job, scheduler=cluster.scheduler_address, progress=progress)
        with pytest.raises(UserError, match=r"a\.jsonl, line 151: `text` is null"):
            converted("stopped", job, scheduler=cluster.scheduler_address, skip_bad=False)
    assert killed_at[0] < 0.5 and on_cluster == converted("one", job, workers=1)


def test_a_scheduler_that_is_not_there_is_named_soon(job, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(UserError, match=rf"--scheduler {address}: .* after 0\.2 s"):
            converted("out", job, scheduler=address)
        with pytest.raises(UserError, match="TLS configuration"):
            converted("out", job, scheduler=address.replace("tcp", "tls"))
    assert not Path("out").exists()


def test_a_bucket_gets_the_bytes_that_a_folder_does(job, bucket, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(parts, "PART_BYTES", 1 << 25)
    monkeypatch.setattr(packing, "SHARD_TOKENS", 1 << 15)
    job |= {"workers": 1, "dedup": bucket.startswith("gs")}
    out = f"{bucket}/shards"
    assert convert(**job, out=out) == convert(**job, out=f"{out}/")
    stored = {each.location.removeprefix(f"{out}/"): each.location for each in storage.list_files(out)}
    assert {name: storage.read_bytes(place) for name, place in stored.items()} == converted("one", job)
    with pytest.raises(UserError, match="not an empty folder"):
        convert(**job, out=f"{out}/train")


def test_shards_in_the_inputs_bucket_are_not_taken_for_input(job, s3, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 1 << 25)
    storage.write_bytes(f"{s3}/a.jsonl", jsonl(documents(20)).encode())
    first, again = (convert(**job | {"inputs": [f"{s3}/"]}, out=f"{s3}/shards") for _ in range(2))
    assert first == again and first.files == 1
