"""The method against its dense reference, on every model family."""

import copy

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from apex_composer import apply_apex, fuse_apex
from tests import reference
from tests.method.test_handle import step
from tests.tiny import FAMILIES, OTHER_FAMILIES, random_ids, tiny_model

K = 0.25


@pytest.fixture(params=[*FAMILIES, *OTHER_FAMILIES])
def family(request):
    return request.param


def mid_stage(model, **options):
    """A handle whose operators are far from zero, after a step that has changed nothing else."""
    handle = apply_apex(model, K, **options)
    handle.assess([random_ids(6, seed=1)])
    generator = torch.Generator().manual_seed(2)
    last = [expansion.factors[-1] for expansion in handle.expansions]
    model.eval()(random_ids(1))
    for factor in last:
        factor.grad = torch.randn(factor.shape, generator=generator) * 0.3
    torch.optim.SGD(last, lr=1).step()
    model.train().zero_grad()
    return handle


def plain_weights(model):
    return {name: p.detach().clone() for name, p in model.named_parameters() if "apex" not in name}


def test_attaching_and_assessing_leave_the_logits_equal(family):
    model, ids = tiny_model(family), random_ids(3)
    before = model(ids).logits
    handle = apply_apex(model, K)
    assert torch.equal(model(ids).logits, before)
    handle.assess([ids])
    assert torch.equal(model(ids).logits, before)


def test_a_boundary_keeps_the_logits_and_moves_n_alone(family):
    model, ids = tiny_model(family), random_ids(3)
    before, handle = plain_weights(model), mid_stage(model)
    live = model(ids).logits
    assert (live - tiny_model(family)(ids).logits).abs().max() > 0.01

    record = handle.next_stage(None)

    assert_close(model(ids).logits, live, atol=1e-5, rtol=1e-5)
    moved = reference.changed_slices(model.config, before, plain_weights(model), record["sites"])
    assert moved and all(moved.values())


def test_the_fused_model_gives_the_live_logits_in_plain_transformers(family, tmp_path):
    model, ids = tiny_model(family), random_ids(3)
    mid_stage(model)
    live = model(ids).logits

    fuse_apex(model).save_pretrained(tmp_path)

    loaded, report = AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    assert_close(loaded(ids).logits, live, atol=1e-5, rtol=1e-5)
    assert repr(model) == repr(tiny_model(family))
    assert not any(
        hooks for m in model.modules() for name, hooks in vars(m).items() if name.endswith("_hooks")
    )


@pytest.mark.parametrize("options", [{"gains": True}, {"trainable": 0.3}], ids=str)
def test_a_mid_stage_save_pretrained_gives_the_live_logits(family, options, tmp_path):
    model, ids = tiny_model(family), random_ids(3)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
    apply_apex(model, K, optimizer=optimizer, lr_scale=10, **options).assess([ids])
    for seed in range(3):
        step(model, optimizer, seed)

    model.save_pretrained(tmp_path)

    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path)(ids).logits, model(ids).logits)


@pytest.mark.parametrize("operator", ["monarch", "dense"])
def test_outputs_and_gradients_equal_a_dense_reference(family, operator):
    model, plain, ids = tiny_model(family), tiny_model(family), random_ids(3)
    handle = mid_stage(model, operator=operator)
    weights = dict(plain.named_parameters())
    operators = {
        e.site.name: (
            *reference.units_of(e),
            [factor.detach().clone().requires_grad_() for factor in e.factors],
        )
        for e in handle.expansions
    }
    expanded = reference.expanded_weights(plain.config, weights, operators)

    expected = functional_call(plain, expanded, (ids,), {"labels": ids})
    actual = model(ids, labels=ids)
    expected.loss.backward()
    actual.loss.backward()
    handle.apply_chain_rule()

    assert_close(actual.logits, expected.logits, atol=1e-5, rtol=1e-5)
    for name, weight in weights.items():
        assert_close(model.get_parameter(name).grad, weight.grad, atol=1e-6, rtol=1e-4)
    for expansion in handle.expansions:
        for ours, theirs in zip(expansion.factors, operators[expansion.site.name][2], strict=True):
            assert theirs.grad.abs().max() > 1e-5
            assert_close(ours.grad, theirs.grad, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("side", ["left", "right"])
def test_votes_equal_an_independent_count_without_the_padding(family, side):
    model, ids = tiny_model(family), random_ids(7)
    mask = torch.arange(16) < torch.tensor([16, 3, 9, 12, 2, 16, 0])[:, None]
    mask = mask.flip(1) if side == "left" else mask
    expected = reference.count_votes(model, [row[real] for row, real in zip(ids[:6], mask, strict=False)], K)

    handle = apply_apex(model, K)
    model(ids, mask.long())

    assert handle.state_dict()["votes"] == expected


@pytest.mark.parametrize("family", FAMILIES)
def test_planted_units_land_in_p_and_n(family):
    model = tiny_model(family)
    config, layer = model.config, model.model.layers[1]
    kv, head = config.num_key_value_heads, reference.head_size(config)
    with torch.no_grad():
        # A feature that every token has, large and positive: gates that read it are wide open.
        model.model.embed_tokens.weight[:, 0] = 5
        gate = model.model.layers[0].mlp.gate_proj
        gate.weight[30:, 0] = 100
        for tensor in gate.parameters():
            tensor[5:15] *= 1e-4
        for tensor in layer.self_attn.v_proj.parameters():
            tensor[-head:] *= 100
            tensor[:head] *= 1e-4
    handle = apply_apex(model, K)

    handle.assess([random_ids(8)])

    units = {
        e.site.kind: reference.units_of(e)
        for e in handle.expansions
        if e.site.layer == (e.site.kind != "ffn")
    }
    assert units.pop("ffn") == (list(range(30, 40)), list(range(5, 15)))
    for kind, (strong, weak) in units.items() if kv > 1 else ():
        count = kv if kind == "kv" else 8
        owner = [unit * kv // count for unit in range(count)]
        assert kv - 1 in {owner[unit] for unit in strong}
        assert 0 in {owner[unit] for unit in weak}


def test_a_copy_of_the_model_trains_on_its_own(family):
    model, ids = tiny_model(family), random_ids(3)
    handle = mid_stage(model)
    twin = copy.deepcopy(model)
    live = twin(ids, labels=ids)
    live.loss.backward()
    trained = copy.deepcopy(twin)
    step(trained, torch.optim.SGD(trained.parameters(), lr=1), 0)

    last = next(name for name, _ in model.named_parameters() if name.endswith(".factors.1"))
    assert not torch.equal(trained.get_parameter(last), model.get_parameter(last))
    assert not any(any(votes) for votes in handle.state_dict()["votes"].values())
    assert all(parameter.grad is None for parameter in model.parameters())
    assert_close(fuse_apex(twin)(ids).logits, model(ids).logits, atol=1e-5, rtol=1e-5)
