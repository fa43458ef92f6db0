"""A base model learns to chat in the way of its sibling, whose tokenizer differs only in its EOS and template."""

import pytest

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.errors import UserError
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.data.bench import TOKENIZER, documents, shards_of
from tests.data.chats import INST, as_messages, chat_shards, conversations, stored_rows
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
