"""Planted items of a benchmark are found, and ordinary text stays."""

import pickle
import re

import pytest

from apex_composer.data.clean.letters import BATCH_CHARS
from apex_composer.data.clean.quotations import Decontaminator, Item
from tests.data.clean.texts import prose

TEMPLATE = "Read the passage below with care and then choose the one answer that follows from it."
LONG = "A baker sells 48 loaves on Monday and half as many on Tuesday. How many loaves does she sell in all, if the shop is shut for the rest of the week?"  # noqa: E501
ITEMS = [
    Item("sums", LONG, ("72",)),
    Item("sums", "((-1 + 2 + 9 * 5) - (-2 + -4 + -4 * -7)) =", ("24",)),
    Item("science", "Which gas do green plants give off in daylight?", ("oxygen", "argon")),
    Item("science", "Which is a mammal?", ("a blue whale", "a shark")),
    Item("science", "Planets orbit", ("the Sun", "their own moons")),
    Item("tools", "kettle", ("boils water for a cup of tea",)),
    Item("chinese", "小明有五个苹果，他给了小红两个，又从商店买了七个，请问他现在一共有多少个苹果？"),
    Item("tiny", "Why?", ("No",)),
    *(Item("reading", f"{TEMPLATE} {prose(seed, 30)}") for seed in range(20)),
    *(
        Item("exam", "Which of the following statements is true?", (prose(seed, 4),))
        for seed in range(50, 55)
    ),
]
HOST = prose("host", 60)


@pytest.fixture(scope="module")
def finder():
    return pickle.loads(pickle.dumps(Decontaminator(ITEMS)))


@pytest.mark.parametrize(
    "change",
    [str, str.upper, lambda text: text.replace(" ", "\n  "), lambda text: text.replace(" ", "")],
    ids=["as it is", "case", "spaces", "no spaces"],
)
def test_each_item_is_found_with_its_answer(finder, change):
    items = [item for item in ITEMS if item.benchmark != "tiny"]
    texts = [
        f"{HOST} {change(item.question)} Answer: {change(''.join(item.others[:1]))} {HOST}" for item in items
    ]
    cleaned = finder.clean(texts)
    assert [each.text for each in cleaned] == [None] * len(items)
    assert [each.removals[0].benchmark for each in cleaned] == [item.benchmark for item in items]
    assert finder.unfindable == {"tiny": 1}


@pytest.mark.parametrize(
    "quotation",
    [
        re.sub(r"\W+", " - ", LONG),
        LONG.replace("baker", "grocer"),
        LONG[:110],
        "which gas do ｇｒｅｅｎ plants give öff in daylight",
        "\nQ1. WHICH IS A MAMMAL\n",
        "Planets orbit the Sun, or their own moons",
        prose(3, 30),
    ],
)
def test_part_of_an_item_is_enough(finder, quotation):
    assert finder.clean([f"{HOST} {quotation} {HOST}"])[0].text is None


@pytest.mark.parametrize(
    "ordinary",
    [
        TEMPLATE,
        f"\n{TEMPLATE} {prose(99, 30)}\n",
        "\nWhich of the following statements is true?\n",
        "The bat, which is a mammal, flies.",
        "All planets orbit the Sun in ellipses.",
        "A baker sells 48 loaves on Monday.",
        "The kettle is on.",
        "Call 12 95 24 47, room 24.",
        "Why? No.",
    ],
)
def test_stock_phrases_and_templates_stay(finder, ordinary):
    text = f"{HOST} {ordinary} {HOST}"
    assert finder.clean([text]) == [(text, ())]


def test_a_quotation_does_not_span_two_documents(finder):
    texts = [
        "Which gas do green plants",
        "give off in daylight?",
        "",
        "kettle",
        "boils water for a cup of tea",
    ]
    assert [each.text for each in finder.clean(texts)] == texts


@pytest.mark.parametrize("place", [0, 30_000, BATCH_CHARS - 20, 2 * BATCH_CHARS - 20])
def test_a_book_loses_only_the_page_with_the_quotation(finder, place):
    book = prose("book", 25_000)
    text = f"{book[:place]} {ITEMS[2].question} It is oxygen. {book[place:]}"
    _, (left, (removal,)) = finder.clean([HOST, text])
    assert "oxygen" not in left
    assert left.startswith(book[: max(0, place - 1100)])
    assert left.endswith(book[place + 1300 :])
    assert removal.characters == len(text) - len(left)
    assert removal.excerpt == "Which gas do green plants give off in daylight"
    assert finder.clean([text], whole=True)[0].text is None


@pytest.mark.parametrize("item", [ITEMS[0], ITEMS[5]])
def test_a_benchmark_may_have_only_long_items_or_only_short_ones(item):
    cleaned = Decontaminator([item]).clean([HOST, f"{item.question} {item.others[0]}"])
    assert [each.text for each in cleaned] == [HOST, None]
