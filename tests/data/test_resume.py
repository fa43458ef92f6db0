"""A conversion's bytes depend on neither its workers nor its interruptions."""

import os
import signal
from contextlib import nullcontext
from itertools import count
from pathlib import Path

import pytest
from filelock import FileLock

from apex_composer.data.convert import intake, output, packing, parts, pipeline
from apex_composer.data.convert.pipeline import Draw, convert
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.tokenize import text
from apex_composer.errors import UserError
from tests.data.bench import (
    COMPRESSIONS,
    documents,
    files_in,
    full_disk,
    interrupt_at_write,
    jsonl,
    save,
    table,
)
from tests.tiny import made_up_text

SMALL = [(packing, "SHARD_TOKENS", 1024), (text, "TASK_CHARS", 500), (text, "PIECE_CHARS", 400)]
RANGE_BYTES = 2000


@pytest.fixture
def job(tmp_path, model_dir, monkeypatch):
    for module, name, value in SMALL:
        monkeypatch.setattr(module, name, value)
    texts = documents(30)
    inputs = [
        "web="
        + save(tmp_path / "a.jsonl.gz", COMPRESSIONS[".gz"](jsonl([*texts, None, "", *texts[:9]]).encode())),
        "book=" + save(tmp_path / "b.txt", made_up_text(7, 1500)),
        "web=" + save(tmp_path / "c.csv", table(documents(30, seed=1))),
    ]
    return {"inputs": inputs, "tokenizer": str(model_dir), "seq_len": 16, "val_tokens": 300, "skip_bad": True}


def converted(out, job, **changes):
    convert(**{**job, **changes}, out=out)
    return files_in(out)


def convert_until_killed(job, out, write):
    for module, name, value in SMALL:
        setattr(module, name, value)
    interrupt_at_write(setattr, write, lambda: os.kill(os.getpid(), signal.SIGKILL))
    convert(**job, out=out)


@pytest.mark.parametrize("draw", [None, Draw({"web": 0.5, "book": 0.5}, 3000)], ids=["all", "draw"])
def test_any_worker_count_gives_the_same_bytes(tmp_path, job, draw):
    one, *others = (converted(tmp_path / str(n), job, workers=n, draw=draw) for n in (1, 2, 7))
    assert len(one) > 10 and others == [one, one]


def test_a_conversion_killed_three_times_gives_the_same_bytes(tmp_path, job, ranks):
    out = tmp_path / "killed"
    for write in (9, 25, 20):
        assert ranks.Job(convert_until_killed, job, out, write, world=1).wait() == [-signal.SIGKILL]
        with pytest.raises(UserError, match="not finished"):
            open_folder(str(out), None)
    assert converted(out, job, workers=1) == converted(tmp_path / "whole", job)


@pytest.mark.parametrize("draw", [None, Draw({"web": 0.5, "book": 0.5}, 3000)], ids=["all", "draw"])
def test_a_full_disk_at_any_write_costs_nothing_but_time(tmp_path, job, monkeypatch, draw):
    whole = converted(tmp_path / "whole", job, draw=draw)
    # Each attempt gets a little further, so that between them they stop all along the way, the end included.
    for write in count(2):
        with monkeypatch.context() as patch:
            interrupt_at_write(patch.setattr, write, full_disk)
            try:
                result = converted(tmp_path / "out", job, draw=draw)
                break
            except UserError as error:
                assert "No space left" in str(error)
    assert write > 8 and result == whole


@pytest.fixture(params=[parts.PART_BYTES, RANGE_BYTES], ids=["whole", "in ranges"])
def stopped(tmp_path, job, monkeypatch, request):
    """A conversion that met a bad record well into its file."""
    monkeypatch.setattr(parts, "PART_BYTES", request.param)
    texts = documents(40)
    job |= {
        "inputs": [save(tmp_path / "d.jsonl", jsonl([*texts[:35], None, *texts[35:]]))],
        "skip_bad": False,
        "workers": 1,
    }
    with pytest.raises(UserError, match="line 36"):
        convert(**job, out=tmp_path / "out")
    return texts


def test_after_a_repair_only_the_rest_is_tokenised(tmp_path, job, stopped, monkeypatch):
    save(Path(job["inputs"][0]), jsonl(stopped))
    whole = converted(tmp_path / "whole", job)
    seen, text_of = [], intake._text_of
    monkeypatch.setattr(intake, "_text_of", lambda item: seen.append(text_of(item)) or seen[-1])
    assert converted(tmp_path / "out", job) == whole
    assert list(filter(None, seen)) == stopped[35:]


def test_skipping_can_be_asked_for_after_the_stop(tmp_path, job, stopped):
    assert converted(tmp_path / "out", job, skip_bad=True) == converted(
        tmp_path / "whole", job, skip_bad=True
    )


def test_an_unfinished_conversion_refuses_other_text_and_other_settings(tmp_path, job, stopped):
    stored = files_in(tmp_path / "out")
    with pytest.raises(UserError, match="other settings"):
        converted(tmp_path / "out", job, seq_len=8)
    for texts in (["edited", *stopped[1:]], stopped[:5]):
        save(Path(job["inputs"][0]), jsonl(texts))
        with pytest.raises(UserError, match="an earlier state of"):
            converted(tmp_path / "out", job)
    assert len(stored) > 3 and files_in(tmp_path / "out") == stored


@pytest.mark.parametrize("part_bytes", [parts.PART_BYTES, 1 << 20], ids=["whole", "in ranges"])
@pytest.mark.parametrize("finished", [True, False])
def test_an_edit_that_keeps_a_files_length_is_noticed_and_a_copy_is_not(
    tmp_path, job, monkeypatch, finished, part_bytes
):
    monkeypatch.setattr(parts, "PART_BYTES", part_bytes)
    blank = (
        "\n".join([" " * 999] * 1000) + "\n"
    )  # so that the text lies between the places that a stamp samples
    content = (
        jsonl(documents(2, seed=2)) + blank[:100_000] + jsonl(["call 555-0900", *documents(30)]) + blank * 2
    )
    inputs = [save(tmp_path / "first.jsonl", content), save(tmp_path / "last.jsonl", jsonl(["fine", None]))]
    job |= {"inputs": inputs, "skip_bad": finished, "workers": 1}
    with nullcontext() if finished else pytest.raises(UserError, match="line 2"):
        converted(tmp_path / "out", job)
    save(tmp_path / "first.jsonl", content.replace("555-0900", "XXX-XXXX"))
    with pytest.raises(UserError, match=r"first\.jsonl.* Choose another --out"):
        converted(tmp_path / "out", job, skip_bad=True)
    job |= {"inputs": [save(tmp_path / "copy.jsonl", content), inputs[1]], "skip_bad": True}
    again, whole = (converted(tmp_path / name, job) for name in ("out", "whole"))
    del again["files.csv"], whole["files.csv"]  # which has the files' names
    assert again == whole


def test_more_files_than_a_manifest_can_list_are_refused_at_once(tmp_path, job, monkeypatch):
    monkeypatch.setattr(pipeline.manifest, "MOST_FILES", 2)
    with pytest.raises(UserError, match="3 files, and a conversion takes at most 2"):
        converted(tmp_path / "out", job)
    assert not (tmp_path / "out").exists()


def test_two_conversions_cannot_share_a_folder(tmp_path, job, stopped):
    with (
        FileLock(tmp_path / "out" / ".unfinished" / "lock"),
        pytest.raises(UserError, match="writing there now"),
    ):
        converted(tmp_path / "out", job)


def test_a_conversion_that_ends_while_another_is_starting_is_left_alone(tmp_path, job, monkeypatch):
    out = tmp_path / "out"
    locked = output.locked

    def after_the_other(folder):
        monkeypatch.setattr(output, "locked", locked)
        converted(out, job)
        (out / ".unfinished").mkdir()  # as the later one found it
        return locked(folder)

    monkeypatch.setattr(output, "locked", after_the_other)
    with pytest.raises(UserError, match="other settings"):
        converted(out, job, seq_len=8)
    assert converted(out, job) == converted(tmp_path / "whole", job)


def test_a_file_that_was_only_read_ahead_can_be_removed(cli, model_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "SHARD_TOKENS", 128)
    (folder := tmp_path / "in").mkdir()
    for name, content in {"a": jsonl(documents(9)), "b": "<html>404</html>\n"}.items():
        save(folder / f"{name}.jsonl", content)
    options = ("--tokenizer", model_dir, "--seq-len", 32, "--val-tokens", 0, "--out", tmp_path / "out")
    assert cli("convert", folder, *options).code == 2 and (tmp_path / "out").exists()
    (folder / "b.jsonl").unlink()
    assert [cli("convert", folder, *options).code for _ in range(2)] == [0, 0]
