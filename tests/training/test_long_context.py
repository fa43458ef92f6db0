"""Runs whose rows are longer than their base model's context: what they measure, and what they export."""

import json
import shutil
from unittest import mock

import pytest
import torch
import yaml
from composer import Logger
from peft import PeftModel
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from apex_composer.runs.long_context import mean_loss, stretches
from tests.compat.test_context import DYNAMIC, LONG, YARN
from tests.data.bench import documents, shards_of, tokens_in
from tests.phases.projects import phases, whole
from tests.runner import assert_identical, cut_back
from tests.tiny import random_ids, save_tiny

LLAMA3 = {
    "rope_type": "llama3",
    "factor": 4.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 4,
}


def base_of(folder, context, **changes):
    """Save a model whose config and tokenizer have this context, and return the override that names it."""
    path = save_tiny(folder, max_position_embeddings=context, **changes) / "tokenizer_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"model_max_length": context}))
    return f"model.name_or_path={folder}"


def lengths_in(folder):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    return AutoConfig.from_pretrained(folder).max_position_embeddings, tokenizer.model_max_length


def figures_of(run):
    return [line.get("long_context") for line in run.log("evals")]


def assert_same_figures(run, expected, rel=1e-4):
    for mine, theirs in zip(figures_of(run), figures_of(expected), strict=True):
        assert mine.keys() == theirs.keys()
        for key in mine.keys() & {"by_position", "passkey"}:
            assert mine[key] == [pytest.approx(each, rel=rel) for each in theirs[key]]


@pytest.fixture(scope="module")
def text(tmp_path_factory, model_dir):
    return shards_of(tmp_path_factory.mktemp("long") / "a", model_dir, 32, 800, text=documents(60, words=80))


@pytest.fixture(scope="module")
def keys(text):
    """Six batches of rows of 256 tokens, which is twice the tiny models' context."""
    times = "max_duration=6ba", "eval_interval=2ba", "save_interval=3ba"
    return f"data.path={text}", "max_seq_len=256", "global_train_batch_size=2", *times


def test_the_figures_change_no_training_and_go_on_after_a_kill_without_the_base(cli, recipes, keys, tmp_path):
    overrides = "model.config_overrides={attention_dropout: 0.1, max_position_embeddings: 256}"
    run = recipes.new(*keys, overrides, base_of(tmp_path / "short", 128))
    with mock.patch.object(Logger, "log_metrics", autospec=True, side_effect=Logger.log_metrics) as logged:
        printed = cli("train", run.recipe, *run.overrides).out
    assert ["passkey" in each for each in figures_of(run)] == [True, False, False, True]
    assert {(each["base_context"], each["length"]) for each in figures_of(run)} == {(128, 256)}
    last = figures_of(run)[-1]
    assert {cell["length"] for cell in last["passkey"]} >= {128, 256}
    tracked = {name: value for call in logged.call_args_list for name, value in call.args[1].items()}
    assert tracked["long_context/loss_beyond"] == mean_loss(last, 128)
    assert tracked["long_context/passkey_256"] == 0
    assert f"to {mean_loss(last, 128):.2f} (" in printed and "from 0 to 0 of 10" in printed

    unmeasured = recipes.new(*keys, overrides, base_of(tmp_path / "long", 256)).train()
    assert figures_of(unmeasured) == [None] * 4
    assert run.column("loss") == unmeasured.column("loss") and run.log("stages") == unmeasured.log("stages")
    assert_close(run.weights(), unmeasured.weights(), atol=0, rtol=0)

    shutil.rmtree(tmp_path / "short")
    assert_identical(cut_back(run, 3, recipes).train(), run)


def _train_all(runs):
    for run in runs:
        run.here()


def test_ranks_that_divide_or_share_the_rows_get_one_rank_s_figures(recipes, ranks, keys):
    keys = *keys, "max_duration=1ba", "method={name: full}", "data.mask_documents=true"
    runs = [recipes.new(*keys, "parallelism=fsdp", f"context_parallel={shared}") for shared in (1, 2)]
    ranks.run(_train_all, runs, world=2)
    for run in runs:
        assert_same_figures(run, recipes.finished(*keys))


@pytest.mark.long
def test_ranks_that_have_no_prompt_left_add_nothing(recipes, keys):
    keys = *keys, "max_duration=1ba", "method={name: full}", "global_train_batch_size=3"
    assert_same_figures(recipes.new(*keys, "parallelism=fsdp").train(3), recipes.finished(*keys))


def test_a_model_that_trains_beyond_its_context_learns_the_new_positions(recipes, text, tmp_path):
    common = f"data.path={text}", "method={name: full}", "optimizer.lr=1e-2", "eval_interval=1dur"
    short = "max_seq_len=16", "global_train_batch_size=32", "max_duration=120ba"
    base = recipes.new(*common, *short, base_of(tmp_path, 16, num_attention_heads=4)).train().out / "hf"
    longer = "max_seq_len=128", "global_train_batch_size=4", "max_duration=25ba", "optimizer.lr=3e-3"
    run = recipes.new(*common, *longer, f"model.name_or_path={base}").train()
    before, after = figures_of(run)
    assert mean_loss(before, 16) > mean_loss(before, 8, 16) + 0.2
    assert mean_loss(after, 16) < mean_loss(before, 16) - 0.2
    tokens = torch.tensor(tokens_in(f"{text}/val"))
    for folder, figures in ((base, before), (run.out / "hf", after)):
        model = AutoModelForCausalLM.from_pretrained(folder)
        logits = [(model(row[None]).logits[0, 16:-1], row[17:]) for row in tokens.split(128)]
        nats = torch.cat([cross_entropy(*each, reduction="none") for each in logits])
        assert mean_loss(figures, 16) == pytest.approx(nats.mean().item(), rel=1e-4)
    assert "Held-out loss by position" in (run.out / "report.html").read_text()


@pytest.mark.pinned
def test_phases_and_branches_keep_the_base_s_context_and_shorter_rows_shrink_nothing(cli, recipes, tmp_path):
    listed = phases(
        ("short", 1, {"max_seq_len": 8}),
        ("mid", 1, {"max_seq_len": 16, "model": {"config_overrides": {"max_position_embeddings": 16}}}),
        ("long", 1, {"max_seq_len": 32}),
        ("anneal", 1, {"max_seq_len": 32}),
        ("last", 1, {"max_seq_len": 8}),
    )
    common = base_of(tmp_path, 8), "method={name: full}"
    project = recipes.new(*common, listed)
    assert "That was at batch 4," in cli("train", project.recipe, *project.overrides).out
    found = stretches(whole(project).log("evals"))
    assert [(each.begin, each.end, each.after["length"]) for each in found] == [(1, 2, 16), (2, 4, 32)]
    assert {each.before["base_context"] for each in found} == {8}
    assert "8 to 32 tokens, in long and anneal</h2>" in (project.out / "report.html").read_text()
    assert lengths_in(project.out / "hf") == (32, 32)
    branch = recipes.new(*common, f"load_path={project.out}", "load_weights_only=true", "max_duration=1ba")
    assert [each["base_context"] for each in figures_of(branch.train())] == [8, 8]


@pytest.mark.long
def test_a_run_that_began_without_the_figures_goes_on_without(recipes, tmp_path):
    keys = base_of(tmp_path, 8), "method={name: full}", "max_duration=2ba", "save_interval=1ba"
    with mock.patch("apex_composer.training.preparation.declared_context", return_value=None):
        run = cut_back(recipes.new(*keys).train(), 1, recipes)
    assert figures_of(run.train()) == [None, None]
    assert yaml.safe_load((run.out / "config.yaml").read_text())["began_with"]["base_context"] is None


def logits_after_a_long_row(model):
    model(random_ids(1, 32))  # Dynamic scaling keeps this row's frequencies, as in the model that trained.
    return model(random_ids(2)).logits


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("overrides", "context"),
    [
        ({"rope_scaling": LONG}, 32),
        long({}, 32),
        long({"rope_theta": 5e5}, 32),
        long({"rope_scaling": YARN, "max_position_embeddings": 32}, 32),
        long({"rope_scaling": LLAMA3}, 32),
        long({"rope_scaling": DYNAMIC}, 8),  # Its context is `factor` times this.
    ],
    ids=str,
)
def test_each_kind_of_export_has_the_new_length_and_the_trained_logits(
    cli, recipes, tmp_path, overrides, context
):
    base = base_of(tmp_path / "base", 8, head_dim=8)
    keys = base, f"model.config_overrides={json.dumps(overrides)}", "method={name: lora, rank: 2}"
    run = recipes.new(*keys, "max_duration=2ba")
    trained = run.live_logits()[2]
    assert cli("export", run.out, "--out", tmp_path / "exported").code == 0
    assert cli("merge", run.out, "--keep", 1, "--out", tmp_path / "merged").code == 0
    for folder in (run.out / "hf", tmp_path / "exported", tmp_path / "merged"):
        assert lengths_in(folder) == (context, 32)
        assert_close(
            logits_after_a_long_row(AutoModelForCausalLM.from_pretrained(folder)),
            trained,
            atol=2e-5,
            rtol=1e-5,
        )
    adapter = tmp_path / "adapter"
    assert cli("export", run.out, "--adapter", "--out", adapter).code == 0
    config = AutoConfig.from_pretrained(adapter, subfolder="base_config")
    assert config.max_position_embeddings == context
    assert AutoTokenizer.from_pretrained(adapter).model_max_length == 32
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "base", config=config)
    assert_close(
        logits_after_a_long_row(PeftModel.from_pretrained(model, adapter)), trained, atol=2e-5, rtol=1e-5
    )
