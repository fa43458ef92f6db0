"""The rates that `compare` adds by itself, and what it then concludes, on simulated and on recorded runs."""

import csv
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from apex_composer.comparison.grid import Contender, Grid
from apex_composer.comparison.rates import slack
from apex_composer.comparison.tuning import tuning_bound
from apex_composer.comparison.yardstick import DIVERGED, Losses
from apex_composer.report.comparison import as_text
from tests.comparison.test_findings import CALLS, bowl, found_from, make_grid, same

RATES = (1e-3, 2e-3, 4e-3)
ON, BETWEEN, ABOVE, BELOW = 2e-3, 2.83e-3, 1.1e-2, 4e-4


def equal_at_their_best(random, optima, noise, gain=0.0):
    """The bowls are steeper towards high rates, as real ones are, and a rate far too high diverges."""
    luck = random.normal(0, 0.05, 12)

    def after(cell):
        place = int(cell.contender.name[1:])
        doublings = math.log2(cell.rate / optima[place])
        if doublings > 2.5:
            return DIVERGED
        loss = 3 + 0.1 * (math.exp(doublings) - doublings - 1) - gain * (place == 1)
        tuning, test = loss + luck[cell.seed] + random.normal(0, noise) + random.normal(0, noise, 2)
        return Losses(tuning, test, {})

    return after


def false_calls(optima, noise, trials, **shape):
    """The comparisons that call a difference, and those whose intervals alone would have."""
    grid, random = make_grid(len(optima), rates=RATES, **shape), np.random.default_rng(0)
    calls = apart = 0
    for _ in range(trials):
        results = found_from(grid, equal_at_their_best(random, optima, noise))["results"]
        calls += any(result["verdict"] in CALLS for result in results)
        apart += any(result["verdict"] in (*CALLS, "needs more tuning") for result in results)
    return calls, apart


@pytest.mark.parametrize("trials", [100, pytest.param(1000, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("optima", "noise", "shape"),
    [
        ((ON, ON), 0.002, dict(refine=4)),
        ((ON, BETWEEN), 0.0002, dict(refine=4)),
        ((BETWEEN, ON), 0.002, dict(refine=1)),
        ((ABOVE, ON), 0.002, dict(refine=2)),
        ((BETWEEN, BELOW), 0.02, dict(refine=8)),
        ((ON, BETWEEN), 0.002, dict(refine=8, seeds=8, shortlist=True)),
        ((BETWEEN, ON, ABOVE, BELOW), 0.002, dict(refine=4, shortlist=True)),
    ],
)
def test_methods_that_are_equal_at_their_best_rates_are_seldom_called_different(optima, noise, shape, trials):
    assert false_calls(optima, noise, trials, **shape)[0] <= stats.binom(trials, 0.05).ppf(0.99)


@pytest.mark.parametrize("optima", [(ON, BETWEEN), (ABOVE, ON)])
def test_on_the_first_grid_their_intervals_alone_would_call_them_different(optima):
    calls, apart = false_calls(optima, 0.0005, 50, refine=0)
    assert calls == 0 and apart >= 45


@pytest.mark.parametrize("shortlist", [False, True])
@pytest.mark.parametrize("optima", [(BETWEEN, ON), (ON, ABOVE)])
def test_a_real_gain_still_wins_within_the_stated_cost_and_all_are_tuned_as_hard(optima, shortlist):
    grid, random = make_grid(rates=RATES, refine=4, shortlist=shortlist), np.random.default_rng(0)
    wins = 0
    for _ in range(40):
        found = found_from(grid, equal_at_their_best(random, optima, 0.002, gain=0.06))
        wins += (found["winner"] or {}).get("method") == "m1"
        counts = Counter(run["method"] for run in found["runs"])
        assert counts["m0"] == counts["m1"] and len(found["runs"]) <= tuning_bound(grid)[0] == 42
    assert wins >= 36


def test_a_lead_far_above_the_gaps_between_rates_costs_no_further_run():
    grid = make_grid(rates=RATES, refine=4)
    found = found_from(grid, lambda cell: same(bowl(cell) - 0.5 * (cell.contender.name == "m1")))
    assert len(found["runs"]) == 18 and found["winner"] == {
        "method": "m1",
        "lr": 2e-3,
        "not_shown_to_beat": [],
    }


def test_each_method_walks_towards_its_own_best_rate():
    best = {"m0": 2.5e-4, "m1": 1.6e-2}
    found = found_from(make_grid(rates=RATES, refine=3), lambda c: same(bowl(c, best[c.contender.name])))
    assert [result["rates"] for result in found["results"]] == [[2.5e-4] * 3, [1.6e-2] * 3]
    assert not found["warnings"]


def test_rates_that_all_diverge_are_lowered():
    found = found_from(
        make_grid(rates=RATES, refine=4), lambda c: DIVERGED if c.rate > 6e-4 else same(bowl(c))
    )
    assert found["results"][0]["loss"] is not None


def test_when_the_allowance_runs_out_at_an_edge_there_is_no_winner():
    best = {"m0": 1.0, "m1": 2e-3}
    found = found_from(make_grid(rates=RATES, refine=2), lambda c: same(bowl(c, best[c.contender.name])))
    assert found["results"][1]["difference"]["high"] < -0.3 and found["winner"] is None
    assert "needs more tuning" in as_text(found) and "--refine 4" in found["warnings"][-1]


@given(
    st.lists(st.integers(-20, 20), min_size=3, max_size=6, unique=True),
    st.floats(-20, 20),
    st.tuples(st.floats(0.01, 5), st.floats(0.01, 5)),
    st.floats(1, 3),
)
def test_no_convex_curve_has_more_to_gain_than_its_slack(places, best, slopes, power):
    curve = {2 ** (x / 4): slopes[x > best] * abs(x - best) ** power for x in places}
    assert slack(curve) >= min(curve.values()) - 1e-9


@pytest.mark.parametrize(("slower", "winner"), [(1.02, "m1"), (1.2, "m1"), (2.0, "m0")])
def test_a_slower_method_wins_only_if_the_baseline_would_not_catch_up_in_that_time(slower, winner):
    def after(cell):  # m1 learns as if it had 1.5 times the data
        return same(
            bowl(cell) + 2 - 0.5 * math.log(cell.batches * (1.5 if cell.contender.name == "m1" else 1))
        )

    def hours(cell):
        return cell.batches * (slower if cell.contender.name == "m1" else 1)

    found = found_from(make_grid(lengths=(50, 100), rates=RATES, refine=4), after, hours=hours)
    result, (needed,) = found["results"][-1], found["data_shares"]
    assert result["verdict"] == "better" and found["winner"]["method"] == winner
    assert needed["hours"]["mean"] == pytest.approx(slower / 1.5)
    if slower > 1.05:
        assert result["at_equal_time"]["difference"]["mean"] == pytest.approx(0.5 * math.log(slower / 1.5))
        assert "At equal time" in as_text(found)
        assert found_from(make_grid(rates=RATES), after, hours=hours)["winner"] is None
    else:
        assert result["at_equal_time"] is None


def replay_smollm2(refine, shortlist):
    """Real runs of benchmarks/study/smollm2.yaml. What they did not measure is interpolated.

    The first seed has four rates, which a cubic in the rate's logarithm joins. The other seeds have two, and
    follow that cubic, moved by a line through their own two losses that stays level beyond them.
    """
    measured = {}
    for run in csv.DictReader(Path(__file__).with_name("smollm2_runs.csv").read_text().splitlines()):
        losses = {key: float(run[key]) for key in ("tuning_loss", "loss")}
        measured.setdefault((run["method"], int(run["seed"])), {})[float(run["lr"])] = losses

    def loss(cell, key):
        first, own = (dict(sorted(measured[cell.contender.name, seed].items())) for seed in (0, cell.seed))
        shape = np.polynomial.Polynomial.fit(np.log(list(first)), [run[key] for run in first.values()], 3)
        offsets = [run[key] - shape(math.log(rate)) for rate, run in own.items()]
        return float(shape(math.log(cell.rate)) + np.interp(math.log(cell.rate), np.log(list(own)), offsets))

    methods = tuple(
        Contender(name, (), (1.7e-5, 5e-5, 1.5e-4)) for name in ("full", "apex lr_scale=10 k=0.5")
    )
    grid = Grid(methods, (0, 1, 2), (24,), shortlist, refine)
    return found_from(grid, lambda cell: Losses(loss(cell, "tuning_loss"), loss(cell, "loss"), {}))


def test_a_real_false_win_on_a_coarse_grid_is_not_called():
    found = replay_smollm2(refine=0, shortlist=True)  # every one of these runs was measured
    result = found["results"][1]
    assert result["difference"] == pytest.approx({"mean": -0.0135, "low": -0.0197, "high": -0.0072}, abs=1e-4)
    assert result["verdict"] == "needs more tuning" and found["winner"] is None


@pytest.mark.parametrize("shortlist", [False, True])
@pytest.mark.parametrize("refine", [1, 2, 3, 4])
def test_nor_is_it_called_as_the_grid_is_refined(refine, shortlist):
    found = replay_smollm2(refine, shortlist)
    assert found["results"][1]["verdict"] not in CALLS and len(found["results"][0]["curve"]) > 3


def test_no_winner_is_named_while_a_method_that_is_further_ahead_is_still_open():
    def after(cell):
        return same(bowl(cell) - {"m0": 0, "m1": 0.5, "m2": 0.2}[cell.contender.name])

    def hours(cell):  # without refining, a slower method is never compared at equal time
        return cell.batches * (2 if cell.contender.name == "m1" else 1)

    assert found_from(make_grid(methods=3), after)["winner"]["method"] == "m1"
    assert found_from(make_grid(methods=3), after, hours=hours)["winner"] is None


def test_a_baseline_that_diverges_at_equal_time_does_not_win():
    def after(cell):
        return DIVERGED if cell.batches > 100 else same(bowl(cell) - 0.5 * (cell.contender.name == "m1"))

    found = found_from(make_grid(refine=4), after, hours=lambda cell: 2 if cell.contender.name == "m1" else 1)
    assert found["winner"] is None and any(
        "diverged when it ran as long" in text for text in found["warnings"]
    )


def test_the_same_method_at_twice_the_length_needs_all_of_the_data():
    grid = make_grid(lengths=(100, 250, 1000))
    grid = replace(grid, contenders=(grid.baseline, replace(grid.contenders[1], work=2.0)))
    found = found_from(
        grid, lambda cell: same(bowl(cell) + 2 - 0.2 * math.log(cell.batches * cell.contender.work))
    )
    assert found["data_shares"][0]["share"]["mean"] == pytest.approx(1)


@pytest.mark.parametrize(("gain", "said"), [(0, "needs more text"), (0.2, "better")])
def test_a_lead_that_comes_from_the_reporting_rows_wish_for_a_higher_rate_is_not_called(gain, said):
    def after(cell):  # at the same rate, m1 takes larger steps, and is otherwise better by `gain` alone
        is_m1 = cell.contender.name == "m1"
        doublings = math.log2(cell.rate / 2e-3) + (0.2 if is_m1 else -0.2)
        tuning, test = (3 + 0.02 * (doublings - best) ** 2 - gain * is_m1 for best in (0, 3))
        return Losses(tuning, test + 1e-5 * cell.seed * is_m1, {})

    found = found_from(make_grid(rates=(1.4e-3, 2e-3, 2.8e-3)), after)
    assert found["results"][1]["verdict"] == said and (found["winner"] is None) == (not gain)
    assert any("more held-out text" in each for each in found["warnings"]) == (not gain)
