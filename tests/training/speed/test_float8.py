"""`precision: fp8`: in torchao's emulation on a CPU, by shapes on the meta device, and on a real GPU."""

import copy
import subprocess
import sys
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoConfig, AutoModelForCausalLM

from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import attach
from apex_composer.training.model import float8
from apex_composer.training.model.float8 import check_float8, use_float8
from tests.runner import assert_identical, cut_back, exported_logits
from tests.tiny import random_ids, save_tiny, tiny_model

FULL = "method={name: full}"
FP8 = ("parallelism=fsdp", "precision=fp8", "save_interval=5ba")
BF16 = ("parallelism=fsdp", "precision=amp_bf16")
# The tiny model's FFN has 40 channels, which do not divide by 16.
ATTENTION = {f"model.layers.{layer}.self_attn.{kind}_proj" for layer in range(2) for kind in "qkvo"}
WIDE = dict(hidden_size=2048, intermediate_size=5632, num_attention_heads=32, num_hidden_layers=1)


def hardware(recipes, *overrides, gpu=False):
    run = recipes.new(*FP8, *overrides)
    return Hardware(read_draft(run.recipe, run.overrides).recipe(), 1, gpu)


def converted(model):
    return {name for name, module in model.named_modules() if "Float8" in type(module).__name__}


def rounded(tensor, dtype):
    """To float8 and back, with the largest value scaled to the largest that `dtype` has."""
    scale = (torch.finfo(dtype).max / tensor.abs().max().double()).float()
    return (tensor * scale).to(dtype).float() / scale


class Float8Products(TorchDispatchMode):
    """Notes the shapes of the products whose two sides are float8."""

    def __init__(self):
        super().__init__()
        self.shapes = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten.mm.default and all("Float8" in type(a).__name__ for a in arguments):
            self.shapes.append((*arguments[0].shape, arguments[1].shape[1]))
        return function(*arguments, **options or {})


@pytest.mark.parametrize("tokens", [16, 21])
def test_all_three_products_are_those_of_float8_values(recipes, tokens):
    model = tiny_model("llama-biases")
    use_float8(model, hardware(recipes))
    linear, chance = model.model.layers[0].self_attn.q_proj, torch.Generator().manual_seed(0)
    inputs, grad = torch.randn(2, 1, tokens, 32, generator=chance)
    output = linear(inputs.requires_grad_())
    output.backward(grad)

    x, w = (rounded(tensor.detach(), torch.float8_e4m3fn) for tensor in (inputs[0], linear.weight))
    g = rounded(grad[0], torch.float8_e5m2)
    assert_close(output[0], x @ w.T + linear.bias)
    assert_close(inputs.grad[0], g @ w)
    assert_close(linear.weight.grad, g.T @ x)
    assert_close(linear.bias.grad, grad[0].sum(0))


def test_only_fitting_projections_change_and_evaluation_is_the_plain_models(recipes):
    model = tiny_model()
    plain, parameters = copy.deepcopy(model), dict(model.named_parameters())
    use_float8(model, hardware(recipes))

    assert converted(model) == ATTENTION
    assert [(n, id(p)) for n, p in model.named_parameters()] == [(n, id(p)) for n, p in parameters.items()]
    assert not torch.equal(model(random_ids(2)).logits, plain(random_ids(2)).logits)
    assert torch.equal(model.eval()(random_ids(2)).logits, plain.eval()(random_ids(2)).logits)
    assert model.train().model.layers[0].self_attn.q_proj(torch.empty(0, 32)).shape == (0, 32)


def test_adapters_stay_out_of_float8_even_at_a_rank_of_16(recipes):
    model = tiny_model()
    chosen = hardware(recipes, "method={name: lora, trainable: 0.42}")
    attach(chosen.recipe, model)
    assert model.model.layers[0].self_attn.q_proj.lora_A["default"].weight.shape == (16, 32)
    use_float8(model, chosen)
    assert converted(model) == {f"{name}.base_layer" for name in ATTENTION}


def test_a_gpu_converts_the_wide_projections_and_its_kernel_takes_any_number_of_tokens(recipes):
    """On the meta device, torch checks a float8 product's shapes and strides as it does on a GPU."""
    with torch.device("meta"):
        model = tiny_model(**WIDE).bfloat16()
    use_float8(model, hardware(recipes, "parallelism=ddp", gpu=True))
    assert {name.rpartition(".")[2] for name in converted(model)} == {
        f"{kind}_proj" for kind in ("q", "o", "gate", "up", "down")
    }

    linear = model.model.layers[0].mlp.up_proj
    inputs = torch.empty(3, 7, 2048, dtype=torch.bfloat16, device="meta", requires_grad=True)
    linear(inputs).sum().backward()
    assert (inputs.grad.shape, linear.weight.grad.shape) == ((3, 7, 2048), (5632, 2048))
    with pytest.raises(RuntimeError, match="divisible by 16"):  # torchao's own, which compat/ mends
        super(type(linear), linear).forward(inputs).sum().backward()


@pytest.mark.parametrize(
    ("method", "world"),
    [
        ("full", 1),
        ("apex", 2),
        ("lora, trainable: 0.1", 1),
        *(
            pytest.param(method, 1, marks=pytest.mark.long)
            for method in ("apex", "hft, trainable: 0.8", "rmt", "gmt", "act_regu")
        ),
        *(
            pytest.param(f"{name}, trainable: 0.1", 2, marks=pytest.mark.long)
            for name in ("dora", "pissa", "relora")
        ),
    ],
)
def test_fp8_learns_as_bf16_does_resumes_bit_for_bit_and_exports_a_plain_model(recipes, method, world):
    method = f"method={{name: {method}}}"
    run, bf16 = (recipes.finished(method, *precision, world=world) for precision in (FP8, BF16))

    assert run.column("loss") != bf16.column("loss")
    assert run.column("loss") == pytest.approx(bf16.column("loss"), rel=5e-3)
    (first, *_, last), (bf16_first, *_, bf16_last) = (
        [line["loss"] for line in each.log("evals")] for each in (run, bf16)
    )
    assert first == bf16_first  # evaluation is not in float8
    assert last < first and first - last == pytest.approx(bf16_first - bf16_last, rel=0.1)

    assert_identical(cut_back(run, 5, recipes).train(world), run)
    start = load_file(recipes.model("llama") / "model.safetensors")
    assert {k: (v.shape, v.dtype) for k, v in run.weights().items()} == {
        k: (v.shape, v.dtype) for k, v in start.items()
    }
    assert exported_logits(run.out / "hf").isfinite().all()


def test_a_training_step_has_three_float8_products_for_each_projection(recipes):
    model = tiny_model()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    use_float8(model, hardware(recipes))
    ids = random_ids(3, length=7)
    loss = model(ids, labels=ids, use_cache=False).loss
    with Float8Products() as products:  # checkpointing repeats the forward pass in here
        loss.backward()
    assert len(products.shapes) == 3 * len(ATTENTION)
    assert all(side % 16 == 0 for shape in products.shapes for side in shape)


@pytest.mark.long
@pytest.mark.parametrize("checkpointing", ["false", "true"])
def test_compiled_layers_train_in_fp8_as_plain_ones_do(recipes, checkpointing):
    run = recipes.new(FULL, *FP8, "compile=true", f"activation_checkpointing={checkpointing}").train()
    assert run.column("loss") == pytest.approx(recipes.finished(FULL, *FP8).column("loss"), rel=5e-3)


def _refused(run, message, *missing):
    """In a process of its own, since a refusal leaves FSDP's process group up."""
    sys.modules.update(dict.fromkeys(missing))
    with pytest.raises(UserError, match=message):
        run.here()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("method={name: s2ft}", "`method.name: s2ft`, which trains slices.*another method"),
        ("method.trainable=0.2", "`method.name: apex` under a budget.*`method.trainable: 1`"),
        ("method={name: act_regu, trainable: 0.2}", "`method.name: act_regu` under a budget"),
        ("model.config_overrides.hidden_size=24", "would change nothing.*divide by 16. Use"),
    ],
)
def test_what_fp8_cannot_serve_is_refused_before_anything_is_written(recipes, ranks, change, message):
    run = recipes.new(*FP8, change)
    ranks.run(_refused, run, message, world=1)
    assert not run.out.exists()


def test_a_model_too_narrow_to_gain_is_refused_for_a_gpu(recipes):
    config = AutoConfig.from_pretrained(recipes.model("llama"))
    with pytest.raises(UserError, match="are above 1,024"):
        check_float8(hardware(recipes, gpu=True), config)


def test_without_torchao_plan_works_and_train_names_the_extra(recipes, ranks, cli, monkeypatch):
    run = recipes.new(FULL, *FP8)
    monkeypatch.setitem(sys.modules, "torchao", None)
    assert cli("plan", run.recipe, *run.overrides, "--gpus", 0).code == 0
    ranks.run(_refused, run, r"pip install 'apex-composer\[fp8\]'", "torchao", world=1)
    assert not run.out.exists()


def test_a_gpu_without_float8_products_is_refused_by_name():
    a100 = dict(
        is_available=lambda: True, get_device_capability=lambda: (8, 0), get_device_name=lambda: "A100"
    )
    with mock.patch.multiple(torch.cuda, **a100), pytest.raises(UserError, match="A100 has none"):
        float8.check_machine_for_float8()


@pytest.mark.long
def test_that_torchao_is_installed_adds_nothing_to_a_runs_output(recipes):
    run = recipes.new("method={name: lora, trainable: 0.1}", "max_duration=2ba")
    command = [sys.executable, "-m", "apex_composer.train", run.recipe, *run.overrides]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert said.count("batch 2: saved") == 1 and "torchao" not in said


@pytest.mark.gpu
@pytest.mark.parametrize("compiled", ["false", "true"])
def test_on_a_gpu_fp8_follows_bf16_on_rows_of_any_length(recipes, tmp_path, compiled):
    if torch.cuda.get_device_capability() < (8, 9):
        pytest.skip("needs a GPU with float8 products")
    folder = save_tiny(tmp_path / "wide", **WIDE, initializer_range=0.02)
    keys = (f"model.name_or_path={folder}", "optimizer.lr=1e-4", f"compile={compiled}")
    fp8, bf16 = (recipes.new(*keys, f"precision={precision}").train() for precision in ("fp8", "amp_bf16"))
    assert fp8.column("loss") != bf16.column("loss")
    assert fp8.column("loss") == pytest.approx(bf16.column("loss"), rel=0.03)
    assert fp8.log("evals")[-1]["loss"] < fp8.log("evals")[0]["loss"]

    plain = AutoModelForCausalLM.from_pretrained(folder).cuda().train()
    model, ids = copy.deepcopy(plain), random_ids(3, length=7).cuda()
    use_float8(model, hardware(recipes, "parallelism=ddp", gpu=True))
    if compiled == "true":
        model.model.layers[0].compile()
    for each in (plain, model):
        with torch.autocast("cuda", torch.bfloat16):
            loss = each(ids, labels=ids, use_cache=False).loss
        loss.backward()
    grads = (each.model.layers[0].mlp.up_proj.weight.grad.flatten() for each in (plain, model))
    assert nn.functional.cosine_similarity(*grads, dim=0) > 0.95
