"""Muon and SOAP against other people's implementations, and on several ranks against one."""

from unittest import mock

import pytest
import pytorch_optimizer
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.testing import assert_close

from apex_composer.optimizers import matrix, soap
from apex_composer.optimizers.matrix import RULES, MatrixOptimizer
from apex_composer.parallel import gathered

SHAPES = [(12, 12), (7, 20), (20, 6), (1, 9), (10, 8)]
ADAM = {"lr": 0.01, "betas": (0.9, 0.95), "eps": 1e-8}


def drawn(seed, shapes=SHAPES, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]


def ours(rule, **group):
    return lambda weights: MatrixOptimizer([{"params": weights, "matrices": True, **group}], rule, **ADAM)


def path_of(optimizer_for, steps=25, place=lambda tensor, at: tensor, **drawing):
    """The weights after each step on the same random gradients."""
    weights = [nn.Parameter(place(each, at)) for at, each in enumerate(drawn(0, **drawing))]
    optimizer, path = optimizer_for(weights), []
    for step in range(1, steps + 1):
        for at, (weight, gradient) in enumerate(zip(weights, drawn(step, **drawing), strict=True)):
            weight.grad = place(gradient, at)
        if steps < 25 and step == 3:
            weights[1].grad = None
        optimizer.step()
        path.append([gathered(weight).clone() for weight in weights])
    return path


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from version 2.9 on")
def test_muon_equals_torchs_step_for_step():
    def theirs(weights):
        return torch.optim.Muon(weights, 0.01, weight_decay=0.1, adjust_lr_fn="match_rms_adamw")

    expected = path_of(theirs)
    assert_close(path_of(ours("muon", weight_decay=0.1, products_in=torch.bfloat16)), expected)
    # In fp32, as on a CPU, it differs by bf16's rounding: a small share of how far the weights have moved.
    for end, their_end, start in zip(
        path_of(ours("muon", weight_decay=0.1))[-1], expected[-1], drawn(0), strict=True
    ):
        assert 0 < (end - their_end).norm() < 0.03 * (their_end - start).norm()


@pytest.mark.parametrize(("shapes", "longest"), [([(12, 12), (5, 5)], 4096), ([(7, 20), (20, 6)], 10)])
def test_soap_equals_pytorch_optimizers_step_for_step(shapes, longest):
    """A singular covariance has no one eigenbasis, so the longer side of an oblong matrix is left out here."""

    def theirs(weights):
        return pytorch_optimizer.SOAP(weights, weight_decay=0, max_precondition_dim=longest, **ADAM)

    drawing = {"shapes": shapes, "dtype": torch.float64}
    with mock.patch.object(soap, "LONGEST_SIDE", longest):
        assert_close(path_of(ours("soap"), **drawing), path_of(theirs, **drawing), atol=1e-6, rtol=0)


@pytest.mark.parametrize("rule", RULES)
def test_the_other_groups_follow_torchs_adamw_bit_for_bit(rule):
    expected = path_of(lambda weights: torch.optim.AdamW(weights, weight_decay=0.1, fused=True, **ADAM))
    assert_close(path_of(ours(rule, weight_decay=0.1, matrices=False)), expected, atol=0, rtol=0)


def _on_ranks(mesh_shape):
    """For each rule and each way to hold the weights: their path, and the shapes that this rank worked on."""
    mesh, results = init_device_mesh("cpu", mesh_shape), {}

    def sharded(tensor, at):
        placements = [*[Replicate()] * (len(mesh_shape) - 1), Shard(at % 2 if at != 3 else 0)]
        return distribute_tensor(tensor, mesh, placements, src_data_rank=None)

    for rule in RULES:
        for name, place in (("whole", lambda tensor, at: tensor), ("sharded", sharded)):
            update = mock.Mock(side_effect=RULES[rule].update)
            with mock.patch.dict(matrix.RULES, {rule: RULES[rule]._replace(update=update)}):
                path = path_of(ours(rule, weight_decay=0.1), 13, place)
            results[rule, name] = path, {tuple(call.args[1].shape) for call in update.call_args_list}
    dist.barrier()
    return results


@pytest.mark.parametrize(("mesh", "world"), [((2,), 2), ((2, 2), 4)])
def test_several_ranks_equal_one_bit_for_bit_and_each_matrix_has_one_worker(ranks, mesh, world):
    results = ranks.run(_on_ranks, mesh, world=world)
    for rule, held in results[0]:
        expected = path_of(ours(rule, weight_decay=0.1), 13)
        for each in results:
            assert_close(each[rule, held][0], expected, atol=0, rtol=0)
        worked_on = [each[rule, held][1] for each in results]
        assert all(worked_on) and sorted(shape for shapes in worked_on for shape in shapes) == sorted(SHAPES)
