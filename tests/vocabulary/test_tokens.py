"""The extended tokenizer, judged by the old one, by SentencePiece, and by counting pairs in a loop."""

import json
import re
import subprocess
import unicodedata
from collections import Counter
from itertools import pairwise

import pytest
import sentencepiece
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import Tokenizer, models, pre_tokenizers

from apex_composer.compat.llama_cpp import PROBE
from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.tokenize.vocabulary.merges import learn_tokens, with_tokens
from tests.stacks import other_python
from tests.tiny import made_up_text, tiny_tokenizer
from tests.vocabulary.folders import KINDS, UNREACHABLE, foreign_text

pytestmark = pytest.mark.pinned
SENTENCEPIECE = ("sentencepiece", "like-phi")
UNSEEN = foreign_text(1, 400)
_PARTS = [*re.findall(r"\S{1,5}|\s", UNSEEN + made_up_text(2, 50)), "<|end|>", "<tool>", " ", "\n"]
TEXTS = st.lists(st.sampled_from(_PARTS) | st.text(max_size=3), max_size=12).map("".join)


def ids_of(tokenizer, text):
    return tokenizer(text, add_special_tokens=False).input_ids


def decoded(tokenizer, text):
    return tokenizer.decode(ids_of(tokenizer, text), clean_up_tokenization_spaces=False)


@pytest.mark.parametrize("kind", KINDS)
def test_old_ids_stay_and_each_new_token_can_be_reached(extended, kind):
    case = extended(kind)
    assert case.old.get_vocab().items() <= case.new.get_vocab().items()
    assert case.new.all_special_ids == case.old.all_special_ids
    assert sorted(case.new.get_vocab().values()) == list(range(case.first + 120))
    by_merges = Tokenizer.from_file(str(case.out / "tokenizer.json")).model
    by_merges.ignore_merges = False
    for index in range(case.first, case.first + 120):
        assert [each.id for each in by_merges.tokenize(case.new.convert_ids_to_tokens(index))] == [index]
    assert len(ids_of(case.new, UNSEEN)) < 0.6 * len(ids_of(case.old, UNSEEN))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=150, deadline=None)
@given(text=TEXTS)
def test_any_text_decodes_to_itself(extended, kind, text):
    case = extended(kind)
    assert decoded(case.new, text) == decoded(case.old, text)
    # SentencePiece reads its own sign as a space, and moves the spaces at the start and beside special tokens.
    if kind not in SENTENCEPIECE or not re.search("^ |[\u2581<]", text):
        assert decoded(case.new, text) == (unicodedata.normalize("NFC", text) if kind == "qwen2" else text)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=150, deadline=None)
@given(text=TEXTS)
def test_the_old_ids_come_back_when_each_new_token_is_split(extended, kind, text):
    """So text without new tokens keeps its ids."""
    case = extended(kind)
    old, split = case.old.backend_tokenizer.model, []
    for index in ids_of(case.new, text):
        token = case.new.convert_ids_to_tokens(index)
        split += [index] if index < case.first else [each.id for each in old.tokenize(token)]
    assert split == ids_of(case.old, text)


@pytest.mark.parametrize("kind", SENTENCEPIECE)
@settings(max_examples=150, deadline=None)
@given(text=TEXTS)
def test_sentencepiece_gives_the_same_ids_from_tokenizer_model(extended, kind, text):
    case, text = extended(kind), "a " + re.sub("[<\u2581]", "", text)
    theirs = sentencepiece.SentencePieceProcessor(model_file=str(case.out / "tokenizer.model"))
    assert theirs.encode(text) == ids_of(case.new, text)


@pytest.mark.parametrize("kind", SENTENCEPIECE)
def test_tokenizer_model_has_every_token_and_ranks_the_new_ones_last(extended, kind):
    case = extended(kind)
    theirs = sentencepiece.SentencePieceProcessor(model_file=str(case.out / "tokenizer.model"))
    assert {theirs.id_to_piece(n): n for n in range(len(theirs))} == case.new.get_vocab()
    scores = [theirs.get_score(n) for n in range(len(theirs))]
    assert all(a > b for a, b in pairwise([min(scores[: case.first]), *scores[case.first :]]))
    text = "a " + UNSEEN.replace("<", "")
    assert theirs.encode(text) == ids_of(case.new, text)


@pytest.mark.parametrize("kind", SENTENCEPIECE)
def test_without_a_pre_tokenizer_no_token_crosses_words_or_joins_digits(extended, kind):
    case = extended(kind)
    tokens = case.new.convert_ids_to_tokens(list(range(case.first, case.first + 120)))
    assert [each for each in tokens if not re.fullmatch(r"▁?([^\W\d]+|[^\w\s▁]+)", each)] == []
    assert {"ü", "語", "н"} <= set(tokens)  # which were bytes
    assert any(len(each) > 1 and "語" in each for each in tokens)


def test_a_merge_that_would_spell_an_old_token_is_left_out(extended):
    def merges_of(kind):
        return json.loads((extended(kind).out / "tokenizer.json").read_text())["model"]["merges"]

    assert list(UNREACHABLE) in merges_of("byte-level")
    assert list(UNREACHABLE) not in merges_of("like-llama3")


def test_each_merge_joins_the_commonest_pair_of_its_time():
    backend, text = tiny_tokenizer().backend_tokenizer, foreign_text(0, 1000).replace("  ", " ")
    counts = Counter(word for word, _ in backend.pre_tokenizer.pre_tokenize_str(text))
    words = {word: [each.value for each in backend.model.tokenize(word)] for word in counts}
    backend.encode_special_tokens = True
    tokens = learn_tokens(backend, [text], 60, llama_cpp=False).tokens
    assert len(tokens) == 60
    for token in tokens:
        pairs = Counter()
        for word, parts in words.items():
            for pair in pairwise(parts):
                pairs[pair] += counts[word]
        assert pairs[token.merge] == max(pairs.values())
        for parts in words.values():
            for n in range(len(parts)):
                if tuple(parts[n : n + 2]) == token.merge:
                    parts[n : n + 2] = [token.text]
        assert "".join(map(backend.id_to_token, token.pieces)) == token.text


def test_enough_tokens_are_found_when_most_merges_spell_old_ones():
    pairs = [a + b for a in "abcdefgh" for b in "abcdefgh"]
    vocabulary = {text: n for n, text in enumerate([*"abcdefghxyz", *pairs])}
    backend = Tokenizer(models.BPE(vocabulary, []))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    learnt = learn_tokens(backend, [" ".join(pairs * 5 + ["xy"] * 3 + ["yz"] * 2 + ["zx"])], 3)
    assert [each.text for each in learnt.tokens] == ["xy", "yz"]


@pytest.mark.parametrize("kind", ["byte-level", "like-llama3", "qwen2"])
def test_the_text_that_llama_cpp_knows_a_tokenizer_by_keeps_its_ids(extended, foreign, kind):
    case = extended(kind)
    assert case.new.encode(PROBE) == case.old.encode(PROBE)
    old = case.old.backend_tokenizer
    free = with_tokens(old, learn_tokens(old, [foreign.read_text()], 120, llama_cpp=False).tokens)
    assert free.encode(PROBE).ids != case.old.encode(PROBE)


def test_plain_transformers_of_the_other_version_gives_the_same_ids(extended):
    text, folders = UNSEEN + "<|end|> <tool>", [extended(kind).out for kind in KINDS]
    script = (
        "import json, sys; from transformers import AutoTokenizer; text = json.load(sys.stdin); "
        "print(json.dumps([AutoTokenizer.from_pretrained(each).encode(text) for each in sys.argv[1:]]))"
    )
    command = [other_python(), "-c", script, *folders]
    theirs = subprocess.run(command, input=json.dumps(text), stdout=subprocess.PIPE, text=True, check=True)
    assert json.loads(theirs.stdout) == [extended(kind).new.encode(text) for kind in KINDS]
    assert json.loads(theirs.stdout) == [load_tokenizer(str(each)).encode(text) for each in folders]
