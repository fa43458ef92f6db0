"""A base model learns to chat in the way of its sibling, whose tokenizer differs only in its EOS and template."""

import json
from pathlib import Path

import pytest
from transformers import AutoTokenizer

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.errors import UserError
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.base_model import save_base, save_chats
from tests.data.bench import TOKENIZER, documents, save, shards_of
from tests.data.chats import INST, as_messages, chat_shards, conversations, lines_of, stored_rows
from tests.tiny import tiny_tokenizer

CHATS = conversations(3)


@pytest.fixture
def siblings(tmp_path):
    for name, eos, template in [("base", "</s>", None), ("instruct", "<|end|>", INST)]:
        tokenizer = tiny_tokenizer()
        tokenizer.add_special_tokens({"additional_special_tokens": ["<|end|>"]})
        tokenizer.eos_token, tokenizer.chat_template = eos, template
        tokenizer.save_pretrained(tmp_path / name)
    return str(tmp_path / "base"), str(tmp_path / "instruct")


@pytest.mark.pinned
@pytest.mark.parametrize("through", ["--tokenizer", "--chat-template"])
def test_the_base_gets_the_siblings_ids_and_a_template_that_gives_them_again(tmp_path, siblings, through):
    base, instruct = siblings
    if through == "--tokenizer":
        chat_shards(tmp_path / "out", instruct, CHATS)
    else:
        chat_shards(tmp_path / "out", base, CHATS, template=instruct)
    base, instruct = map(load_tokenizer, siblings)
    chat = open_corpus(DataConfig(path=str(tmp_path / "out")), base).chat
    base.chat_template = chat.template
    assert chat.end_of_turn == instruct.eos_token_id != base.eos_token_id
    for tokenizer in (instruct, base):
        expected = [tokenizer.apply_chat_template(as_messages(each), return_dict=False) for each in CHATS]
        assert [ids for ids, _ in stored_rows(tmp_path / "out" / "train")] == expected


def test_other_ids_and_text_with_another_eos_are_still_refused(tmp_path, model_dir, siblings):
    base, instruct = siblings
    chat_shards(tmp_path / "chat", instruct, CHATS)
    shards_of(tmp_path / "text", instruct, text=documents(3))
    for name, tokenizer in [("chat", TOKENIZER), ("text", load_tokenizer(base))]:
        with pytest.raises(UserError, match="another tokenizer"):
            open_corpus(DataConfig(path=str(tmp_path / name)), tokenizer)
    with pytest.raises(UserError, match=r"it writes <\|end\|>, for which"):
        chat_shards(tmp_path / "out", model_dir, CHATS, template=instruct)


@pytest.mark.pinned
def test_markers_that_only_the_sibling_matches_whole_are_matched_in_the_export(recipes, tmp_path):
    sibling, base = save_base(tmp_path / "sibling"), save_base(tmp_path / "base")
    for file in (sibling / "tokenizer.json", base / "tokenizer.json"):
        saved = json.loads(file.read_text())
        saved["model"]["vocab"] |= {each["content"]: each["id"] for each in saved["added_tokens"]}
        saved["added_tokens"] = saved["added_tokens"][: 2 if file.parent == base else None]
        file.write_text(json.dumps(saved))
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
    (base / "tokenizer_config.json").write_text(json.dumps(settings))
    assert len(AutoTokenizer.from_pretrained(base).tokenize("<go>")) > 1

    shards = save_chats(tmp_path / "shards", sibling)
    run = recipes.new(
        f"model.name_or_path={base}", f"data.path={shards}", "method={name: full}", "max_duration=1ba"
    )
    export = AutoTokenizer.from_pretrained(run.train().out / "hf")
    ids, _ = stored_rows(shards / "train")[0]
    assert export.encode(export.decode(ids), add_special_tokens=False) == ids

    Path(sibling, "chat_template.jinja").write_text(shards.with_suffix(".jinja").read_text())
    with pytest.raises(UserError, match=r"would split as text. Pass --tokenizer"):
        chat_shards(tmp_path / "out", base, CHATS, template=str(sibling))


def test_chat_with_tools_mixes_with_chat_without_and_the_export_shows_tools(cli, tmp_path, model_dir):
    question = {"role": "user", "content": "1?"}
    for name, keys in {"plain": {}, "calls": {"tool_calls": [{"name": "f"}]}}.items():
        rows = [{"messages": [question, {"role": "assistant", "content": "2.", **keys}]}]
        options = ("--tokenizer", model_dir, "--seq-len", 200, "--val-tokens", 0, "--out", tmp_path / name)
        assert cli("convert", save(tmp_path / f"{name}.jsonl", lines_of(rows)), *options).code == 0
    mix = {"calls": {"path": str(tmp_path / "calls"), "proportion": 0.5}}
    assert "<tool_call>" in open_corpus(DataConfig(path=str(tmp_path / "plain"), mix=mix), None).chat.template
