"""The chunked loss against the plain computation."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from apex_composer.training.model.composer_model import CausalLM
from tests.runner import assert_equal_to_rounding
from tests.tiny import VOCABULARY, random_ids, tiny_model


def loss_and_gradients(model, loss):
    return loss.detach(), torch.autograd.grad(3 * loss, [p for p in model.parameters() if p.requires_grad])


@pytest.mark.parametrize(("family", "frozen_head"), [("llama", False), ("qwen2", False), ("mistral", True)])
def test_the_chunked_loss_equals_that_of_transformers(family, frozen_head):
    model, ids = tiny_model(family), random_ids(7, 100)  # two chunks and a part
    model.lm_head.weight.requires_grad_(not frozen_head)
    labels = ids.masked_fill(random_ids(7, 100, seed=1) % 3 == 0, -100)
    expected = loss_and_gradients(model, model(ids, labels=labels).loss)
    batch, wrapped = {"input_ids": ids, "labels": labels}, CausalLM(model)
    assert_close(loss_and_gradients(model, wrapped(batch)), expected, atol=1e-6, rtol=1e-5)

    with torch.autocast("cpu", torch.bfloat16):
        mixed = wrapped(batch)
    ours, exact = (
        torch.cat([g.flatten() for g in each[1]]) for each in (loss_and_gradients(model, mixed), expected)
    )
    assert 0 < (ours - exact).norm() / exact.norm() < 0.03
    assert wrapped({"input_ids": ids, "labels": torch.full_like(ids, -100)}) == 0


@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.long)])
@pytest.mark.parametrize("family", ["llama", "gemma2"])  # the second caps its logits
def test_the_fused_loss_equals_that_of_transformers_at_any_length(backend, family):
    model = tiny_model(family)
    with mock.patch("torch.compile", partial(torch.compile, backend=backend)):
        wrapped = CausalLM(model, fused_loss=True)
    for shape in [(11, 100), (25, 41), (1, 7)]:  # a chunk and a part, a chunk and one token, and a few tokens
        ids = random_ids(*shape)
        labels = ids.masked_fill(random_ids(*shape, seed=1) % 3 == 0, -100)
        expected = loss_and_gradients(model, model(ids, labels=labels).loss)
        batch = {"input_ids": ids, "labels": labels}
        assert_close(loss_and_gradients(model, wrapped(batch)), expected, atol=2e-6, rtol=1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        fused, plain = wrapped(batch), CausalLM(model)(batch)
    assert_close(loss_and_gradients(model, fused), loss_and_gradients(model, plain), atol=1e-2, rtol=1e-2)


def test_a_frozen_bf16_head_gives_the_gradients_that_its_fp32_copy_does():
    def gradients(dtype):
        model, ids = tiny_model(), random_ids(3)
        model.lm_head.requires_grad_(False).to(dtype)
        with torch.autocast("cpu", torch.bfloat16):
            loss = CausalLM(model)({"input_ids": ids, "labels": ids})
        return loss_and_gradients(model, loss)

    assert_close(gradients(torch.bfloat16), gradients(torch.float32), atol=0, rtol=0)


def test_under_fsdp_the_chunked_loss_trains_as_whole_logits_do(recipes):
    changes = ("global_train_batch_size=20", "max_duration=3ba")  # a chunk and a part on each rank
    with mock.patch("apex_composer.training.model.composer_model.find_logit_transform", return_value=None):
        whole = recipes.new(*changes, family="qwen2").train()
    assert_equal_to_rounding(recipes.new(*changes, "parallelism=fsdp", family="qwen2").train(2), whole)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.logits = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.shape[-1:] == (VOCABULARY,):
            self.logits = max(self.logits, result.numel() // VOCABULARY)
        return result


def test_only_a_chunk_of_the_logits_exists_at_a_time():
    ids = random_ids(16, 128)
    with Operations() as seen:
        CausalLM(tiny_model())({"input_ids": ids, "labels": ids}).backward()
    assert seen.logits == 256
