import json

import pytest

from apex_composer.errors import UserError
from apex_composer.evaluation.task_data import TaskData
from tests.evaluation.bench import as_parquet, no_network  # noqa: F401

ROWS = [{"q": "Größe\u2028?", "a": "2020-01-31"}, {"q": "b", "a": "1999-12-01"}]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def read(tmp_path, files, split="test"):
    (folder := tmp_path / "owner/set/default").mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return list(TaskData(tmp_path).load("owner/set")[split])


@pytest.mark.parametrize(
    "files",
    [
        {"test.jsonl": LINES.encode()},
        {"test.jsonl": LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig")},
        {"test.jsonl": LINES.rstrip().encode(), "._test.jsonl": b"\0", "README.md": b"x"},
        {"test.parquet": as_parquet(ROWS)},
    ],
)
def test_rows_are_read_as_they_were_written(tmp_path, files):
    assert read(tmp_path, files) == ROWS


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"test.jsonl": LINES.encode()[:-5]}, r"test.jsonl, line 2: not a JSON object"),
        ({"test.jsonl": LINES.encode("cp1252", "ignore")}, r"test.jsonl, line 1: .* UTF-8"),
        ({"test.jsonl": LINES.encode() + b'{"q": "c"}'}, r"line 3: .*`a`"),
        ({"test.jsonl": LINES.encode() + b'{"q": "c", "a": 1}'}, "test.jsonl cannot be read as a table"),
        ({"test.jsonl": b""}, "test.jsonl has no rows"),
        ({"test.parquet": as_parquet(ROWS)[:-9]}, "test.parquet cannot be read"),
        ({"test.jsonl": LINES.encode(), "test.parquet": as_parquet(ROWS)}, "Keep one"),
        ({"train.jsonl": LINES.encode()}, "default has no test.parquet or test.jsonl"),
    ],
)
def test_a_bad_file_is_named(tmp_path, files, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, files)
