"""From the names of benchmarks to lm-eval tasks with their rows, before any model loads."""

import difflib
import hashlib
import inspect
import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lm_eval.api.group import Group
from lm_eval.config.group import AggMetricConfig

from apex_composer.compat.lm_eval import check_task_files, data_sets_from, quiet_lm_eval, task_manager
from apex_composer.errors import UserError
from apex_composer.evaluation import humaneval
from apex_composer.evaluation.suites import FOLDERS, HUMANEVAL, SUITES, Benchmark
from apex_composer.evaluation.task_data import TaskData, Unavailable
from apex_composer.files.atomic import user_path
from apex_composer.runs.recipe.eval_keys import Benchmarks, name_and_shots

log = logging.getLogger(__name__)

_ALLOW = "--execute-code (`benchmarks.execute_code: true` in a recipe)"


@dataclass(frozen=True)
class LoadedBenchmark:
    """A benchmark whose lm-eval tasks and data are loaded. It gives one row of the table of scores."""

    benchmark: Benchmark
    tasks: dict[str, Any]  # lm-eval's tasks, each under a digest of its settings and rows
    group: Group | None  # combines the tasks' scores into one


def prepare(wanted: Benchmarks, *, download: bool = False) -> list[LoadedBenchmark]:
    """Load the benchmarks' tasks and data. One UserError names all of the benchmarks whose data is unavailable."""
    folder = user_path(wanted.task_dir) if wanted.task_dir else None
    if folder and not folder.is_dir() and (folder.exists() or not download):
        raise UserError(f"The task folder {folder} is not a folder. `eval --download` makes one.")
    chosen = list(SUITES[wanted.suite]) if wanted.suite else []
    for name, shots in map(name_and_shots, dict.fromkeys(wanted.tasks)):
        chosen.append(Benchmark(name, name, shots))
    with quiet_lm_eval(wanted.execute_code):
        if folder:
            check_task_files(folder)
        manager = _manager([benchmark.task for benchmark in chosen], folder)
        ready = []
        missing = []
        with data_sets_from(TaskData(folder, download).load):
            for benchmark in chosen:
                try:
                    ready += _load(benchmark, manager, wanted.execute_code or download)
                except Unavailable as error:
                    missing.append(f"\n  {benchmark.title}: {error}")
                except UserError:
                    raise
                except Exception as error:  # a task is a program, and can fail in any way
                    raise UserError(
                        f"lm-eval cannot set up {benchmark.task}: {type(error).__name__}: {error}. "
                        "Check its task file, and that its data has the hub's columns and enough rows for the shots."
                    ) from error
    if missing:
        places = f"in {folder}, cached" if folder else "cached"
        raise UserError(
            f"These data sets are not {places} or to be had from the hub:"
            f"{''.join(missing)}\nWhere there is a network, run `apex-composer eval` with the same suite or tasks "
            "and `--task-dir DIR --download`. Copy DIR here, and give it as --task-dir or `benchmarks.task_dir`."
        )
    # A task that two names lead to counts once in the average.
    distinct: dict[frozenset[str], LoadedBenchmark] = {}
    for row in ready:
        distinct.setdefault(frozenset(row.tasks), row)
    return list(distinct.values())


def _manager(names: list[str], folder: Path | None) -> Any:
    """An index of lm-eval's tasks that has these names. The whole one is slow, so the suites' part is tried first."""

    def unknown(manager: Any) -> list[str]:
        index = manager.task_index
        return [each for each in _reached(names, index) if each not in index and each != HUMANEVAL]

    manager = task_manager(FOLDERS, folder)
    if unknown(manager):
        manager = task_manager(None, folder)
    for name in unknown(manager):
        if name in names:  # the others are defined inside their group
            near = difflib.get_close_matches(name, manager.all_tasks, n=3)
            hint = f"Did you mean {' or '.join(near)}?" if near else "`lm_eval ls tasks` lists them."
            raise UserError(f"lm-eval has no task, group or tag called `{name}`. {hint}")
    return manager


def _reached(spec: Any, index: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[str]:
    """The names of a task, group or tag and of all that it holds, without loading any."""
    if isinstance(spec, list):
        for member in spec:
            yield from _reached(member, index, above)
    elif isinstance(spec, dict):
        yield from _reached([spec.get("group"), spec.get("task")], index, above)
    elif isinstance(spec, str) and spec not in above:
        yield spec
        if entry := index.get(spec):
            is_tag = entry.cfg is None
            members = sorted(entry.tags) if is_tag else entry.cfg.get("task")
            yield from _reached(members, index, (*above, spec))


def _load(benchmark: Benchmark, manager: Any, execute_code: bool) -> list[LoadedBenchmark]:
    name = benchmark.task
    index = manager.task_index
    # The index is checked first, since merely loading lm-eval's own code tasks runs their scorer.
    configs = [index[each].cfg or {} for each in _reached(name, index) if each in index]
    unsafe = name == HUMANEVAL or any(config.get("unsafe_code") for config in configs)
    refusal = UserError(f"{name} executes code that the model writes. Allow that with {_ALLOW}.")
    if unsafe and not execute_code:
        if not benchmark.metric:  # It was asked for by name, and not as part of a suite.
            raise refusal
        log.warning("%s is left out, as it executes the model's code. %s runs it.", benchmark.title, _ALLOW)
        return []
    loaded = manager.load([humaneval.task_config() if name == HUMANEVAL and name not in index else name])
    if not execute_code and any(getattr(task, "UNSAFE_CODE", False) for task in loaded["tasks"].values()):
        raise refusal
    for task in loaded["tasks"].values():
        shots = task.get_config("num_fewshot")
        # As in lm-eval, a task that says 0 has its shots in its prompt.
        if benchmark.shots is not None and shots != 0:
            shots = benchmark.shots
        task.set_config("num_fewshot", shots or 0)
        task.set_fewshot_seed(0)
        task.build_all_requests(limit=1)  # a wrong column or too few rows for the shots shows now
    tag = Group(name)
    for task in loaded["tasks"].values():
        tag.add(task)
    if benchmark.metric:  # A suite's tag has one score, the plain mean of its tasks.
        tag.aggregate_metric_list = [AggMetricConfig(benchmark.metric.split(",")[0], weight_by_size=False)]
    return list(_rows(benchmark, (loaded["tasks"] | loaded["groups"]).get(name, tag)))


def _rows(benchmark: Benchmark, part: Any) -> Iterator[LoadedBenchmark]:
    """One row for a task, or for a group that combines its scores. Any other group has its members' rows."""
    if not isinstance(part, Group):
        yield LoadedBenchmark(benchmark, {_digest(part): part}, None)
    elif part.has_aggregation:
        yield LoadedBenchmark(benchmark, {_digest(task): task for task in part.get_all_tasks()}, part)
    else:
        for name, child in zip(part.child_names, part, strict=True):
            yield from _rows(replace(benchmark, title=name, task=name), child)


def _digest(task: Any) -> str:
    """A hash of all that could change the task's score: its settings, its rows and its few-shot examples."""
    config = task.config.to_dict(keep_callable=True)
    for places in ("metadata", "dataset_kwargs"):  # paths of this machine
        config.pop(places, None)
    examples = task.fewshot_docs() if task.get_config("num_fewshot") else None
    digest = hashlib.sha256(version("lm-eval").encode())
    for part in ([config], task.eval_docs, examples or ()):
        for item in part:
            digest.update(json.dumps(item, default=_described).encode())
    return digest.hexdigest()


def _described(value: Any) -> Any:
    """Stand in for a value that JSON cannot hold. A function is represented by its source."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    try:  # its whole file too, for the functions that it calls
        return [inspect.getsource(value), Path(inspect.getfile(value)).read_text(encoding="utf-8")]
    except (TypeError, OSError):
        return repr(value)
