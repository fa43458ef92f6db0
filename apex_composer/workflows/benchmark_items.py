"""From the values of `--decontaminate` to the benchmarks' items."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from apex_composer.data.clean.quotations import Decontaminator, Item
from apex_composer.data.read.fields import NAME_THE_FIELDS, BadRecord
from apex_composer.data.read.formats import ReadOptions
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.read.records import Fault, read_records
from apex_composer.data.read.selection import LeftOut
from apex_composer.errors import UserError
from apex_composer.evaluation.suites import HUMANEVAL, SUITES
from apex_composer.files import storage
from apex_composer.files.atomic import user_path
from apex_composer.runs.recipe.eval_keys import Benchmarks

# The first of these that a row has is its question. Without any, its longest text is.
QUESTION_FIELDS = (
    "question",
    "query",
    "goal",
    "problem",
    "instruction",
    "prompt",
    "input",
    "sentence",
    "ctx",
    "context_options",
    "context",
    "text",
)
_LABEL = re.compile(r"^(Question|Q|Answer|A|Passage|Context|Choices|Options):\s", re.MULTILINE)
_QUESTION_LABELS = ("Question", "Q")


def decontaminator_for(
    wanted: Sequence[str], task_dir: str | None = None, encoding: str | None = None
) -> Decontaminator:
    """Load all that is `wanted`: suites, lm-eval's tasks, and files, folders or patterns of items.

    Anything that is wrong with them is a UserError, so call this before the conversion starts. `task_dir` is the
    task folder, as for `eval`.
    """
    items = []
    for what in dict.fromkeys(wanted):
        found = list(_items_of(what, task_dir, encoding))
        if not found:
            raise UserError(
                f"--decontaminate {what}: it has no text. Give a file with one item in each record."
            )
        items += found
    decontaminator = Decontaminator(items)
    if decontaminator.unfindable.total() == len(items):
        raise UserError(
            f"--decontaminate {' '.join(wanted)}: every item is too short to tell from ordinary text. "
            "Give a file that has each question with its answers."
        )
    return decontaminator


def _items_of(what: str, task_dir: str | None, encoding: str | None) -> Iterator[Item]:
    if not what:
        raise UserError("--decontaminate is empty. Give a task, a suite or a file of items.")
    if what in SUITES:
        # The suites' one task with code is HumanEval, which runs none until it is scored.
        tasks = Benchmarks.model_validate({"suite": what, "task_dir": task_dir, "execute_code": True})
        return _task_items(what, tasks)
    is_place = re.search(r"[/*]|^hf:|\.[A-Za-z]+$", what) or user_path(what).is_file()
    if is_place:
        return _file_items(what, encoding)
    return _task_items(what, Benchmarks(tasks=[what], task_dir=task_dir, execute_code=what == HUMANEVAL))


def _task_items(what: str, tasks: Benchmarks) -> Iterator[Item]:
    """The rows that the tasks are scored on. Their prompts are not used, so no template is taken for an item."""
    from apex_composer.workflows.benchmarks import load_benchmarks

    try:
        loaded = load_benchmarks(tasks)
    except UserError as error:
        raise UserError(
            f"--decontaminate {what}: {error}\nA file of items will also do, or a folder as ./NAME. "
            f"The suites are {' and '.join(SUITES)}."
        ) from None
    for each in loaded:
        for task in each.tasks.values():
            for row in task.eval_docs:
                yield from _items_in(row, each.benchmark.title)


def _file_items(place: str, encoding: str | None) -> Iterator[Item]:
    """The items of files. A benchmark is named after its file alone, since a model's card shows the name."""
    for source in find_inputs([place], all_splits=True).sources:
        name = storage.file_name(source.file.location)
        if re.match(r"(test|dev|valid\w*|train)\b", name):
            name = f"{PurePosixPath(source.file.location.partition('?')[0]).parent.name}/{name}".lstrip("/")
        if source.format in ("json", "csv", "parquet", "arrow"):
            source = replace(source, is_named=True)  # Or a folder's table of short items would be left out.
        for found in read_records(source, ReadOptions(encoding=encoding), QUESTION_FIELDS):
            if isinstance(found, Fault):
                raise UserError(found.message)
            where, record = found
            if isinstance(record, LeftOut) and record.reason.endswith(NAME_THE_FIELDS):
                raise UserError(
                    f"{where}: no field is known to have the items. Give it as a file of its own."
                )
            if isinstance(record, BadRecord) and source.format == "csv" and where.within == ", line 1":
                raise UserError(
                    f"{where}: no column has the items. Name that one `question` in the first line."
                )
            if isinstance(record, BadRecord):
                raise UserError(f"{where}: {record}.")
            if isinstance(record, str) and source.format != "json":
                for text in _paragraphs_or_lines(record):
                    yield from _items_in(text, name)
            else:
                yield from _items_in(record, name)


def _paragraphs_or_lines(text: str) -> list[str]:
    paragraphs = re.split(r"\n\s*\n", text.strip())
    if len(paragraphs) > 1:
        return paragraphs
    return text.splitlines()


def _items_in(row: Any, benchmark: str) -> Iterator[Item]:
    """A row's item, or one for each wording if it has several. A label such as "Question:" starts a new text."""
    texts = list(_texts_in(row))
    if not texts:
        return
    wordings = [max(texts, key=len)]
    if isinstance(row, dict):
        fields = {str(name).lower(): list(_texts_in(value)) for name, value in row.items()}
        wordings = next((fields[name] for name in QUESTION_FIELDS if fields.get(name)), wordings)
    others = [text for text in texts if text not in wordings]
    for wording in wordings:
        opening, *rest = _LABEL.split(wording)
        sections = zip(rest[::2], rest[1::2], strict=True)
        asked = [text for label, text in sections if label in _QUESTION_LABELS]
        parts = [text for text in (*asked, opening, *rest[1::2]) if text.strip()]
        if parts:
            question, *more = dict.fromkeys(parts)
            yield Item(benchmark, question, (*more, *others))


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            yield from _texts_in(each)
    elif isinstance(value, str) and value.strip():
        yield value
