"""The `eval` command, and a recipe's `benchmarks`."""

import json
import math
import shutil

import lm_eval
import pytest
import torch
from tokenizers.processors import TemplateProcessing

from apex_composer.evaluation import scoring
from apex_composer.workflows.models import Subject
from tests.evaluation.bench import RIGHT, SCHEMAS, no_network, piqa_rows, save_parrot, write_rows  # noqa: F401
from tests.tiny import made_up_text, save_tiny, tiny_model, tiny_tokenizer

OWN_TASKS = {
    "choose": {
        "output_type": "multiple_choice",
        "doc_to_text": "{{goal}}",
        "doc_to_choice": "{{[sol1, sol2]}}",
        "doc_to_target": "label",
    },
    "finish": {"output_type": "loglikelihood", "doc_to_text": "{{goal}}", "doc_to_target": " {{sol1}}"},
    "write": {
        "output_type": "generate_until",
        "doc_to_text": "{{goal}}",
        "doc_to_target": "{{sol1}}",
        "generation_kwargs": {"until": ["\n"], "max_gen_toks": 8},
        "metric_list": [{"metric": "chrf"}],
    },
    "read": {"output_type": "loglikelihood_rolling", "doc_to_text": "", "doc_to_target": "{{goal}}"},
}


@pytest.fixture
def tasks(tmp_path):
    """PIQA's and LAMBADA's data sets, and task files of the user's own."""
    folder = write_rows(
        tmp_path / "tasks", "baber/piqa/default", validation=piqa_rows(12), train=piqa_rows(9, 1)
    )
    write_rows(
        folder, "EleutherAI/lambada_openai/default", test=[{"text": made_up_text(n, 6)} for n in range(4)]
    )
    files = {split: f"baber/piqa/default/{split}.jsonl" for split in ("train", "validation")}
    source = {"dataset_path": "json", "dataset_kwargs": {"data_files": files}}
    for name, keys in OWN_TASKS.items():
        splits = {"training_split": "train", "validation_split": "validation"}
        (folder / f"{name}.yaml").write_text(
            json.dumps({"task": name, "tag": "own", **source, **splits, **keys})
        )
    return folder


@pytest.fixture
def scores(cli, tasks):
    def run(model, names, *options):
        done = cli("eval", model, "--tasks", names, "--task-dir", tasks, "--json", *options)
        assert done.code == 0, done.err
        return json.loads(done.out)["models"][0]["scores"]

    return run


@pytest.fixture
def ran(monkeypatch):
    """The tasks that lm-eval runs. One in `ran.failing` raises the error beside it."""
    names = type("Names", (list,), {"failing": {}})()

    def recording(task_dict, **options):
        (name,) = task_dict["tasks"]
        if name in names.failing:
            raise names.failing.pop(name)
        names.append(name)
        return lm_eval.evaluator.evaluate(task_dict=task_dict, **options)

    monkeypatch.setattr(scoring, "evaluate", recording)
    return names


@pytest.mark.parametrize("chat", [False, True])
def test_scores_equal_lm_evals_own(scores, tasks, tmp_path, monkeypatch, chat):
    from apex_composer.compat.lm_eval import quiet_lm_eval, task_manager

    model, tokenizer = save_tiny(tmp_path / "model"), tiny_tokenizer()
    tokenizer.chat_template = "{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}"
    tokenizer.save_pretrained(model)
    ours = scores(model, "choose:2,finish:2,write:2", "--limit", 9, *(["--chat-template"] if chat else []))
    monkeypatch.chdir(tasks)
    monkeypatch.setattr(lm_eval.evaluator, "add_env_info", lambda _: None)  # it runs pip
    with quiet_lm_eval():
        theirs = lm_eval.simple_evaluate(
            model="hf",
            model_args={"pretrained": str(model)},
            tasks=["choose", "finish", "write"],
            task_manager=task_manager([], tasks),
            num_fewshot=2,
            limit=9,
            device="cpu",
            bootstrap_iters=1000,
            apply_chat_template=chat,
        )["results"]
    assert [score["metric"] for score in ours] == ["acc", "acc", "chrf"]
    for score in ours:
        assert score["metrics"] == pytest.approx(
            {key: theirs[score["task"]][key] for key in score["metrics"]}
        )


@pytest.mark.parametrize("added", ["<s> $A", "<s> $A </s>", "$A"])
def test_a_rolling_task_scores_the_text_alone_after_one_bos(scores, tmp_path, added):
    folder, tokenizer = save_tiny(tmp_path / "model"), tiny_tokenizer()
    specials = [("<s>", 0), ("</s>", 1)]
    tokenizer.backend_tokenizer.post_processor = TemplateProcessing(single=added, special_tokens=specials)
    tokenizer.save_pretrained(folder)
    model, nats, texts = tiny_model(), 0, [row["goal"] for row in piqa_rows(12)[:3]]
    for text in texts:
        ids = torch.tensor([[0, *tokenizer.encode(text, add_special_tokens=False)]])
        nats += model(ids, labels=ids).loss.item() * (ids.shape[1] - 1)
    (score,) = scores(folder, "read", "--limit", 3)
    expected = nats / math.log(2) / len("".join(texts).encode())
    assert score["metrics"]["bits_per_byte,none"] == pytest.approx(expected, rel=1e-5)


def test_several_models_stand_side_by_side_with_their_average(cli, tasks, tmp_path, model_dir):
    for place in ("baber/piqa/default", "allenai/ai2_arc/ARC-Easy"):
        right = RIGHT if "piqa" in place else (True, False, False, False)
        rows = [SCHEMAS[place](each, n) for n, each in enumerate(right)]
        write_rows(tasks, place, train=rows, validation=rows, test=rows)
    parrot = save_parrot(tmp_path / "par\x1brot")
    done = cli("eval", parrot, model_dir, "--tasks", "piqa, arc_easy", "--tasks", "read", "--task-dir", tasks)
    _, head, piqa, arc, read, average, *notes = (line.split() for line in done.out.splitlines())
    assert head[-2:] == [f"{tmp_path}/par\\x1brot", str(model_dir)]
    assert piqa[:7] == ["piqa", "acc", "0", "3", "66.7", "±", "33.3"] and len(piqa) == 10
    assert arc[4:7] == ["25.0", "±", "25.0"]
    assert read[1] == "word_perplexity"
    assert average[:6] == ["Average", "of", "2", "45.8", "±", f"{math.hypot(100 / 3, 25) / 2:.1f}"]
    assert "not in the average: read." in " ".join(notes[1])


def test_a_tag_gives_a_row_for_each_task_and_a_group_one(scores, tasks, model_dir):
    group = {"group": "both", "task": ["choose", "piqa"], "aggregate_metric_list": [{"metric": "acc"}]}
    (tasks / "both.yaml").write_text(json.dumps(group))
    *own, both = scores(model_dir, "own,both", "--limit", 1)
    assert [score["name"] for score in own] == sorted(OWN_TASKS)
    assert (both["rows"], both["stderr"], list(both["tasks"])) == (2, None, ["choose", "piqa"])


def test_only_unfinished_tasks_run_again(cli, scores, tasks, model_dir, ran, monkeypatch):
    ran.failing["lambada_openai"] = KeyboardInterrupt()
    assert cli("eval", model_dir, "--tasks", "piqa,lambada_openai", "--task-dir", tasks).code == 130
    first = scores(model_dir, "piqa,lambada_openai")
    assert ran == ["piqa", "lambada_openai"]
    monkeypatch.setattr(Subject, "load", lambda _: pytest.fail("loaded"))
    assert scores(model_dir, "piqa,lambada_openai") == first


def test_a_kept_score_is_not_used_for_other_weights_rows_or_settings(scores, tasks, tmp_path, ran):
    model = save_tiny(tmp_path / "model")
    changes = (
        lambda: None,
        lambda: save_tiny(model, seed=1),
        lambda: write_rows(tasks, "baber/piqa/default", validation=piqa_rows(12, 2)),
        lambda: write_rows(tasks, "baber/piqa/default", train=piqa_rows(9, 3)),
        lambda: (tasks / "choose.yaml").write_text(
            (tasks / "choose.yaml").read_text().replace("{{goal}}", "{{goal}}?")
        ),
    )
    for count, change in enumerate(changes, 1):
        change()
        scores(model, "choose:1")
        assert len(ran) == count
    scores(model, "choose:1", "--limit", 2)
    scores(model, "choose:2")
    scores(model, "choose:1", "--batch-size", 4)
    assert len(ran) == len(changes) + 2


def test_a_run_a_checkpoint_and_an_export_are_each_scored_as_themselves(
    cli, scores, recipes, tmp_path, model_dir
):
    run = shutil.copytree(recipes.finished("save_interval=6ba").out, tmp_path / "run", symlinks=True)

    def perplexity(model):
        return scores(model, "lambada_openai")[0]["metrics"]["perplexity,none"]

    cli("export", run / "checkpoints/ba000006", "--out", tmp_path / "half")
    final, half = perplexity(shutil.copytree(run / "hf", tmp_path / "copy")), perplexity(tmp_path / "half")
    assert len({final, half, perplexity(model_dir)}) == 3
    assert perplexity(run) == perplexity(run / "checkpoints/latest") == final
    assert perplexity(run / "checkpoints/ba000006") == half
    assert "run at batch 6" in (run / "report.html").read_text()
    shutil.rmtree(run / "hf")
    shutil.rmtree(run / "checkpoints/ba000012")
    assert perplexity(run) == half


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Say what to run"),
        ("--tasks piqa --download", "Add --task-dir"),
        ("--tasks piqa --task-dir absent", "absent is not a folder"),
        ("--tasks piqa:10 --task-dir TASKS", "enough rows for the shots"),
        ("--tasks piqa --task-dir TASKS --chat-template", "has no chat template"),
        ("--tasks piqa,sciq --task-dir TASKS", "sciq: allenai/sciq/default"),
        ("--tasks humaneval_pass10", "--execute-code"),
        ("--tasks coding --task-dir TASKS", "--execute-code"),
        ("--tasks bbh_cot_fewshot_navigate --task-dir TASKS", "has a context of only 128"),
        ("/no/model --tasks piqa --task-dir TASKS", "/no/model: no such folder"),
    ],
)
def test_bad_input_is_refused_before_any_weights_load(cli, tasks, model_dir, monkeypatch, arguments, message):
    monkeypatch.setattr(Subject, "load", lambda _: pytest.fail("loaded"))
    write_rows(tasks, "SaylorTwift/bbh/navigate", test=[{"input": "i", "target": "t"}])
    (tasks / "code.yaml").write_text(
        "task: code\ntag: coding\nunsafe_code: true\nprocess_results: !function absent.f"
    )
    done = cli("eval", model_dir, *(tasks if word == "TASKS" else word for word in arguments.split()))
    assert (done.code, done.out) == (2, "") and message in done.err


@pytest.mark.long
def test_any_of_lm_evals_tasks_is_found_and_a_misspelt_one_gets_a_hint(cli, model_dir):
    done = cli("eval", model_dir, "--tasks", "wikitext,openbokqa")
    assert done.code == 2 and "called `openbokqa`. Did you mean openbookqa" in done.err


def test_a_checkpoint_in_s3_is_scored_once(scores, recipes, s3, ran):
    run = recipes.new("max_duration=3ba", f"save_folder={s3}/run").train()
    remote = scores(f"{s3}/run", "lambada_openai")
    assert scores(f"{s3}/run", "lambada_openai") == remote and len(ran) == 1
    assert scores(run.out, "lambada_openai") == remote


def with_benchmarks(recipes, tasks, names="[piqa, lambada_openai]"):
    return recipes.new("max_duration=3ba", f"benchmarks={{tasks: {names}, task_dir: '{tasks}'}}")


def train(cli, run, *more):
    return cli("train", run.recipe, *run.overrides, *more)


def test_train_refuses_benchmarks_that_cannot_be_had_before_it_begins(cli, recipes, tasks):
    run = with_benchmarks(recipes, tasks, "[piqa, sciq]")
    done = train(cli, run)
    assert done.code == 2 and "allenai/sciq" in done.err and not run.out.exists()
    assert "Did you mean `benchmarks.suite`?" in train(cli, run, "benchmarks.suit=pretrain").err
    assert "needs a `suite` or some `tasks`" in train(cli, run, "benchmarks.tasks=[]").err


def test_a_failed_benchmark_keeps_the_model_and_the_same_command_finishes(cli, recipes, tasks, ran, scores):
    run = with_benchmarks(recipes, tasks)
    ran.failing["lambada_openai"] = RuntimeError("the device is gone")
    done = train(cli, run)
    assert done.code == 1 and "the device is gone" in done.err and "The model is safe" in done.err
    weights, page = run.out / "hf/model.safetensors", run.out / "report.html"
    written = weights.stat().st_mtime_ns
    assert "Benchmarks" not in page.read_text()

    done = train(cli, run)
    assert (done.code, ran, weights.stat().st_mtime_ns) == (0, ["piqa", "lambada_openai"], written)
    shown = "{:.1f} ± ".format(
        100 * scores(shutil.copytree(run.out / "hf", tasks / "copy"), "piqa")[0]["value"]
    )
    assert shown in done.out and shown in page.read_text()

    shutil.rmtree(tasks)
    done = train(cli, run)
    assert done.code == 0 and "already finished" in done.out


def test_a_finished_run_can_be_given_benchmarks(cli, recipes, tasks):
    run = recipes.new("max_duration=3ba").train()
    assert "Average of 1" in train(cli, run, "benchmarks.tasks=[piqa:1]", f"benchmarks.task_dir={tasks}").out
    assert "Benchmarks: piqa:1" in (run.out / "report.html").read_text()
    card = (run.out / "hf" / "README.md").read_text()
    assert "| piqa | acc | 1 | 12 |" in card and "Held-out perplexity" in card and str(tasks) not in card
    keys = ("benchmarks.tasks=[piqa:1]", f"benchmarks.task_dir={tasks}")
    assert "already finished" in train(cli, run, *keys).out
    write_rows(tasks, "baber/piqa/default", validation=piqa_rows(7))
    assert " 7 " in train(cli, run, *keys).out.partition("has benchmarks to run")[2]


def test_under_longrope_the_scores_do_not_follow_the_batch_size(scores, tasks, tmp_path, monkeypatch):
    rope = dict(rope_type="longrope", short_factor=[1.0, 1.0], long_factor=[4.0, 40.0], factor=2.0)
    model = save_tiny(tmp_path / "model", rope_scaling=rope | {"original_max_position_embeddings": 16})
    texts = [{"text": made_up_text(1, words)} for words in (2, 20)]
    write_rows(tasks, "EleutherAI/lambada_openai/default", test=texts)
    found = []
    for size in (1, 2):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / str(size)))
        found.append(scores(model, "lambada_openai", "--batch-size", size)[0]["metrics"])
    assert found[0] == pytest.approx(found[1])


@pytest.mark.long
def test_on_two_ranks_the_first_scores_and_reports(recipes, tasks):
    run = with_benchmarks(recipes, tasks, "[piqa]").train(world=2)
    assert "Benchmarks: piqa" in (run.out / "report.html").read_text()


def test_a_task_named_twice_counts_once(scores, model_dir):
    assert [score["name"] for score in scores(model_dir, "choose,finish,choose:0")] == ["choose", "finish"]


def test_a_change_in_a_function_that_a_task_calls_is_scored_again(scores, tasks, model_dir, ran):
    keys = json.loads((tasks / "choose.yaml").read_text()) | {"task": "coded", "tag": "other"}
    del keys["doc_to_text"]
    lines = [f"{key}: {json.dumps(value)}" for key, value in keys.items()]
    (tasks / "coded.yaml").write_text("\n".join([*lines, "doc_to_text: !function prompts.text"]))
    for ending in ("?", "?", "!!"):
        (tasks / "prompts.py").write_text(
            f"def end():\n    return {ending!r}\ndef text(row):\n    return row['goal'] + end()\n"
        )
        scores(model_dir, "coded")
    assert ran == ["coded", "coded"]
