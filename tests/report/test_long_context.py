"""The verdict on a longer context, and its section of the report."""

import re

import pytest

from apex_composer.report.charts import LEFT, RIGHT
from apex_composer.report.page import write_report
from apex_composer.runs.long_context import closing_verdict
from tests.report.made_up import figure, held_out, rows, write_run


def line(batch, beyond, found=None):
    """An evaluation with a loss of 3 just within the context. `found` of 10 passkeys lie within it, and beyond."""
    losses = {(0, 50): 4.0, (50, 100): 3.0, (100, 400): beyond}
    bins = [{"start": a, "end": b, "loss": loss, "tokens": b - a} for (a, b), loss in losses.items() if loss]
    figures = {"base_context": 100, "length": 400, "by_position": bins}
    if found:
        figures["passkey"] = [
            {"length": length, "depth": depth, "keys": 5, "found": keys, "loss": 10.0 - keys}
            for length, count in zip((100, 400), found, strict=True)
            for depth, keys in ((0.0, max(0, count - 5)), (1.0, min(5, count)))
        ]
    return {**held_out(batch, {"web": 3.0}), "long_context": figures}


@pytest.mark.parametrize(
    ("before", "after", "opening"),
    [
        ((6.0, (10, 0)), (3.05, (10, 8)), "The longer context took:"),
        ((6.0, (10, 0)), (3.05, (10, 7)), "The longer context took only in part:"),
        ((6.0, (10, 0)), (3.05, (0, 0)), "The longer context took only in part:"),
        ((6.0, (10, 0)), (3.2, (10, 10)), "The longer context took only in part:"),
        ((6.0, (10, 0)), (3.2, (10, 1)), "The longer context did not take:"),
        ((2.0, (0, 0)), (3.0, (0, 0)), "The longer context did not take:"),
        ((6.0, (0, 0)), (float("nan"), (0, 0)), "The longer context did not take:"),
        ((6.0, (1, 0)), (2.9, (2, 2)), "The longer context took for the loss, but nothing shows"),
        ((None, (10, 0)), (None, (10, 9)), "Going by the passkeys alone, the longer context took:"),
        ((None, (0, 0)), (None, (0, 0)), "Nothing shows whether the longer context took:"),
    ],
)
def test_the_verdict_needs_both_the_loss_and_the_passkeys_where_they_can_tell(before, after, opening):
    [sentence] = closing_verdict([line(0, *before), line(6, 9.0), line(12, *after)])
    assert sentence.startswith(opening)


def test_a_model_that_has_lost_its_old_positions_did_not_take_a_longer_context():
    after = line(12, 3.0, (0, 0))
    after["long_context"]["by_position"][0]["loss"] = 5.0
    [sentence] = closing_verdict([line(0, 6.0, (0, 0)), after])
    assert sentence.startswith("The longer context did not take:") and "from 3.50 to 4.00" in sentence


def test_the_report_has_both_measures_of_each_run_that_has_them(tmp_path):
    logs = {
        "done": [line(0, 6.0, (10, 0)), line(12, 3.0, (10, 8))],
        "<b>live": [line(0, 6.0, (10, 0)), line(6, 4.0)],
        "short": [line(0, None, (10, 0)), line(12, None, (10, 8))],
        "plain": None,
    }
    write_report(
        [write_run(tmp_path / name, evals=evals) for name, evals in logs.items()], tmp_path / "a.html"
    )
    page = (tmp_path / "a.html").read_text()
    sections = dict(
        re.findall("<h2>Longer context: 100 to 400 tokens: (.*?)</h2>(.*?)</section>", page, re.S)
    )
    done, live, short = sections.values()
    assert list(sections) == ["done", "&lt;b&gt;live", "short"]

    assert (
        "went from 6.00 to 3.00 (3.00 just within them)" in done
        and "from 0 to 8 of 10 (10 of 10 within" in done
    )
    chart = figure(done, "Held-out loss by position")
    assert f'class="boundary" d="M{LEFT + (RIGHT - LEFT) / 4} ' in chart
    before, after = re.findall("<polyline[^>]*>", chart)
    assert "dasharray" in before and "dasharray" not in after
    heights = [float(re.search(r',([\d.]+)" fill', each)[1]) for each in (before, after)]
    assert heights[0] < heights[1]  # The page's y runs downwards.
    assert rows(re.sub("</?(b|small)>", "", figure(done, "Passkeys found, after")))[1:] == [
        ["0%", "5/5 5.0", "3/5 7.0"],
        ["100%", "5/5 5.0", "5/5 5.0"],
    ]
    assert "at batch 6" in live and "Passkeys found, before" in live and "Passkeys found, after" not in live
    assert "<svg" not in short and "no held-out token lies more than 100 tokens into its document" in short
