"""What servers read in an export, its card, and its rehearsal."""

import json
import re
from dataclasses import replace
from unittest import mock

import pytest
import sentencepiece
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from transformers import AutoTokenizer, PreTrainedModel

from apex_composer.compat.transformers.tokenizers import load_tokenizer, save_tokenizer
from apex_composer.data.convert.pipeline import convert
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.export.card import add_to_card, write_card
from apex_composer.report.tables import Table
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Model
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.model.source import ModelSource, open_source
from tests.base_model import CHATS, FIN, TEMPLATE, save_chats
from tests.compat.tokenizer_folders import TEXT, write_tokenizer
from tests.data.chats import as_messages, stored_rows
from tests.runner import cut_back
from tests.tiny import made_up_text, save_tiny
from tests.vocabulary.folders import save_base

SHORT = ("max_duration=2ba", "save_interval=1ba", "method.name=full")


def read(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


@pytest.mark.pinned
def test_the_end_of_a_turn_is_the_stop_in_each_place_where_a_server_looks(recipes, base_keys, tmp_path):
    # As in Phi-3, the template also writes the EOS, after the whole conversation.
    template = TEMPLATE.replace("{% endif %}", "{% else %}{{ eos_token }}{% endif %}")
    shards = save_chats(tmp_path / "shards", base_keys()[0].partition("=")[2], template)
    run = recipes.new(*base_keys(), *SHORT, f"data.path={shards}").train()
    for export in (run.out / "hf", cut_back(run, 1, recipes).train().out / "hf"):
        tokenizer = AutoTokenizer.from_pretrained(export)
        assert read(export, "tokenizer_config")["eos_token"] == tokenizer.eos_token == "<fin>"
        assert read(export, "config")["eos_token_id"] == FIN
        assert read(export, "generation_config")["eos_token_id"] == [FIN, 1]
        ids = tokenizer.apply_chat_template(as_messages(CHATS[0]), return_dict=False)
        trained = [row for split in ("train", "val") for row, _ in stored_rows(shards / split)]
        assert ids[-2:] == [FIN, 1] and ids[:-1] in [row[: len(ids) - 1] for row in trained]


def test_an_older_checkpoint_of_a_chat_run_is_exported_with_its_stop(recipes, base_keys):
    def as_before(source, corpus):
        source.tokenizer.chat_template, source.generation.eos_token_id = TEMPLATE, [FIN, 1]
        return source

    with mock.patch.object(ModelSource, "trained_on", as_before):
        run = recipes.new(*base_keys(), *SHORT).train()
    for folder, stop in ((run.checkpoint(2) / "model", ("</s>", 1)), (run.out / "hf", ("<fin>", FIN))):
        assert (read(folder, "tokenizer_config")["eos_token"], read(folder, "config")["eos_token_id"]) == stop


def test_a_token_that_ends_a_tool_call_is_a_stop_too(base_keys):
    source = open_source(Model(name_or_path=base_keys()[0].partition("=")[2]), None)
    chat = ChatRecord(
        template_name="own", template=TEMPLATE, end_of_turn=FIN, end_of_call=FIN + 1, packed=False
    )
    assert source.trained_on(mock.Mock(chat=chat, described=list)).generation.eos_token_id == [
        FIN,
        FIN + 1,
        1,
    ]


def test_a_chat_export_trains_further_on_the_base_s_text_shards_and_keeps_its_stop(
    recipes, base_keys, tmp_path
):
    (tmp_path / "a.txt").write_text(made_up_text(1, 300))
    base = base_keys()[0].partition("=")[2]
    convert(
        [str(tmp_path / "a.txt")], tokenizer=base, seq_len=16, out=tmp_path / "text", val_tokens=0, workers=1
    )
    chat = recipes.finished(*base_keys(), "method={name: lora, rank: 3, alpha: 16}").out / "hf"
    further = recipes.new(f"model.name_or_path={chat}", f"data.path={tmp_path / 'text'}", *SHORT).train()
    assert AutoTokenizer.from_pretrained(further.out / "hf").eos_token == "<fin>"
    assert load_tokenizer(str(further.out / "hf")).eos_token == "</s>"


@pytest.mark.pinned
@pytest.mark.parametrize("bos", [True, False])
def test_a_sentencepiece_model_keeps_what_llama_cpp_reads(recipes, tmp_path, bos):
    base = save_base(tmp_path / "base", "like-phi")
    (base / "tokenizer_config.json").write_text(
        json.dumps(read(base, "tokenizer_config") | {"add_bos_token": bos})
    )
    shards = save_chats(tmp_path / "shards", base, TEMPLATE.replace("<go>", "").replace("<fin>", "<|end|>"))
    export = recipes.new(f"model.name_or_path={base}", f"data.path={shards}", *SHORT).train().out / "hf"
    assert (export / "tokenizer.model").read_bytes() == (base / "tokenizer.model").read_bytes()
    pieces, saved = (
        sentencepiece.SentencePieceProcessor(str(export / "tokenizer.model")),
        read(export, "tokenizer_config"),
    )
    end = saved["added_tokens_decoder"][str(len(pieces))]
    assert (end["content"], end["special"], saved.get("add_bos_token", True)) == ("<|end|>", True, bos)
    assert saved["add_prefix_space"] is False  # this tokenizer has no space after a special token
    text = made_up_text(5, 30)
    assert AutoTokenizer.from_pretrained(export).encode(text) == pieces.encode(text, add_bos=bos)


@pytest.mark.pinned
@pytest.mark.parametrize("keys", [{"temperature": 0.7}, {"top_p": 0.9, "top_k": 5, "length_penalty": 2.0}])
@pytest.mark.parametrize("alone", [False, True])
def test_sampling_keys_in_the_config_do_not_fail_the_export(recipes, tmp_path, keys, alone):
    (tmp_path / "config.json").write_text(json.dumps(read(save_tiny(tmp_path), "config") | keys))
    if alone:
        (tmp_path / "generation_config.json").unlink()
    export = recipes.new(f"model.name_or_path={tmp_path}", *SHORT, "max_duration=1ba").train().out / "hf"
    assert (export / "model.safetensors").exists()
    assert keys.items() <= read(export, "generation_config").items()


def test_an_export_that_would_fail_stops_the_run_before_its_first_batch(cli, recipes):
    run = recipes.new()
    with mock.patch.object(PreTrainedModel, "save_pretrained", side_effect=ValueError("A key\nis invalid.")):
        done = cli("train", run.recipe, *SHORT)
        assert (
            done.code == 2
            and "could not be exported after training" in done.err
            and "A key is invalid" in done.err
        )
        assert not run.out.exists()
        assert cli("train", run.recipe, *SHORT, "keep_weights=false").code == 0


def test_the_card_has_the_base_the_data_and_the_results_and_no_path(recipes):
    run = recipes.finished()
    card, evals = ModelCard.load(run.out / "hf" / "README.md"), run.log("evals")
    assert card.data.library_name == "transformers" and card.data.base_model is None
    assert f"made from {recipes.model('llama').name}" in card.text and "shards" in card.text
    assert "rows of up to 32 tokens of text" in card.text
    assert f"12 batches, which held {12 * 8 * 32:,} tokens" in card.text
    assert f"{evals[0]['perplexity']:.2f} before, {evals[-1]['perplexity']:.2f} after" in card.text
    assert str(recipes.factory.getbasetemp()) not in card.content


def test_the_card_has_a_hub_model_s_revision_and_no_folder_or_signature(recipes, tmp_path):
    run = recipes.finished()
    domain = {
        "domain": "a",
        "share": 1,
        "rows": 1,
        "seq_len": 1,
        "template": "the template of people/ann/chat",
    }
    source = replace(open_source(read_draft(run.recipe).recipe().model, None), data=[domain])
    keys = ["model.name_or_path=ann/base", "data.path=https://ann:pw@host/ann/shards?signature=a/secret"]
    recipe = read_draft(run.recipe, keys).recipe()
    write_card(recipe, RunFolder(run.out), source, tmp_path, adapter=False, base_identity="files:0")
    assert not re.search(r"\bann\b|secret|signature|host", (tmp_path / "README.md").read_text())
    write_card(recipe, RunFolder(run.out), source, tmp_path, adapter=False, base_identity="hub:0a1b")
    assert "ann/base, at revision 0a1b" in (tmp_path / "README.md").read_text()


def test_a_user_s_words_stay_text_in_the_card(recipes, tmp_path):
    words, run = "![a](b) <img src=x> *c* `d` | &amp;", recipes.finished()
    recipe = read_draft(run.recipe).recipe()
    source = open_source(recipe.model, None)
    recipe = read_draft(run.recipe, ["model.name_or_path=some/base_1", f"data.path=/data/{words}"]).recipe()
    write_card(recipe, RunFolder(run.out), source, tmp_path, adapter=False)
    add_to_card(tmp_path, Table(words, ["Benchmark"], [[words]], [words]))
    card = ModelCard.load(tmp_path / "README.md")
    assert card.data.base_model == "some/base_1"
    shown = MarkdownIt().enable("table").render(card.text)
    assert shown.count("![a](b) &lt;img src=x&gt; *c* `d` | &amp;amp;") == 4


@pytest.mark.pinned
@pytest.mark.parametrize(("name", "space"), [("legacy", True), ("first", True), ("never", False)])
def test_llama_cpp_is_told_whether_a_text_begins_with_a_space(tmp_path, name, space):
    tokenizer = load_tokenizer(str(write_tokenizer(tmp_path / "base", name)))
    save_tokenizer(tokenizer, tmp_path / "saved")
    assert read(tmp_path / "saved", "tokenizer_config")["add_prefix_space"] is space
    assert AutoTokenizer.from_pretrained(tmp_path / "saved").encode(TEXT) == tokenizer.encode(TEXT)
