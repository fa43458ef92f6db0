"""APEX in a hand-written loop."""

import copy
import json
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from apex_composer import apply_apex, fuse_apex
from apex_composer.method.mechanics.hooks import HookedHandle
from apex_composer.method.settings import Settings
from tests import reference
from tests.tiny import random_ids, tiny_model


def step(model, optimizer, seed):
    ids = random_ids(4, seed=seed)
    loss = model(ids, labels=ids).loss
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    return loss.item()


def started(**options):
    model = tiny_model()
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2, weight_decay=0.1)
    return model, optimizer, apply_apex(model, 0.25, optimizer=optimizer, **options)


def test_each_selection_follows_the_ending_stages_votes_alone():
    model, optimizer, handle = started()
    handle.assess([{"input_ids": random_ids(8, seed=99), "labels": None}])
    votes, selections = reference.count_votes(tiny_model(), random_ids(8, seed=99), 0.25), []
    for stage in range(3):
        for expansion in handle.expansions:
            assert reference.units_of(expansion) == reference.best_and_worst(
                votes[expansion.site.name], expansion.site.k
            )
        selections.append([reference.units_of(expansion) for expansion in handle.expansions])
        votes = {}
        for seed in range(3 * stage, 3 * stage + 3):
            plain = fuse_apex(copy.deepcopy(model))
            votes = reference.add_votes(votes, reference.count_votes(plain, random_ids(4, seed=seed), 0.25))
            step(model, optimizer, seed)
        record = handle.next_stage(optimizer)
        assert {name: site["votes"] for name, site in record["sites"].items()} == votes
        assert all(site["moved"] > 1e-3 for site in record["sites"].values())
    assert selections[0] != selections[1] != selections[2]


def test_a_boundary_renews_the_operator_and_its_state_but_not_the_weights_state():
    model, optimizer, handle = started()
    handle.assess([random_ids(4)])
    d, r = handle.expansions[-1].factors
    first_d, weight = d.detach().clone(), model.lm_head.weight
    assert 0.4 < first_d.abs().max() <= 0.5  # ±1/√d with d = ⌈√10⌉
    step(model, optimizer, 0)
    step(model, optimizer, 1)
    moments = copy.deepcopy(optimizer.state[weight])

    handle.next_stage(optimizer)

    assert not r.any() and (d - first_d).abs().max() > 0.2
    assert all(
        len(optimizer.state[f]) == 3 and not any(v.any() for v in optimizer.state[f].values()) for f in (d, r)
    )
    assert_close(optimizer.state[weight], moments, atol=0, rtol=0)
    step(model, optimizer, 2)
    assert r.abs().max().item() == pytest.approx(1e-2, rel=1e-3)  # Adam's usual first step


@pytest.mark.parametrize("operator", ["monarch", "dense"])
def test_operators_are_held_at_zero_until_the_first_selection(operator):
    model = tiny_model()
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2, weight_decay=0.1)
    handle = HookedHandle(
        model, Settings(0.25, operator=operator), 0, zero_gradients=False
    )  # as under a trainer
    handle.join_optimizer(optimizer)
    plain = tiny_model()
    plain_optimizer = torch.optim.AdamW(plain.parameters(), lr=1e-2, weight_decay=0.1)
    for seed in range(3):
        assert step(model, optimizer, seed) == pytest.approx(step(plain, plain_optimizer, seed), abs=1e-6)
    assert all(site["moved"] == 0 for site in handle.next_stage(optimizer)["sites"].values())


def test_the_operators_rate_follows_a_scheduler():
    model = tiny_model()
    optimizer = torch.optim.AdamW(model.named_parameters(), lr=1e-2, weight_decay=0.1)
    apply_apex(model, 0.25, optimizer=optimizer, lr_scale=3).assess([random_ids(4)])
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda done: done / 10)
    for seed in range(3):
        step(model, optimizer, seed)
        assert optimizer.param_groups[1]["lr"] == pytest.approx(3 * 1e-2 * seed / 10)
        scheduler.step()
    assert optimizer.param_groups[1]["weight_decay"] == 0


def test_three_state_dicts_resume_a_loop_exactly():
    def go(model, optimizer, handle, seeds):
        for seed in seeds:
            step(model, optimizer, seed)
            if seed == 2:
                handle.next_stage(optimizer)

    first, second = started(seed=5), started(seed=6)
    first[2].assess([random_ids(4)])
    go(*first, range(2))
    second[0].load_state_dict(first[0].state_dict())
    second[1].load_state_dict(copy.deepcopy(first[1].state_dict()))
    second[2].load_state_dict(json.loads(json.dumps(first[2].state_dict())))
    go(*first, range(2, 5))
    go(*second, range(2, 5))
    assert_close(second[0].state_dict(), first[0].state_dict(), atol=0, rtol=0)


def test_autocast_gives_the_fp32_gradients_to_bf16_rounding():
    def gradients(enabled):
        model = tiny_model("llama-biases")
        apply_apex(model, 0.25).assess([random_ids(4)])
        step(model, torch.optim.SGD(model.parameters(), lr=1), 0)
        with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
            model(random_ids(4), labels=random_ids(4)).loss.backward()
            torch.optim.SGD(model.parameters(), lr=0).step()
        return torch.cat([p.grad.flatten() for p in model.parameters()])

    exact, mixed = gradients(False), gradients(True)
    assert 0 < (mixed - exact).norm() / exact.norm() < 0.03


def test_no_copy_of_a_weight_is_kept_for_the_backward_pass():
    def kept_bytes(attach):
        model, kept = tiny_model(hidden_size=256, intermediate_size=512), {}
        if attach:
            apply_apex(model, 0.25).assess([random_ids(1)])
        own = {p.untyped_storage().data_ptr() for p in model.parameters()}

        def note(tensor):
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            model(random_ids(1))
        return sum(storage.nbytes() for pointer, storage in kept.items() if pointer not in own)

    assert kept_bytes(True) - kept_bytes(False) < 4 * 128 * 256  # less than one FFN projection's P slice


def test_misuse_is_named():
    model = tiny_model()
    early = torch.optim.AdamW(model.parameters())
    handle = apply_apex(model)
    with pytest.raises(ValueError, match="already attached"):
        apply_apex(model)
    handle.assess([random_ids(1)])
    with pytest.raises(ValueError, match="does not hold APEX's operators"):
        handle.next_stage(early)
    with pytest.raises(ValueError, match="already selected"):
        handle.assess([random_ids(1)])
    with pytest.raises(ValueError, match=r"has k=0\.1875, not 0\.25"):
        apply_apex(tiny_model(), 0.25).load_state_dict(handle.state_dict())
    with pytest.raises(ValueError, match="newer apex-composer"):
        handle.load_state_dict({"version": 3})
    fuse_apex(model)
    with pytest.raises(ValueError, match="has removed"):
        handle.next_stage(None)


def test_the_method_imports_without_composer_or_transformers():
    code = "import sys; from apex_composer import apply_apex; print({'composer', 'transformers'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_state_that_was_never_initialised_is_refused():
    *_, handle = started()
    handle.expansions[0].index.zero_()  # what `to_empty` leaves at best
    with pytest.raises(ValueError, match="to_empty"):
        handle.assess([random_ids(1)])
