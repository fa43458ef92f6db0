import pytest
import torch
import torch.distributed as dist

from apex_composer.compat.torch.distributed import average_over_gloo

pytestmark = pytest.mark.pinned


def _reduce_scatter():
    results = []
    for operation in (dist.ReduceOp.AVG, dist.ReduceOp.SUM):
        average_over_gloo()  # twice, which must not divide twice
        part = torch.zeros(1)
        dist.reduce_scatter_tensor(part, torch.tensor([1.0, 10.0]) * (1 + dist.get_rank()), op=operation)
        results.append(part.item())
    return results


def test_gloo_averages_when_asked_to_and_still_sums(ranks):
    assert ranks.run(_reduce_scatter) == [[1.5, 3], [15, 30]]


def _all_reduce():
    average_over_gloo()
    totals = torch.full((2,), 1.0 + dist.get_rank())
    dist.all_reduce(totals[:1], op=dist.ReduceOp.AVG)
    dist.all_reduce(totals[1:])
    return totals.tolist()


def test_gloos_all_reduce_averages_too(ranks):
    assert ranks.run(_all_reduce) == [[1.5, 3]] * 2
