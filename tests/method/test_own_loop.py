"""In a hand-written loop APEX acts, or raises."""

import pytest
import torch
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

from apex_composer import apply_apex, fuse_apex
from tests import reference
from tests.method.test_handle import started, step
from tests.tiny import random_ids, tiny_model


def backward(model):
    model(random_ids(2), labels=random_ids(2)).loss.backward()


def assessed(model, **options):
    handle = apply_apex(model, 0.25, **options)
    handle.assess([random_ids(2)])
    return handle


@pytest.mark.parametrize("options", [{}, {"selection": "random"}, {"trainable": 0.3, "operator": "none"}])
def test_a_step_before_any_selection_is_refused_and_works_after_assess(options):
    model, optimizer, handle = started(**options)
    with pytest.raises(ValueError, match="Call the handle's `assess`"):
        step(model, optimizer, 0)
    assert not optimizer.state
    optimizer.zero_grad()
    handle.assess([random_ids(2)])
    step(model, optimizer, 0)
    assert handle.next_stage(optimizer)["stage"] == 1


def test_a_first_selection_without_a_batch_is_refused():
    _, optimizer, handle = started()
    with pytest.raises(ValueError, match="seen no batch"):
        handle.assess(iter(()))
    with pytest.raises(ValueError, match="seen no batch"):
        handle.next_stage(optimizer)
    assert handle.stage == 0


@pytest.mark.parametrize("cause", ["built too early", "frozen", "chosen by name"])
def test_a_loop_is_refused_by_its_second_step_if_no_optimizer_trains_the_operators(cause):
    model = tiny_model()
    optimizer = torch.optim.AdamW(model.parameters())
    handle = assessed(model, optimizer=optimizer if cause == "frozen" else None)
    if cause == "frozen":
        for parameter in handle.step.operators():
            parameter.requires_grad_(False)
    if cause == "chosen by name":
        optimizer = torch.optim.SGD(p for name, p in model.named_parameters() if "_proj" in name)
    if cause != "frozen":  # another optimizer might yet step them
        step(model, optimizer, 0)
    with pytest.raises(ValueError, match="No optimizer trains APEX's operators"):
        step(model, optimizer, 1)
    assert bool(optimizer.state) == (cause == "built too early")
    assert all(state["step"] == 1 for state in optimizer.state.values())


def _step_with_an_optimizer_from_before_sharding():
    model, optimizer, handle = started()
    handle.assess([random_ids(2)])
    fully_shard(model)
    with pytest.raises(ValueError, match="after FSDP2 has sharded"):
        step(model, optimizer, 0)
    return len(optimizer.state)


def test_an_optimizer_whose_parameters_fsdp_has_replaced_is_refused(ranks):
    assert ranks.run(_step_with_an_optimizer_from_before_sharding) == [0, 0]


@pytest.mark.parametrize("ending", ["boundary", "fuse_apex"])
@pytest.mark.parametrize("updater", ["by hand", "master copies", "an idle second optimizer"])
def test_a_loop_that_never_steps_the_operators_is_refused_and_keeps_what_it_trained(updater, ending):
    model = tiny_model()
    weights = list(model.parameters())
    handle = assessed(model)
    idle = torch.optim.SGD(handle.step.operators())
    masters = [weight.detach().clone() for weight in weights]
    backward(model)
    if updater == "an idle second optimizer":
        torch.optim.SGD(weights, lr=0.1).step()
    else:
        for weight, master in zip(weights, masters, strict=True):
            master.grad = weight.grad
        if updater == "master copies":
            torch.optim.SGD(masters, lr=0.1).step()
        for weight, master in zip(weights, masters, strict=True):
            weight.data = master if updater == "master copies" else master - 0.1 * master.grad
    model.zero_grad()
    with pytest.raises(ValueError, match="no optimizer step has trained"):
        handle.next_stage(idle) if ending == "boundary" else fuse_apex(model)

    plain = tiny_model()
    backward(plain)
    torch.optim.SGD(plain.parameters(), lr=0.1).step()
    if ending == "fuse_apex":
        assert_close(model.state_dict(), plain.state_dict())


def test_a_step_inside_the_backward_pass_is_refused():
    model = tiny_model()
    assessed(model)
    optimizers = {p: torch.optim.SGD([p]) for p in model.parameters()}
    for parameter in optimizers:
        parameter.register_post_accumulate_grad_hook(lambda p: optimizers[p].step())
    with pytest.raises(ValueError, match="inside the backward pass"):
        backward(model)


def test_a_pass_that_skips_the_decoders_hooks_is_refused():
    model, optimizer, handle = started()
    handle.assess([random_ids(2)])
    model.model.forward(random_ids(2)).last_hidden_state.square().sum().backward()
    with pytest.raises(ValueError, match=r"decoder\(\.\.\.\)"):
        optimizer.step()


@pytest.mark.parametrize("selection", ["votes", "gradient"])
def test_a_model_that_trains_in_evaluation_mode_votes_and_a_pass_that_only_evaluates_does_not(selection):
    def record(training):
        model, optimizer, handle = started(selection=selection)
        handle.assess([random_ids(2)])
        model.train(training)
        step(model, optimizer, 1)
        if not training:
            model(random_ids(4, seed=2))
        return handle.next_stage(optimizer)

    found = record(training=False)
    assert found == record(training=True)
    if selection == "votes":
        expected = reference.count_votes(tiny_model(), random_ids(4, seed=1), 0.25)
        assert {name: site["votes"] for name, site in found["sites"].items()} == {
            name: list(map(int, votes)) for name, votes in expected.items()
        }
