"""What `compare` concludes from simulated runs, whose truth we know."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from apex_composer.comparison.grid import Cell, Contender, Grid
from apex_composer.comparison.intervals import tokens_for
from apex_composer.comparison.outcomes import Outcome
from apex_composer.comparison.tuning import needed_cells
from apex_composer.comparison.verdicts.findings import findings
from apex_composer.comparison.yardstick import DIVERGED, Losses
from apex_composer.report.comparison import as_text

RATES = (1e-3, 2e-3, 4e-3, 8e-3)
BEFORE = Losses(9.0, 9.0, {"old": 9.0})
CALLS = ("better", "worse")


def make_grid(methods=2, seeds=3, lengths=(100,), rates=RATES, shortlist=False, refine=0):
    contenders = tuple(Contender(f"m{i}", (), rates) for i in range(methods))
    return Grid(contenders, tuple(range(seeds)), lengths, shortlist, refine)


def found_from(grid, after, confidence=0.95, before=BEFORE, hours=lambda cell: cell.batches):
    """Runs whatever is wanted, as the command does. `after` gives a cell's losses."""
    grid, outcomes = replace(grid, confidence=confidence), {}
    while missing := [cell for cell in needed_cells(grid, outcomes) if cell not in outcomes]:
        outcomes |= {
            cell: Outcome(before, after(cell), 10 * cell.batches, 1.0, hours(cell), hours(cell))
            for cell in missing
        }
    return findings(grid, outcomes)


def bowl(cell, best=2e-3):
    return 3 + 0.01 * math.log2(cell.rate / best) ** 2


def same(loss):
    return Losses(loss, loss, {"old": loss})


def noisy(random, grid, gain=0.0):
    """A seed's luck is shared by its runs, a run's by its held-out sets, and each set has some of its own.

    The best rate lies between two of the grid's, whose losses differ by about as much as the noise.
    """
    luck = random.normal(0, 0.05, len(grid.seeds))

    def after(cell):
        loss = bowl(cell, 2.6e-3) + luck[cell.seed] + random.normal(0, 0.002)
        loss -= gain * (cell.contender.name == "m1")
        tuning, test, old = loss + random.normal(0, 0.002, 3)
        return Losses(tuning, test, {"old": old})

    return after


@pytest.mark.parametrize(
    ("shape", "confidence"),
    [
        (dict(), 0.95),
        (dict(seeds=2), 0.9),
        (dict(seeds=12), 0.95),
        (dict(seeds=12, shortlist=True), 0.95),
        (dict(methods=4, lengths=(50, 100), shortlist=True), 0.95),
    ],
)
def test_equal_methods_are_called_different_no_more_often_than_the_confidence_allows(shape, confidence):
    grid, random, trials = make_grid(**shape), np.random.default_rng(0), 1000
    calls = forgetting = 0
    for _ in range(trials):
        results = found_from(grid, noisy(random, grid), confidence)["results"]
        calls += any(result["verdict"] in (*CALLS, "needs more tuning") for result in results)
        forgetting += any(
            result["watch"]["old"]["verdict"] in (*CALLS, "needs more tuning") for result in results
        )
    allowed = stats.binom(trials, 1 - confidence)
    assert max(calls, forgetting) <= allowed.ppf(0.99)
    assert min(calls, forgetting) >= allowed.mean() / 3  # nor are the intervals needlessly wide


def test_a_gain_far_below_the_seeds_spread_is_found_and_its_interval_covers_it():
    grid, random = make_grid(seeds=5, refine=4), np.random.default_rng(1)
    results = [found_from(grid, noisy(random, grid, gain=0.015))["results"][1] for _ in range(200)]
    assert sum(result["verdict"] == "better" for result in results) >= 190
    assert sum(r["difference"]["low"] < -0.015 < r["difference"]["high"] for r in results) >= 180


def test_the_interval_is_that_of_a_paired_t_test():
    losses = {"m0": [3.1, 3.5, 2.9, 3.3], "m1": [3.15, 3.58, 2.93, 3.39]}
    grid = make_grid(seeds=4, rates=(1e-3,))
    result = found_from(grid, lambda cell: same(losses[cell.contender.name][cell.seed]), 0.9)["results"][1]
    low, high = stats.ttest_rel(losses["m1"], losses["m0"]).confidence_interval(0.9)
    assert result["difference"] == pytest.approx({"mean": 0.0625, "low": low, "high": high})
    assert result["verdict"] == "needs more tuning"  # at a lone rate


def test_the_rate_is_chosen_on_one_set_and_the_loss_reported_from_the_other():
    found = found_from(make_grid(), lambda cell: Losses(bowl(cell, 2e-3), bowl(cell, 8e-3), {}))
    assert [(r["rates"], r["loss"]) for r in found["results"]] == [([2e-3] * 3, pytest.approx(3.04))] * 2
    assert found["results"][1]["verdict"] == "no difference shown" and not found["warnings"]


@pytest.mark.parametrize(("best", "advice"), [(1e-4, "add a lower rate"), (1.0, "add a higher rate")])
def test_a_best_rate_at_the_edge_is_flagged(best, advice):
    found = found_from(make_grid(), lambda c: same(bowl(c, best if c.contender.name == "m0" else 2e-3)))
    warning, uncalled = found["warnings"]
    assert uncalled.startswith("`m1` differs from the baseline by no more than an untried rate")
    assert warning.startswith("`m0` did best at") and advice in warning


@pytest.mark.parametrize("group", ["domains", "watch"])
def test_a_set_that_got_worse_is_named_and_so_is_what_a_higher_rate_does_to_it(group):
    def losses(overall, english):
        sets = {"watch": {}, group: {"german": overall, "english": english}}
        return Losses(overall, overall, **sets)

    def after(cell):
        return losses(bowl(cell, 1.0), 2 + (100 * cell.rate if cell.contender.name == "m1" else -0.1))

    found = found_from(make_grid(), after, before=losses(9.0, 2.0))
    kept, forgot, advice = found["warnings"]
    assert "higher rate" in kept and "english" not in kept
    assert forgot.startswith("`m1` made `english` worse") and "from 2.0000 to 2.8000" in forgot
    assert (
        "higher rate" in advice
        and "`english` was 2.0000 before training, 2.4000 at 0.004 and 2.8000" in advice
    )
    assert "german" not in forgot + advice
    assert "+0.8000" in as_text(found)


@pytest.mark.parametrize(("gain", "said"), [(0.05, "needs more tuning"), (0.5, "better")])
def test_a_set_gets_no_verdict_that_a_rate_between_the_grids_could_undo(gain, said):
    def after(cell):  # each doubling of the rate forgets 0.1
        old = 2 + 0.1 * math.log2(cell.rate / 2e-3) - gain * (cell.contender.name == "m1")
        return Losses(bowl(cell), bowl(cell), {"old": old})

    assert found_from(make_grid(), after)["results"][1]["watch"]["old"]["verdict"] == said


def test_a_lead_at_a_lone_rate_is_not_called_better():
    found = found_from(make_grid(rates=(1e-3,), refine=4), lambda c: same(3 - (c.contender.name == "m1")))
    result = found["results"][1]
    assert result["verdict"] == result["watch"]["old"]["verdict"] == "needs more tuning"
    assert found["winner"] is None and "Give --lr several" in found["warnings"][0]


@pytest.mark.parametrize("lead", [0, 0.5])
def test_neither_the_baseline_nor_a_leader_wins_if_it_made_the_model_worse(lead):
    def after(cell):
        return same(bowl(cell) - lead * (cell.contender.name == "m1"))

    assert found_from(make_grid(), after)["winner"]["method"] == ("m1" if lead else "m0")
    harmed = found_from(make_grid(), after, before=same(2.0))
    assert harmed["winner"] is None and "cannot win" in harmed["warnings"][0]


def test_the_real_run_gets_no_rate_that_diverged_in_some_seed():
    def after(cell):
        return DIVERGED if cell.seed == 2 and cell.rate > 3e-3 else same(bowl(cell, 4e-3))

    found = found_from(make_grid(), after)
    assert found["results"][0]["rates"] == [4e-3, 4e-3, 2e-3] and found["winner"]["lr"] == 2e-3


def test_a_shortlist_gives_every_method_every_winner():
    best = {"m0": 2e-3, "m1": 4e-3, "m2": 2e-3}
    grid = make_grid(methods=3, shortlist=True)
    found = found_from(grid, lambda cell: same(bowl(cell, best[cell.contender.name])))
    later = {(run["method"], run["lr"], run["seed"]) for run in found["runs"] if run["seed"]}
    assert later == {(method, rate, seed) for method in best for rate in (2e-3, 4e-3) for seed in (1, 2)}
    assert len(found["runs"]) == 12 + 12


def test_a_seed_whose_shortlist_diverges_gets_the_whole_grid():
    def after(cell):
        return (
            DIVERGED
            if (cell.contender.name, cell.seed, cell.rate) == ("m0", 1, 2e-3)
            else same(bowl(cell, 2.2e-3))
        )

    found = found_from(make_grid(shortlist=True), after)
    assert [result["rates"] for result in found["results"]] == [[2e-3, 4e-3, 2e-3], [2e-3] * 3]
    assert len(found["runs"]) == 8 + 8 + 2


def test_a_baseline_that_overfits_gives_no_data_share():
    found = found_from(make_grid(lengths=(50, 100)), lambda cell: same(bowl(cell) + cell.batches / 1000))
    assert not found["data_shares"] and "no share of the data is given" in found["warnings"][0]


def test_one_seed_and_one_rate_give_no_verdict_and_say_why():
    found = found_from(make_grid(seeds=1, rates=(1e-3,)), lambda c: same(3 - (c.contender.name == "m1")))
    assert found["results"][1]["verdict"] == "needs more seeds" and len(found["warnings"]) == 2
    assert "-1.0000" in as_text(found)


@pytest.mark.parametrize("failing", ["m0", "m1"])
def test_a_method_that_always_diverges_gets_no_figure(failing):
    grid = make_grid(lengths=(50, 100))
    found = found_from(
        grid, lambda c: DIVERGED if c.contender.name == failing else same(bowl(c) - c.batches / 1000)
    )
    assert found["results"][-1]["verdict"] == "diverged"
    assert all(each["share"]["mean"] is None for each in found["data_shares"])
    assert f"`{failing}` at 100 batches diverged at every rate in 3 of 3 seeds" in found["warnings"][-1]
    assert "nan" not in as_text(found) and "inf" not in as_text(found)


def test_tuning_that_only_limits_the_damage_is_flagged():
    assert "made the model worse" in found_from(make_grid(), lambda c: same(bowl(c) + 7))["warnings"][0]


@pytest.mark.parametrize(
    ("worth", "shown"),
    [
        (1 / 0.3, "30.0%"),
        (1, "100.0%"),
        (0.8, "125.0%"),
        (20, "under 10% in 3 of 3"),
        (0.3, "over 200% in 3 of 3"),
    ],
)
def test_the_data_share_is_what_was_planted(worth, shown):
    def after(cell):
        tokens = cell.batches * (worth if cell.contender.name == "m1" else 1)
        return same(bowl(cell) + 2 + 0.1 * cell.seed - 0.2 * math.log(tokens))

    text = as_text(found_from(make_grid(lengths=(100, 250, 1000)), after))
    assert shown in text.partition("Data needed")[2].splitlines()[2]


def test_a_curve_that_has_turned_up_never_reaches_a_lower_loss():
    assert tokens_for([(1, 3.0), (2, 2.5), (4, 2.6)], 2.4) == math.inf
    assert tokens_for([(1, 3.0), (4, 2.5), (8, 2.9)], 2.75) == pytest.approx(2)


def test_a_runs_name_is_one_folder_and_ignores_the_order_of_options():
    names = {Cell(Contender("apex", o, ()), 5, 1e-4, 0).name for o in (("k=.1", "a=/.."), ("a=/..", "k=.1"))}
    assert names == {"apex,a=%2F..,k=.1_5ba_lr0.0001_seed0"}
