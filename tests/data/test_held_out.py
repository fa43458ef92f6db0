"""No held-out passage is trained on, and the training set loses nothing for that."""

import random
import textwrap
from collections import Counter
from itertools import chain

import pytest

from apex_composer.data.convert import holdout, packing
from tests.data.bench import EOS, TOKENIZER, ids_of, shards_of, texts_in, tokens_in
from tests.data.chats import chat_shards, stored_rows

PASSAGE = 32


def invented(count, words=40, seed=0):
    """Texts of random syllables, no two of which share a passage."""
    chance = random.Random(seed)
    syllables = [c + v for c in "bdfgklmnprstvz" for v in "aeiou"]

    def sentence():
        return " ".join("".join(chance.choices(syllables, k=3)) for _ in range(10)) + "."

    return [" ".join(sentence() for _ in range(words // 10)) for _ in range(count)]


def passages(tokens):
    return set(zip(*(tokens[start:] for start in range(PASSAGE)), strict=False))


def passages_of_texts(folder):
    """Those within a document, since two neighbours' ends make none that the input had."""
    return {each for each in passages(tokens_in(folder)) if min(each) > EOS}


TEXTS = invented(200)
BOOKS = invented(3, words=3000, seed=1)
FOOTER, FORM = invented(2, words=60, seed=2)
CORPORA = {
    "a final newline": {"text": TEXTS + [each + "\n" for each in TEXTS]},
    "dated headers": {"text": [f"Saved on {day} May\n\n{each}" for day in range(1, 4) for each in TEXTS]},
    "an edited word": {"text": TEXTS + [each[:150] + "x" + each[151:] for each in TEXTS]},
    "a footer": {"text": [f"{each}\n{FOOTER}" for each in TEXTS]},
    "a footer in a small corpus": {"text": [f"{each}\n{FOOTER}" for each in TEXTS[:24]]},
    "a template round each": {"text": [f"{FORM}\n{each}\n{FOOTER}" for each in TEXTS]},
    "quotations in a book": {"text": [*TEXTS, " So: ".join(TEXTS[::2])]},
    "books with a preface": {"text": BOOKS + [f"{FORM}\n{each}" for each in BOOKS]},
    "a book that repeats itself": {"text": [f"{BOOKS[0][:9000]} {BOOKS[0]}"]},
    "another domain": {"a": TEXTS[:120], "b": [f"Copy: {each}" for each in TEXTS[80:]]},
}


@pytest.mark.parametrize("name", CORPORA)
def test_no_passage_is_on_both_sides_and_no_token_is_lost(tmp_path, model_dir, monkeypatch, name):
    monkeypatch.setattr(packing, "SHARD_TOKENS", 1 << 14)
    corpus = CORPORA[name]
    out = shards_of(tmp_path / "out", model_dir, seq_len=64, val_tokens=1280, short_rows=True, **corpus)
    assert not passages_of_texts(f"{out}/val") & passages_of_texts(f"{out}/train")
    for domain in corpus:
        assert 1280 <= len(tokens_in(f"{out}/val/{domain}")) < 2560
    stored = Counter(
        token for split in ("train", "val") for token in tokens_in(f"{out}/{split}") if token > EOS
    )
    assert stored == Counter(token for texts in corpus.values() for text in texts for token in ids_of(text))


def test_domains_that_are_searched_for_apart_give_the_same_shards(tmp_path, model_dir, monkeypatch):
    options = {"seq_len": 64, "val_tokens": 640, **CORPORA["another domain"]}
    together = shards_of(tmp_path / "together", model_dir, **options)
    monkeypatch.setattr(holdout, "MOST_SOUGHT_TOKENS", 1)
    apart = shards_of(tmp_path / "apart", model_dir, **options)
    for split in ("train", "val"):
        assert tokens_in(f"{apart}/{split}") == tokens_in(f"{together}/{split}") != []


@pytest.mark.parametrize(
    ("words", "copy"),
    [
        (10, lambda text: text[:24].upper() + "\n"),
        (40, lambda text: "Page 1.\n" + textwrap.fill(text, 21)),
    ],
    ids=["shorter than a passage", "with lines broken elsewhere"],
)
def test_a_copy_that_shares_no_run_of_tokens_is_on_the_same_side(tmp_path, model_dir, words, copy):
    texts = [each[: 24 if words == 10 else None] for each in invented(200, words)]
    out = shards_of(
        tmp_path / "out",
        model_dir,
        seq_len=999,
        val_tokens=999,
        short_rows=True,
        text=texts + list(map(copy, texts)),
    )
    held = set(texts_in(f"{out}/val"))
    assert len(held) > 3 and all((each in held) == (copy(each) in held) for each in texts)


def exchanges(count, seed, words=10):
    questions, answers = invented(count, 10, seed), invented(count, words, seed + 100)
    return [[("user", each), ("assistant", answer)] for each, answer in zip(questions, answers, strict=True)]


def held_and_trained(tmp_path, model_dir, chats):
    chat_shards(tmp_path / "out", model_dir, chats, seq_len=2048, val_tokens=1500)
    held, trained = (stored_rows(tmp_path / "out" / split) for split in ("val", "train"))
    assert len(held) + len(trained) == len(chats) and sum(len(ids) for ids, _ in held) >= 1500
    return held, trained


def learnt(row):
    return TOKENIZER.decode([token for token, has_loss in zip(*row, strict=True) if has_loss])


@pytest.mark.parametrize("system", [[], [("system", FORM)]], ids=["plain", "with a system prompt"])
def test_a_log_that_was_saved_after_each_answer_is_on_one_side(tmp_path, model_dir, system):
    logs = [list(chain(*each)) for each in zip(*(exchanges(60, seed) for seed in range(3)), strict=True)]
    held, trained = held_and_trained(
        tmp_path, model_dir, [system + log[:end] for log in logs for end in (2, 4, 6)]
    )
    openings = [{learnt(row).partition("</s>")[0] for row in rows} for rows in (held, trained)]
    assert not openings[0] & openings[1] and len(openings[0] | openings[1]) == 60


def test_answers_to_the_same_short_question_are_on_one_side(tmp_path, model_dir):
    chats = [[("user", f"{number // 2}?"), answer] for number, (_, answer) in enumerate(exchanges(200, 0))]
    questions = [
        {TOKENIZER.decode(ids).partition("?")[0] for ids, _ in rows}
        for rows in held_and_trained(tmp_path, model_dir, chats)
    ]
    assert not questions[0] & questions[1]


@pytest.mark.parametrize("count", [12, 100])
def test_a_shared_system_prompt_and_instruction_cost_no_answer(tmp_path, model_dir, count):
    chats = [
        [("system", FORM), ("user", f"{question} {FOOTER}"), ("assistant", "AB"[number % 2])]
        for number, question in enumerate(invented(count, 10))
    ]
    held, trained = held_and_trained(tmp_path, model_dir, chats)
    assert Counter(map(learnt, held + trained)) == {"A</s>": count // 2, "B</s>": count // 2}


def test_what_every_answer_repeats_is_learnt_and_not_measured(tmp_path, model_dir):
    chats = [[question, ("assistant", f"{answer} {FOOTER}")] for question, (_, answer) in exchanges(100, 0)]
    held, trained = held_and_trained(tmp_path, model_dir, chats)
    assert all(FOOTER in learnt(row) for row in trained)
    assert all(50 < len(learnt(row)) < 80 and FOOTER[:20] not in learnt(row) for row in held)
