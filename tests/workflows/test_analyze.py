import json
import math
import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config

from tests.tiny import made_up_text, tiny_model, tiny_tokenizer
from tests.workflows.test_variants import byte_tokenizer


def test_before_and_after_are_measured_on_the_held_out_rows_and_reach_the_report(
    cli, recipes, shards, tmp_path
):
    finished = recipes.finished()
    run = shutil.copytree(finished.out, tmp_path / "run", symlinks=True)
    done = cli("analyze", recipes.model("llama"), run, shards, "--json", "--out", tmp_path / "new/a.html")
    before, after = json.loads(done.out)["models"]
    evals = finished.log("evals")
    assert before["masking"]["none"] == pytest.approx(evals[0]["loss"], rel=1e-5)
    assert after["masking"]["none"] == pytest.approx(evals[-1]["loss"], rel=1e-5)
    for page in (tmp_path / "new/a.html", run / "report.html"):
        text = page.read_text()
        assert (
            0
            < text.index(f"{before['masking']['top']:.3f} (")
            < text.index(f"{after['masking']['top']:.3f} (")
        )
        assert "Energy of channels, sorted" in text


def test_the_text_has_the_figures_of_the_json(cli, model_dir, tmp_path):
    (tmp_path / "a.txt").write_text(made_up_text(3, 200))
    command = ("analyze", model_dir, tmp_path / "a.txt", "--seq-len", 16, "--max-rows", 2)
    (result,) = json.loads(cli(*command, "--json").out)["models"]
    lines = [line.split() for line in cli(*command).out.splitlines()]
    assert result["tokens"] == 2 * 15
    spreads = (f"{result[kind][1]['spread']:.3f}" for kind in ("heads", "channels"))
    assert ["1", *spreads, f"{result['head_cosine'][1]:.5f}"] in lines
    none, bottom = result["masking"]["none"], result["masking"]["bottom"]
    assert ["Bottom", "10%", f"{bottom:.3f}", f"({bottom - none:+.3f})"] in lines


def test_bad_input_is_refused_before_any_weights_load(cli, model_dir, shards, tmp_path, monkeypatch):
    monkeypatch.setattr("apex_composer.workflows.models.Subject.load", lambda _: pytest.fail("loaded"))
    GPT2Config().save_pretrained(tmp_path / "gpt2")
    tiny_tokenizer().save_pretrained(tmp_path / "gpt2")
    (tmp_path / "notes.html").write_text("mine")
    for arguments, message in (
        ((tmp_path / "gpt2", shards), "its projections are Conv1D"),
        ((tmp_path / "absent.txt",), "absent.txt"),
        ((shards, "--out", tmp_path / "notes.html"), "nothing is overwritten"),
    ):
        done = cli("analyze", model_dir, *arguments)
        assert done.code == 2 and message in done.err


def test_two_tokenizers_are_measured_on_one_text_in_bits_a_byte(cli, model_dir, tmp_path):
    text = made_up_text(3, 4)
    (tmp_path / "a.txt").write_text(text)
    tiny_model(vocab_size=258).save_pretrained(tmp_path / "bytes")
    byte_tokenizer().save_pretrained(tmp_path / "bytes")
    folders = (model_dir, tmp_path / "bytes")
    results = json.loads(cli("analyze", *folders, tmp_path / "a.txt", "--json").out)["models"]
    for result, folder, first in zip(results, folders, (0, 1), strict=True):
        ids = torch.tensor(
            [[first, *AutoTokenizer.from_pretrained(folder).encode(text, add_special_tokens=False)]]
        )
        nats = AutoModelForCausalLM.from_pretrained(folder)(ids, labels=ids).loss.item() * (ids.numel() - 1)
        assert result["unit"] == "bits a byte"
        assert result["masking"]["none"] == pytest.approx(nats / math.log(2) / len(text), rel=1e-5)


def test_a_report_keeps_apart_the_results_of_two_texts_of_one_name(cli, recipes, tmp_path):
    runs = [shutil.copytree(recipes.finished().out, tmp_path / name, symlinks=True) for name in "ab"]
    for seed, run in enumerate(runs):
        (tmp_path / "a.txt").write_text(made_up_text(seed, 20))
        assert cli("analyze", run, tmp_path / "a.txt").code == 0
    assert cli("report", *runs, "--out", tmp_path / "both.html").code == 0
    assert (tmp_path / "both.html").read_text().count("<h3>Loss after masking") == 2
