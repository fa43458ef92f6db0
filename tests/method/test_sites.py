import pytest
import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from apex_composer import apply_apex
from apex_composer.model.layout import sites_of
from tests.tiny import tiny_model


@pytest.mark.parametrize(("k", "millions"), [(0.0625, 17.2), (0.25, 275.9)])
def test_dense_operators_on_llama_2_7b_have_the_papers_counts(k, millions):
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(LlamaConfig(hidden_size=4096, intermediate_size=11008))
    assert model.num_parameters() == 6_738_415_616

    apply_apex(model, k, operator="dense")

    assert round((model.num_parameters() - 6_738_415_616) / 1e6, 1) == millions


@pytest.mark.parametrize(
    ("ratio", "expected"),
    [
        (0.1875, {"query": 2, "kv": 1, "ffn": 288}),
        (0.5, {"query": 4, "kv": 1, "ffn": 768}),
        (1e-6, {"query": 1, "kv": 1, "ffn": 1}),
        (0, {}),
    ],
)
def test_k_is_at_least_one_and_at_most_half(ratio, expected):
    config = LlamaConfig(
        hidden_size=576, num_attention_heads=9, num_key_value_heads=3, intermediate_size=1536
    )
    with torch.device("meta"):
        decoder = AutoModelForCausalLM.from_config(config).model
    assert {site.kind: site.k for site in sites_of(decoder, ratio)} == expected


def test_a_lone_kv_head_is_no_site():
    assert {site.kind for site in sites_of(tiny_model("llama-biases").model, 0.25)} == {"query", "ffn"}


@pytest.mark.parametrize("k", [-0.1, 0.51, 18.75, float("nan"), "0.2", True])
def test_k_out_of_range_is_refused(k):
    with pytest.raises(ValueError, match=r"from 0 to 0\.5"):
        apply_apex(tiny_model(), k)


def test_a_wrapped_projection_is_refused_before_anything_is_changed():
    model = tiny_model()
    mlp = model.model.layers[1].mlp
    mlp.up_proj = torch.nn.Sequential(mlp.up_proj)
    before = repr(model)
    with pytest.raises(ValueError, match=r"layers\.1\.mlp\.up_proj is not the plain"):
        apply_apex(model)
    assert repr(model) == before


def test_frozen_layers_and_a_frozen_teacher_are_left_alone():
    pair = torch.nn.ModuleDict({"teacher": tiny_model().requires_grad_(False), "student": tiny_model()})
    pair["student"].model.layers[0].requires_grad_(False)

    apply_apex(pair)

    assert {name.partition(".apex")[0] for name in pair.state_dict() if ".apex" in name} == {
        "student.model.layers.1.self_attn",
        "student.model.layers.1.mlp",
    }
