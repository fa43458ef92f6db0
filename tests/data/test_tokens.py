import json

import pytest
from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, processors
from transformers import PreTrainedTokenizerFast

from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from tests.data.styles import STYLES
from tests.tiny import made_up_text, tiny_tokenizer

MIXED = made_up_text(1, 1500) + "\n\n    indented  12345 Grüße\n" * 40 + "你好。\n世界" * 200 + "bada" * 300


def encode(tokenizer, text, workers=2):
    [(_, ids)] = Encoder(tokenizer).encode_each([text], str, workers)
    return ids.tolist()


@pytest.mark.parametrize("style", STYLES)
def test_a_long_text_in_pieces_gives_the_ids_of_the_whole(monkeypatch, style):
    monkeypatch.setattr("apex_composer.data.tokenize.text.PIECE_CHARS", 201)
    monkeypatch.setattr("apex_composer.data.tokenize.text.TASK_CHARS", 1000)
    tokenizer = STYLES[style]()
    assert encode(tokenizer, MIXED) == tokenizer(MIXED, add_special_tokens=False).input_ids


@pytest.mark.parametrize(("style", "added_space"), [("byte-level", 0), ("prepending", 1), ("metaspace", 1)])
def test_token_sizes_add_up_to_the_texts_bytes(style, added_space):
    tokenizer = STYLES[style]()
    sizes = Encoder(tokenizer).byte_lengths()
    assert (
        sizes[[*encode(tokenizer, MIXED), tokenizer.eos_token_id]].sum() == len(MIXED.encode()) + added_space
    )


def test_a_special_tokens_spelling_stays_text():
    tokenizer, text = tiny_tokenizer(), "<s>struck out</s>"
    ids = encode(tokenizer, text)
    assert not {0, 1} & set(ids) and tokenizer.decode(ids) == text
    assert tokenizer(text).input_ids[-1] == 1, "the caller's tokenizer is left as it was"


def test_an_eos_that_is_not_flagged_as_special_stays_text_too():
    tokenizer = tiny_tokenizer()
    config = tokenizer.backend_tokenizer.to_str()
    tokenizer._tokenizer = Tokenizer.from_str(config.replace('"special":true', '"special":false'))
    assert 1 not in encode(tokenizer, "a</s>b")


def test_truncation_saved_with_a_tokenizer_is_ignored():
    tokenizer = tiny_tokenizer()
    whole = tokenizer(MIXED, add_special_tokens=False).input_ids
    tokenizer.backend_tokenizer.enable_truncation(8)
    assert encode(tokenizer, MIXED) == whole


@pytest.mark.parametrize(
    ("template", "bos"), [("$A", []), ("<s> $A", [0]), ("<s> $A </s>", [0]), ("$A </s>", [])]
)
def test_bos_follows_the_tokenizer_and_its_own_eos_is_not_doubled(template, bos):
    tokenizer = tiny_tokenizer()
    special = [("<s>", 0), ("</s>", 1)]
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        template, special_tokens=special
    )
    assert Encoder(tokenizer).bos == bos
    assert 1 not in encode(tokenizer, "some text")


def test_a_tokenizer_without_eos_is_refused():
    with pytest.raises(UserError, match="no EOS"):
        Encoder(PreTrainedTokenizerFast(tokenizer_object=tiny_tokenizer().backend_tokenizer))


def test_the_fingerprint_survives_saving_but_not_a_change_of_behaviour(tmp_path):
    def fingerprint(tokenizer):
        return Encoder(tokenizer).record().fingerprint

    tiny_tokenizer().save_pretrained(tmp_path)
    file = tmp_path / "tokenizer.json"
    file.write_text(json.dumps(json.loads(file.read_bytes()), sort_keys=True))
    assert fingerprint(PreTrainedTokenizerFast.from_pretrained(tmp_path)) == fingerprint(tiny_tokenizer())

    grown, lowered, split = tiny_tokenizer(), tiny_tokenizer(), tiny_tokenizer()
    grown.add_tokens(["<new>"])
    lowered.backend_tokenizer.normalizer = normalizers.Lowercase()
    steps = [pre_tokenizers.Split(Regex("."), "isolated"), pre_tokenizers.ByteLevel(add_prefix_space=False)]
    split.backend_tokenizer.pre_tokenizer = pre_tokenizers.Sequence(steps)
    assert len(set(map(fingerprint, [tiny_tokenizer(), grown, lowered, split]))) == 4


def test_the_fingerprint_is_the_one_in_stored_folders():
    vocab = {
        token: number for number, token in enumerate(["</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())])
    }
    backend = Tokenizer(models.BPE(vocab, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")
    assert Encoder(tokenizer).record().fingerprint == "5389f9d8a28b87304e57e97756b7157c"
