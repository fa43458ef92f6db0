"""fastokens may change how long encoding takes, and never an id. The reference is always `transformers`."""

import json
import os
import pickle
import random
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from tokenizers import AddedToken, Regex, Tokenizer, models, normalizers, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from apex_composer.data.tokenize import fast
from apex_composer.data.tokenize.text import Encoder
from tests.data.styles import STYLES, early_llama
from tests.tiny import made_up_text, tiny_tokenizer

pytestmark = pytest.mark.pinned

QWEN = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+"
    r"|\s+(?!\S)|\s+"
)
PLAIN = made_up_text(2, 300)
FRAGMENTS = [
    *" \n\r\t\x00\x04\x85\xa0\u3000'sSſ01²٣.!_<>aé你🙂\u0301\u0323▁",
    *[
        "'ll",
        "   ",
        "1234",
        "<s>",
        "</s>",
        "s>",
        "<new>",
        "New",
        "new",
        "<pad>",
        "<0x0A>",
        *PLAIN.split()[:9],
    ],
]


def edited(change):
    config = json.loads(tiny_tokenizer().backend_tokenizer.to_str())
    change(config)
    backend = Tokenizer.from_str(json.dumps(config))
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>")


def with_rule(tokenizer, rule, normalizer=None):
    backend = tokenizer.backend_tokenizer
    backend.normalizer = normalizer
    backend.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(rule), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    return tokenizer


def qwen():
    return with_rule(tiny_tokenizer(), QWEN, normalizers.NFC())


def lose_merges(config):
    """Leave some words as tokens that no merge makes."""
    del config["model"]["merges"][1::3]


def llama3():
    def ignore_merges(config):
        config["model"]["ignore_merges"] = True
        lose_merges(config)

    return with_rule(edited(ignore_merges), QWEN.replace(r"|\p{N}|", r"|\p{N}{1,3}|"))


def smollm2():
    """It splits digits first, and has no token for some bytes."""

    def lose_bytes(config):
        vocab = config["model"]["vocab"]
        for byte in "\u0104\u0100":
            vocab[f"unused{byte}"] = vocab.pop(byte)

    tokenizer = edited(lose_bytes)
    steps = [pre_tokenizers.Digits(individual_digits=True), pre_tokenizers.ByteLevel(add_prefix_space=False)]
    tokenizer.backend_tokenizer.pre_tokenizer = pre_tokenizers.Sequence(steps)
    return tokenizer


def with_added_tokens():
    tokenizer = qwen()
    tokenizer.add_tokens(
        [
            AddedToken("<new>", lstrip=True, rstrip=True, normalized=False),
            AddedToken("new", single_word=True),
            AddedToken("s>", normalized=False),  # It overlaps the special tokens.
            AddedToken("   ", normalized=True),
            AddedToken("é你", normalized=True),
        ]
    )
    tokenizer.add_special_tokens({"pad_token": "<pad>"})
    return tokenizer


def unflagged_eos():
    tokenizer = tiny_tokenizer()
    config = tokenizer.backend_tokenizer.to_str()
    tokenizer._tokenizer = Tokenizer.from_str(config.replace('"special":true', '"special":false'))
    return tokenizer


def normalising(normalizer):
    tokenizer = tiny_tokenizer()
    tokenizer.backend_tokenizer.normalizer = normalizer
    return tokenizer


TAKEN = {
    "gpt2": tiny_tokenizer,
    "qwen": qwen,
    "llama3": llama3,
    "smollm2": smollm2,
    "added": with_added_tokens,
    "unreachable tokens": lambda: with_rule(edited(lose_merges), QWEN),
    "lowercase": lambda: normalising(normalizers.Lowercase()),
}
NOT_TAKEN = {
    "prepending": STYLES["prepending"],
    "metaspace": STYLES["metaspace"],
    "nfkc": lambda: normalising(normalizers.NFKC()),
}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(fast, "SAMPLE_CHARS", len(PLAIN))


def awkward_texts():
    chance = random.Random(0)
    texts = [
        "".join(chance.choices(chance.sample(FRAGMENTS, 6), k=chance.randint(1, 30))) for _ in range(600)
    ]
    return [PLAIN, "", *(text for text in texts if text.strip()), "a" * 3000, " " * 3000 + "a"]


def encode(encoder, texts, workers=1):
    return [ids.tolist() for _, ids in encoder.encode_each(texts, str, workers)]


def reference(tokenizer, texts, special_tokens=False):
    return tokenizer(texts, add_special_tokens=False, split_special_tokens=not special_tokens).input_ids


@pytest.mark.parametrize("special_tokens", [False, True])
@pytest.mark.parametrize("kind", TAKEN | NOT_TAKEN)
def test_text_unlike_the_sample_gets_the_models_own_ids(kind, special_tokens):
    tokenizer = (TAKEN | NOT_TAKEN)[kind]()
    encoder = Encoder(tokenizer, special_tokens)
    texts = awkward_texts()
    assert encode(encoder, texts) == reference(tokenizer, texts, special_tokens)
    assert (encoder.tokenizer.fast is not None) == (kind in TAKEN)


@pytest.mark.parametrize("special_tokens", [False, True])
@pytest.mark.parametrize("make", [early_llama, unflagged_eos, with_added_tokens])
def test_a_pickled_encoder_with_fastokens_gives_the_ids_of_the_first_without(
    monkeypatch, make, special_tokens
):
    encoder = Encoder(make(), special_tokens)
    texts = awkward_texts()
    copy = pickle.loads(pickle.dumps(encoder))
    found = encode(copy, texts)
    assert (copy.tokenizer.fast is None) == (make is early_llama)
    monkeypatch.setattr(fast, "SAMPLE_CHARS", 10**9)
    assert found == encode(encoder, texts)
    assert encoder.tokenizer.fast is None
    assert copy.record() == encoder.record()


@pytest.mark.parametrize("kind", ["qwen", "smollm2"])
def test_a_long_text_in_pieces_on_threads_gives_the_ids_of_the_whole(monkeypatch, kind):
    monkeypatch.setattr("apex_composer.data.tokenize.text.PIECE_CHARS", 201)
    monkeypatch.setattr("apex_composer.data.tokenize.text.TASK_CHARS", 1000)
    tokenizer = TAKEN[kind]()
    encoder = Encoder(tokenizer)
    texts = [made_up_text(3, 3000), " word ".join(awkward_texts()[:200])]
    assert encode(encoder, texts, workers=3) == reference(tokenizer, texts)
    assert encoder.tokenizer.fast


def stand_in(monkeypatch, alter):
    """Put a library in fastokens' place that encodes `alter(text)`. Return the texts that it has encoded."""
    load = fast._load_fast
    done = []

    def encode_batch_flat(config, texts, **options):
        result = load(config).encode_batch_flat([alter(text) for text in texts], **options)
        done.extend(texts)
        return result

    def loaded(config):
        return SimpleNamespace(
            encode_batch_flat=lambda texts, **keys: encode_batch_flat(config, texts, **keys)
        )

    monkeypatch.setattr(fast, "_load_fast", loaded)
    return done


@pytest.mark.parametrize("misread", [PLAIN[-20:], "</s>", "\u0301"], ids=["sample", "added", "rare"])
def test_a_library_that_gives_other_ids_is_not_used(monkeypatch, misread):
    stand_in(monkeypatch, lambda text: text.replace(misread, "?"))
    tokenizer = tiny_tokenizer()
    texts = [PLAIN, f"after the sample, {misread}"]
    assert encode(Encoder(tokenizer), texts) == reference(tokenizer, texts)


def test_only_the_documents_that_are_refused_go_to_the_models_own(monkeypatch):
    def refuse(text):
        if "refused" in text:
            raise ValueError("no token for this")
        return text

    done = stand_in(monkeypatch, refuse)
    tokenizer = tiny_tokenizer()
    texts = ["refused in the sample", PLAIN, "before", "refused later", "after"]
    assert encode(Encoder(tokenizer), texts) == reference(tokenizer, texts)
    assert done[-2:] == ["before", "after"]


def test_a_documents_ids_are_an_array_of_its_own():
    for _, ids in Encoder(qwen()).encode_each([PLAIN, "", "more"], str, 1):
        assert ids.dtype == np.int32
        assert ids.flags.owndata and ids.flags.writeable


WORKER = """
import json, pickle, sys, psutil
encoder, texts = pickle.load(sys.stdin.buffer)
threads = psutil.Process().num_threads()
for _, ids in encoder.encode_each(texts, str, 1):
    assert psutil.Process().num_threads() == threads
assert encoder.tokenizer.fast
assert not {"torch", "transformers"} & set(sys.modules)
print(json.dumps(ids.tolist()))
"""


def test_a_worker_encodes_on_one_thread_without_torch_or_transformers():
    tokenizer = qwen()
    texts = [PLAIN * 60] * 8 + ["<s>struck out</s>"]
    limits = ("TOKENIZERS_", "RAYON_", "FASTOKENS_")
    worker = subprocess.run(
        [sys.executable, "-c", WORKER],
        input=pickle.dumps((Encoder(tokenizer), texts)),
        env={name: value for name, value in os.environ.items() if not name.startswith(limits)},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert [json.loads(worker.stdout)] == reference(tokenizer, texts[-1:])


def showing_splits(rules):
    """Return a tokenizer that splits as `rules` does, and in whose ids a split after "a", "1" or "!" shows."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    merges = [(left, right) for left in "a1!" for right in alphabet]
    tokens = ["</s>", *alphabet, *map("".join, merges)]
    backend = Tokenizer(models.BPE({token: number for number, token in enumerate(tokens)}, merges))
    backend.normalizer = rules.backend_tokenizer.normalizer
    backend.pre_tokenizer = rules.backend_tokenizer.pre_tokenizer
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")


def rare_rule():
    return with_rule(tiny_tokenizer(), QWEN.replace(r"|\p{N}|", r"|\p{N}{1,2}|"))


def test_the_mongolian_vowel_separator_is_not_read_as_a_space():
    tokenizer = showing_splits(rare_rule())
    encoder = Encoder(tokenizer)
    texts = [PLAIN, "a!\u180e1"]
    assert encode(encoder, texts) == reference(tokenizer, texts)
    assert encoder.tokenizer.fast


@pytest.mark.long
@pytest.mark.parametrize("make", [qwen, smollm2, rare_rule])
def test_the_two_libraries_split_and_normalise_every_character_alike(make):
    """A sample cannot show a difference between the libraries' versions of Unicode."""
    tokenizer = showing_splits(make())
    encoder = Encoder(tokenizer)
    for block in [*range(0, 0xD800, 256), *range(0xE000, 0x34000, 256), 0xE0000, 0xE0100]:
        text = " ".join(f"a{each}!{each}1{each}\u0323" for each in map(chr, range(block, block + 256)))
        assert encode(encoder, [text]) == reference(tokenizer, [text]), hex(block)
    assert encoder.tokenizer.fast
