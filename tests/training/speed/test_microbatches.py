"""Microbatches bring along what the host needs to know, so that nothing in one waits for the device."""

from copy import deepcopy
from unittest import mock

import numpy as np
import pytest
import torch
from composer.devices import DeviceCPU
from torch.utils._python_dispatch import TorchDispatchMode

from apex_composer.data.load.batches import collate
from apex_composer.data.shards.rows import Row
from apex_composer.training.attention.interface import Attention
from apex_composer.training.attention.kernels import ONE_BY_ONE, TORCH_VARLEN
from apex_composer.training.microbatches import BatchFormat, count_tokens
from apex_composer.training.model.composer_model import CausalLM
from tests.data.chats import chat_shards, conversations
from tests.gpu.microbatches import within_microbatches
from tests.tiny import tiny_model


def batch_of(*lengths, apart=False):
    rows = [Row(np.arange(2, 2 + n), np.array([0, n // 2]), apart=apart) for n in lengths]
    return collate(rows, mask_documents=False)


def test_a_microbatch_is_as_long_as_its_own_rows_need_and_knows_its_counts():
    first, second, third = BatchFormat(40, padded=True, documents=True).split(
        batch_of(4, 10, 20, 6, 34, apart=True), 2
    )
    assert [each["input_ids"].shape for each in (first, second, third)] == [(2, 16), (2, 32), (1, 40)]
    assert first["real_tokens"].sum(1).tolist() == [4, 10]
    assert first["documents"].edges.tolist() == [0, 2, 16, 21, 32] and first["documents"].longest == 14
    assert third["documents"].lengths == [17, 23] and (third["labels"][0, 34:] == -100).all()
    assert count_tokens(first) == {"total": 14, "loss_generating": 10}


def test_all_microbatches_of_a_run_have_the_same_parts():
    layout = BatchFormat(8, padded=True, documents=True)
    [plain] = layout.split(batch_of(8, 8), 2)
    assert plain["attention_mask"].all() and plain["documents"].lengths == [8, 8]
    assert BatchFormat(8).split(batch_of(8, 8), 2)[0].keys() == {"input_ids", "labels", "tokens"}


class MetaDevice(DeviceCPU):
    def tensor_to_device(self, tensor):
        return tensor.to("meta")


@pytest.mark.parametrize("kernel", [ONE_BY_ONE, TORCH_VARLEN], ids=lambda each: each.name)
@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("family", ["llama", "mistral"])
def test_a_microbatch_trains_on_a_device_whose_values_cannot_be_read(family, apart, kernel):
    model = tiny_model(family, num_hidden_layers=1).to("meta")
    model.set_attn_implementation(Attention(32, for_documents=kernel).register())
    [batch] = BatchFormat(32, padded=True, documents=apart).split(batch_of(30, 12, apart=apart), 2)
    batch = deepcopy(MetaDevice().batch_to_device(batch))
    assert count_tokens(batch)["total"] == 42
    # The meta device has no autocast, even to turn off.
    with mock.patch("torch.autocast"), mock.patch("torch.is_autocast_enabled", return_value=False):
        CausalLM(model)(batch).backward()
    assert all(parameter.grad is not None for parameter in model.parameters())


class Waits(TorchDispatchMode):
    """Notes the operations that would make the host wait for a GPU."""

    KINDS = (
        "_local_scalar_dense",
        "nonzero",
        "masked_select",
        "aten.equal",
        "unique",
        "repeat_interleave.Tensor",
    )

    def __init__(self):
        super().__init__()
        self.found, self.products = [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.found += [str(operation) for kind in self.KINDS if kind in str(operation)]
        self.products += operation is torch.ops.aten.mm.default
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", ["text", "masked", "chat", "packed"])
def test_nothing_in_a_microbatch_of_a_run_waits_for_the_device(recipes, tmp_path, model_dir, kind):
    keys = ["data.mask_documents=true"] if kind == "masked" else []
    if kind in ("chat", "packed"):
        chats = [turns[:2] for turns in conversations(40, words=4)]
        chat_shards(tmp_path / "chat", model_dir, chats, 96, pack=kind == "packed")
        keys = [f"data.path={tmp_path / 'chat'}"]
    run = recipes.new(
        *keys, "max_duration=3ba", "global_train_batch_size=4", "device_train_microbatch_size=2"
    )
    waits = Waits()
    with within_microbatches(lambda: waits) as entered:
        run.train()
    assert entered == [1, 1, 2, 2] and waits.products and not waits.found
