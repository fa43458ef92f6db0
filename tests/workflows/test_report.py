"""The `report` command, and the report that `train` leaves."""

import subprocess
import sys

from tests.report.made_up import write_run


def test_train_leaves_a_report_of_its_own_figures(recipes):
    run = recipes.finished()
    page, evals = (run.out / "report.html").read_text(), run.log("evals")
    assert f"{evals[0]['perplexity']:.2f} → {evals[-1]['perplexity']:.2f}" in page
    assert all(f"{100 * stage['moved']:.3g}%" in page for stage in run.log("stages"))
    assert page.count("<img") == 3 * 3  # query heads, KV heads and channels, in each stage


def test_a_failed_report_keeps_the_model_and_the_same_command_writes_it(cli, recipes, monkeypatch):
    run = recipes.new("max_duration=3ba", "method.name=full")
    with monkeypatch.context() as patched:
        patched.setattr("apex_composer.report.training.curves", lambda _: 1 / 0)
        done = cli("train", run.recipe, *run.overrides)
    assert done.code == 1 and "ZeroDivisionError" in done.err and "The model is safe" in done.err
    assert run.weights() and not (run.out / "report.html").exists()
    assert cli("train", run.recipe, *run.overrides).code == 0
    assert "Training loss" in (run.out / "report.html").read_text()


def test_the_command_needs_no_torch_and_several_runs_go_to_the_working_folder(tmp_path):
    for name in "ab":
        write_run(tmp_path / name)
    script = "import sys\nfrom apex_composer.cli import main\ntry: main()\nfinally: assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, "report", "a", "b"], cwd=tmp_path, check=True)
    assert "2 runs" in (tmp_path / "report.html").read_text()


def test_only_an_earlier_report_is_written_over(cli, tmp_path):
    run = write_run(tmp_path / "run")
    assert [cli("report", run).code for _ in range(2)] == [0, 0]
    before = (run / "metrics.jsonl").read_bytes()
    for out in (run / "metrics.jsonl", run, run / "metrics.jsonl/inside.html"):
        done = cli("report", run, "--out", out)
        assert done.code == 2 and "--out" in done.err
    assert (run / "metrics.jsonl").read_bytes() == before


def test_what_is_no_run_is_named_and_leaves_nothing_behind(cli, tmp_path):
    assert "has no config.yaml" in cli("report", tmp_path).err
    assert "absent does not exist" in cli("report", tmp_path / "absent").err
    assert not list(tmp_path.iterdir())
    run = write_run(tmp_path / "run")
    (run / "evals.jsonl").write_text('{"batch": 0, "tokens": 0}\n{"bat\n')
    done = cli("report", run)
    assert done.code == 2 and "evals.jsonl, line 2" in done.err
