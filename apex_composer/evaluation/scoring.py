"""Running prepared benchmarks on one model, a task at a time, so that an interruption costs one task."""

import json
import logging
import math
import random
import re
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lm_eval.evaluator import evaluate
from lm_eval.models.huggingface import HFLM
from lm_eval.models.utils import resolve_max_length

from apex_composer.compat.lm_eval import quiet_lm_eval, with_one_bos
from apex_composer.errors import RunFailed, UserError
from apex_composer.evaluation.suites import HUMANEVAL
from apex_composer.evaluation.tasks import LoadedBenchmark
from apex_composer.files.atomic import write_text
from apex_composer.files.storage import digest_of
from apex_composer.runs.recipe.eval_keys import Benchmarks

log = logging.getLogger(__name__)

_VERSION = 1
_SEED = 1234  # the `lm_eval` command's, for all but Python's own generator
_BOOTSTRAP_DRAWS = 1000  # only for metrics that are no mean, such as LAMBADA's perplexity
_SHARE = re.compile(r"(.+_)?(acc|exact_match|em|f1)(_.+)?|pass(@|_at_)\w+")


def check_model(
    name: str, config: Any, tokenizer: Any, rows: Sequence[LoadedBenchmark], wanted: Benchmarks
) -> None:
    """Refuse a model that lacks the chat template or the context that the tasks need, before its weights load."""
    if wanted.chat_template and not tokenizer.chat_template:
        raise UserError(
            f"{name} has no chat template. Leave out --chat-template (`benchmarks.chat_template`)."
        )
    context = resolve_max_length(config, tokenizer)
    for row in rows:
        room = max(map(_generated_tokens, row.tasks.values()))
        if room >= context:
            raise UserError(
                f"{row.benchmark.title} generates up to {room} tokens, and {name} has a context of only "
                f"{context}. Choose other tasks."
            )


def _generated_tokens(task: Any) -> int:
    if task.get_config("output_type") != "generate_until":
        return 0
    options = task.get_config("generation_kwargs") or {}
    return options.get("max_gen_toks") or options.get("max_new_tokens") or 256


@dataclass
class Scorer:
    """Scores one model and caches each task's result in `store`, under the `identity` of the model's weights.

    `load` returns the model, and is called only if some task has no cached score.
    """

    load: Callable[[], Any]
    tokenizer: Any
    identity: str
    store: Path
    wanted: Benchmarks

    @cached_property
    def _harness(self) -> HFLM:
        model = self.load()
        default = 8 if model.device.type == "cuda" else 1
        batch_size = self.wanted.batch_size or default
        if "longrope" in model.config.to_json_string():
            batch_size = 1  # A batch's longest row would choose the factors for all.
        return HFLM(pretrained=model, tokenizer=self.tokenizer, batch_size=batch_size)

    def score(self, row: LoadedBenchmark) -> dict[str, Any]:
        began = time.monotonic()
        with quiet_lm_eval(self.wanted.execute_code):
            records = {task.task_name: self._record(digest, task) for digest, task in row.tasks.items()}
            parts = {name: record["metrics"] for name, record in records.items()}
            if row.group:
                # lm-eval leaves out what is None. That suits a standard error, but a lost score must spoil the mean.
                given = {name: dict(part) for name, part in parts.items()}
                for part in given.values():
                    part |= {key: math.nan for key in part if part[key] is None and "_stderr," not in key}
                metrics = _plain(row.group.aggregate(given))
            else:
                [metrics] = parts.values()
        # The metric that is shown is the benchmark's own, or else the first that is better when higher.
        keys = [key for key in metrics if "," in key and "_stderr," not in key and metrics[key] is not None]
        rising = next(iter(row.tasks.values())).higher_is_better()
        keys.sort(key=lambda key: not rising.get(key.partition(",")[0]))
        key = row.benchmark.metric or next(iter(keys), "score")
        if key not in keys:
            raise RunFailed(
                f"{row.benchmark.task} gave no finite {key}. Check the model's weights, and any task "
                "file that redefines this task."
            )
        metric, _, kept = key.partition(",")
        shots = {task.get_config("num_fewshot") for task in row.tasks.values()}
        log.info("%s: %s %.4f (%.0f s)", row.benchmark.title, metric, metrics[key], time.monotonic() - began)
        score = {
            "name": row.benchmark.title,
            "task": row.benchmark.task,
            "shots": shots.pop() if len(shots) == 1 else None,
            "metric": metric,
            "filter": kept,
            "value": metrics[key],
            "stderr": metrics.get(f"{metric}_stderr,{kept}"),
            "share": bool(_SHARE.fullmatch(metric)) and 0 <= metrics[key] <= 1,
            "rows": metrics["sample_len"],
            "cut_prompts": sum(record["cut_prompts"] for record in records.values()),
            "metrics": metrics,
        }
        if row.group:
            score["tasks"] = parts
        return score

    def _record(self, digest: str, task: Any) -> dict[str, Any]:
        """One task's metrics and its count of cut prompts, from the store if they are there."""
        # HumanEval's prompt is the start of a function, for the model to go on with.
        chat = self.wanted.chat_template and task.task_name != HUMANEVAL
        key = [_VERSION, self.identity, digest, self.wanted.limit, chat]
        is_rolling = task.get_config("output_type") == "loglikelihood_rolling"
        if is_rolling:
            key.append("one BOS")  # A score that was stored without this correction is not used again.
        path = self.store / f"{digest_of(key)}.json"
        with suppress(FileNotFoundError, ValueError):
            return json.loads(path.read_bytes())
        harness = self._harness
        # Afresh for each task, so that its score does not depend on which ran before it.
        random.seed(0)
        np.random.seed(_SEED)
        torch.manual_seed(_SEED)
        task.set_fewshot_seed(_SEED)
        try:
            with with_one_bos(harness) if is_rolling else nullcontext():
                results = evaluate(
                    lm=harness,
                    task_dict={"tasks": {task.task_name: task}, "groups": {}},
                    limit=self.wanted.limit,
                    bootstrap_iters=_BOOTSTRAP_DRAWS,
                    log_samples=False,
                    apply_chat_template=chat,
                    fewshot_as_multiturn=chat,
                    confirm_run_unsafe_code=self.wanted.execute_code,
                )
        except torch.OutOfMemoryError:
            raise RunFailed(
                f"{task.task_name} ran out of GPU memory at a batch size of {harness.batch_size}. "
                "Lower --batch-size (`benchmarks.batch_size`); finished tasks are kept."
            ) from None
        except Exception as error:
            raise RunFailed(
                f"lm-eval failed on {task.task_name}: {type(error).__name__}: {error}. Finished tasks are kept."
            ) from error
        cut = 0 if is_rolling else _cut_prompts(harness, task)
        record = {
            "version": _VERSION,
            "metrics": _plain(results["results"][task.task_name]),
            "cut_prompts": cut,
        }
        write_text(path, json.dumps(record))
        return record


def _plain(metrics: dict[str, Any]) -> dict[str, Any]:
    """The metrics as JSON values. A non-finite one becomes None, as does lm-eval's "N/A" for a standard error."""
    plain: dict[str, Any] = {}
    for key, value in metrics.items():
        if "," in key:  # A metric's key is "name,filter".
            is_finite = isinstance(value, Real) and math.isfinite(value)
            plain[key] = float(value) if is_finite else None
    return {**plain, "sample_len": int(metrics["sample_len"])}


def _cut_prompts(harness: HFLM, task: Any) -> int:
    """How many rows lost the start of their prompt to the model's context."""
    room = _generated_tokens(task)
    longest: dict[int, str] = {}
    for request in task.instances:
        text = "".join(part for part in request.args if isinstance(part, str))
        longest[request.doc_id] = max(text, longest.get(request.doc_id, ""), key=len)
    # Scoring a given answer never feeds its last token to the model.
    most = harness.max_length - room if room else harness.max_length + 1
    return sum(len(harness.tok_encode(text)) > most for text in longest.values())


def average(scores: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """The plain mean of the scores that are shares, with the standard error of a mean of independent ones."""
    shares = [score for score in scores if score["share"]]
    if not shares:
        return None
    errors = [score["stderr"] for score in shares]
    stderr = None if None in errors else math.hypot(*errors) / len(shares)
    return {"value": sum(each["value"] for each in shares) / len(shares), "stderr": stderr, "of": len(shares)}
