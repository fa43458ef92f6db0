"""APEX under a share of trainable parameters."""

import copy
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM

from apex_composer import apply_apex, fuse_apex
from apex_composer.method.expansion import expansions_of
from apex_composer.method.settings import make_settings
from apex_composer.method.surgery import attach
from apex_composer.planning.known_models import KNOWN_MODELS
from tests import reference
from tests.method.test_handle import step
from tests.method.test_invariants import plain_weights
from tests.tiny import random_ids, tiny_model

SMOLLM2 = dict(
    model_type="llama",
    num_hidden_layers=30,
    hidden_size=576,
    num_attention_heads=9,
    num_key_value_heads=3,
    intermediate_size=1536,
    vocab_size=49152,
    tie_word_embeddings=True,
)


def budgeted(model, trainable, betas=(0.9, 0.999), weight_decay=0.0, **options):
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2, betas=betas, weight_decay=weight_decay)
    return optimizer, apply_apex(model, optimizer=optimizer, trainable=trainable, **options)


def on_meta(shape, trainable, seed=0):
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**shape))
    total = model.num_parameters()
    k = attach(model, make_settings(None, trainable=trainable), seed)
    return (
        SimpleNamespace(k=k, expansions=expansions_of(model)),
        model.num_parameters(only_trainable=True),
        total,
        model,
    )


def test_at_two_point_four_percent_llama_2_trains_as_much_as_rank_64_lora():
    def attending(handle):
        return {e.site.layer for e in handle.expansions if e.site.kind == "heads"}

    shape = KNOWN_MODELS["meta-llama/Llama-2-7b-hf"]
    handle, trained, _, model = on_meta(shape, 0.024)
    lora = 64 * 32 * (4 * (4096 + 4096) + 3 * (4096 + 11008))
    assert round(lora / 1e6, 1) == 159.9 and trained == pytest.approx(lora, rel=0.02)
    assert handle.k == 0.012 and not model.lm_head.weight.requires_grad
    assert len(attending(handle)) == 12  # 1.2% of 32 x 32 heads
    assert (
        attending(handle)
        == attending(on_meta(shape, 0.024)[0])
        != attending(on_meta(shape, 0.024, seed=1)[0])
    )


@pytest.mark.parametrize("name", ["meta-llama/Llama-2-7b-hf", "meta-llama/Llama-3.1-8B"])
@pytest.mark.parametrize("share", [0.52, 0.6])
def test_large_budgets_are_met_with_the_papers_k_and_the_embeddings(name, share):
    handle, trained, total, model = on_meta(KNOWN_MODELS[name], share)
    assert share - 0.001 < trained / total <= share
    assert handle.k == 0.1875 and model.lm_head.weight.requires_grad


def test_k_is_lowered_where_it_does_not_fit():
    handle, trained, total, _ = on_meta(SMOLLM2, 0.52)
    assert 0.15 < handle.k < 0.1875 and 0.519 < trained / total <= 0.52
    assert on_meta(SMOLLM2, 0.535)[0].k == 0.1875


@pytest.mark.parametrize(("family", "share"), [("llama-biases", 0.2), ("llama-mha", 0.3), ("qwen2", 0.8)])
def test_only_the_chosen_units_move_and_only_slices_have_state(family, share):
    model = tiny_model(family)
    total, start = model.num_parameters(), plain_weights(model)
    optimizer, handle = budgeted(model, share, weight_decay=0.1)
    handle.assess([random_ids(4)])
    frozen = {name: p for name, p in model.named_parameters() if not p.requires_grad}
    for seed in range(2):
        step(model, optimizer, seed)
    model(random_ids(1), labels=random_ids(1)).loss.backward()

    assert all(p.grad is None and p not in optimizer.state for p in frozen.values())
    assert sum(state["exp_avg"].numel() for state in optimizer.state.values()) == pytest.approx(
        share * total, abs=200
    )
    live, sites = model(random_ids(2)).logits, handle.next_stage(optimizer)["sites"]
    assert_close(model(random_ids(2)).logits, live, atol=1e-5, rtol=1e-5)
    as_moved = {name: {"weak": site["trained"]} for name, site in sites.items()}
    before, after = ({name: weights[name] for name in frozen} for weights in (start, plain_weights(model)))
    assert all(reference.changed_slices(model.config, before, after, as_moved).values())
    assert all(parameter.requires_grad for parameter in fuse_apex(model).parameters())


@pytest.mark.parametrize("options", [{"k": 0.1}, {"k": 0}, {"k": 0.1, "operator": "none"}], ids=str)
def test_the_budget_is_filled_from_the_bottom_or_without_an_operator_from_the_top(options):
    model = tiny_model()
    _, handle = budgeted(model, 0.3, **options)
    handle.assess([random_ids(8)])
    site = handle.fuse(None)["sites"]["layers.1.ffn"]
    order = sorted(range(40), key=lambda unit: (-site["chosen_by"][unit], unit))
    count = len(site["trained"])
    assert 8 < count < 40
    k = 0 if options["k"] == 0 else count if "operator" in options else 4
    assert site["trained"] == sorted(order[:k] + order[40 - (count - k) :])
    assert (site["moved"] is None) == (k != 4)


@pytest.mark.parametrize(("betas", "closure"), [((0.9, 0.95), True), ((0.9, 0.999), False)])
def test_moments_follow_their_unit_and_a_newcomers_first_step_has_the_usual_size(betas, closure):
    model = tiny_model()
    optimizer, handle = budgeted(model, 0.2, betas, selection="random")
    handle.next_stage(optimizer)
    for seed in range(30):
        step(model, optimizer, seed)
    expansion = handle.expansions[-1]
    slices, old_units = expansion.slices["down_proj_weight"], reference.trained_of(expansion)
    old = copy.deepcopy(optimizer.state[slices])

    handle.next_stage(optimizer)
    stayed = {
        row: old_units.index(unit)
        for row, unit in enumerate(reference.trained_of(expansion))
        if unit in old_units
    }
    new = [row for row in range(len(slices)) if row not in stayed]
    assert new and any(row != was for row, was in stayed.items())
    for moment in ("exp_avg", "exp_avg_sq"):
        assert torch.equal(optimizer.state[slices][moment][list(stayed)], old[moment][list(stayed.values())])
    optimizer.step()  # with no gradients, as when a bad step is skipped
    before = slices.detach().clone()
    if closure:
        optimizer.step(lambda: model(random_ids(4), labels=random_ids(4)).loss.backward())
    else:
        step(model, optimizer, 30)
    assert (slices - before)[new].abs().median().item() == pytest.approx(1e-2, rel=1e-3)


def test_plain_weights_loaded_later_reach_the_slices():
    model, other = tiny_model("llama-biases"), tiny_model("llama-biases", seed=1)
    _, handle = budgeted(model, 0.3)
    model.load_state_dict(other.state_dict(), strict=False)
    handle.assess([random_ids(2)])
    assert_close(fuse_apex(model).state_dict(), other.state_dict(), atol=0, rtol=0)
