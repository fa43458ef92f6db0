import torch
import torch.distributed as dist

from apex_composer.compat.torch import average_gloo_reduce_scatter


def _reduce_scatter():
    results = []
    for operation in (dist.ReduceOp.AVG, dist.ReduceOp.SUM):
        average_gloo_reduce_scatter()  # twice, which must not divide twice
        part = torch.zeros(1)
        dist.reduce_scatter_tensor(part, torch.tensor([1.0, 10.0]) * (1 + dist.get_rank()), op=operation)
        results.append(part.item())
    return results


def test_gloo_averages_when_asked_to_and_still_sums(ranks):
    assert ranks.run(_reduce_scatter) == [[1.5, 3], [15, 30]]
