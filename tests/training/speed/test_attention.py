"""Training's attention against transformers' eager one, and how its kernels are tried and chosen."""

import os
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from torch.nn.attention.flex_attention import create_mask
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from apex_composer.compat.torch.compiler import compiler_settings
from apex_composer.data.load.batches import collate
from apex_composer.data.shards.rows import Row
from apex_composer.errors import UserError
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.attention import kernels
from apex_composer.training.attention.choice import Trial, choose_attention, first_working
from apex_composer.training.attention.interface import Attention
from apex_composer.training.attention.kernels import Kernel
from apex_composer.training.families import CAPPED_FAMILIES, SINK_FAMILIES, TUNED_FAMILIES
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.composer_model import CausalLM, logits_of
from tests.gpu.varlen import varlen_on_cpu
from tests.stacks import PINNED
from tests.tiny import FAMILIES, OTHER_FAMILIES, random_ids, tiny_model

CPU = torch.device("cpu")
_EXPERTS = dict(num_local_experts=4, n_routed_experts=4, num_experts_per_tok=2, moe_intermediate_size=16)
_WINDOWED = dict(
    head_dim=8, v_head_dim=8, sliding_window=6, layer_types=["sliding_attention", "full_attention"]
)
# The families with capped scores or with sinks. The cap is low enough to show in a loss.
SCORED = {
    **{name: dict(model_type=name, attn_logit_softcapping=0.5, **_WINDOWED) for name in CAPPED_FAMILIES},
    **{name: dict(model_type=name, pad_token_id=None, **_EXPERTS, **_WINDOWED) for name in SINK_FAMILIES},
}
MODELS = {
    "llama": ("llama", {}),
    "mistral": ("mistral", {}),
    "qwen3, one layer of two windowed": (
        "qwen3",
        {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1},
    ),
    **{
        name: (name, {})
        for name, keys in OTHER_FAMILIES.items()
        if keys["model_type"] in {*TUNED_FAMILIES} - {*SCORED}
    },
}
# The lengths of each row's documents.
ROWS = {"whole": [[40], [40]], "padded": [[40], [13]], "packed": [[9, 1, 30], [20, 3]]}


def batch_of(rows):
    """A microbatch, and each of its documents alone."""
    tokens = [random_ids(1, sum(lengths), seed)[0] for seed, lengths in enumerate(rows)]
    packed, seq_len = any(len(lengths) > 1 for lengths in rows), max(map(sum, rows))
    pairs = list(zip(tokens, rows, strict=True))
    batch = collate([Row(ids.numpy(), np.cumsum([0, *n[:-1]])) for ids, n in pairs], mask_documents=packed)
    [microbatch] = BatchFormat(seq_len, documents=packed).split(batch, len(rows))
    return microbatch, [document for ids, lengths in pairs for document in ids.split(lengths)]


def loss_alone(model, documents):
    """By transformers' eager attention, one document at a time."""
    model.set_attn_implementation("eager")
    nats = sum(model(ids[None], labels=ids[None]).loss * (len(ids) - 1) for ids in documents if len(ids) > 1)
    return nats / sum(len(ids) - 1 for ids in documents)


def with_gradients(model, loss):
    return loss, torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.parametrize("kernel", [kernels.ONE_BY_ONE, kernels.TORCH_VARLEN], ids=lambda each: each.name)
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("name", MODELS)
def test_loss_and_gradients_are_those_of_each_document_alone(name, rows, kernel):
    model, (batch, documents) = tiny_model(MODELS[name][0], **MODELS[name][1]), batch_of(ROWS[rows])
    expected = with_gradients(model, loss_alone(model, documents))
    model.set_attn_implementation(Attention(40, for_documents=kernel).register())
    with varlen_on_cpu(), mock.patch.object(kernels, "QUERY_BLOCK", 12):
        assert_close(with_gradients(model, CausalLM(model)(batch)), expected, atol=2e-6, rtol=1e-5)


@pytest.mark.pinned
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("name", SCORED)
def test_capped_scores_and_sinks_give_each_documents_loss_and_gradients(name, rows):
    model, (batch, documents) = tiny_model(**SCORED[name]), batch_of(ROWS[rows])
    expected = with_gradients(model, loss_alone(model, documents))
    model.set_attn_implementation(Attention(40).register())
    with mock.patch.object(kernels, "QUERY_BLOCK", 12):
        assert_close(with_gradients(model, CausalLM(model)(batch)), expected, atol=2e-6, rtol=1e-5)


@pytest.mark.pinned
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("scaling", ["longrope", "dynamic"])
def test_a_rope_that_follows_the_length_gives_each_document_its_own(scaling, rows):
    def build():
        if scaling == "dynamic":
            return tiny_model(
                max_position_embeddings=16, rope_scaling={"rope_type": "dynamic", "factor": 8.0}
            )
        factors = {"type": "longrope", "short_factor": [1.0, 1.0], "long_factor": [4.0, 40.0]}
        return tiny_model(
            "phi3", sliding_window=None, original_max_position_embeddings=16, rope_scaling=factors
        )

    batch, documents = batch_of(ROWS[rows])
    predicted = [ids for ids in documents if len(ids) > 1]
    # A new model for each, since dynamic scaling remembers the longest sequence that it has seen.
    nats = sum(loss_alone(build(), [ids]) * (len(ids) - 1) for ids in predicted)
    model = build()
    model.set_attn_implementation(Attention(40).register())
    logits_of(model, {"input_ids": random_ids(1, 60)})
    assert_close(CausalLM(model)(batch), nats / sum(len(ids) - 1 for ids in predicted))


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(
    ("implementation", "changes"),
    [
        ("eager", {}),
        (
            "sdpa",
            {"model_type": "opt", "ffn_dim": 40, "word_embed_proj_dim": 32, "dropout": 0, "init_std": 0.3},
        ),
        ("sdpa", {"model_type": "gpt2", "resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0}),
        (
            "sdpa",
            {"model_type": "starcoder2", "sliding_window": 6},
        ),
        ("eager", {"model_type": "gemma2", "head_dim": 4, "attn_logit_softcapping": 0.1}),
    ],
)
def test_transformers_own_attentions_keep_their_results(implementation, changes, rows):
    model, (batch, documents) = tiny_model(**changes), batch_of(ROWS[rows])
    expected = loss_alone(model, documents)
    model.set_attn_implementation(implementation)
    assert_close(CausalLM(model)(batch), expected)


def test_a_window_as_long_as_the_training_rows_still_holds_for_a_longer_held_out_row():
    model, (batch, documents) = tiny_model("mistral"), batch_of([[20]])
    expected = loss_alone(model, documents)
    model.set_attn_implementation(Attention(seq_len=8).register())
    assert_close(CausalLM(model)(batch), expected)


class Squares(TorchDispatchMode):
    """Notes whether any tensor has two sides of at least `side`."""

    def __init__(self, side):
        super().__init__()
        self.side, self.found = side, False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        shapes = [each.shape for each in tree_leaves(result) if isinstance(each, torch.Tensor)]
        self.found |= any(sum(size >= self.side for size in shape) > 1 for shape in shapes)
        return result


@pytest.mark.parametrize(
    ("family", "rows"),
    [
        (FAMILIES["llama"], [[700, 400], [1100]]),
        (FAMILIES["llama"], [[1100], [90]]),
        (FAMILIES["mistral"], [[1100]]),
        ({**SCORED["gemma2"], "layer_types": ["full_attention"]}, [[1100]]),
        ({**SCORED["gpt_oss"], "layer_types": ["full_attention"]}, [[1100]]),
    ],
    ids=["packed", "padded", "windowed", "capped", "sinks"],
)
def test_no_length_squared_tensor_is_made(family, rows):
    def has_square(implementation):
        model = tiny_model(**family, num_hidden_layers=1)
        model.set_attn_implementation(implementation)
        with Squares(600) as seen:
            CausalLM(model)(batch_of(rows)[0]).backward()
        return seen.found

    assert has_square("eager") and not has_square(Attention(1100).register())


@pytest.mark.pinned
@pytest.mark.parametrize("window", [None, 130])
@pytest.mark.parametrize("rows", [[[48]], [[512], [512]], [[300, 1, 99, 257], [128, 529]]])
def test_flex_attention_is_given_the_blocks_that_a_dense_mask_has(rows, window):
    batch, length = batch_of(rows)[0], sum(rows[0])
    mask = kernels.block_mask(len(rows), length, kernels.Options(1, 0, batch.get("documents"), window), CPU)
    seen = torch.stack([torch.block_diag(*(torch.ones(n, n).tril() for n in row)) for row in rows])
    seen = seen.triu(1 - (window or length))[:, None]
    assert torch.equal(create_mask(mask.mask_mod, len(rows), 1, length, length, CPU), seen.bool())
    assert torch.equal(mask.to_dense(), torch.nn.functional.max_pool2d(seen, 128, ceil_mode=True).int())


@pytest.mark.pinned
def test_flex_attention_traces_as_one_graph_and_equals_the_scores_written_out():
    query, key, value = (torch.randn(2, heads, 200, 16) for heads in (4, 2, 2))
    documents = batch_of([[30, 170], [200]])[0]["documents"]
    inputs = query, key, value, kernels.Options(0.3, 0, documents, 20, cap=2.0, sinks=torch.randn(4))
    with compiler_settings(forgiving=False):
        flex = torch.compile(kernels.FLEX.run, backend="eager", fullgraph=True)
        assert_close(flex(*inputs), kernels.ONE_BY_ONE.run(*inputs))


@pytest.mark.pinned
@pytest.mark.parametrize("model_type", ["llama4_text", "phimoe"])
def test_ropes_of_other_forms_give_a_whole_row_its_logits(model_type):
    if model_type == "llama4_text" and PINNED:
        pytest.skip("version 4 has no dynamic scaling for it")
    scaling = {"rope_type": "dynamic", "factor": 8.0}
    if model_type == "phimoe":
        scaling = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [4.0] * 4}
        scaling |= {"short_mscale": 1.0, "long_mscale": 1.2, "original_max_position_embeddings": 16}
    shape = dict(head_dim=8, num_local_experts=4, intermediate_size_mlp=40, hidden_size=64, pad_token_id=None)
    model = tiny_model(model_type=model_type, rope_scaling=scaling, **shape).eval()
    ids = random_ids(2, 40)
    assert_close(logits_of(model, {"input_ids": ids}), model(ids).logits)


def test_a_kernel_that_plans_for_each_length_gets_only_the_runs_length():
    lengths = []

    def noting(query, *others):
        lengths.append(query.shape[2])
        return kernels.SDPA.run(query, *others)

    model = tiny_model(num_hidden_layers=1)
    model.set_attn_implementation(Attention(16, replace(kernels.CUDNN, run=noting)).register())
    for length in (16, 9, 16, 30):
        logits_of(model, {"input_ids": random_ids(1, length)})
    assert lengths == [16, 16]


def test_generating_with_a_cache_is_refused():
    model = tiny_model()
    model.set_attn_implementation(Attention(16).register())
    with pytest.raises(ValueError, match="no cache"):
        model.generate(random_ids(1), min_new_tokens=2, max_new_tokens=2)


def trial(**options):
    return Trial(tiny_model(head_dim=16).config, CPU, rows=2, length=64, **options)


def _altered(**changes):
    return lambda q, k, v, options: kernels.ONE_BY_ONE.run(q, k, v, options._replace(**changes))


@pytest.mark.parametrize(
    "run",
    [
        _altered(documents=None),
        _altered(window=None),
        _altered(scale=0.25),
        lambda q, k, v, options: kernels.ONE_BY_ONE.run(q, k.roll(1, 1), v.roll(1, 1), options),
        lambda q, k, v, options: kernels.ONE_BY_ONE.run(q, k.detach() + 0 * k, v, options),
        lambda q, k, v, options: kernels.ONE_BY_ONE.run(q, k, v * torch.nan, options),
    ],
    ids=["no documents", "no window", "default scale", "other heads", "no gradient", "nan"],
)
def test_a_trial_finds_a_kernel_that_runs_but_is_wrong(run):
    each = trial(documents=True, window=60)
    assert each.failure(kernels.ONE_BY_ONE) is None
    assert "results are off" in each.failure(Kernel("wrong", run))


@pytest.mark.parametrize(("family", "option"), [("gemma2", "cap"), ("gpt_oss", "sinks")])
def test_a_trial_finds_a_kernel_that_ignores_a_cap_or_the_sinks(family, option):
    each = Trial(tiny_model(**SCORED[family]).config, CPU, rows=2, length=64)
    assert each.failure(kernels.ONE_BY_ONE) is None
    assert "results are off" in each.failure(Kernel("wrong", _altered(**{option: None})))


def test_a_trial_leaves_the_global_generator_alone():
    each, before = trial(), torch.get_rng_state()
    assert each.failure(kernels.SDPA) is None
    assert torch.equal(torch.get_rng_state(), before)


def _choice_of_this_rank():
    def failing_on_rank_1(*inputs):
        if os.environ["RANK"] == "1":
            raise RuntimeError("no kernel image is available")
        return kernels.SDPA.run(*inputs)

    later = mock.Mock()
    candidates = [Kernel("early", failing_on_rank_1), kernels.SDPA, Kernel("later", later)]
    kernel, reason = first_working(candidates, Trial(tiny_model().config, CPU, 1, 16))
    return kernel.name, reason, later.called


def test_all_ranks_take_the_first_kernel_that_works_on_each_and_try_no_other(ranks):
    assert ranks.run(_choice_of_this_rank) == [("sdpa", "early: no kernel image is available", False)] * 2


def test_a_kernel_that_does_not_compile_gives_way_or_runs_between_the_graphs():
    stubborn, compile = kernels.ONE_BY_ONE, torch.compile
    with mock.patch("torch.compile", lambda f, **options: compile(f, backend="eager", **options)):
        assert first_working([stubborn, kernels.SDPA], trial(), compiling=True)[0] is kernels.SDPA
        alone, reason = first_working([stubborn], trial(), compiling=True)
        assert first_working([replace(stubborn, needs_compiler=True)], trial(), compiling=True)[0] is None
    assert "not when compiled" in reason and trial().failure(alone) is None


@pytest.mark.long
@pytest.mark.parametrize("varying", [False, True])
def test_a_kernel_that_sdpa_is_told_to_use_compiles_as_one_graph(varying):
    each = Trial(tiny_model("llama-mha").config, CPU, rows=2, length=64)  # a CPU's takes no grouped heads
    with compiler_settings(forgiving=False):
        assert each.failure(kernels.SDPA_FLASH, compiled=True, varying=varying) is None


def chosen(layout, wanted="auto", family="llama", **changes):
    """The choice on a GPU for which no library has a kernel, as is really so of this CPU."""
    recipe = Recipe(
        out_dir="out",
        model={"name_or_path": "model", "attn_implementation": wanted},
        data={"path": "shards"},
        max_duration="1ba",
        global_train_batch_size=2,
    )
    config = tiny_model(family, **changes).config
    return choose_attention(Hardware(recipe, 1, gpu=True), config, layout, CPU, compiling=False)


@pytest.fixture
def flash_attn_without_a_kernel(tmp_path, monkeypatch):
    (tmp_path / "flash_attn.py").write_text(
        "def flash_attn_func(*a, **k): raise RuntimeError('CUDA error: no kernel image is available')\n"
        "flash_attn_varlen_func = flash_attn_func"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "flash_attn", raising=False)
    yield
    sys.modules.pop("flash_attn", None)


@pytest.mark.parametrize("changes", [{}, {"model_type": "starcoder2"}])
@pytest.mark.parametrize("rows", ["whole", "packed"])
def test_a_gpu_for_which_flash_attn_has_no_kernel_still_trains(flash_attn_without_a_kernel, rows, changes):
    layout = BatchFormat(40, documents=rows == "packed")
    with mock.patch.object(kernels, "sdpa_kernel", side_effect=RuntimeError("nor has torch")):
        choice = chosen(layout, **changes)
    assert choice.description.lower().startswith("sdpa") and "no kernel image" in choice.description
    model, (batch, documents) = tiny_model(**changes), batch_of(ROWS[rows])
    expected = loss_alone(model, documents)
    model.set_attn_implementation(choice.implementation)
    assert_close(CausalLM(model)(batch), expected)
    with pytest.raises(UserError, match=r"no kernel image.*Use `auto`"):
        chosen(layout, "flash_attention_2", **changes)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("family", ["llama", "mistral"])
def test_flash_attn_is_called_in_the_layout_that_it_documents(family, rows):
    def flash_attn_varlen_func(
        q, k, v, cu_q, cu_k, max_q, max_k, dropout_p, softmax_scale, causal, window_size, softcap
    ):
        options = {"scale": softmax_scale, "window_size_left": None if window_size[0] < 0 else window_size[0]}
        assert causal and cu_q is cu_k and softcap == 0
        return torch.ops.aten._flash_attention_forward(
            q, k, v, cu_q, cu_k, max_q, max_k, 0, True, False, **options
        )[0]

    def flash_attn_func(q, k, v, dropout_p, softmax_scale, causal):
        inputs = (each.transpose(1, 2) for each in (q, k, v))
        attend = torch.nn.functional.scaled_dot_product_attention
        return attend(*inputs, is_causal=causal, scale=softmax_scale, enable_gqa=True).transpose(1, 2)

    library = SimpleNamespace(flash_attn_func=flash_attn_func, flash_attn_varlen_func=flash_attn_varlen_func)
    model, (batch, documents) = tiny_model(family), batch_of(ROWS[rows])
    expected = loss_alone(model, documents)
    model.set_attn_implementation(Attention(40, kernels.FLASH_ATTN, kernels.FLASH_ATTN_VARLEN).register())
    with varlen_on_cpu(), pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "flash_attn", library)
        assert_close(CausalLM(model)(batch), expected)


def test_only_the_kernels_that_suit_the_run_are_tried():
    assert chosen(BatchFormat(40), family="llama-mha").description.startswith("SDPA's flash kernel (")
    with mock.patch.object(Trial, "failure", return_value="broken"):
        assert "cuDNN" in chosen(BatchFormat(40)).description
        assert "cuDNN" not in chosen(BatchFormat(40, padded=True)).description
        assert "flash-attn" not in chosen(BatchFormat(40), "sdpa").description
    assert chosen(BatchFormat(40), "eager").implementation == "eager"
    assert "varlen" not in chosen(BatchFormat(8), family="mistral").description
    with varlen_on_cpu():
        for choice in (chosen(BatchFormat(40), family="mistral"), chosen(BatchFormat(40, documents=True))):
            assert choice.description.startswith("torch's varlen flash kernel (")


def test_a_family_without_sdpa_gets_eager_attention_or_a_refusal():
    assert chosen(BatchFormat(40), model_type="mamba").implementation == "eager"
    with pytest.raises(UserError, match=r"lacks for `mamba`\. Use `auto`"):
        chosen(BatchFormat(40), "sdpa", model_type="mamba")


def test_without_a_gpu_flash_attn_is_refused(recipes):
    with pytest.raises(UserError, match=r"flash-attn needs a GPU.*Use `auto`"):
        recipes.new("model.attn_implementation=flash_attention_2").train()


def test_the_choice_reaches_no_saved_config(recipes):
    configs = list(recipes.finished().out.rglob("config.json"))
    assert len(configs) == 2 and not any("attn_impl" in path.read_text() for path in configs)
