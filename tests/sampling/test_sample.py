"""The `sample` command with a model in this process."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock
from scipy.stats import chisquare
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.evaluation.own_text.drawing import ModelWriter
from apex_composer.evaluation.own_text.rows import own_kind
from apex_composer.workflows.sample.run import sample
from tests.base_model import FIN
from tests.sampling.models import KNOWN, chat_tokenizer, ids_in, rendered, rows_in, save_chat_model
from tests.tiny import VOCABULARY, save_tiny, tiny_model

SMALL = {"tokens": 200, "seq_len": 16, "batch_size": 4}
FLAGS = ("--tokens", 200, "--seq-len", 16, "--batch-size", 4)


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_tokens_come_from_the_whole_distribution_whatever_the_model_s_files_say(tmp_path):
    folder = save_tiny(tmp_path / "model", vocab_size=VOCABULARY + 40)  # The tokenizer lacks the last 40.
    settings = {"do_sample": True, "top_k": 5, "temperature": 0.5}
    (folder / "generation_config.json").write_text(json.dumps(settings))
    sample(str(folder), tokens=18_000, seq_len=3, out=tmp_path / "out", val_tokens=0, batch_size=2000)
    ids = torch.tensor(ids_in(tmp_path / "out"))
    assert ids.shape == (6000, 3) and ids[:, 0].eq(0).all() and ids.max() < VOCABULARY
    with torch.no_grad():
        chances = (
            AutoModelForCausalLM.from_pretrained(folder)(ids).logits[..., :VOCABULARY].double().softmax(-1)
        )
    first = np.bincount(ids[:, 1], minlength=VOCABULARY)
    assert chisquare(first, chances[0, 0].numpy() * 6000).pvalue > 1e-3
    # The second token follows its own row's first: its mean loss is the entropy there.
    loss = -chances[:, 1].gather(1, ids[:, 2:]).log().mean()
    assert abs(loss + (chances[:, 1] * chances[:, 1].log()).sum(-1).mean()) < 0.03


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["llama", "mistral", "gemma2", "qwen3_5"])
def test_prompts_of_different_lengths_are_each_continued_as_they_would_be_alone(family):
    model = tiny_model(family, tie_word_embeddings=False, final_logit_softcapping=None).eval()
    with torch.no_grad():
        model.get_output_embeddings().weight *= 1e5  # It is then sure of every token.
    prompts = [[0, 5], [0, 9, 8, 7, 6], [0, 3, 4]]
    alone = [
        model.generate(torch.tensor([each]), max_length=14, eos_token_id=None)[0, len(each) :]
        for each in prompts
    ]
    alone = [each.tolist() for each in alone]
    writer = ModelWriter(model, VOCABULARY)
    assert writer.complete(prompts, 14, (), seed=0) == alone
    stop = alone[1][2]
    assert writer.complete(prompts, 14, {stop}, seed=0)[1] == alone[1][: alone[1].index(stop) + 1]


def test_a_chat_model_writes_both_sides_with_loss_on_its_answers_and_the_shards_train(
    cli, chat_model, recipes, tmp_path
):
    out = tmp_path / "own"
    result = cli("sample", chat_model, "--tokens", 1200, "--seq-len", 32, "--val-tokens", 1, "--out", out)
    assert result.code == 0 and "Chat, rendered with the template of" in result.out
    tokenizer = AutoTokenizer.from_pretrained(chat_model)
    expected = {tuple(ids): prompt for ids, prompt in (rendered(tokenizer, question) for question in KNOWN)}
    rows = rows_in(out)
    known = [row for row in rows if tuple(row.tokens) in expected]
    assert len(known) > 0.8 * len(rows) and 1200 <= sum(len(row.tokens) for row in rows) < 1232
    for row in known:
        assert np.flatnonzero(row.loss_mask).tolist() == list(
            range(expected[tuple(row.tokens)], len(row.tokens))
        )
    (held_out,) = ids_in(out, "val")
    assert {tuple(row.tokens) for row in known} == expected.keys() - {tuple(held_out)}

    data = f"data={{mix: {{own: {{path: {out}, proportion: 0.5}}}}, watch: {{old: {{path: {out}}}}}, path: {out}}}"
    run = recipes.new(f"model.name_or_path={chat_model}", data, "max_duration=3ba").train()
    assert run.log("evals")[0]["watch"]["old"]["loss"] < 0.1

    assert (
        cli(
            "sample", chat_model, "--tokens", 300, "--seq-len", 64, "--pack", "--out", tmp_path / "packed"
        ).code
        == 0
    )
    assert max(len(row.starts) for row in rows_in(tmp_path / "packed")) > 1


class Scripted:
    """Stands for a model that writes these questions, and then these answers."""

    def __init__(self, tokenizer, *replies):
        self.replies = [
            [tokenizer.encode(text, add_special_tokens=False) for text in each] for each in replies
        ]

    def complete(self, prompts, length, stops, seed):
        return self.replies.pop(0)


def test_a_question_may_end_with_text_and_a_cut_answer_gets_no_end_of_turn():
    template = (
        "{{ bos_token }}{% for m in messages %}{% if m.role == 'user' %}[INST] {{ m.content }} [/INST]"
        "{% else %} {{ m.content }}<fin>{% endif %}{% endfor %}"
    )
    tokenizer = chat_tokenizer(template)
    questions = [
        " ba [/INST] no<fin>",
        " ki [/INST]",
        " never ends",
        " <go> [/INST]",
        " [/INST]",
        " lu [/INST]",
    ]
    writer = Scripted(tokenizer, questions, [" zo<fin>", " goes on", "<fin>"])
    rows = own_kind(tokenizer, [FIN]).rows(writer, 6, 64, "")
    prompts = [tokenizer.decode([token for token in row if token >= 0]) for row in rows]
    answers = [tokenizer.decode([~token for token in row if token < 0]) for row in rows]
    assert prompts == ["<s>[INST] ba [/INST]", "<s>[INST] ki [/INST]"] and answers == [" zo<fin>", " goes on"]


def test_a_base_model_that_only_carries_a_template_writes_text():
    assert own_kind(chat_tokenizer(), [1]).chat is None
    assert own_kind(chat_tokenizer(), [1], chat=True).chat.end_of_turn == FIN


def test_a_stopped_command_goes_on_to_the_same_files(cli, model_dir, tmp_path, monkeypatch):
    sample(str(model_dir), out=tmp_path / "whole", **SMALL)
    assert np.shape(ids_in(tmp_path / "whole")) == (13, 16) and np.shape(
        ids_in(tmp_path / "whole", "val")
    ) == (1, 16)
    assert len(set(map(tuple, ids_in(tmp_path / "whole")))) == 13
    complete = ModelWriter.complete
    calls = []

    def dying_once(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return complete(*arguments)

    monkeypatch.setattr(ModelWriter, "complete", dying_once)
    out = tmp_path / "cut"
    with pytest.raises(KeyboardInterrupt):
        sample(str(model_dir), out=out, **SMALL)
    assert "`sample` command again" in cli("inspect", out).err
    stored = files_in(out)
    assert "with other flags" in cli("sample", model_dir, *FLAGS, "--seed", 1, "--out", out).err
    with FileLock(out / ".unfinished" / "lock"):
        assert "another command is writing" in cli("sample", model_dir, *FLAGS, "--out", out).err
    assert all((out / name).read_bytes() == data for name, data in stored.items() if name.name != "lock")
    for _ in range(2):
        assert cli("sample", model_dir, *FLAGS, "--out", out).code == 0
        assert files_in(out) == files_in(tmp_path / "whole") and len(calls) == 5
    assert "holds other shards" in cli("sample", model_dir, *FLAGS, "--seed", 1, "--out", out).err
    sample(str(model_dir), out=tmp_path / "other", seed=1, **SMALL)
    assert not set(map(tuple, ids_in(tmp_path / "other"))) & set(map(tuple, ids_in(out)))


def test_an_extended_model_writes_only_the_tokens_that_it_has_learnt(cli, model_dir, recipes, tmp_path):
    once, twice, own = tmp_path / "once", tmp_path / "twice", tmp_path / "own"
    for source, out in [(model_dir, once), (once, twice)]:
        special = [f"--special=<|{out.name}{number}|>" for number in range(20)]
        assert cli("extend-vocab", source, *special, "--out", out).code == 0
    sample(str(model_dir), out=tmp_path / "original", **SMALL)
    sample(str(twice), out=own, **SMALL)
    assert ids_in(own) == ids_in(tmp_path / "original")
    keys = f"model.name_or_path={twice}", f"data.path={own}", "max_duration=1ba", "method={name: full}"
    run = recipes.new(*keys, "measure_drift=true").train()
    assert np.max(ids_in(run.out / "drift")) < VOCABULARY

    shutil.copy(Path(__file__).parents[1] / "stored" / "v1-extension" / "extended_from.json", twice)
    sample(str(twice), out=tmp_path / "stored", **SMALL)
    assert ids_in(tmp_path / "stored") == ids_in(own)
    (twice / "extended_from.json").write_text("{")
    assert "extended_from.json is damaged" in cli("sample", twice, *FLAGS, "--out", tmp_path / "no").err


def test_bad_input_is_refused_and_nothing_is_written(cli, model_dir, chat_model, tmp_path):
    out = tmp_path / "out"
    for model, flags, message in [
        (model_dir, ("--seq-len", 129), "takes at most 128 tokens"),
        (model_dir, ("--pack",), "--pack is for conversations"),
        (model_dir, ("--chat",), "cannot write conversations"),
        (model_dir, ("--server", "localhost:8000"), "give an address such as"),
        (model_dir, ("--out", "s3://bucket/own"), "local folder"),
        (model_dir, ("--out", model_dir), "not an empty folder"),
        (model_dir, ("--out", model_dir / "config.json"), "is a file"),
        (chat_model, ("--seq-len", 10), "leaves no room"),
    ]:
        result = cli("sample", model, *FLAGS, "--out", out, *flags)
        assert result.code == 2 and message in result.err and not out.exists()
    assert not (model_dir / ".unfinished").exists()


def test_a_model_that_writes_nothing_usable_ends_the_command(cli, tmp_path):
    folder = save_chat_model(tmp_path / "model", steps=0)
    model = AutoModelForCausalLM.from_pretrained(folder)
    flags = ("--tokens", 10**5, "--seq-len", 16, "--batch-size", 256)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ModelWriter, "complete", lambda self, prompts, *_: [[FIN]] * len(prompts))
        assert "last 256 tries" in cli("sample", folder, *flags, "--out", tmp_path / "mute").err
    with torch.no_grad():
        model.get_output_embeddings().weight[7] = torch.nan
    model.save_pretrained(folder)
    assert "not numbers" in cli("sample", folder, *flags, "--out", tmp_path / "broken").err
