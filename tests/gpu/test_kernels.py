"""Each attention kernel inside a model, compiled and not, against eager attention on each document alone."""

from dataclasses import replace
from importlib.util import find_spec
from unittest import mock

import pytest
import torch

from apex_composer.compat.torch.compiler import compiler_settings
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.attention import kernels
from apex_composer.training.attention.choice import Trial, choose_attention
from apex_composer.training.attention.interface import Attention
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.compilation import compile_layers
from apex_composer.training.model.composer_model import CausalLM
from tests.tiny import tiny_model
from tests.training.speed.test_attention import SCORED, batch_of, loss_alone

pytestmark = pytest.mark.gpu

LENGTH = 256
FOR_ROWS = kernels.SDPA, kernels.SDPA_FLASH, kernels.CUDNN, kernels.FLASH_ATTN
FOR_DOCUMENTS = kernels.ONE_BY_ONE, kernels.TORCH_VARLEN, kernels.FLASH_ATTN_VARLEN
EITHER_WAY = pytest.mark.parametrize(
    "compiled", [False, pytest.param(True, marks=pytest.mark.long)], ids=["uncompiled", "compiled"]
)


def skip_if_absent(kernel):
    """This goes by what is installed and by the GPU's generation, never by how the kernel behaves."""
    generation = torch.cuda.get_device_capability()[0]
    if "flash-attn" in kernel.name and (find_spec("flash_attn") is None or generation not in (8, 9)):
        pytest.skip("needs flash-attn, whose wheels have kernels for Ampere, Ada and Hopper")
    if generation < 8 and kernel not in (kernels.SDPA, kernels.ONE_BY_ONE):
        pytest.skip("needs Ampere or a later GPU")


def gradient(model, loss):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(model.parameters()))])


def check_kernel(kernel, compiled, *, apart, **changes):
    skip_if_absent(kernel)
    window = 100 if apart else None
    model = tiny_model("mistral", **{**changes, "head_dim": 64, "sliding_window": window}).cuda()
    batch, documents = batch_of([[150, 1, 105], [30, 200]] if apart else [[LENGTH], [LENGTH]])
    batch = {name: each.cuda() if torch.is_tensor(each) else each for name, each in batch.items()}
    expected = gradient(model, loss_alone(model, [ids.cuda() for ids in documents]))

    with compiler_settings(forgiving=False):
        trial = Trial(model.config, torch.device("cuda"), 2, LENGTH, apart, window)
        assert trial.failure(kernel) is None
        if compiled and kernel is not kernels.ONE_BY_ONE:
            assert trial.failure(kernel, compiled=True, varying=apart) is None
        model.set_attn_implementation(Attention(LENGTH, for_rows=kernel, for_documents=kernel).register())
        if compiled:
            compile_layers(model, varying=apart)
        with torch.autocast("cuda", torch.bfloat16):
            loss = CausalLM(model, fused_loss=compiled)(batch)
        assert (gradient(model, loss) - expected).norm() / expected.norm() < 0.05


@EITHER_WAY
@pytest.mark.parametrize("kernel", [*FOR_ROWS, *FOR_DOCUMENTS], ids=lambda each: each.name)
def test_a_kernel_passes_its_trial_and_gives_a_model_its_gradients(kernel, compiled):
    check_kernel(kernel, compiled, apart=kernel in FOR_DOCUMENTS)


@pytest.mark.parametrize(
    ("family", "kernel"),
    [
        ("gemma2", kernels.ONE_BY_ONE),
        ("gemma2", kernels.FLASH_ATTN_VARLEN),
        ("granite_swa", kernels.ONE_BY_ONE),
        pytest.param("gemma2", kernels.FLEX, marks=pytest.mark.long),
        pytest.param("granite_swa", kernels.FLEX, marks=pytest.mark.long),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def test_capped_scores_and_sinks_give_a_model_its_gradients(family, kernel):
    check_kernel(kernel, kernel.needs_compiler, apart=True, **SCORED[family])


@pytest.mark.parametrize(
    ("generation", "wanted", "padded", "kernel"),
    [
        (8, "auto", False, kernels.SDPA_FLASH),
        (9, "auto", False, kernels.CUDNN),
        (9, "auto", True, kernels.SDPA_FLASH),
        (9, "sdpa", False, kernels.SDPA_FLASH),
    ],
)
def test_each_generation_of_gpu_has_its_first_kernel(recipes, generation, wanted, padded, kernel):
    skip_if_absent(kernel)
    recipe = read_draft(recipes.new().recipe, [f"model.attn_implementation={wanted}"]).recipe()
    given = Hardware(recipe, 1, gpu=True), tiny_model(head_dim=64).config, BatchFormat(LENGTH, padded=padded)
    with mock.patch("torch.cuda.get_device_capability", return_value=(generation, 0)):
        choice = choose_attention(*given, torch.device("cuda"), compiling=False)
    assert choice.description == f"{kernel.name} (it passed its trial)"


def test_a_kernel_with_wrong_results_fails_here_and_is_not_skipped():
    def wrong(query, key, value, options):
        return kernels.CUDNN.run(query, key, value, options._replace(scale=1.0))

    with pytest.raises(AssertionError, match="results are off"):
        check_kernel(replace(kernels.CUDNN, run=wrong), False, apart=False)
