"""The paths that only a GPU takes, through `train`."""

from unittest import mock

import pytest
import torch
from torch.nn.modules.module import register_module_forward_hook
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from apex_composer.training.model import CausalLM
from tests.gpu.closeness import assert_close_in_bf16, assert_same_run
from tests.tiny import random_ids
from tests.training.test_invariants import cut_back

FP32, MASKED = "precision=fp32", "data.mask_documents=true"
SDPA, FLASH = "model.attn_implementation=sdpa", "model.attn_implementation=flash_attention_2"
EITHER_PARALLELISM = pytest.mark.parametrize("how", ["parallelism=ddp", "parallelism=fsdp"])

# Dense bf16, from NVIDIA's data sheets.
PEAK_FLOPS = {"H100 80GB HBM3": 989e12, "H100 PCIe": 756e12, "H200": 989e12, "A100": 312e12}


@EITHER_PARALLELISM
def test_by_default_it_computes_in_bf16_on_fp32_weights_and_follows_an_fp32_run(device, recipes, model, how):
    seen = set()

    def note(module, inputs, output):
        if isinstance(module, torch.nn.Linear):
            seen.add((output.device.type, output.dtype))

    with register_module_forward_hook(note):
        run = recipes.new(model, SDPA, how).train()

    assert seen == {(device, torch.bfloat16)}
    assert not any(torch.equal(weight, weight.bfloat16().float()) for weight in run.weights().values())
    assert_close_in_bf16(run, recipes.finished(model, FP32))
    assert all(site["moved"] > 0 for line in run.log("stages") for site in line["sites"].values())


@EITHER_PARALLELISM
def test_flash_attn_is_chosen_and_agrees_with_sdpa(flash_attn, recipes, model, how):
    spy = mock.Mock(wraps=ALL_ATTENTION_FUNCTIONS["flash_attention_2"])
    with mock.patch.dict(ALL_ATTENTION_FUNCTIONS._global_mapping, flash_attention_2=spy):
        run = recipes.new(model, how).train()
    assert spy.called
    assert_close_in_bf16(run, recipes.finished(model, how, SDPA))


@pytest.mark.parametrize("rows", [1, 4])  # transformers takes another path for a single row
def test_flash_attn_keeps_the_documents_of_a_row_apart(flash_attn, recipes, model, rows):
    def attended(*keys):
        """How much the first layer's output at a document's start departs from the token's own values."""
        departures = []

        def note(module, inputs, options, output):
            if type(module).__name__ == "LlamaAttention" and module.layer_idx == 0:
                starts = options["position_ids"][:, 1:] == 0
                values = module.v_proj(options["hidden_states"]).unflatten(-1, (-1, module.head_dim))
                alone = module.o_proj(values.repeat_interleave(module.num_key_value_groups, -2).flatten(-2))
                own, got = (tensor.detach().float()[:, 1:][starts] for tensor in (alone, output[0]))
                departures.extend(((got - own).norm(dim=-1) / own.norm(dim=-1)).tolist())

        with register_module_forward_hook(note, with_kwargs=True):
            run = recipes.new(
                model, MASKED, "method.name=full", f"device_train_microbatch_size={rows}", *keys
            )
            return run.train(), departures

    run, departures = attended(FLASH)
    assert len(departures) > 100
    assert max(departures) < 0.05, "a document's first token attended to the document before it"
    assert_close_in_bf16(run, attended(SDPA)[0])


@EITHER_PARALLELISM
def test_a_resumed_run_goes_on_as_the_uninterrupted_one(recipes, model, how):
    whole = recipes.finished(model, how, "save_interval=2ba")
    for batch in (2, 8):  # mid-stage, and on a boundary
        run = cut_back(whole, batch, recipes).train()
        assert run.column("seconds")[:batch] == whole.column("seconds")[:batch]  # so it did not start again
        assert_same_run(run, whole)


def test_an_automatic_microbatch_shrinks_until_it_fits_and_the_failed_tries_leave_no_trace(
    device, recipes, model
):
    tried, forward = [], CausalLM.forward

    def greedy(self, batch):
        loss = forward(self, batch)  # first, so that the failed try has cast its votes
        if torch.is_grad_enabled():
            tried.append(len(batch["input_ids"]))
            if tried[-1] > 2 and device == "cuda":
                torch.empty(2 * torch.cuda.mem_get_info()[1], dtype=torch.uint8, device=device)
            elif tried[-1] > 2:
                raise torch.OutOfMemoryError("CUDA out of memory")
        return loss

    keys = (model, "device_eval_batch_size=2")
    with mock.patch.object(CausalLM, "forward", greedy):
        run = recipes.new(*keys, "device_train_microbatch_size=auto").train()
    assert tried == [8, 4] + [2] * 4 * 12
    assert_same_run(run, recipes.finished(*keys, "device_train_microbatch_size=2"))


def test_mfu_is_the_counted_flops_over_the_gpus_peak(device, recipes, model):
    name = torch.cuda.get_device_name() if device == "cuda" else "H100 80GB HBM3"
    peak = next((flops for kind, flops in PEAK_FLOPS.items() if kind in name), None)
    if peak is None:
        pytest.skip(f"has no peak FLOPs for {name}")
    run = recipes.finished(model, "parallelism=ddp", SDPA)
    plain = AutoModelForCausalLM.from_pretrained(run.out / "hf", attn_implementation="eager")
    with FlopCounterMode(display=False) as counter:
        plain(random_ids(8, 32)).logits.sum().backward()

    expected = [counter.get_total_flops() / seconds / peak for seconds in run.column("seconds")]
    assert run.column("mfu") == pytest.approx(expected, rel=0.01, abs=0)
