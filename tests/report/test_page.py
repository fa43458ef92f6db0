import base64
import io
import json
import math
import random
import re

import numpy as np
import pytest
from PIL import Image

from apex_composer.report.page import write_report
from apex_composer.report.results import store_result
from apex_composer.report.stages import BLANK, ROLES
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.eval_keys import Benchmarks
from tests.report.made_up import figure, held_out, metric, rows, site, stage, write_run


@pytest.fixture
def page(tmp_path):
    def render(*runs, **logs):
        write_report(runs or [write_run(tmp_path / "run", **logs)], tmp_path / "page.html")
        return (tmp_path / "page.html").read_text()

    return render


def curve(chart):
    """The first line's points in the data's units, read back through the axes' labels."""
    points = np.array([pair.split(",") for pair in re.search('points="(.*?)"', chart)[1].split()], float)
    return np.stack([scale(chart, axis)(points[:, index]) for index, axis in enumerate("xy")], 1)


def scale(chart, axis):
    pattern = r'x="([\d.]+)" y="228"[^>]*>(.*?)<' if axis == "x" else r'y="([\d.]+)" dy[^>]*>(.*?)<'
    ticks = re.findall(pattern, chart)
    values = [float(text.replace("k", "e3").replace("M", "e6")) for _, text in ticks]
    log = axis == "y" and "log scale" in chart
    line = np.poly1d(np.polyfit([float(place) for place, _ in ticks], np.log(values) if log else values, 1))
    return (lambda place: np.exp(line(place))) if log else line


def pictures(text):
    found = re.findall('src="data:image/png;base64,(.*?)"', text)
    return [np.array(Image.open(io.BytesIO(base64.b64decode(each)))) for each in found]


def test_curves_and_boundaries_lie_where_the_axes_say(page):
    text = page(
        metrics=[metric(n, lr=n * 1e-5, grad_norm=2.0**n, tokens_per_second=900 + n) for n in range(1, 13)]
    )
    batches = np.arange(1, 13)
    for title, expected in {
        "Training loss": 3 + 1 / batches,
        "Learning rate": batches * 1e-5,
        "Gradient norm": 2.0**batches,
        "Tokens a second": 900 + batches,
    }.items():
        chart = figure(text, title)
        assert curve(chart) == pytest.approx(np.stack([100 * batches, expected], 1), rel=0.01), title
        marks = np.array(re.findall(r'"boundary" d="M([\d.]+)', chart), float)
        assert scale(chart, "x")(marks) == pytest.approx([400, 800], rel=0.01)
    assert curve(figure(text, "Held-out perplexity"))[:, 1] == pytest.approx(np.exp([3, 2]), rel=0.01)


def test_domains_are_shown_before_and_after_and_a_worse_model_is_said_to_be(page):
    text = page(
        evals=[held_out(0, {"a": 2.0, "b": 1.0}, {"w": 1.0}), held_out(12, {"a": 1.5, "b": 2.0}, {"w": 1.0})]
    )
    assert rows(figure(text, "Held-out loss by domain"))[1:] == [
        ["a", "2.0000", "1.5000", "7.39", "4.48", "-39.3%"],
        ["b", "1.0000", "2.0000", "2.72", "7.39", "+171.8%"],
        ["w (watched)", "1.0000", "1.0000", "2.72", "2.72", "+0.0%"],
    ]
    assert figure(text, "Perplexity by domain").count("<polyline") == 3
    assert "The model got worse" in text


def test_runs_on_the_same_batches_get_a_chart_of_their_difference(tmp_path):
    lower = [metric(n, loss=3 + 1 / n - n / 1000) for n in range(1, 13)]
    runs = [write_run(tmp_path / "a"), write_run(tmp_path / "b", lower), write_run(tmp_path / "c", seed=1)]
    write_report(runs, tmp_path / "page.html")
    chart = figure((tmp_path / "page.html").read_text(), "Difference in training loss")
    _, line = re.findall('<polyline points="([^"]*)"', chart)  # the third run had other batches
    heights = np.array([point.split(",")[1] for point in line.split()], float)
    assert scale(chart, "y")(heights) == pytest.approx(-np.arange(1, 13) / 1000, abs=1e-4)


def test_the_map_and_the_overlap_follow_the_chosen_units(page):
    first = {"layers.0.heads": site([0, 1], [6, 7]), "layers.1.heads": site([2, 3], [4, 5])}
    second = {
        "layers.0.heads": site([0, 1], [5, 7], trained=[0, 1, 2, 5, 7]),
        "layers.1.heads": site([0, 3], [1, 2]),
    }
    text = page(stages=[stage(1, moved=0.02, sites=first), stage(2, moved=0.02, sites=second)])
    # Strong: the mean of 1 and 1/3. Weak: of 1/3 and 0.
    assert rows(figure(text, "Jaccard"))[1][:4] == ["1 → 2", "Heads", "0.67", "0.17"]
    colours = {"s": ROLES["strong"], "w": ROLES["weak"], "t": ROLES["trained"], ".": BLANK}
    expected = [["ss....ww", "..ssww.."], ["sst..w.w", "swws...."]]
    assert np.array_equal(
        pictures(text), [[[colours[unit] for unit in layer] for layer in each] for each in expected]
    )


@pytest.mark.parametrize(
    ("stages", "warned"),
    [
        (
            [stage(n, moved=m, sites={"layers.0.kv": site([0], [1], m)}) for n, m in ((1, 0.01), (2, 2e-5))],
            "stage 2",
        ),
        ([stage(n, moved=0.0, sites={"layers.0.kv": site([0], [1], 0.0)}) for n in (1, 2)], "every stage"),
        ([stage(1, moved=0.01, sites={"layers.0.kv": site([0], [1], 0.01)})], None),
        ([stage(1, moved=None, sites={"layers.0.ffn": site([0], [1], None)})], None),
        ([stage(1, moved=0.0, sites={})], None),
        (
            [stage(n, moved=None, sites={"layers.3.query": site([], [], None, trained=[n])}) for n in (1, 2)],
            None,
        ),
        ([stage(1), stage(2)], None),
        ([], None),
    ],
)
def test_only_an_operator_that_did_next_to_nothing_is_warned_of(page, stages, warned):
    text = page(stages=stages)
    assert re.findall("next to nothing in (.*?):", text) == ([warned] if warned else [])
    assert ("<h2>Stages" in text) == bool(stages)


@pytest.mark.parametrize(
    "logs",
    [
        {"metrics": [], "evals": [], "stages": []},
        {"metrics": [], "evals": [held_out(0, {"a": 1.0})], "stages": []},
        {
            "metrics": [metric(1, lr=0.0)],
            "evals": [held_out(0, {}, {"w": 1.0}), held_out(1, {}, {"w": 700.0})],
        },
        {"metrics": [metric(1, loss=None, grad_norm=None, skipped="non-finite"), metric(2, grad_norm=1e38)]},
        {"evals": [held_out(0, {"a": 1.0}), held_out(1, {"a": 700.0}), held_out(2, {"a": math.nan})]},
    ],
)
def test_an_unfinished_or_diverged_run_has_a_report(page, tmp_path, logs):
    run = write_run(tmp_path / "run", finished=False, **logs)
    with (run / "metrics.jsonl").open("a") as file:
        file.write('{"batch": 99, "tok')
    text = page(run)
    assert rows(text)[1][3:5] == ["unfinished", str(len(logs.get("metrics", range(12))))]
    assert not re.search(r'="[^"]*\b(nan|inf)\b', text)


def test_a_long_run_of_a_large_model_gives_a_small_page_that_keeps_its_spikes(page):
    chance = random.Random(0)
    metrics = [metric(n, loss=3 + chance.random() / 10) for n in range(1, 100_001)]
    metrics[61_234]["loss"], metrics[20_001]["loss"] = 9.0, 1.0
    order = chance.sample(range(14_336), 14_336)
    votes = (-np.argsort(order)).tolist()
    sites = {
        f"layers.{n}.ffn": site(order[:2688], order[-2688:], units=14_336, chosen_by=votes) for n in range(32)
    }
    text = page(metrics=metrics, stages=[stage(n, 33_333, moved=0.02, sites=sites) for n in (1, 2, 3)])
    assert len(text) < 150_000
    points = curve(figure(text, "Training loss"))
    assert points[points[:, 1].argmax()] == pytest.approx([6_123_500, 9], rel=0.01)
    assert np.median(
        curve(re.sub("<polyline.*?>", "", figure(text, "Training loss"), count=1))[:, 1]
    ) == pytest.approx(3.05, abs=0.03)
    assert points[points[:, 1].argmin()] == pytest.approx([2_000_200, 1], rel=0.01)
    assert np.array_equal(pictures(text)[0][31], [ROLES["strong"]] * 24 + [BLANK] * 80 + [ROLES["weak"]] * 24)


def test_several_runs_share_their_charts_and_their_benchmark_table(page, tmp_path):
    runs = [write_run(tmp_path / seed / "apex") for seed in ("seed0", "seed1")]
    settings = Benchmarks(tasks=["piqa"]).selection()

    def result(model, value, batch=None):
        score = {"name": "piqa", "shots": 0, "metric": "acc", "rows": 9, "share": True, "cut_prompts": 0}
        return {
            "model": model,
            "batch": batch,
            "scores": [{**score, "value": value, "stderr": 0.01}],
            "average": None,
        }

    for run, value in zip(runs, (0.6, 0.7), strict=True):
        store_result(RunFolder(run), "benchmarks", settings, result("as typed", value), own=True)
        store_result(RunFolder(run), "benchmarks", settings, result("the/base", 0.5), own=False)
    store_result(RunFolder(runs[0]), "benchmarks", settings, result("as typed", 0.55, 6), own=True)
    store_result(
        RunFolder(runs[0]), "benchmarks", {**settings, "limit": 2}, result("as typed", 1.0), own=True
    )
    (runs[0] / "benchmarks/newer.json").write_text(
        json.dumps({"version": 99, "settings": {}, "own": 1, "model": ""})
    )
    text = page(*runs, runs[0] / ".." / "apex")
    assert figure(text, "Training loss").count("<polyline") == 2
    head = [
        "Benchmark",
        "Metric",
        "Shots",
        "Rows",
        "the/base",
        "seed0/apex at batch 6",
        "seed0/apex",
        "seed1/apex",
    ]
    table = rows(text)
    assert table[table.index(head) + 1][4:] == ["50.0 ± 1.0", "55.0 ± 1.0", "60.0 ± 1.0", "70.0 ± 1.0"]
    assert ["piqa", "acc", "0", "9", "100.0 ± 1.0"] in table


def test_the_recipe_is_shown_without_the_trackers_arguments(page):
    text = page(seed=41, loggers={"mlflow": {"tracking_uri": "https://me:made-up@tracker"}})
    assert "seed: 41" in text and "made-up" not in text


def measured(batch, loss, tokens, size, **more):
    """An evaluation of one domain with this many tokens and bytes."""
    figures = {"loss": loss, "perplexity": math.exp(loss), "tokens": tokens, **more}
    figures["bits_per_byte"] = loss * tokens / math.log(2) / size
    return {**figures, "batch": batch, "tokens": 100 * batch, "domains": {"web": figures}, "watch": {}}


@pytest.mark.parametrize(
    "checksums", [[{}, {}, {}], [{"checksum": n} for n in (1, 1, 2)], [{}, {"checksum": 1}, {}]]
)
def test_another_tokenizer_or_text_is_shown_in_bits_a_byte_and_apart(page, tmp_path, checksums):
    runs = []
    for name, loss, tokens, more in zip("abc", (2, 2.5, 3), (900, 900, 400), checksums, strict=True):
        evals = [measured(batch, value, tokens, 1000, **more) for batch, value in ((0, 4), (12, loss))]
        runs.append(write_run(tmp_path / name, evals=evals, fingerprint=str(tokens)))
    text = page(*runs)
    assert [row[7:] for row in rows(text)[:4]] == [
        ["Held-out text 1, bits a byte", "Change", "Held-out text 2, bits a byte", "Change"],
        ["5.1937 → 2.5969", "-50.0%", "", ""],
        ["5.1937 → 3.2461", "-37.5%", "", ""],
        ["", "", "2.3083 → 1.7312", "-25.0%"],
    ]
    for title, lines in (("Held-out text 1", 2), ("Held-out text 2", 1), ("Training loss: a, b", 2)):
        assert figure(text, title).count("<polyline") == lines
    assert figure(text, "Difference in training loss").count("<polyline") == 2
    assert "Perplexity" not in text and "Held-out perplexity" in page(*runs[:2])


def test_texts_of_one_size_are_told_apart_by_their_checksums(page, tmp_path):
    runs = [write_run(tmp_path / str(n), evals=[measured(0, 4, 900, 900, checksum=n)]) for n in (1, 2)]
    assert "Held-out text 2, bits a byte" in page(*runs)


def test_scores_on_other_task_data_or_of_a_replaced_model_are_kept_apart(page, tmp_path):
    runs = [write_run(tmp_path / name) for name in "abc"]
    for run, data, identity in zip(runs, ("old", "old", "new"), "xyy", strict=True):
        result = {"model": "base", "batch": None, "scores": [], "average": None}
        for own in (True, False):
            inputs = {"measured_on": data, "identity": identity}
            store_result(
                RunFolder(run), "benchmarks", Benchmarks(tasks=["t"]).selection(), result | inputs, own
            )
    text = page(*runs)
    assert rows(figure(text, "Benchmarks: t (data old)"))[0][4:] == ["base (x)", "base (y)", "a", "b"]
    assert rows(figure(text, "Benchmarks: t (data new)"))[0][4:] == ["base (y)", "c"]


def test_no_address_on_the_page_has_its_secret(page):
    signed = "https://me:made-up@host/a.jsonl?X-Amz-Signature=made-up"
    text = page(prompts=[f"Read {signed}"], evals=[held_out(0, {signed: 1.0})], data={"path": signed})
    assert "host/a.jsonl" in text and "made-up" not in text
