"""Each attention kernel inside a model, compiled and not, against eager attention on each document alone."""

import pytest
import torch

from apex_composer.compat.torch.compiler import compiler_settings
from apex_composer.training.attention import kernels
from apex_composer.training.attention.interface import Attention
from apex_composer.training.attention.trial import Trial
from apex_composer.training.model.compilation import compile_layers
from apex_composer.training.model.composer_model import CausalLM
from tests.tiny import tiny_model
from tests.training.speed.test_attention import batch_of, loss_alone

LENGTH = 256
FOR_ROWS = kernels.SDPA, kernels.SDPA_FLASH, kernels.CUDNN, kernels.CUDNN_REPEATED, kernels.FLASH_ATTN
FOR_DOCUMENTS = kernels.ONE_BY_ONE, kernels.TORCH_VARLEN, kernels.FLASH_ATTN_VARLEN


def gradient(model, loss):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(model.parameters()))])


@pytest.mark.parametrize("compiled", [False, True], ids=["uncompiled", "compiled"])
@pytest.mark.parametrize("kernel", [*FOR_ROWS, *FOR_DOCUMENTS], ids=lambda each: each.name)
def test_a_kernel_that_passes_its_trial_gives_a_model_its_gradients(device, kernel, compiled):
    """A kernel that this machine lacks is skipped, with the reason. `train` passes over it in the same way."""
    apart = kernel in FOR_DOCUMENTS
    window = 100 if apart else None
    model = tiny_model("mistral", head_dim=64, sliding_window=window).to(device)
    batch, documents = batch_of([[150, 1, 105], [30, 200]] if apart else [[LENGTH], [LENGTH]])
    batch = {name: each.to(device) if torch.is_tensor(each) else each for name, each in batch.items()}
    expected = gradient(model, loss_alone(model, [ids.to(device) for ids in documents]))
    required = [kernels.SDPA, kernels.ONE_BY_ONE]
    if device == "cuda" and torch.cuda.get_device_capability()[0] in (8, 9):
        required += [kernels.SDPA_FLASH, kernels.TORCH_VARLEN]

    with compiler_settings(forgiving=False):
        trial = Trial(model.config, torch.device(device), 2, LENGTH, apart, window)
        failure = trial.measure(kernel).failure
        assert not (failure and kernel in required), failure
        if compiled and not failure and kernel is not kernels.ONE_BY_ONE:
            failure = trial.check_compiled(kernel, varying=apart).failure
        if failure:
            pytest.skip(failure)
        model.set_attn_implementation(Attention(LENGTH, for_rows=kernel, for_documents=kernel).register())
        if compiled:
            compile_layers(model, varying=apart)
        with torch.autocast(device, torch.bfloat16):
            loss = CausalLM(model, fused_loss=compiled)(batch)
        assert (gradient(model, loss) - expected).norm() / expected.norm() < 0.05
