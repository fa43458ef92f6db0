"""The rules of APEX's other ways to select, and of `reset_optimizer`."""

import pytest
import torch

from apex_composer import apply_apex
from tests import reference
from tests.method.test_handle import started, step
from tests.tiny import random_ids, tiny_model


def last_ffn(selection, batches):
    handle = apply_apex(tiny_model(), 0.25, selection=selection)
    handle.assess(batches)
    assert all(parameter.grad is None for parameter in handle.model.parameters())
    return handle.fuse(None)["sites"]["layers.1.ffn"]


def gates_and_gradients(sequence):
    model, seen = tiny_model(), []
    model.model.layers[1].mlp.act_fn.register_forward_hook(lambda _, x, y: seen.append(y))
    loss = model(sequence[None], labels=sequence[None]).loss
    return seen[0][0].detach(), torch.autograd.grad(loss, seen)[0][0]


@pytest.fixture
def padded():
    ids, real = random_ids(5), torch.arange(16) < torch.tensor([16, 3, 9, 12, 5])[:, None]
    return {"input_ids": ids, "attention_mask": real.long()}, [
        row[mask] for row, mask in zip(ids, real, strict=True)
    ]


def test_selection_by_mean_ranks_the_summed_energies(padded):
    batch, sequences = padded
    energies = sum(gates_and_gradients(sequence)[0].square().sum(0) for sequence in sequences).tolist()
    site = last_ffn("mean", [batch])
    assert site["chosen_by"] == pytest.approx(energies, rel=1e-5)
    assert (site["strong"], site["weak"]) == reference.best_and_worst(energies, 10)
    assert site["weak"] != last_ffn("votes", [batch])["weak"]


def test_selection_by_gradient_votes_on_each_sequences_own_gradient(padded):
    batch, sequences = padded
    votes = torch.zeros(40, dtype=torch.long)
    for sequence in sequences:
        best, worst = reference.best_and_worst(gates_and_gradients(sequence)[1].square().sum(0).tolist(), 10)
        votes[best] += 1
        votes[worst] -= 1
    assert last_ffn("gradient", [batch])["chosen_by"] == votes.tolist()


def test_random_selection_follows_the_seed_and_the_stage_and_not_the_data():
    def selections(seed, data):
        model, optimizer, handle = started(selection="random", seed=seed)
        handle.assess([random_ids(4, seed=data)])
        step(model, optimizer, data)
        return handle.next_stage(optimizer)["sites"]["layers.1.ffn"]["weak"], reference.units_of(
            handle.expansions[-1]
        )[1]

    first, second = selections(0, 0)
    assert first != second and selections(0, 1) == (first, second) != selections(1, 0)


def test_after_reset_optimizer_the_next_step_is_a_new_optimizers():
    def weights_after(new_optimizer, **options):
        model, optimizer, handle = started(**options)
        handle.assess([random_ids(4)])
        step(model, optimizer, 0)
        handle.next_stage(optimizer)
        if new_optimizer:
            optimizer.state.clear()
        step(model, optimizer, 1)
        return torch.cat([parameter.flatten() for parameter in model.parameters()])

    assert torch.equal(weights_after(False, reset_optimizer=True), weights_after(True))
    assert not torch.equal(weights_after(False), weights_after(True))


@pytest.mark.parametrize(("d_init", "bound"), [("1/sqrt(d)", 1 / 4), ("1/d", 1 / 16)])
def test_d_is_drawn_within_its_bound(d_init, bound):
    handle = apply_apex(tiny_model(intermediate_size=1024), 0.25, d_init=d_init)  # 256 rows, so d is 16
    handle.assess([random_ids(1)])
    assert 0.99 * bound < handle.expansions[-1].factors[0].abs().max() <= bound


def test_the_rate_warms_up_again_after_a_boundary_unseen_by_the_scheduler_and_across_a_resume():
    def build():
        model, optimizer, handle = started(rewarm_steps=3)
        optimizer.register_step_pre_hook(lambda each, *_: rates.append([g["lr"] for g in each.param_groups]))
        return model, optimizer, handle, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

    rates, parts = [], build()
    parts[2].assess([random_ids(4)])
    for seed in range(6):
        step(*parts[:2], seed)
        parts[3].step()
        if seed == 0:
            parts[2].next_stage(parts[1])
        if seed == 1:
            states, parts = [part.state_dict() for part in parts], build()
            for part, state in zip(parts, states, strict=True):
                part.load_state_dict(state)
    shares = [1, 0.25, 0.5, 0.75, 1, 1]
    assert rates == [[pytest.approx(1e-2 * 0.5**done * share)] * 2 for done, share in enumerate(shares)]
