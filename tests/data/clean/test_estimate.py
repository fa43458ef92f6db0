"""The estimate of duplication, against shares that are known by construction."""

import pytest

from apex_composer.data.clean import estimate
from apex_composer.data.clean.estimate import Duplication
from tests.data.clean.texts import prose

TEXTS = [prose(seed, 600).encode() for seed in range(200)]


def share_of(*parts):
    whole = Duplication()
    for texts in parts:
        part = Duplication()
        part.add(texts)
        whole.merge(part)
    return whole.share()


@pytest.mark.parametrize(("sample", "error"), [(1 << 15, 0.005), (2000, 0.04)])
def test_copies_and_footers_are_counted(monkeypatch, sample, error):
    monkeypatch.setattr(estimate, "SAMPLE_SIZE", sample)
    footer = b"\n\n" + prose("footer", 240).encode()
    with_footers = [text + footer for text in TEXTS]
    assert share_of(TEXTS) == pytest.approx(0, abs=error)
    assert share_of(TEXTS, [text.upper() + b"\n" for text in TEXTS]) == pytest.approx(0.5, abs=error)
    assert share_of(with_footers) == pytest.approx(199 * len(footer) / len(b"".join(with_footers)), abs=error)


def test_parts_change_nothing(monkeypatch):
    monkeypatch.setattr(estimate, "SAMPLE_SIZE", 500)
    texts = [*TEXTS, b"short", *TEXTS[:70]]
    assert share_of(texts) == share_of(texts[201:], [], texts[:33], texts[33:201])


def test_chinese_sentences_are_counted():
    texts = [
        f"第{number}号文件的内容与其他文件不同。本文件及其附件均属机密文件。".encode()
        for number in range(100, 200)
    ]
    assert share_of(texts) == pytest.approx(0.46, abs=0.02)


def test_nothing_is_not_duplicated():
    assert share_of([], [b"", b"short"]) == 0
