"""A passage that many documents repeat stays once, and nothing round it is harmed."""

import pytest

from tests.data.clean.texts import deduplicated, left_of, prose

LEGAL = "This message and all that comes with it are confidential, and meant only for the person addressed."
FOOTER = f"Acme Ltd\nHome | About | Contact\n\n{LEGAL}\nAll rights reserved."
BODIES = [prose(seed, 40) for seed in range(12)]


@pytest.mark.parametrize(
    "footer", [LEGAL, FOOTER, "本文件及其附件均属机密，仅供收件人使用。未经许可，不得转发或复制。"]
)
def test_a_footer_stays_in_the_first_document_alone(footer):
    cleaned = deduplicated([f"{body}\n\n{footer}\n" for body in BODIES], (5,))
    assert [each.text for each in cleaned] == [f"{BODIES[0]}\n\n{footer}\n", *BODIES[1:]]
    (removal,) = cleaned[1].removals
    assert removal.reason == "boilerplate"
    assert removal.excerpt == " ".join(footer.split())


def test_a_footer_on_every_page_stays_once():
    texts = [
        f"{body}\n{LEGAL}\nPage {number}\n{LEGAL.upper()}\nEnd {number}" for number, body in enumerate(BODIES)
    ]
    left = left_of(texts)
    assert "".join(left).lower().count("confidential") == 1
    assert left[3] == f"{BODIES[3]}\nPage 3\nEnd 3"


def test_a_long_passage_goes_from_inside_a_line_and_a_saying_does_not():
    long = prose("notice", 45)
    assert left_of([f"{body} {long} Bye {n}." for n, body in enumerate(BODIES)])[1] == f"{BODIES[1]} Bye 1."
    sayings = [f"{body} {LEGAL} Bye {n}." for n, body in enumerate(BODIES)]
    assert left_of(sayings) == sayings


def test_tiny_pages_above_a_long_footer_keep_their_facts():
    facts = [f"The code of door {number} is {number * 7919}." for number in range(40)]
    assert left_of([f"{fact}\n\n{prose('footer', 600)}" for fact in facts])[1:] == facts[1:]


def test_common_lines_beside_a_footer_stay():
    bodies = [f"{body}\nStatus: {('open', 'closed')[number % 2]}" for number, body in enumerate(BODIES)]
    assert left_of([f"{body}\n{FOOTER}" for body in bodies])[1:] == bodies[1:]


def test_copies_of_one_document_are_not_many_documents():
    texts = [f"{BODIES[0]}\n{LEGAL}"] * 9 + [f"{BODIES[1]}\n{LEGAL}"]
    assert left_of(texts) == [texts[0], *[None] * 8, texts[9]]


def test_a_passage_is_kept_by_a_document_that_stays():
    article = prose("article", 400)
    left = left_of([article, *(f"{body}\n\n{LEGAL}" for body in [article, *BODIES])])
    assert left[1] is None
    assert left[2:] == [f"{BODIES[0]}\n\n{LEGAL}", *BODIES[1:]]


@pytest.mark.parametrize(
    "shared",
    [
        "Thank you.\nBest regards",
        f"```\n{LEGAL}\n```",
        f"    {LEGAL}",
        f"# {LEGAL}",
        "import os\nimport sys\nfrom pathlib import Path\nfrom typing import Any, Iterator, Sequence",
        "| Name of the part | Price in euros | Number in stock | Place in the store |\n|---|---|---|---|",
        "Name of the part | Price in euros | Number in stock\nBolt with a nut | twelve | a hundred",
        "name_of_part,price_in_euros,number_in_stock,place_in_store,date_of_order",
        "Name of the part\tPrice in euros\tNumber in stock\tPlace in the store",
        "Name of the part     Price in euros     Number in stock     Place in store",
        "pip install --upgrade first second third fourth fifth sixth seventh eighth",
        "SELECT name, price, place FROM parts WHERE price > 10 ORDER BY name;",
    ],
)
def test_code_tables_and_short_lines_stay(shared):
    texts = [f"{body}\n\n{shared}\nItem {number}" for number, body in enumerate(BODIES)]
    assert left_of(texts) == texts


def test_a_source_file_keeps_its_shared_docstring_and_a_page_of_code_loses_its_footer():
    sources = [f'"""\n{LEGAL}\n"""\ndef f{n}(x):\n    y{n} = x * {n}\n    return y{n}' for n in range(12)]
    assert left_of(sources) == sources
    footer = "Posted on the forum of the Acme company, whose rules apply to all that is written here."
    assert left_of([f"{source}\n\n{footer}" for source in sources])[1:] == sources[1:]
