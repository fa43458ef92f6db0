"""Tokenizers load as their files say. tests/compat/test_versions.py compares the two stacks."""

import shutil

import pytest
import sentencepiece
from tokenizers import Tokenizer

from apex_composer.compat.transformers.tokenizers import load_tokenizer, save_tokenizer
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from tests.compat.tokenizer_folders import TEXT, sentencepiece_model, write_tokenizer
from tests.tiny import made_up_text


@pytest.mark.pinned
@pytest.mark.parametrize("name", ["ruled", "qwen2", "like Qwen3.5", "like Ministral 3"])
def test_the_rules_of_tokenizer_json_hold_whatever_the_class_or_the_family(tmp_path, name):
    stored = Tokenizer.from_file(str(write_tokenizer(tmp_path, name) / "tokenizer.json"))
    assert load_tokenizer(str(tmp_path))(TEXT).input_ids == stored.encode(TEXT).ids


@pytest.mark.pinned
@pytest.mark.parametrize("name", ["legacy", "first"])
def test_a_sentencepiece_model_gives_its_own_ids_and_is_saved_again(tmp_path, name):
    text, original = (
        made_up_text(5, 200),
        sentencepiece.SentencePieceProcessor(model_proto=sentencepiece_model()),
    )
    tokenizer = load_tokenizer(str(write_tokenizer(tmp_path / "first", name)))
    for previous, folder in (("first", "second"), ("second", "third")):
        assert tokenizer(text).input_ids == original.encode(text, add_bos=True)
        shutil.rmtree(tmp_path / previous)  # as an old checkpoint is
        save_tokenizer(tokenizer, tmp_path / folder)
        assert (tmp_path / folder / "tokenizer.model").read_bytes() == sentencepiece_model()
        tokenizer = load_tokenizer(str(tmp_path / folder))


@pytest.mark.parametrize("file", ["tokenizer.json", "tokenizer_config.json", "tokenizer.model"])
def test_a_damaged_file_is_refused(tmp_path, file):
    write_tokenizer(tmp_path, "legacy" if file == "tokenizer.model" else "ruled")
    (tmp_path / file).write_text('{"added_tokens": []}' if file == "tokenizer.json" else '{"cut": ')
    with pytest.raises(UserError, match="cannot load the tokenizer"):
        load_tokenizer(str(tmp_path))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "fingerprint"),
    [
        ("HuggingFaceTB/SmolLM2-135M", "a3976d34"),
        ("HuggingFaceTB/SmolLM2-135M-Instruct", "50f0d786"),
        ("EleutherAI/pythia-14m", "aa4544cb"),
        ("openai-community/gpt2", "8751e134"),
    ],
)
def test_real_tokenizers_keep_the_fingerprints_that_stored_shards_have(name, fingerprint):
    assert Encoder(load_tokenizer(name)).record().fingerprint.startswith(fingerprint)
