"""How near two runs must be where bit-for-bit equality is not on offer."""

import pytest
import torch


def assert_close_in_bf16(run, expected):
    """Other kernels or another precision. A near tie in the votes can then fall the other way."""
    assert run.column("loss") == pytest.approx(expected.column("loss"), rel=3e-3)
    assert run.column("grad_norm")[0] == pytest.approx(expected.column("grad_norm")[0], rel=2e-2)
    for got, wanted in zip(run.log("evals"), expected.log("evals"), strict=True):
        assert got["loss"] == pytest.approx(wanted["loss"], rel=3e-3)


def assert_same_run(run, expected):
    """The same kernels, of which some add up in an order that varies from run to run."""
    assert run.column("loss") == pytest.approx(expected.column("loss"), rel=1e-3)
    for got, wanted in zip(run.log("stages"), expected.log("stages"), strict=True):
        votes, wanted_votes = (
            torch.tensor([vote for site in line["sites"].values() for vote in site["votes"]])
            for line in (got, wanted)
        )
        assert (votes - wanted_votes).abs().sum() <= 0.05 * wanted_votes.abs().sum()
    weights = expected.weights()
    assert max((weight - weights[name]).abs().mean() for name, weight in run.weights().items()) < 3e-4
