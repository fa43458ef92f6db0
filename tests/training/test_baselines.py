"""The rule that defines each baseline, seen in the weights and gradients of real runs."""

import math
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.methods.masking import kth_largest_magnitude
from tests.tiny import tiny_model

Q = "model.layers.0.self_attn.q_proj"


def train(recipes, keys, *overrides, family="llama"):
    return recipes.new("max_duration=6ba", f"method={{{keys}}}", *overrides, family=family).train()


def changes(run, start=None):
    start = start or tiny_model().state_dict()
    return {name: weight - start[name] for name, weight in run.weights().items()}


def stored(run, batch):
    return run.tensors(batch)


def rank(matrix):
    return int((torch.linalg.svdvals(matrix) > 1e-5).sum())


def projection_ranks(run):
    moved = changes(run)
    assert not any(change.any() for name, change in moved.items() if "_proj" not in name)
    return {rank(change) for name, change in moved.items() if "_proj" in name}


# A rank costs 880 of the model's 34,464 parameters, and DoRA's magnitudes 416.
def test_lora_changes_every_projection_by_the_rank_of_its_budget(recipes):
    assert projection_ranks(train(recipes, "name: lora, trainable: 0.06")) == {2}


def test_dora_keeps_direction_and_magnitude_apart(recipes):
    run = train(recipes, "name: dora, trainable: 0.06")
    a, b, magnitude = (
        stored(run, 6)[f"model.{Q}.lora_{part}.default.weight"] for part in ("A", "B", "magnitude_vector")
    )
    start = tiny_model().state_dict()[f"{Q}.weight"]
    direction = torch.nn.functional.normalize(start + b @ a, dim=1)
    assert len(a) == 1 and (magnitude - start.norm(dim=1)).abs().max() > 1e-3
    assert_close(run.weights()[f"{Q}.weight"], magnitude[:, None] * direction)


def test_pissa_starts_from_the_principal_singular_vectors(recipes):
    run = train(recipes, "name: pissa, trainable: 0.06")
    start = tiny_model().state_dict()[f"{Q}.weight"]
    residual = stored(run, 6)[f"model.{Q}.base_layer.weight"]
    # The decomposition is randomised, and a random matrix has no gap between its singular values.
    assert_close(
        torch.linalg.svdvals(start - residual)[:2], torch.linalg.svdvals(start)[:2], rtol=0.05, atol=0
    )
    assert rank(start - residual) == 2 and projection_ranks(run) == {4}


def test_relora_gains_rank_with_each_stage_prunes_its_moments_and_warms_up_again(recipes):
    keys = "name: relora, trainable: 0.06, stages: 3, t_rewarm: 1ba"
    run = train(recipes, keys, "scheduler={name: constant, t_warmup: 0ba}", "save_interval=2ba")
    assert projection_ranks(run) == {6}
    assert run.column("lr") == pytest.approx([3e-3, 3e-3, 1.5e-3, 3e-3, 1.5e-3, 3e-3])
    restarted = stored(run, 2)
    assert not restarted[f"model.{Q}.lora_B.default.weight"].any()
    for moment in ("exp_avg", "exp_avg_sq"):  # 1% of 64
        assert restarted[f"optimizer.{Q}.lora_B.default.weight.{moment}"].count_nonzero() == 1


def test_s2ft_trains_whole_random_units_in_o_and_down_alone(recipes):
    def columns(seed):
        moved = {
            n: c
            for n, c in changes(train(recipes, "name: s2ft, trainable: 0.04", f"seed={seed}")).items()
            if c.any()
        }
        assert {name.split(".")[-2] for name in moved} == {"o_proj", "down_proj"}
        assert sum(int(c.count_nonzero()) for c in moved.values()) == pytest.approx(0.04 * 34464, abs=64)
        assert all(torch.equal((c != 0).any(0), (c != 0).all(0)) for c in moved.values())
        heads = (moved["model.layers.0.self_attn.o_proj.weight"][0] != 0).view(8, 4)
        assert torch.equal(heads.any(1), heads.all(1))
        return [c[0].nonzero().tolist() for c in moved.values()]

    assert columns(0) != columns(1)


def test_s2ft_stores_its_slices_under_the_names_that_earlier_checkpoints_have(recipes):
    names = [
        key for key in stored(train(recipes, "name: s2ft, trainable: 0.04"), 6) if "layers.0.mlp.apex" in key
    ]
    assert {key.partition(".mlp.")[2] for key in names if key.startswith("model.")} == {
        "apex_ffn.index",
        "apex_ffn.slices.down_proj_weight",
    }


def test_hft_at_a_half_trains_half_of_each_kind_of_matrix_and_the_embeddings(recipes):
    start = tiny_model("llama-mha").state_dict()
    share = (320 * 32 + (4 * 32 * 32 + 3 * 32 * 40 + 64)) / (
        320 * 32 + 2 * (4 * 32 * 32 + 3 * 32 * 40 + 64) + 32
    )
    run = train(recipes, f"name: hft, trainable: {share}", family="llama-mha")
    moved = [name for name, change in changes(run, start).items() if change.any()]

    def counts(part):
        return [sum(f"layers.{layer}." in name and part in name for name in moved) for layer in (0, 1)]

    assert (counts("self_attn"), sorted(counts("mlp")), counts("layernorm")) == ([2, 2], [1, 2], [1, 1])
    assert "model.embed_tokens.weight" in moved


def gradients(recipes, keys, *overrides):
    """Each batch's gradient as the optimizer gets it without clipping, with the first batch's ids."""
    seen, after, loss = [], Steps.after_train_batch, Steps.after_loss

    def noting(steps, state, logger):
        after(steps, state, logger)
        seen.append(torch.cat([p.grad.flatten() for p in state.model.parameters() if p.grad is not None]))

    def peeking(steps, state, logger):
        ids.append(state.batch["input_ids"])
        loss(steps, state, logger)

    ids = []
    with (
        mock.patch.object(Steps, "after_train_batch", noting),
        mock.patch.object(Steps, "after_loss", peeking),
    ):
        run = train(recipes, keys, "max_duration=2ba", "optimizer.clipping_threshold=null", *overrides)
    return seen, ids[0], run


def plain_gradient(model, loss):
    return torch.cat([grad.flatten() for grad in torch.autograd.grad(loss, list(model.parameters()))])


def test_gmt_keeps_the_largest_of_the_accumulated_gradient(recipes):
    (plain, _), *_ = gradients(recipes, "name: full", "device_train_microbatch_size=2")
    (masked, _), *_ = gradients(recipes, "name: gmt, trainable: 0.3", "device_train_microbatch_size=2")
    largest = plain.abs().topk(round(0.3 * len(plain))).indices
    assert torch.equal(masked, torch.zeros_like(plain).index_copy(0, largest, plain[largest]))


def test_the_threshold_is_exact_among_near_ties_and_zeros():
    values = torch.cat(
        [1 + torch.arange(500) * 2.0**-23, -torch.rand(300), torch.zeros(50), torch.tensor([math.inf])]
    )
    for k in (1, 2, 250, 501, 502, 801, 802, 851):
        assert kth_largest_magnitude(values.split(64), k) == values.abs().topk(k).values[-1].item()


def test_rmt_keeps_a_new_random_share_of_each_gradient(recipes):
    (plain, later), *_ = gradients(recipes, "name: full")
    (first, second), *_ = gradients(recipes, "name: rmt, trainable: 0.3")
    assert torch.equal(first, plain * (first != 0))
    for among in (plain != 0, plain.abs() > plain.abs().quantile(0.8)):
        assert (first[among] != 0).float().mean() == pytest.approx(0.3, abs=0.02)
    assert ((first != 0) & (second != 0))[(plain != 0) & (later != 0)].float().mean() == pytest.approx(
        0.09, abs=0.01
    )


def test_the_regulariser_adds_the_gradient_of_the_units_variation_and_logs_the_plain_loss(recipes):
    (gradient, _), ids, run = gradients(recipes, "name: act_regu, strength: 2.0")
    model, seen = tiny_model(), []
    for layer in model.model.layers:
        layer.self_attn.o_proj.register_forward_pre_hook(lambda _, x: seen.append(x[0].unflatten(-1, (8, 4))))
        layer.mlp.act_fn.register_forward_hook(lambda _, x, y: seen.append(y[..., None]))
    loss = model(ids, labels=ids).loss
    norms = [torch.linalg.vector_norm(units, dim=(1, 3)) for units in seen]
    variation = torch.stack([(n - n.mean(1, True)).square().mean(1).sqrt() / n.mean(1) for n in norms]).mean()

    assert run.column("loss")[0] == pytest.approx(loss.item())
    assert_close(gradient, plain_gradient(model, loss + 2 * variation), atol=1e-6, rtol=1e-4)


def test_the_regulariser_keeps_nothing_of_a_layer_that_checkpointing_ran_again(recipes):
    kept = []
    with mock.patch.object(
        Steps,
        "after_backward",
        create=True,
        new=lambda steps, state, logger: kept.append(
            [name for name, module in state.model.named_modules() if hasattr(module, "unit_energies")]
        ),
    ):
        train(recipes, "name: act_regu", "activation_checkpointing=true", "max_duration=2ba")
    assert kept == [[], []]
