"""The studies against computations that use no hook: activations from the weights, masks as zeroed weights."""

import copy
from itertools import permutations

import numpy as np
import pytest
import torch
from torch.nn.functional import cosine_similarity, silu

from apex_composer.data.shards.rows import Row
from apex_composer.evaluation.activations import study
from apex_composer.evaluation.held_out import HeldOut
from tests.tiny import FAMILIES, random_ids, tiny_model

IDS = random_ids(3, 12)
ROWS = HeldOut({"text": [Row(row.numpy(), np.array([0])) for row in IDS]})


def energies(model):
    """Each layer's heads and channels, per token, from the attention weights and the layers' inputs."""
    out = model(IDS, output_attentions=True, output_hidden_states=True, use_cache=False)
    found = []
    for layer, given, attention in zip(model.model.layers, out.hidden_states, out.attentions, strict=False):
        values = layer.self_attn.v_proj(layer.input_layernorm(given))
        values = values.unflatten(-1, (model.config.num_key_value_heads, -1)).transpose(1, 2)
        heads = attention @ values.repeat_interleave(8 // values.shape[1], 1)
        middle = given + layer.self_attn.o_proj(heads.transpose(1, 2).flatten(2))
        channels = silu(layer.mlp.gate_proj(layer.post_attention_layernorm(middle)))
        found.append((heads.square().sum(-1).mean((0, 2)), channels.square().mean((0, 1))))
    return found


def loss_without(model, measured, largest):
    model = copy.deepcopy(model)
    for layer, (heads, channels) in zip(model.model.layers, measured, strict=True):
        layer.self_attn.o_proj.weight.unflatten(1, (8, -1))[:, heads.topk(1, largest=largest).indices] = 0
        layer.mlp.down_proj.weight[:, channels.topk(4, largest=largest).indices] = 0
    return model(IDS, labels=IDS).loss.item()


@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_the_studies_equal_direct_computations(family):
    model = tiny_model(family).eval()
    result = study(model, ROWS, 16)
    model.set_attn_implementation("eager")
    measured = energies(model)
    for index, pair in enumerate(measured):
        for kind, energy, tenth in zip(("heads", "channels"), pair, (1, 4), strict=True):
            layer, energy = result[kind][index], np.sort(energy.numpy())[::-1]
            assert layer["mean"] == pytest.approx(energy.mean(), rel=1e-4)
            assert layer["sorted"] == pytest.approx(energy / energy.mean(), rel=1e-3)
            assert layer["spread"] == pytest.approx(energy.std() / energy.mean(), rel=1e-4)
            assert layer["top_share"] == pytest.approx(energy[:tenth].sum() / energy.sum(), rel=1e-4)
        slices = [each.flatten() for each in model.model.layers[index].self_attn.o_proj.weight.chunk(8, 1)]
        cosines = [cosine_similarity(a, b, dim=0).item() for a, b in permutations(slices, 2)]
        assert result["head_cosine"][index] == pytest.approx(np.mean(cosines), abs=1e-6)
    masking = result["masking"]
    assert masking["none"] == pytest.approx(model(IDS, labels=IDS).loss.item(), rel=1e-5)
    assert masking["top"] == pytest.approx(loss_without(model, measured, True), rel=1e-5)
    assert masking["bottom"] == pytest.approx(loss_without(model, measured, False), rel=1e-5)
    assert len({round(loss, 4) for loss in (masking["none"], masking["top"], *masking["random"])}) == 5


def test_a_wide_layers_curve_keeps_both_ends():
    model = tiny_model(intermediate_size=300).eval()
    with torch.no_grad():
        model.model.layers[0].mlp.gate_proj.weight[7] *= 1000
        model.model.layers[0].mlp.gate_proj.weight[8] = 0
    curve = study(model, ROWS, 1)["channels"][0]["sorted"]
    assert (len(curve), curve[0], curve[-1]) == (101, pytest.approx(300, rel=0.01), 0)
