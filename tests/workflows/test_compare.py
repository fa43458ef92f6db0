"""`compare` from its command line, on real runs of a tiny model."""

import json
import os
import re
import runpy
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM

from apex_composer.cli import main
from apex_composer.data.shards.folder import open_folder
from apex_composer.runs.checkpoints import open_checkpoint
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.callbacks.steps import Steps
from apex_composer.workflows.launch import command
from tests.data.bench import documents, shards_of
from tests.report.made_up import figure, rows
from tests.runner import Run
from tests.tiny import made_up_text, save_tiny

# K = 0 is plain training under another name. A twentieth of the weights must learn less than all of them.
TWIN, WEAK = "apex k=0", "lora trainable=0.05"
METHODS = ("--method", "full", "--method", TWIN, "--method", WEAK)
PAIR = ("--lr", "3e-3", "--seeds", "1", "--budget", "4ba")


def call(*arguments):
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, arguments)))
    return ending.value.code


def run_at(out, name):
    return Run(out / "recipes" / f"{name}.yaml", out / "runs" / name)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def planted(recipes):
    """Shared: read it, do not change it."""
    run = recipes.new()
    old = shards_of(run.recipe.with_name("old"), recipes.model("llama"), 32, text=documents(4, seed=9))
    watch = f"data.watch.<b>old.path={old}/train"
    arguments = [
        "compare",
        run.recipe,
        watch,
        "eval_interval=1dur",
        *METHODS,
        "--lr",
        "1e-3,1e-2",
        "--shortlist",
        "--refine=0",
    ]
    assert call(*arguments) == 0
    out = run.out.with_name("out-compare")
    return SimpleNamespace(
        arguments=arguments, out=out, found=json.loads((out / "comparison.json").read_text())
    )


def test_a_planted_difference_is_seen_but_not_called_untuned_and_a_twin_shows_none(planted):
    verdicts = {result["method"]: result["verdict"] for result in planted.found["results"]}
    assert verdicts == {"full": None, TWIN: "no difference shown", WEAK: "needs more tuning"}
    assert planted.found["results"][2]["difference"]["low"] > 0
    assert planted.found["winner"] is None and not (planted.out / "winner.yaml").exists()
    assert planted.found["results"][2]["watch"]["<b>old"]["verdict"] == "needs more tuning"
    assert len(planted.found["runs"]) == 6 + 6 and "add a higher rate" in planted.found["warnings"][0]


def test_methods_share_a_seeds_batches_and_seeds_do_not(planted):
    first = {seed: [] for seed in range(3)}
    for run in planted.found["runs"]:
        first[run["seed"]].append(run_at(planted.out, run["name"]).column("loss")[0])
    assert all(losses == pytest.approx(losses[:1] * len(losses), rel=1e-6) for losses in first.values())
    assert len({round(losses[0], 4) for losses in first.values()}) == 3


def test_the_losses_are_those_of_an_ordinary_run_on_each_half_of_the_held_out_rows(planted, recipes):
    model = AutoModelForCausalLM.from_pretrained(
        recipes.new("method.name=full", "optimizer.lr=1e-2").train().out / "hf"
    )
    (held_out,) = open_folder(str(recipes.shards), None).val.values()
    ids = torch.stack([torch.from_numpy(held_out[row].tokens) for row in range(len(held_out))])
    halves = [model(half, labels=half).loss.item() for half in ids.tensor_split([len(ids) // 2])]
    (run,) = [run for run in planted.found["runs"] if run["name"] == "full_12ba_lr0.01_seed0"]
    assert [run["tuning_loss"], run["loss"]] == pytest.approx(halves, rel=1e-5)


def test_again_it_trains_nothing_and_prints_what_the_page_shows(planted, cli):
    before = files(planted.out)
    result = cli(*planted.arguments)
    assert result.code == 0 and files(planted.out) == before
    page = (planted.out / "report.html").read_text()
    printed = [line.split() for line in result.out.splitlines()]
    table = rows(figure(page, "Result"))
    assert len(table) == 4 and all(" ".join(row).split() in printed for row in table)
    assert "the edge of the grid" in page and "the edge of the grid" in result.err and "<b>" not in page
    assert json.loads(cli(*planted.arguments, "--json").out) == planted.found
    assert cli(*planted.arguments, "--commands").out == ""


def test_no_weights_are_left(planted, cli):
    assert max(map(len, files(planted.out / "runs").values())) < 100_000
    assert not list(planted.out.glob("runs/*/checkpoints")) and not list(planted.out.glob("runs/*/hf"))
    run = next((planted.out / "runs").iterdir())
    assert "keep_weights: false" in cli("export", run, "--out", planted.out / "hf").err
    assert "already finished" in cli("train", run / "config.yaml").out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("optimizer.weight_decay=0.1", "`optimizer.weight_decay` was 0.0 and is now 0.1"),
        ("data.mix.more={{path: {shards}, proportion: 0.2}}", "`data` holds other shards"),
        ("data.watch.late.path={shards}", "`data.watch.late` is new"),
        ("data.watch.<b>old.path={shards}", "`data.watch.<b>old` is new"),
    ],
)
def test_a_changed_recipe_does_not_get_the_earlier_ones_result(planted, cli, recipes, change, message):
    before = files(planted.out)
    result = cli(*planted.arguments, change.format(shards=recipes.shards))
    assert result.code == 2 and message in result.err and files(planted.out) == before


def test_queued_jobs_keep_their_recipes_and_a_changed_model_is_noticed(cli, recipes, tmp_path):
    arguments = ["compare", recipes.new().recipe, f"model.name_or_path={save_tiny(tmp_path)}", *PAIR]
    first, second = cli(*arguments, "--commands").out.splitlines()
    assert "A job may be waiting" in cli(*arguments, "optimizer.eps=1e-3", "--commands").err
    assert cli(*shlex.split(first)[1:]).code == 0
    save_tiny(tmp_path, initializer_range=0.3)
    assert cli(*shlex.split(second)[1:]).code == 0
    assert "`model.name_or_path` holds another model" in cli(*arguments).err
    for config in Path(shlex.split(first)[-1]).parents[1].glob("runs/*/config.yaml"):  # as older runs are
        keys = yaml.safe_load(config.read_text())
        del keys["fingerprints"]["model"]
        config.write_text(yaml.safe_dump(keys))
    assert "did not start from the same model" in cli(*arguments).err


def test_finished_runs_are_not_reused_once_their_model_or_a_measured_set_has_changed(cli, recipes, tmp_path):
    model = save_tiny(tmp_path / "model")
    for name, seed in (("watched", 1), ("other", 2)):
        shards_of(tmp_path / name, model, 32, 64, text=documents(20, seed=seed))
    keys = (f"model.name_or_path={model}", f"data.watch.old.path={tmp_path / 'watched'}")
    arguments = ["compare", recipes.new().recipe, *keys, *PAIR]
    assert cli(*arguments).code == 0
    (tmp_path / "watched").rename(tmp_path / "earlier")
    (tmp_path / "other").rename(tmp_path / "watched")
    save_tiny(model, initializer_range=0.3)
    result = cli(*arguments)
    assert result.code == 2 and "`data.watch.old` holds other shards" in result.err
    assert "`model.name_or_path` holds another model" in result.err


@pytest.mark.parametrize("where", ["here", "s3"])
def test_the_runs_start_from_one_checkpoint_whatever_becomes_of_the_parent(
    cli, recipes, tmp_path, request, where
):
    parent = shutil.copytree(recipes.finished().out, tmp_path / "parent", symlinks=True)
    load_path = parent
    if where == "s3":
        load_path = f"{request.getfixturevalue('s3')}/parent"
        recipes.new("max_duration=3ba", f"save_folder={load_path}").train()
    out = tmp_path / "out"
    arguments = ["compare", recipes.new().recipe, f"load_path={load_path}", "load_weights_only=true", *PAIR]
    first, _ = cli(*arguments, "--out", out, "--commands").out.splitlines()
    (kept,) = (out / "start").iterdir()
    assert read_draft(shlex.split(first)[-1]).recipe().load_path == str(kept)
    assert open_checkpoint(kept).batch == (3 if where == "s3" else 12)
    if where == "s3":
        return
    shutil.rmtree(parent)
    assert cli(*arguments, "--out", out).code == 0
    whole = json.loads(cli("perplexity", recipes.finished().out, recipes.shards, "--json").out)
    for run in (out / "runs").iterdir():
        first = run_at(out, run.name).log("evals")[0]
        halves = [*first["domains"].values(), *first["watch"].values()]
        nats = sum(half["loss"] * half["tokens"] for half in halves)
        assert nats == pytest.approx(whole["loss"] * whole["tokens"], rel=1e-5)

    out = out.rename(tmp_path / "moved")
    shutil.copytree(recipes.new("max_duration=3ba").train().out, parent, symlinks=True)
    refused = cli(*arguments, "--out", out)
    assert refused.code == 2 and "no longer the run" in refused.err
    remedy = re.search("`(load_path=.*)`", refused.err)[1]
    assert "All 2 runs are over" in cli(*arguments, remedy, "--out", out).err


def test_a_second_compare_on_the_same_folder_is_refused(planted, cli):
    script = "import fcntl, sys; fcntl.lockf(f := open(sys.argv[1], 'a'), fcntl.LOCK_EX); input('held\\n')"
    words = [sys.executable, "-c", script, planted.out / ".lock"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        before = files(planted.out)
        result = cli(*planted.arguments, "--seeds", "4", "--commands")
        holder.communicate(b"\n")
    assert result.code == 2 and "Another `compare`" in result.err and files(planted.out) == before


def test_a_printed_command_hands_its_ranks_a_path_with_a_dollar_as_it_is(monkeypatch):
    path = Path("cost $HOME ${HOME}/it's.yaml")
    program, _, module, *arguments = shlex.split(command(path, 2))
    monkeypatch.setattr(sys, "argv", [program, *arguments])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setenv("APEX_DOLLAR", "")
    monkeypatch.setattr("composer.cli.launcher.main", lambda: os.path.expandvars(sys.argv[-1]))
    with pytest.raises(SystemExit) as ending:
        runpy.run_module(module, run_name="__main__")
    assert ending.value.code == str(path)


def test_printed_commands_a_signal_and_a_resume_give_an_unbroken_comparisons_figures(planted, cli, tmp_path):
    out = tmp_path / "it's $(here)"
    arguments = [*planted.arguments, "--seeds", "1", "--out", out]
    shutil.copytree(planted.out, out, ignore=shutil.ignore_patterns("*lr0.01_*"))
    commands = [shlex.split(line) for line in cli(*arguments, "--commands").out.splitlines()]
    assert [command[:2] for command in commands] == [["apex-composer", "train"]] * 3
    assert cli(*commands[2][1:]).code == 0

    def signalled_in(batch):
        def start(steps, state, logger, start=Steps.batch_start):
            if state.timestamp.batch.value + 1 == batch:
                signal.raise_signal(signal.SIGTERM)
            start(steps, state, logger)

        with mock.patch.object(Steps, "batch_start", start):
            return cli(*arguments)

    result = signalled_in(5)
    assert result.code == 75 and "2 runs to go" in result.err
    stopped = run_at(out, "full_12ba_lr0.01_seed0")
    seconds = stopped.column("seconds")
    assert "1 runs to go" in signalled_in(12).err  # in a run's last batch, it still stops the comparison
    assert len(seconds) == 5 and stopped.column("seconds")[:5] == seconds

    def losses(found):
        return {run["name"]: run["loss"] for run in found["runs"] if run["seed"] == 0}

    assert losses(json.loads(cli(*arguments, "--json").out)) == losses(planted.found)


def test_a_rate_that_diverges_loses_and_is_not_run_again(cli, recipes):
    run = recipes.new("save_interval=1ba", "max_bad_steps=2")
    arguments = [
        "compare",
        run.recipe,
        *run.overrides,
        "--lr",
        "3e-3,1e30",
        "--refine=0",
        "--seeds",
        "1",
        "--budget",
        "5ba",
    ]
    result = cli(*arguments, "--json")
    found, out = json.loads(result.out), run.out.with_name("out-compare")
    assert result.err.count("diverged. The comparison goes on") == 2
    assert [each["rates"] for each in found["results"]] == [[3e-3]] * 2
    assert not list(out.glob("runs/*/checkpoints")) and cli(*arguments, "--commands").out == ""


def test_a_budget_shrinks_the_whole_schedule(cli, recipes):
    overrides = (
        "max_duration=1000ba",
        "scheduler={name: piecewise, t_warmup: 25600tok, milestones: [500ba, 8000sp], alphas: [0.4, 0.05]}",
        "method.boundaries=[300ba, 0.6dur]",
    )
    result = cli(
        "compare", recipes.new().recipe, *overrides, "--budget", "0.1dur", "--ranks", "8", "--commands"
    )
    commands = [shlex.split(line) for line in result.out.splitlines()]
    assert len(commands) == 2 * 3 * 3 and commands[3][:5] == [
        "composer",
        "-n",
        "8",
        "-m",
        "apex_composer.train",
    ]
    assert "1,800 batches in all, 1.8 times" in result.err
    short = Timeline(read_draft(commands[3][5]).recipe(), 32, None)
    assert short.stage_edges == [0, 30, 60, 100]
    assert [short.lr(batch) / 3e-3 for batch in (5, 10, 51, 101)] == pytest.approx([0.5, 1, 0.4, 0.05])


def test_a_stage_an_epoch_shrinks_too_and_a_run_to_load_is_pinned(cli, recipes):
    parent = recipes.finished()
    overrides = (
        "max_duration=40ep",
        "method.stages=epochs",
        f"load_path={parent.out}",
        "load_weights_only=true",
    )
    result = cli("compare", recipes.new().recipe, *overrides, "--budget", "80ba", "--commands")
    recipe = read_draft(shlex.split(result.out.splitlines()[1])[2]).recipe()
    assert Timeline(recipe, 32, None).stage_edges == list(range(0, 81, 2))
    assert open_checkpoint(Path(recipe.load_path)).batch == 12


def test_a_method_can_have_a_grid_of_its_own(cli, recipes):
    methods = ("--method", "full", "--method", "lora trainable=0.05 lr=1e-2,2e-2")
    result = cli(
        "compare",
        recipes.new().recipe,
        *methods,
        "--lr",
        "1e-3,2e-3",
        "--seeds",
        "4,9",
        "--commands",
        "--json",
    )
    runs = [read_draft(shlex.split(line)[2]).recipe() for line in json.loads(result.out)]
    tried = {("full", 1e-3), ("full", 2e-3), ("lora", 1e-2), ("lora", 2e-2)}
    assert {(r.method.name, r.optimizer.lr, r.seed) for r in runs} == {
        (*each, s) for each in tried for s in (4, 9)
    }


def test_chat_rows_in_several_domains_are_pooled_by_their_answers_tokens(cli, recipes, tmp_path):
    for domain, count in (("sums", 60), ("words", 40)):
        chats = ({"prompt": f"{domain} {n}", "response": made_up_text(n, 1 + n % 5)} for n in range(count))
        (tmp_path / f"{domain}.jsonl").write_text("".join(json.dumps(chat) + "\n" for chat in chats))
    inputs = [f"{path.stem}={path}" for path in tmp_path.glob("*.jsonl")]
    options = ("--tokenizer", recipes.model("llama"), "--seq-len", 96, "--val-tokens", 300)
    assert cli("convert", *inputs, *options, "--out", tmp_path / "shards").code == 0

    arguments = [recipes.new().recipe, f"data.path={tmp_path / 'shards'}", *PAIR, "--out", tmp_path / "out"]
    found = json.loads(cli("compare", *arguments, "--json").out)
    before = run_at(tmp_path / "out", found["runs"][0]["name"]).log("evals")[0]
    assert set(before["watch"]) == {"reserved/sums", "reserved/words"} and not found["before"]["watch"]
    whole = json.loads(cli("perplexity", recipes.model("llama"), tmp_path / "shards", "--json").out)
    answers, pooled = {}, 0
    for name, train in open_folder(str(tmp_path / "shards"), None).train.items():
        answers[name] = sum(int(train[row].loss_mask.sum()) for row in range(len(train)))
        both, first = whole["domains"][name], before["domains"][name]
        nats = both["loss"] * both["tokens"] - first["loss"] * first["tokens"]
        pooled += answers[name] * nats / (both["tokens"] - first["tokens"])
    assert found["before"]["loss"] == pytest.approx(pooled / sum(answers.values()), rel=1e-6)


def test_left_to_itself_it_tunes_finds_the_planted_difference_and_resumes_in_the_middle(cli, recipes):
    run, started = recipes.new("eval_interval=1dur"), []
    arguments = ["compare", run.recipe, *run.overrides, "--method", "full", "--method", WEAK]
    arguments += ["--lr", "1e-2,3e-2", "--shortlist", "--json"]

    def start(steps, state, logger, start=Steps.batch_start):
        started.append(state.timestamp.batch.value)
        if len(started) == 5 * 12 + 3:  # in the second run at an added rate
            signal.raise_signal(signal.SIGTERM)
        start(steps, state, logger)

    with mock.patch.object(Steps, "batch_start", start):
        stopped, result = cli(*arguments), cli(*arguments)
    assert stopped.code == 75 and "at most 36 runs" in stopped.err.partition("Run 1 of")[0]
    found = json.loads(result.out)
    assert len(started) == 12 * len(found["runs"])  # no batch was trained twice, or in vain
    full, weak = found["results"]
    assert 2 < len(full["curve"]) == len(weak["curve"]) <= 6 and weak["verdict"] == "worse"
    assert found["winner"]["method"] == "full" and cli(*arguments, "--commands").out == "[]\n"


def test_a_time_limit_is_the_whole_comparisons(cli, recipes):
    result = cli("compare", recipes.new().recipe, "time_limit=1s", "--budget", "30ba")
    assert result.code == 75 and "The same command resumes the comparison" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--method", ","], "names no method"),
        (["--method", "full,full"], "given twice"),
        (["--method", "full,apx"], "--method `apx`: `method.name` is"),
        (["--method", "full", "--method", "apex stage=2"], "Did you mean `method.stages`?"),
        (["--method", "full,apex k=0.1"], "not one name followed by its options"),
        (["--method", "full", "--method", "apex lr=1e-3"], "tuned equally hard"),
        (
            ["--method", "full", "--method", "lora trainable=0.00001"],
            "`lora trainable=0.00001` at 12 batches",
        ),
        (["--variant", "muon"], "is not keys with values"),
        (["--variant", "optimizer.nme=muon"], "--variant `optimizer.nme=muon`: unknown key"),
        (["--variant", "seed=4"], "Use --seeds"),
        (["--variant", "method={{name: full}}"], "as a key of its own"),
        (["--variant", "method.k=0.1", "--method", "apex k=0.1"], "given twice"),
        (["--variant", "data.path=nowhere"], "--variant `data.path=nowhere`: `data.path`"),
        (["--variant", "data.reserve=0.2"], "Add --held-out FILE"),
        (["--held-out", "nothing.txt"], "--held-out: nothing.txt"),
        (["--refine", "-1"], "--refine"),
        (["--lr", "fast"], "not a list of rates"),
        (["--lr", "0,nan"], "not a list of rates"),
        (["--seeds", "0"], "Give a count"),
        (["--seeds", "1,1"], "distinct seeds"),
        (["--seeds", "1,-1"], "--seeds: `seed` is -1"),
        (["--budget", "10M"], "--budget is `10M`, but must be a number and a unit"),
        (["--budget", "2ba,12ba"], "`apex` at 2 batches: `method.stages` is 3"),
        (["--ranks", "3"], "does not divide among 3 ranks"),
        (["--confidence", "95"], "--confidence"),
        (["data.watch.reserved.path={shards}"], "needs the name `reserved`"),
        (["keep_weights=false", "save_folder=s3://b/c"], "`save_folder` needs the weights"),
        (
            ["loggers.mlflow.tracking_uri=https://me:made-up@tracker"],
            "`loggers.mlflow` holds a secret",
        ),
        (["--variant", "loggers.wandb.init_kwargs.settings.api_key=made-up"], "holds a secret"),
        (["--commands", "--out", "two\nlines"], "must fit one line"),
        (["load_path=elsewhere"], "load_weights_only"),
        (["data.path={shards}/train"], "too few held-out rows"),
        (
            ["scheduler={{name: piecewise, milestones: [50ba], alphas: [0.1]}}"],
            "shorten the runs with --budget",
        ),
        (["--out", "{shards}"], "holds something else"),
        (["--out", "{shards}/manifest.json"], "Choose another --out"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, recipes, arguments, message):
    run, shards = recipes.new(), files(recipes.shards)
    result = cli("compare", run.recipe, *(each.format(shards=recipes.shards) for each in arguments))
    assert result.code == 2 and message.lower() in result.err.lower(), result.err
    assert list(run.recipe.parent.iterdir()) == [run.recipe] and files(recipes.shards) == shards


@pytest.mark.long
@pytest.mark.parametrize("ranks", ["1", "2"])
def test_a_signal_to_every_process_saves_the_run_and_exits_75(recipes, ranks):
    run = recipes.new()
    arguments = ["compare", run.recipe, "--budget", "5000ba", "--lr", "1e-3", "--ranks", ranks]
    job = psutil.Popen([sys.executable, "-m", "apex_composer", *arguments])
    first = run_at(run.out.with_name("out-compare"), "full_5000ba_lr0.001_seed0")
    metrics = first.out / "metrics.jsonl"
    while job.poll() is None and not (metrics.exists() and metrics.stat().st_size):
        time.sleep(0.05)
    for process in [job, *job.children(recursive=True)]:  # as Slurm does
        process.terminate()
    assert job.wait(120) == 75 and first.saved() == [len(first.column("batch"))]


@pytest.mark.long
def test_several_ranks_give_one_ranks_figures(planted, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    grid = ("--method", "full", "--method", WEAK, "--lr", "1e-2,1e30", "--seeds", "1", "--refine=0")
    result = cli(*planted.arguments[:4], *grid, "--ranks", "2", "--out", tmp_path / "a$HOME", "--json")
    runs, alone = json.loads(result.out)["runs"], {run["name"]: run["loss"] for run in planted.found["runs"]}
    assert [run["loss"] for run in runs[:2]] == pytest.approx([alone[run["name"]] for run in runs[:2]])
    assert [run["loss"] for run in runs[2:]] == [None, None]


@pytest.mark.long
def test_several_ranks_resume_in_the_middle_of_refining_and_end_where_one_rank_does(cli, recipes, tmp_path):
    grid = ("--method", "full", "--method", WEAK, "--lr", "1e-3,2e-3", "--seeds", "1", "--refine", "1")
    arguments = ["compare", recipes.new().recipe, *grid, "--budget", "6ba", "--json", "--out"]
    alone = json.loads(cli(*arguments, tmp_path / "one").out)
    # The added rate's runs are missing, and the first of them is stopped by a signal.
    out = shutil.copytree(tmp_path / "one", tmp_path / "two", ignore=shutil.ignore_patterns("*lr0.004_*"))
    job = psutil.Popen([sys.executable, "-m", "apex_composer", *arguments, out, "--ranks", "2"])
    metrics = out / "runs" / "full_6ba_lr0.004_seed0" / "metrics.jsonl"
    while job.poll() is None and not (metrics.exists() and metrics.stat().st_size):
        time.sleep(0.01)
    job.terminate()
    assert job.wait(120) == 75
    found = json.loads(cli(*arguments, out, "--ranks", "2").out)
    losses = [{run["name"]: run["loss"] for run in each["runs"]} for each in (found, alone)]
    assert len(losses[0]) == 6 and losses[0] == pytest.approx(losses[1], rel=1e-5)
    ranks = [run["hours"] * 3600 / run["seconds"] for run in found["runs"]]
    assert ranks == pytest.approx([1, 1, 1, 1, 2, 2])


def test_one_method_alone_is_tuned_around_the_rate_that_it_finds(recipes, cli):
    run = recipes.new()
    out = run.out.with_name("out-compare")
    flags = ("--method", "full", "--budget", "4ba", "--seeds", "2", "--shortlist", "--refine", "0")
    arguments = ("compare", run.recipe, "optimizer.lr=auto", *flags)
    (first,) = cli(*arguments, "--commands").out.splitlines()
    assert first.endswith("full_4ba_auto_seed0.yaml")

    assert "The best of the rates tried is" in cli(*arguments).out
    found = json.loads((out / "comparison.json").read_text())
    centre = max(run_at(out, "full_4ba_auto_seed0").column("lr"))
    assert [each["lr"] for each in found["runs"] if each["seed"] == 0] == [centre, centre / 2, centre * 2]
    (later,) = [each for each in found["runs"] if each["seed"] == 1]
    assert read_draft(out / "winner.yaml").recipe().optimizer.lr == later["lr"]
    assert "All 4 runs are over" in cli(*arguments).err


def test_an_automatic_winners_rate_is_halved_for_a_real_run_of_800_batches(recipes, cli):
    run = recipes.new()
    flags = ("--method", "full", "--budget", "4ba", "--seeds", "1", "--refine", "0")
    done = cli("compare", run.recipe, "optimizer.lr=auto", "max_duration=800ba", *flags)
    out = run.out.with_name("out-compare")
    best = json.loads((out / "comparison.json").read_text())["winner"]["lr"]
    assert read_draft(out / "winner.yaml").recipe().optimizer.lr == pytest.approx(best / 2, rel=0.005)
    assert "For its length, the rate becomes" in " ".join(done.out.split())


def test_a_variant_can_ask_for_the_automatic_rate(recipes, cli):
    flags = ("--variant", "optimizer.name=muon optimizer.lr=auto", "--seeds", "1", "--commands")
    lines = cli("compare", recipes.new().recipe, *flags).out.splitlines()
    assert [read_draft(shlex.split(line)[-1]).recipe().optimizer.lr for line in lines].count("auto") == 1


def test_a_comparison_from_before_auto_keeps_the_earlier_defaults(recipes, cli):
    run = recipes.new()
    out = run.out.with_name("out-compare")
    out.mkdir()
    (out / "comparison.json").write_text('{"version": 2, "refine": 0}')
    run.recipe.write_text(json.dumps(json.loads(run.recipe.read_text()) | {"optimizer": {}, "scheduler": {}}))
    for _ in range(2):  # the first writes comparison.json anew
        lines = cli("compare", run.recipe, "--method", "full", "--seeds", "1", "--commands").out.splitlines()
        written = [read_draft(shlex.split(line)[-1]).recipe() for line in lines]
        assert [each.optimizer.lr for each in written] == [5e-5, 1e-4, 2e-4]
        assert {each.scheduler.t_warmup for each in written} == {"0.03dur"}
