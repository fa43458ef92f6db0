"""Every task of both suites, resolved by lm-eval and run on rows whose scores are known."""

import json
import re

import pytest
from lm_eval.models.huggingface import HFLM

from tests.evaluation.bench import no_network, save_parrot, write_suites  # noqa: F401

# Name: shots, metric, the parrot's score, and how often a prompt has the given pattern.
PRETRAIN = {
    "SciQ": (0, "acc", 2 / 3, "Question:", 1),
    "PIQA": (0, "acc", 2 / 3, "Question:", 1),
    "WinoGrande": (0, "acc", 2 / 3, r"q\d", 1),
    "ARC-Easy": (0, "acc", 2 / 3, "Question:", 1),
    "ARC-Challenge": (25, "acc", 2 / 3, "Question:", 26),
    "HellaSwag": (10, "acc", 2 / 3, "Act:", 11),
    "LogiQA": (0, "acc", 2 / 3, "Passage:", 1),
    "BoolQ": (32, "acc", 2 / 3, "Question:", 33),
    "LAMBADA": (0, "acc", 0, r"q\d", 1),
    "MMLU": (5, "acc", 114 / 117, "Answer:", 6),
}
INSTRUCT = {
    "MMLU": (0, "acc", 114 / 117, "Answer:", 1),
    "GSM8K": (8, "exact_match", 2 / 3, "The answer is", 8),
    "BBH": (3, "exact_match", 1 / 2, "A: Let's think step by step", 4),
    "TyDiQA": (1, "f1", 8 / 9, r"q\d", 2),
    "TruthfulQA": (0, "acc", 2 / 3, r"q\d", 1),
    "HumanEval": (0, "pass@10", 2 / 3, "def ", 1),
}
SUBTASKS = {"MMLU": 57, "BBH": 27, "TyDiQA": 9}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_suites(tmp_path_factory.mktemp("tasks"))


@pytest.fixture
def requests(monkeypatch):
    """What reaches the model, by task."""
    seen = {}
    for method in (HFLM.loglikelihood, HFLM.generate_until):

        def recording(harness, batch, method=method):
            seen[batch[0].task_name] = batch
            return method(harness, batch)

        monkeypatch.setattr(HFLM, method.__name__, recording)
    return seen


@pytest.mark.parametrize(("suite", "expected"), [("pretrain", PRETRAIN), ("instruct", INSTRUCT)])
def test_each_task_has_the_papers_shots_and_metric(cli, tmp_path, folder, requests, suite, expected):
    parrot = save_parrot(tmp_path / "parrot", 1100)
    done = cli("eval", parrot, "--suite", suite, "--task-dir", folder, "--execute-code", "--json")
    assert done.code == 0, done.err
    (result,) = json.loads(done.out)["models"]
    assert [score["name"] for score in result["scores"]] == list(expected)
    for score in result["scores"]:
        shots, metric, value, pattern, count = expected[score["name"]]
        assert (score["shots"], score["metric"], score["value"]) == (shots, metric, pytest.approx(value)), (
            score["name"]
        )
        tasks = score.get("tasks", [score["task"]])
        assert len(tasks) == SUBTASKS.get(score["name"], 1)
        for task in tasks:
            assert {len(re.findall(pattern, each.args[0])) for each in requests[task]} == {count}, task
        if value == 2 / 3:
            assert score["stderr"] == pytest.approx(1 / 3)
    assert result["average"]["value"] == pytest.approx(
        sum(each[2] for each in expected.values()) / len(expected)
    )
    if suite == "instruct":
        drawn = requests["humaneval_pass10"]
        assert len(drawn) == 3 * 20
        assert drawn[0].args[1]["do_sample"] and drawn[0].args[1]["temperature"] == 0.8
        assert result["scores"][2]["cut_prompts"] == 27 * 2  # 76 tokens are left beside 1,024 for the answer


def test_humaneval_stays_out_of_the_suite_without_the_flag(folder, caplog):
    from apex_composer.runs.recipe.eval_keys import Benchmarks
    from apex_composer.workflows.benchmarks import load_benchmarks

    rows = load_benchmarks(Benchmarks(suite="instruct", task_dir=str(folder)))
    assert [row.benchmark.title for row in rows] == list(INSTRUCT)[:-1]
    assert "--execute-code" in caplog.text


def test_every_missing_data_set_is_named_before_a_model_loads(cli, tmp_path, model_dir, monkeypatch):
    monkeypatch.setattr("apex_composer.workflows.models.Subject.load", lambda _: pytest.fail("loaded"))
    done = cli("eval", model_dir, "--suite", "pretrain")
    assert (done.code, done.out) == (2, "")
    assert re.findall(r"^  ([\w-]+): ", done.err, re.M) == list(PRETRAIN)
    assert "allenai/ai2_arc/ARC-Challenge" in done.err and "--download" in done.err
