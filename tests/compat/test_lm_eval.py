"""Each remedy, beside the fault that it is for."""

import json

import datasets
import pytest

from apex_composer.compat.lm_eval import check_task_files, quiet_lm_eval, task_manager
from apex_composer.errors import UserError
from tests.evaluation.bench import RIGHT, SCHEMAS, as_parquet, hub, no_network, save_parrot  # noqa: F401


def test_a_broken_task_file_is_refused_where_lm_eval_would_pass_over_it(tmp_path):
    (tmp_path / "piqa.yaml").write_text("task: piqa\ninclude: absent.yaml\n")
    assert tmp_path not in task_manager(["piqa"], tmp_path).task_index["piqa"].yaml_path.parents
    with pytest.raises(UserError, match=r"piqa.yaml is not an lm-eval task file: .*absent.yaml"):
        check_task_files(tmp_path)


def test_loading_a_local_file_tells_no_host(tmp_path, monkeypatch):
    told = []
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", True)
    session = type("Session", (), {"head": lambda _, url, **__: told.append(url)})
    monkeypatch.setattr(datasets.load, "get_session", session)
    (tmp_path / "a.jsonl").write_text('{"a": 1}\n')
    with quiet_lm_eval():
        datasets.load_dataset("json", data_files=str(tmp_path / "a.jsonl"))
    assert not told
    datasets.load_dataset("json", data_files=str(tmp_path / "a.jsonl"))
    assert told


def test_logiqa_downloads_without_its_script_and_then_runs_with_no_network(cli, hub, tmp_path):  # noqa: F811
    rows = as_parquet([SCHEMAS["EleutherAI/logiqa/logiqa"](right, n) for n, right in enumerate(RIGHT)])
    hub.repositories["EleutherAI/logiqa", "main"] = {"README.md": b"LogiQA", "logiqa.py": b""}
    hub.repositories["EleutherAI/logiqa", "refs/convert/parquet"] = {
        f"logiqa/{split}/0000.parquet": rows for split in ("train", "validation", "test")
    }
    with quiet_lm_eval(), pytest.raises(RuntimeError, match="scripts are no longer supported"):
        task_manager(["logiqa"], None).load(["logiqa"])

    problems = [SCHEMAS["openai/openai_humaneval/default"](True, 0)]
    hub.repositories["openai/openai_humaneval", "main"] = {"test.parquet": as_parquet(problems)}
    done = cli("eval", "--tasks", "logiqa,humaneval_pass10", "--task-dir", tmp_path / "new", "--download")
    assert (tmp_path / "new/openai/openai_humaneval/default/test.parquet").exists(), done.err
    assert done.code == 0, done.err
    hub.close()
    moved = (tmp_path / "new").rename(tmp_path / "cluster")
    (tmp_path / "cache").rename(tmp_path / "left behind")
    done = cli("eval", save_parrot(tmp_path / "parrot"), "--tasks", "logiqa", "--task-dir", moved, "--json")
    assert json.loads(done.out)["models"][0]["scores"][0]["value"] == pytest.approx(2 / 3)


def test_a_cached_data_set_serves_when_the_network_is_gone(cli, hub, tmp_path):  # noqa: F811
    rows = as_parquet([SCHEMAS["baber/piqa/default"](right, n) for n, right in enumerate(RIGHT)])
    hub.repositories["baber/piqa", "main"] = {"train.parquet": rows, "validation.parquet": rows}
    parrot = save_parrot(tmp_path / "parrot")
    done = cli("eval", parrot, "--tasks", "piqa", "--limit", 1)
    assert "100.0" in done.out, done.err
    hub.close()
    done = cli("eval", parrot, "--tasks", "piqa")
    assert "66.7 ± 33.3" in done.out and "%|" not in done.err


def test_without_lm_eval_the_message_says_what_to_install(cli, model_dir, monkeypatch):
    monkeypatch.setattr("apex_composer.compat.lm_eval.find_spec", lambda _: None)
    done = cli("eval", model_dir, "--tasks", "piqa")
    assert done.code == 2 and "pip install '.[eval]'" in done.err
