"""A user's mistake ends in one line and status 2, before anything is trained or overwritten."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from transformers import AutoConfig

from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.start import find_start, resolve
from tests.tiny import save_tiny, tiny_tokenizer


def assert_refused(result, *words):
    assert result.code == 2, result.err
    *_, last = result.err.strip().splitlines()
    assert last.startswith("error: ") and "Traceback" not in result.err
    for word in words:
        assert word in last


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_and_a_typo_are_answered_without_torch():
    program = """
import sys
from apex_composer.cli import app, main
names = [command.name or command.callback.__name__.replace("_", "-") for command in app.registered_commands]
calls = [(["--help"], 0), *(([name, "--help"], 0) for name in names), (["train", "cpu", "sed=1"], 2)]
for arguments, status in calls:
    try:
        main(arguments)
    except SystemExit as ending:
        assert ending.code == status, arguments
assert "torch" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert "--seq-len" in result.stdout


@pytest.mark.parametrize("command", ["plan", "train"])
@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("model.name_or_path=/no/such/model", ["/no/such/model", "no such folder"]),
        ("method.k=0.6", ["`method.k`", "0 to 0.5"]),
        ("method.stages=13", ["`method.stages` is 13", "12 batches"]),
        ("global_train_batch_size=4000", ["less than one batch"]),
        ("device_train_microbatch_size=3", ["does not divide", "Use 2"]),
        ("max_seq_len=48", ["rows of 32 tokens"]),
        ("model.config_overrides.rope_thta=1", ["rope_thta", "rope_theta"]),
        ("load_path=/no/such/run", ["/no/such/run does not exist"]),
        ("out_dir=/dev/null/run", ["Cannot write to `out_dir`"]),
    ],
)
def test_a_bad_recipe_is_refused_and_leaves_nothing(cli, recipes, command, override, words):
    run = recipes.new()
    assert_refused(cli(command, run.recipe, override), *words)
    assert not run.out.exists()


def test_missing_files_are_named(cli, recipes, tmp_path):
    assert_refused(cli("train", tmp_path / "none.yaml"), "none.yaml: no such recipe")
    assert_refused(cli("train", recipes.new().recipe, f"data.path={tmp_path}/none"), "`data.path`", "none")
    assert_refused(cli("train", "~nobody-here/a.yaml"), "~nobody-here/a.yaml: no such recipe")
    assert_refused(cli("export", tmp_path, "--out", tmp_path / "out"), "holds no whole checkpoint")


@pytest.mark.parametrize("command", ["plan", "train"])
@pytest.mark.parametrize(("model_type", "reason"), [("gpt2", "Conv1D"), ("mamba", "recurrence")])
def test_an_unsupported_architecture_is_refused_before_its_weights_are_needed(
    cli, recipes, tmp_path, command, model_type, reason
):
    AutoConfig.for_model(model_type).save_pretrained(tmp_path)
    result = cli(command, recipes.new().recipe, f"model.name_or_path={tmp_path}")
    assert_refused(result, f"`{model_type}`", reason, "method.name=full")


@pytest.mark.parametrize("command", ["plan", "train"])
def test_shards_of_another_tokenizer_are_refused(cli, recipes, tmp_path, command):
    save_tiny(tmp_path)
    saved = json.loads((tmp_path / "tokenizer.json").read_text())
    vocabulary = saved["model"]["vocab"]
    vocabulary["a"], vocabulary["e"] = vocabulary["e"], vocabulary["a"]
    (tmp_path / "tokenizer.json").write_text(json.dumps(saved))
    assert_refused(cli(command, recipes.new().recipe, f"model.name_or_path={tmp_path}"), "tokenizer")


def test_a_model_with_missing_weights_is_refused(cli, recipes):
    result = cli("train", recipes.new().recipe, "model.config_overrides.num_hidden_layers=3")
    assert_refused(result, "weights that the config asks for are missing", "layers.2")


def test_a_tokenizer_larger_than_the_embedding_is_refused(cli, recipes, tmp_path):
    save_tiny(tmp_path, vocab_size=len(tiny_tokenizer()) - 1)
    assert_refused(
        cli("train", recipes.new().recipe, f"model.name_or_path={tmp_path}"), "Resize the embedding"
    )


@pytest.mark.parametrize("command", ["plan", "train"])
def test_too_little_disk_is_refused(cli, recipes, monkeypatch, command):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100_000))
    assert_refused(cli(command, recipes.new().recipe), "GB free", "save_num_checkpoints_to_keep")


def test_a_batch_that_does_not_divide_among_the_gpus_is_refused(cli, recipes):
    assert_refused(cli("plan", recipes.new().recipe, "--gpus", 3), "does not divide among 3 ranks")


@pytest.mark.parametrize(
    "override", ["optimizer.lr=0.1", "method.k=0.125", "method.name=full", "seed=1", "max_duration=13ba"]
)
def test_the_folder_of_a_different_run_is_refused_by_key(cli, recipes, override):
    run = recipes.finished()
    before = contents(run.out)
    assert_refused(
        cli("train", run.recipe, override), "holds a different run", f"`{override.split('=')[0]}` was"
    )
    assert contents(run.out) == before


@pytest.mark.parametrize("name", ["config.yaml", "metrics.jsonl"])
def test_a_strangers_files_in_out_dir_are_left_alone(cli, recipes, name):
    run = recipes.new()
    run.out.mkdir()
    (run.out / name).write_text("mine: yes")
    assert_refused(cli("train", run.recipe), "Choose another `out_dir`")
    assert contents(run.out) == {run.out / name: b"mine: yes"}


def test_a_folder_that_another_job_fills_while_this_one_starts_is_refused(recipes):
    run = recipes.new()
    resolved = resolve(read_draft(run.recipe))
    shutil.copytree(recipes.finished().out, run.out, symlinks=True)
    with pytest.raises(UserError, match="Another job wrote to `out_dir`"):
        find_start(resolved, fetch=True)


def test_export_overwrites_nothing(cli, recipes, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert_refused(cli("export", recipes.finished().out, "--out", tmp_path), "nothing is overwritten")
    assert contents(tmp_path) == {tmp_path / "notes.txt": b"mine"}


def test_control_characters_in_a_name_do_not_reach_the_terminal(cli):
    result = cli("train", "\x1b[2Jrecipe.yaml")
    assert_refused(result, "\\x1b[2Jrecipe.yaml")
