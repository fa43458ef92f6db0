"""Finding a model's layout from its modules. The known families' rows are checked against tests/reference.py."""

from functools import partial
from types import MethodType
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, LlamaConfig, LlamaForCausalLM, LlamaModel
from transformers.models.llama import modeling_llama

from apex_composer import apply_apex, fuse_apex
from apex_composer.compat.transformers.running import supports
from apex_composer.model import layout as describe
from apex_composer.model.decoder import find_decoder
from apex_composer.model.layout import layout_of
from tests.method.test_handle import step
from tests.tiny import random_ids, tiny_model

HIDDEN, HEADS, KV_HEADS, HEAD, CHANNELS = 32, 8, 4, 4, 40


class StrangersAttention(nn.Module):
    """One projection, in which each KV head is laid out as its V, its two query heads and its K."""

    def __init__(self):
        super().__init__()
        self.out = nn.Linear(HEADS * HEAD, HIDDEN, bias=False)
        self.packed = nn.Linear(HIDDEN, (HEADS + 2 * KV_HEADS) * HEAD, bias=False)

    def forward(self, hidden_states, position_embeddings, **unused):
        value, query, key = self.packed(hidden_states).unflatten(-1, (KV_HEADS, 4, HEAD)).split([1, 2, 1], 3)
        value, query, key = (each.flatten(2, 3).transpose(1, 2) for each in (value, query, key))
        query, key = modeling_llama.apply_rotary_pos_emb(query, key, *position_embeddings)
        heads = F.scaled_dot_product_attention(query, key, value, is_causal=True, enable_gqa=True)
        return self.out(heads.transpose(1, 2).flatten(2)), None


class StrangersFFN(nn.Module):
    """Up and gate take turns, row by row."""

    def __init__(self):
        super().__init__()
        self.both, self.back = (
            nn.Linear(HIDDEN, 2 * CHANNELS, bias=False),
            nn.Linear(CHANNELS, HIDDEN, bias=False),
        )
        self.curve = nn.SiLU()

    def forward(self, hidden):
        both = self.both(hidden)
        return self.back(self.curve(both[..., 1::2]) * both[..., ::2])


class StrangersDecoder(LlamaModel):
    def __init__(self, config):
        super().__init__(config)
        for layer in self.layers:
            layer.self_attn, layer.mlp = StrangersAttention(), StrangersFFN()


def as_a_stranger(llama):
    """The same function, in modules of other names and shapes."""
    model = LlamaForCausalLM(LlamaConfig.from_dict(llama.config.to_dict()))
    model.model = StrangersDecoder(model.config)
    model.load_state_dict(llama.state_dict(), strict=False)
    for ours, theirs in zip(model.model.layers, llama.model.layers, strict=True):
        attention, ffn = theirs.self_attn, theirs.mlp
        parts = [
            each.weight.view(KV_HEADS, -1, HIDDEN)
            for each in (attention.v_proj, attention.q_proj, attention.k_proj)
        ]
        ours.self_attn.packed.weight.data = torch.cat(parts, 1).flatten(0, 1).detach()
        ours.self_attn.out.weight.data = attention.o_proj.weight.detach().clone()
        ours.mlp.both.weight.data = (
            torch.stack([ffn.up_proj.weight, ffn.gate_proj.weight], 1).flatten(0, 1).detach()
        )
        ours.mlp.back.weight.data = ffn.down_proj.weight.detach().clone()
    return model.train()


def trained(model, **options):
    """The stages' records and the fused model's logits."""
    optimizer, records = torch.optim.AdamW(model.parameters(), lr=1e-2, eps=1e-5), []
    handle = apply_apex(model, 0.25, optimizer=optimizer, lr_scale=5, **options)
    handle.assess([random_ids(4)])
    for seed in range(4):
        step(model, optimizer, seed)
        if seed % 2:
            records.append(
                {n: (s["votes"], s["weak"]) for n, s in handle.next_stage(optimizer)["sites"].items()}
            )
    return records, fuse_apex(model)(random_ids(2), use_cache=False).logits


@pytest.mark.parametrize(
    "options", [{}, {"trainable": 0.3, "gains": True, "attention": "value_output"}], ids=str
)
def test_a_family_with_names_and_fusions_of_its_own_trains_as_its_llama_twin(options):
    (records, logits), expected = (
        trained(as_a_stranger(tiny_model()), **options),
        trained(tiny_model(), **options),
    )
    assert records == expected[0]
    assert_close(logits, expected[1], atol=2e-4, rtol=1e-4)


def on_meta(model_type, **changes):
    with torch.device("meta"):
        return AutoModelForCausalLM.from_config(
            AutoConfig.for_model(model_type, num_hidden_layers=2, **changes)
        )


@pytest.mark.parametrize(
    ("model_type", "reason"),
    [("gpt2", "`attn`, since its projections are Conv1D"), ("mamba", "a recurrence")],
)
def test_a_model_without_any_site_is_refused_with_the_reason(model_type, reason):
    with pytest.raises(ValueError, match=f"`{model_type}` model has no attention heads.*{reason}"):
        apply_apex(on_meta(model_type))


@pytest.mark.parametrize(
    ("model_type", "kinds", "block", "reason"),
    [
        ("mixtral", {"query", "kv"}, "moe|mlp", "mixture of experts"),
        ("deepseek_v3", {"ffn"}, "self_attn", "latent attention"),
        ("opt", {"heads"}, "fc1", "flattens the batch"),
    ],
)
def test_the_blocks_without_a_site_are_named_with_the_reason(model_type, kinds, block, reason):
    layout = layout_of(find_decoder(on_meta(model_type)))
    (name, said), count = layout.others.most_common(1)[0]
    assert {site.kind for site in layout.sites} == kinds
    assert any(part in name for part in block.split("|")) and reason in said and count == 2


def test_an_ffn_that_mixes_its_channels_is_no_site():
    def mixing(ffn, hidden):
        return ffn.down_proj((ffn.gate_proj(hidden) * ffn.up_proj(hidden)).softmax(-1))

    with (
        mock.patch.object(modeling_llama.LlamaMLP, "forward", mixing),
        mock.patch.object(describe, "_described", {}),
    ):
        layout = layout_of(tiny_model().model)
    assert {site.kind for site in layout.sites} == {"query", "kv"}
    assert [(name, "rows of their own" in reason) for name, reason in layout.others] == [("mlp", True)]


def test_where_a_kernel_cannot_run_on_the_cpu_llamas_names_serve_and_others_are_told_why():
    expected, failing = layout_of(tiny_model().model), mock.Mock(side_effect=RuntimeError("needs a GPU"))
    with (
        mock.patch.object(modeling_llama, "apply_rotary_pos_emb", failing),
        mock.patch.object(modeling_llama.LlamaMLP, "forward", failing),
        mock.patch.object(describe, "_described", {}),
    ):
        assert layout_of(tiny_model().model) == expected and failing.called
        strangers = layout_of(as_a_stranger(tiny_model()).model)
    assert [(name, "needs a GPU" in reason) for name, reason in strangers.others] == [("self_attn", True)]


def _fused_ffn(products, ffn, hidden):
    products.append(F.silu(ffn.gate_proj(hidden)) * ffn.up_proj(hidden))
    return ffn.down_proj(products[-1])


def test_an_ffn_whose_class_calls_no_activation_module_votes_by_the_product():
    model, products = tiny_model(), []
    with (
        mock.patch.object(modeling_llama.LlamaMLP, "forward", lambda *given: _fused_ffn(products, *given)),
        mock.patch.object(describe, "_described", {}),
    ):
        handle = apply_apex(model, 0.25)
        products.clear()
        model(random_ids(1))
    votes = torch.tensor(handle.state_dict()["votes"]["layers.0.ffn"])
    assert set(votes.topk(10).indices.tolist()) == set(products[0][0].norm(dim=0).topk(10).indices.tolist())


def test_an_ffn_that_is_patched_to_skip_its_activation_module_is_refused():
    model = tiny_model()
    ffn = model.model.layers[0].mlp
    ffn.forward = partial(_fused_ffn, [], ffn)
    with pytest.raises(ValueError, match=r"no activation in layers\.0\.mlp.*Liger"):
        apply_apex(model, 0.25).assess([random_ids(1)])


@pytest.mark.pinned
def test_the_search_works_in_any_mode_and_leaves_the_random_state_alone():
    model, expected = tiny_model(), layout_of(tiny_model().model)
    before, afresh = (
        torch.get_rng_state(),
        mock.patch.multiple(describe, _described={}, _by_llamas_names=None),
    )
    with afresh, torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert layout_of(model.bfloat16().model) == expected
    assert torch.equal(torch.get_rng_state(), before)


def test_in_a_multimodal_model_the_text_decoder_is_found():
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model("gemma3"))
    assert find_decoder(model) is model.model.language_model


@pytest.mark.pinned
def test_transformers_says_which_attentions_a_family_has():
    llama, mamba = AutoConfig.for_model("llama"), AutoConfig.for_model("mamba")
    assert [supports(c, kind) for c in (llama, mamba) for kind in ("sdpa", "flash_attn")] == [
        True,
        True,
        False,
        False,
    ]


def test_extra_heads_odd_config_values_and_a_patch_that_keeps_the_activation_change_nothing():
    def as_before(ffn, hidden):
        return ffn.down_proj(ffn.act_fn(ffn.gate_proj(hidden)) * ffn.up_proj(hidden))

    model = tiny_model()
    model.heads = nn.ModuleList(nn.Linear(HIDDEN, 2) for _ in range(3))
    model.config.class_weights = torch.ones(2)
    for layer in model.model.layers:
        layer.mlp.forward = MethodType(as_before, layer.mlp)
    (records, logits), expected = trained(model), trained(tiny_model())
    assert records == expected[0] and torch.equal(logits, expected[1])
