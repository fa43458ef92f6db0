"""`merge` on runs and checkpoints: their records, their card, and the measurement of several values of --keep."""

import json
import shutil

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.data.convert.pipeline import convert
from apex_composer.data.shards.folder import open_folder
from apex_composer.workflows.merge import run as workflow
from tests.compat.families import multimodal_model
from tests.merging.relatives import chatty, loaded, rewrite, stored, tuned
from tests.merging.test_arithmetic import assert_weights
from tests.tiny import made_up_text, save_tiny, tiny_tokenizer
from tests.vocabulary.folders import foreign_text

SHORT = "max_duration=2ba", "eval_interval=1dur", "method={name: full}"


@pytest.fixture
def train(recipes):
    def call(base, *keys):
        return recipes.new(f"model.name_or_path={base}", *SHORT, *keys).train().out

    return call


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("family", "keys"),
    [
        ("llama", "method={trainable: 0.3}"),
        ("qwen2", "method={name: lora, rank: 2}"),
        ("qwen3_moe", "method={name: full}"),
        ("gpt_neox", "export_dtype=bfloat16"),
    ],
)
def test_the_mean_of_checkpoints_is_that_of_their_exports(merge, cli, recipes, tmp_path, family, keys):
    run = recipes.finished("max_duration=4ba", "save_interval=3ba", keys, family=family)
    cli("export", run.checkpoint(3), "--out", tmp_path / "early")
    early, late = stored(tmp_path / "early"), run.weights()
    out = merge(run.checkpoint(3), run.checkpoint(4))
    expected = {name: ((early[name].double() + late[name]) / 2).to(late[name].dtype) for name in late}
    assert_close(stored(out), expected, atol=1e-7, rtol=0)
    assert loaded(out) and not [each for each in out.iterdir() if each.is_dir()]
    assert 'Model: "out" after batch 3, which apex-composer trained from' in (out / "README.md").read_text()


def test_a_multimodal_checkpoint_has_the_names_of_its_base(merge, train, tmp_path):
    base = tmp_path / "base"
    multimodal_model("gemma3", True).save_pretrained(base)
    tiny_tokenizer().save_pretrained(base)
    run = train(base)
    b, x = stored(base), stored(run / "hf")
    out = merge(run / "checkpoints", "--keep", 0.5)
    assert_weights(stored(out), {name: (b[name] + x[name]) / 2 for name in b})


def test_a_run_names_its_base_and_a_chain_of_runs_the_instruct_model_s(merge, refusal, train, tmp_path):
    base = save_tiny(tmp_path / "base")
    first = train(base)
    second = train(first / "hf")
    instruct = chatty(base, tmp_path / "instruct")
    b, i, x, y = map(loaded, (base, instruct, first / "hf", second / "hf"))
    out = merge(second, "--keep", 0.25)
    assert_weights(loaded(out), {name: x[name] + 0.25 * (y[name] - x[name]) for name in b})
    out = merge(first, second, "--keep", 0.5, out="both")
    assert_weights(loaded(out), {name: b[name] / 2 + (x[name] + y[name]) / 4 for name in b})
    out = merge(second, "--chat", instruct, out="chat")
    assert_weights(loaded(out), {name: y[name] + i[name] - b[name] for name in b})
    card = (out / "README.md").read_text()
    assert "    model + (instruct − base)\n" in card and '- Base: "base"\n- Instruct: "instruct"' in card
    assert str(tmp_path.parent) not in card and "perplexity" not in card

    third = train(shutil.copytree(first / "hf", tmp_path / "copy"))  # The copy hides the chain.
    assert "was itself trained or merged" in refusal(third, "--chat", instruct)
    out = merge(third, "--chat", instruct, "--base", base, out="named")
    z = loaded(third / "hf")
    assert_weights(loaded(out), {name: z[name] + i[name] - b[name] for name in b})


def test_the_base_is_found_behind_an_extension(merge, refusal, cli, train, tmp_path):
    base = save_tiny(tmp_path / "base")
    instruct = chatty(base, tmp_path / "instruct")

    def train_extended(model, name):
        cli("extend-vocab", model, "--special", "<|mine|>", "--out", tmp_path / name)
        text = tmp_path / "text.txt"
        text.write_text(made_up_text(1, 300))
        shards = tmp_path / f"{name}-shards"
        convert([str(text)], tokenizer=str(tmp_path / name), seq_len=32, out=shards, workers=1)
        return train(tmp_path / name, f"data.path={shards}")

    first = train(base)
    second = train_extended(first / "hf", "extended")
    assert "This is a model made from out." in (second / "hf" / "README.md").read_text()
    b, i, x, y = map(loaded, (base, instruct, first / "hf", second / "hf"))
    chat = loaded(merge(second, "--chat", instruct))
    half = loaded(merge(second, "--keep", 0.5, out="half"))
    for name in b:
        old = slice(len(b[name]))
        assert_weights(chat[name][old], y[name][old] + i[name] - b[name])
        assert_weights(half[name][old], (x[name] + y[name][old]) / 2)
    assert "has that model's difference already" in refusal(
        train_extended(instruct, "more"), "--chat", instruct
    )


def test_keep_is_measured_on_rows_of_the_run_s_length(cli, recipes):
    run = recipes.new(*SHORT, "max_seq_len=16").train()
    measured = json.loads(cli("merge", run.out, "--keep", "0,1", "--json").out)["measured"]
    losses = [each["loss"] for each in run.log("evals")]
    assert [each["loss"] for each in measured] == pytest.approx(losses, rel=1e-5)


def test_records_decide_where_there_are_any(merge, refusal, train, tmp_path, monkeypatch):
    base = save_tiny(tmp_path / "base")
    instruct = chatty(base, tmp_path / "instruct")
    of_base, of_instruct = train(base), train(instruct)
    assert "do not share a base: they were trained from" in refusal(of_base, of_instruct)
    merge(of_base, of_instruct, "--base", base, out="by weights")
    assert "has that model's difference already" in refusal(of_instruct, "--chat", instruct, "--base", base)
    assert "Leave --base out" in refusal(of_base, "--keep", 0.5, "--base", instruct)

    moved = shutil.copytree(base, tmp_path / "moved")
    rewrite(base, lambda _: stored(instruct))
    assert "is gone or has changed" in refusal(of_base, "--keep", 0.5)
    # However far a run has moved, its record shows its base.
    monkeypatch.setattr(workflow, "LEAST_CORRELATION", 2)
    merge(of_base, "--keep", 0.5, "--base", moved)
    assert "correlation" in refusal(of_base, tuned(moved, tmp_path / "unrecorded", 0))


def loss_by_hand(folder, shards, rows):
    model = AutoModelForCausalLM.from_pretrained(folder)
    [held_out] = open_folder(str(shards), None).val.values()
    every = [torch.from_numpy(held_out[row].tokens)[None] for row in range(min(rows, len(held_out)))]
    nats = sum(
        model(ids, labels=ids).loss.item() * (ids.numel() - 1) for ids in every
    )  # The last may be short.
    return nats / sum(ids.numel() - 1 for ids in every)


def test_several_values_of_keep_show_gain_against_drift(cli, recipes, shards, tmp_path):
    base = recipes.model("llama")
    for seed, name in enumerate(("old", "own")):
        (tmp_path / f"{name}.txt").write_text(foreign_text(seed, 300), encoding="utf-8")
        options = dict(tokenizer=str(base), seq_len=32, val_tokens=200, workers=1)
        convert([str(tmp_path / f"{name}.txt")], out=tmp_path / name, **options)
    keys = f"data.watch.old.path={tmp_path / 'old'}", "global_train_batch_size=4", "eval_subset_num_batches=1"
    run = recipes.new(*SHORT, *keys).train()
    shutil.rmtree(run.out / "drift", ignore_errors=True)
    shutil.copytree(tmp_path / "own", run.out / "drift")

    out = tmp_path / "out"
    result = json.loads(cli("merge", run.out, "--keep", "0.75,0.25", "--out", out, "--json").out)
    assert sorted(each.name for each in out.iterdir()) == ["keep-0.25", "keep-0.75"]
    folders = [base, out / "keep-0.25", out / "keep-0.75", run.out / "hf"]
    for keep, folder, found in zip([0, 0.25, 0.75, 1], folders, result["measured"], strict=True):
        assert found["keep"] == keep
        assert found["loss"] == pytest.approx(loss_by_hand(folder, shards, 4), rel=1e-5)
        for name, place, rows in (("old", "old", 4), ("drift", "own", 99)):  # A run measures all its sample.
            assert found["watch"][name] == pytest.approx(
                loss_by_hand(folder, tmp_path / place, rows), rel=1e-5
            )
    first, last = result["measured"][0], result["measured"][-1]
    assert [first["loss"], last["loss"]] == pytest.approx(
        [each["loss"] for each in run.log("evals")], rel=1e-5
    )
    b, x = loaded(base), loaded(run.out / "hf")
    assert_weights(loaded(out / "keep-0.25"), {name: b[name] + 0.25 * (x[name] - b[name]) for name in b})
    cell = f"{last['loss']:.4f} ({last['loss'] - first['loss']:+.4f})"
    assert f"| 1 | {cell} |" in (out / "keep-0.25" / "README.md").read_text()

    shown = cli("merge", run.out, "--keep", "0.25,0.75").out
    assert cell in shown and "watched drift" in shown and "Wrote" not in shown
    shutil.rmtree(tmp_path / "old")
    assert "`data.watch.old.path`" in cli("merge", run.out, "--keep", "0.25,0.75").err


def test_a_chat_run_s_checkpoint_stops_where_its_export_does(merge, recipes, base_keys):
    run = recipes.finished(*base_keys(), "method={name: lora, rank: 2}")
    out = merge(run.checkpoint(6), "--keep", 1)
    assert_close(stored(out), run.weights(), atol=0, rtol=0)
    assert AutoTokenizer.from_pretrained(out).eos_token == "<fin>"
    for name in ("generation_config.json", "chat_template.jinja"):
        assert (out / name).read_text() == (run.out / "hf" / name).read_text()
