"""Planted copies go, and documents that only resemble each other stay."""

import pickle
import random
import unicodedata

import pytest

from apex_composer.data.clean import bands, boilerplate
from apex_composer.data.clean.dedup import Chat
from tests.data.clean.texts import as_prose, deduplicated, edited, gone_from, prose, words_of
from tests.tiny import made_up_text

FOOTER = "\n\n" + prose("footer", 300)


@pytest.mark.parametrize("kind", ["scattered", "evenly", "block", "cut"])
@pytest.mark.parametrize("footer", ["", FOOTER], ids=["bare", "above a footer"])
def test_copies_with_85_percent_of_the_words_go(kind, footer):
    originals = [words_of(seed, 30 + 4 * seed) for seed in range(100)]
    copies = [edited(words, 0.15, kind, seed) for seed, words in enumerate(originals)]
    gone = gone_from([as_prose(words) + footer for words in originals + copies])
    assert min(gone) >= 100
    assert len(gone) >= 95


@pytest.mark.parametrize("kind", ["scattered", "block", "cut"])
def test_documents_with_70_percent_of_the_words_stay(kind):
    originals = [words_of(seed, 100 + 4 * seed) for seed in range(50)]
    others = [edited(words, 0.3, kind, seed) for seed, words in enumerate(originals)]
    assert gone_from([as_prose(words) for words in originals + others]) == []


@pytest.mark.parametrize("text", ["Die Straße zum Café.", prose(1, 400) + " Die Straße zum Café."])
def test_case_and_whitespace_make_no_difference(text):
    copies = [text.upper(), text + "\n", text.replace(" ", "\r\n"), text.replace(" ", "\xa0 ")]
    assert gone_from([text, *copies]) == [1, 2, 3, 4]


@pytest.mark.parametrize("alphabet", [range(0x4E00, 0x5600), range(0xE01, 0xE2F), range(0xAC00, 0xAD00)])
def test_chinese_thai_and_korean(alphabet):
    chance = random.Random(0)
    texts = ["".join(map(chr, chance.choices(alphabet, k=2000))) for _ in range(10)]
    if alphabet.start == 0xAC00:
        texts = [" ".join(text[at : at + 3] for at in range(0, 2000, 3)) for text in texts]
    copies = [unicodedata.normalize("NFD", text[:500] + text[700:]) for text in texts]
    assert gone_from(texts + copies) == list(range(10, 20))


def test_a_copy_with_its_paragraphs_in_another_order_goes():
    text = prose(0, 900)
    assert gone_from([text, "\n\n".join(reversed(text.split("\n\n")))]) == [1]


def test_a_copy_of_a_book_goes():
    words = words_of(0, 45_000)
    assert gone_from([as_prose(words), as_prose(edited(words, 0.1, "scattered", 0))]) == [1]


def test_a_small_vocabulary_hides_no_copy_and_makes_none():
    texts = [made_up_text(seed, 2000) for seed in range(20)]
    assert gone_from(texts + [text[300:] for text in texts]) == list(range(20, 40))


def test_short_documents_that_differ_at_all_stay():
    texts = ["2 + 2", "2 - 2", "1 23", "12 3", "🙂", "🙁", "Room 12 is free.", "Room 21 is free."]
    assert gone_from(texts) == []


@pytest.mark.parametrize("footer", ["", FOOTER], ids=["bare", "above a footer"])
def test_filled_in_forms_stay_but_for_a_copy(footer):
    chance = random.Random(0)
    forms = []
    for number in range(300):
        words = words_of("form", 60)
        words[3] = f"no{number}"
        words[20] = chance.choice(["Paris", "Rome", "Oslo"])
        words[40] = str(chance.randrange(10**6))
        forms.append(" ".join(words) + footer)
    assert gone_from([*forms, forms[200].replace(" ", ", ", 1)]) == [300]


def test_a_chain_of_edits_loses_only_what_is_like_a_document_that_stays():
    words = words_of(0, 1000)
    windows = [as_prose(words[start : start + 400]) for start in range(0, 240, 60)]  # Neighbours share 85%.
    assert gone_from(windows) == [1, 3]


def test_many_lightly_edited_copies_leave_no_stubs():
    words = words_of(0, 900)
    copies = [as_prose(edited(words, 0.003, "scattered", seed)) for seed in range(30)]
    assert gone_from(copies) == list(range(1, 30))


def test_one_article_on_two_sites_is_a_near_copy():
    other = "\n\n" + prose("other footer", 300)
    pages = [prose(seed, 100) + footer for seed, footer in enumerate([FOOTER, other] * 6)]
    assert gone_from([*pages, prose(0, 100) + other]) == [12]


def test_conversations_are_copies_only_as_a_whole():
    system = prose("system", 500)
    passage = prose("passage", 500)
    answer = words_of("answer", 60)
    chats = [
        Chat(system, "Hello there", "Good morning"),
        Chat(system, "Who are you", "A helper"),
        Chat("Be brief.", "Hello there", "Good morning"),
        Chat(system, "Hello", "there Good morning"),
        Chat(system, passage + " Who came?", as_prose(answer)),
        Chat(system, passage + " Who left?", prose("another answer", 60)),
        Chat(system, passage + " Did he come?", "Yes"),
        Chat(system, passage + " Did he leave?", "Yes"),
        Chat(system, "hello  there\n", "Good morning"),
        Chat(system, passage + " Who came?", as_prose(edited(answer, 0.1, "scattered", 0))),
    ]
    cleaned = deduplicated(chats)
    assert [each.text for each in cleaned] == [*map(str, chats[:8]), None, None]
    assert [each.removals[0].reason for each in cleaned[8:]] == ["copy", "near-copy"]


def test_parts_ranges_and_workers_change_nothing(monkeypatch):
    originals = [words_of(seed, 50 + seed) for seed in range(60)]
    copies = [edited(words, 0.2, "scattered", seed) for seed, words in enumerate(originals)]
    texts = [as_prose(words) + FOOTER * (len(words) % 2) for words in originals + copies + originals[:5]]
    texts += ["", "\u0301stray", "ﬃ\udcff"]
    random.Random(0).shuffle(texts)
    expected = deduplicated(texts)
    assert {removal.reason for each in expected for removal in each.removals} == {
        "copy",
        "near-copy",
        "boilerplate",
    }

    def twice_and_pickled(task, arguments):
        task = pickle.loads(pickle.dumps(task))
        return [(task(each), task(each))[1] for each in reversed(arguments)][::-1]

    monkeypatch.setattr(bands, "KEYS_A_SORT", 50)
    monkeypatch.setattr(boilerplate, "SENTENCES_A_TASK", 500)
    assert deduplicated(texts, (0, 1, 40, 40, 99), twice_and_pickled) == expected


def test_an_empty_corpus():
    assert deduplicated([]) == []
