"""What `--decontaminate` takes, and what it refuses."""

import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from apex_composer.errors import UserError
from apex_composer.workflows.benchmark_items import decontaminator_for
from tests.evaluation.bench import no_network, write_rows, write_suites  # noqa: F401

FIRST = "Which gas do green plants give off in daylight?"
SECOND = "How many legs does a garden spider have in all?"
ROWS = [{"question": FIRST, "answer": "oxygen"}, {"question": SECOND, "answer": "eight"}]
FILES = {
    "rows.jsonl": "\n".join(map(json.dumps, ROWS)),
    "rows.jsonl.gz": "\n".join(map(json.dumps, ROWS)),
    "wrapped.json": json.dumps({"canary": "x", "examples": [{"input": FIRST}, {"input": SECOND}]}),
    "labelled.json": json.dumps(
        [{"query": f"Passage: Of life.\nQuestion: {each}"} for each in (FIRST, SECOND)]
    ),
    "other_names.json": json.dumps([{"id": 1, "frage": FIRST}, {"id": 2, "frage": SECOND}]),
    "strings.json": json.dumps([FIRST, SECOND]),
    "rows.csv": f"question,answer\n{FIRST},oxygen\n{SECOND},eight\n",
    "lines.txt": f"{FIRST}\n{SECOND}\n",
    "rows.parquet": None,
}


def benchmarks_in(finder, *texts):
    return [[removal.benchmark for removal in each.removals] for each in finder.clean(texts)]


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_items(tmp_path, name):
    path = tmp_path / name
    if name.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(ROWS), path)
    elif name.endswith(".gz"):
        path.write_bytes(gzip.compress(FILES[name].encode()))
    else:
        path.write_text(FILES[name])
    finder = decontaminator_for([str(path)])
    assert benchmarks_in(finder, FIRST, f"So {SECOND.upper()}", "Plants give off oxygen.") == [
        [name],
        [name],
        [],
    ]


def test_a_folder_gives_its_test_split(tmp_path):
    write_rows(tmp_path, "quiz", test=ROWS[:1], train=ROWS[1:])
    assert benchmarks_in(decontaminator_for([str(tmp_path / "quiz")]), FIRST) == [["quiz/test.jsonl"]]


def test_a_task_gives_the_rows_that_it_is_scored_on(tmp_path):
    rows = [{"goal": each, "sol1": "a", "sol2": "b", "label": 0} for each in (FIRST, SECOND)]
    write_rows(tmp_path, "baber/piqa/default", validation=rows[:1], train=rows[1:])
    assert benchmarks_in(decontaminator_for(["piqa"], str(tmp_path)), FIRST, SECOND) == [["piqa"], []]


@pytest.mark.long
def test_a_suite_includes_humaneval(tmp_path):
    problem = {
        "prompt": f'def f():\n    """{FIRST}"""\n',
        "canonical_solution": "",
        "test": "",
        "entry_point": "f",
    }
    write_rows(write_suites(tmp_path), "openai/openai_humaneval/default", test=[problem])
    assert benchmarks_in(decontaminator_for(["instruct"], str(tmp_path)), problem["prompt"]) == [
        ["HumanEval"]
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, r"items\.jsonl"),
        ("", "it has no text"),
        ('{"question": "Why?"}', "too short to tell"),
        (json.dumps(ROWS[0]) + "\n{broken\n", r"items\.jsonl, line 2"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, message):
    path = tmp_path / "items.jsonl"
    if content is not None:
        path.write_text(content)
    with pytest.raises(UserError, match=message):
        decontaminator_for([str(path)])


def test_a_table_must_name_its_questions(tmp_path):
    (tmp_path / "items.csv").write_text(f"frage,antwort\n{FIRST},oxygen\n")
    with pytest.raises(UserError, match=r"items\.csv, line 1: .*Name that one `question`"):
        decontaminator_for([str(tmp_path / "items.csv")])


def test_a_task_without_its_data_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"(?s)--decontaminate piqa: .*--download.*A file of items"):
        decontaminator_for(["piqa"], str(tmp_path))
