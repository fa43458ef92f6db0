"""A run that learns a new language while a quarter of its data is the old one, which it forgets all the same."""

import json
import math
import shutil
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM

from apex_composer.data.convert.pipeline import convert
from apex_composer.data.shards.folder import open_folder
from tests.report.made_up import rows
from tests.runner import cut_back
from tests.tiny import made_up_text, tiny_tokenizer

SHARES = {"text": 0.75, "old": 0.25}


@pytest.fixture(scope="module")
def mixed(recipes, tmp_path_factory):
    """The model knows the old language's held-out rows by heart, and they outnumber the new one's."""
    folder = tmp_path_factory.mktemp("mixed")
    (folder / "new.txt").write_text(made_up_text(2, 400).upper())
    options = dict(tokenizer=str(recipes.model("llama")), seq_len=32, val_tokens=128, workers=1)
    convert([str(folder / "new.txt")], out=folder / "new", **options)
    learnt = (f"data.path={recipes.shards}/val", "global_train_batch_size=4", "max_duration=30ba")
    model = recipes.new(*learnt, "optimizer.lr=1e-2", "method.name=full").train().out / "hf"
    keys = (
        f"model.name_or_path={model}",
        f"data={{path: {folder / 'new'}, mix: {{old: {{path: {recipes.shards}, proportion: 0.25}}}}}}",
        "optimizer.lr=1e-2",
        "method.name=full",
        "save_interval=6ba",
    )
    return SimpleNamespace(run=recipes.new(*keys).train(), new=folder / "new")


def by_tokens(line):
    domains = line["domains"].values()
    return sum(each["loss"] * each["tokens"] for each in domains) / sum(each["tokens"] for each in domains)


def as_format_2(*folders):
    for folder in folders:
        stored = (folder / "evals.jsonl").read_text()
        lines = [json.loads(line) for line in stored.splitlines()]
        for line in lines:
            del line["shares"]
            line.update(loss=by_tokens(line), perplexity=math.exp(by_tokens(line)))
        text = "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines)
        (folder / "evals.jsonl").write_text(text.rjust(len(stored)))  # a checkpoint knows its files' sizes
        if (index := folder / "checkpoint.json").exists():
            kept = {key: json.loads(index.read_text())[key] for key in ("files", "progress")}
            index.write_text(json.dumps({"version": 2, **kept}))


def test_the_overall_figures_are_those_of_a_text_with_the_training_shares(mixed, recipes):
    model, nats, size = AutoModelForCausalLM.from_pretrained(mixed.run.out / "hf"), 0, 0
    for name, shards in (("text", mixed.new), ("old", recipes.shards)):
        (held_out,) = open_folder(str(shards), None).val.values()
        rows = [torch.from_numpy(held_out[row].tokens)[None] for row in range(len(held_out))]
        predicted = torch.cat([ids[0, 1:] for ids in rows])  # The last row may be short.
        summed = sum(model(ids, labels=ids).loss.item() * (ids.numel() - 1) for ids in rows)
        nats += SHARES[name] * summed / len(predicted)
        size += (
            SHARES[name] * len(tiny_tokenizer().decode(predicted, skip_special_tokens=True)) / len(predicted)
        )
    last = mixed.run.log("evals")[-1]
    assert last["shares"] == pytest.approx(SHARES, abs=0.01)  # an epoch has a whole number of rows
    assert [last["loss"], last["bits_per_byte"]] == pytest.approx([nats, nats / math.log(2) / size], rel=0.01)
    assert by_tokens(last) != pytest.approx(nats, rel=0.05)


def test_train_and_its_report_warn_of_the_domain_although_the_whole_got_better(mixed, cli):
    result, (first, *_, last) = cli("train", mixed.run.recipe, *mixed.run.overrides), mixed.run.log("evals")
    before, after = (f"{line['domains']['old']['perplexity']:.2f}" for line in (first, last))
    assert (
        last["loss"] < first["loss"]
        and f"Domain old perplexity: {before} before, {after} after" in result.out
    )
    assert result.err.count("got worse") == 1 and f"on `old`: its perplexity went from {before}" in result.err
    assert "The model got worse on old" in (mixed.run.out / "report.html").read_text()


def test_a_run_that_began_by_pooling_tokens_goes_on_so_and_shares_no_page_with_another_pooling(
    mixed, recipes, cli, tmp_path
):
    old = cut_back(mixed.run, 6, recipes)
    as_format_2(old.out, old.checkpoint(6))
    expected = [by_tokens(line) for line in mixed.run.log("evals")]
    assert [line["loss"] for line in old.train().log("evals")] == pytest.approx(expected)

    assert cli("report", old.out, mixed.run.out, "--out", tmp_path / "both.html").code == 0
    page = (tmp_path / "both.html").read_text()
    ends = f"{math.exp(expected[0]):.2f} → {math.exp(expected[-1]):.2f}"
    assert [row[7] for row in rows(page)[1:3]] == [ends] * 2 and "numbers of held-out tokens" in page


def test_compare_says_what_a_higher_rate_does_to_the_domain_and_pools_old_runs_like_new(mixed, cli, tmp_path):
    grid = (
        "--method",
        "full,apex",
        "--lr",
        "3e-3,1e-2",
        "--seeds",
        "1",
        "--refine=0",
        "--out",
        tmp_path / "out",
        "--json",
    )
    arguments = ("compare", mixed.run.recipe, *mixed.run.overrides, *grid)
    result = cli(*arguments)
    assert result.code == 0, result.err
    found = json.loads(result.out)
    for run in found["runs"]:
        assert run["loss"] == pytest.approx(sum(SHARES[n] * run["domains"][n] for n in SHARES), rel=0.01)
    advice = [warning for warning in found["warnings"] if "higher rate" in warning]
    assert len(advice) == 2 and all("the loss on `old` was" in warning for warning in advice)
    assert any(warning.startswith("`full` made `old` worse") for warning in found["warnings"])

    as_format_2(*(tmp_path / "out").glob("runs/full*"))
    shutil.rmtree(tmp_path / "out" / "runs" / found["runs"][1]["name"])
    again = json.loads(cli(*arguments).out)
    for key in ("loss", "tuning_loss"):
        assert [run[key] for run in again["runs"]] == [run[key] for run in found["runs"]]
