"""The paths that only a GPU takes, through `train`."""

import gc
from unittest import mock

import pytest
import torch
from composer import Trainer
from torch.nn.modules.module import register_module_forward_hook
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM

from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.composer_model import CausalLM
from tests.gpu.closeness import assert_close_in_bf16, assert_same_run
from tests.gpu.microbatches import no_waiting, within_microbatches
from tests.runner import cut_back
from tests.tiny import random_ids, save_tiny

pytestmark = pytest.mark.gpu

# Tests that watch a model through hooks turn the compiler off, which would skip the hooks or compile them in.
FP32, UNCOMPILED = "precision=fp32", "compile=false"
SDPA, FLASH, EAGER = (f"model.attn_implementation={name}" for name in ("sdpa", "flash_attention_2", "eager"))
PLAINEST = FP32, UNCOMPILED, EAGER
LONG = pytest.mark.long
EITHER_PARALLELISM = pytest.mark.parametrize(
    "how", ["parallelism=ddp", pytest.param("parallelism=fsdp", marks=LONG)]
)

# Dense bf16, from NVIDIA's data sheets.
PEAK_FLOPS = {"H100 80GB HBM3": 989e12, "H100 PCIe": 756e12, "H200": 989e12, "A100": 312e12}


@EITHER_PARALLELISM
def test_by_default_it_computes_in_bf16_on_fp32_weights_and_follows_an_fp32_run(recipes, model, how):
    seen, fit = set(), Trainer.fit

    def note(module, inputs, output):
        # In training the head works out the loss, and gives a placeholder in place of logits.
        if isinstance(module, torch.nn.Linear) and output.shape[-1] == module.out_features:
            seen.add((output.device.type, output.dtype))

    def watched_fit(trainer):  # the checks before it try small copies of the model, in other dtypes
        with register_module_forward_hook(note):
            fit(trainer)

    with mock.patch.object(Trainer, "fit", watched_fit):
        run = recipes.new(model, SDPA, how, UNCOMPILED).train()

    assert seen == {("cuda", torch.bfloat16)}
    assert not any(torch.equal(weight, weight.bfloat16().float()) for weight in run.weights().values())
    assert_close_in_bf16(run, recipes.finished(model, *PLAINEST))
    assert all(site["moved"] > 0 for line in run.log("stages") for site in line["sites"].values())


class _Products(TorchDispatchMode):
    """Notes the dtypes of the matrix products, but for RoPE's, which is an outer product and meant to be exact."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if name.endswith("mm") and args[0].is_cuda and args[0].shape[-1] > 1:
            self.seen.add((name, args[1].dtype))
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("model_type", ["qwen3_moe", pytest.param("gpt_oss", marks=LONG)])
def test_experts_multiply_in_bf16_too(recipes, tmp_path, model_type):
    shape = dict(model_type=model_type, num_local_experts=4, head_dim=8, intermediate_size=48)
    keys = (
        f"model.name_or_path={save_tiny(tmp_path, 'qwen3_moe', **shape)}",
        "method.name=full",
        "max_duration=3ba",
    )
    products = _Products()
    with within_microbatches(lambda: products):
        run = recipes.new(*keys, UNCOMPILED).train()
    assert {dtype for _, dtype in products.seen} == {torch.bfloat16}
    assert_close_in_bf16(run, recipes.new(*keys, *PLAINEST).train())


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        pytest.param("text", (), marks=LONG),
        pytest.param("text", ("parallelism=fsdp", "activation_checkpointing=true"), marks=LONG),
        pytest.param("masked", (), marks=LONG),
        pytest.param("chat", (), marks=LONG),
        ("packed", ("activation_checkpointing=true",)),
    ],
    ids=["text", "fsdp", "masked", "chat", "packed"],
)
def test_by_default_it_compiles_in_the_first_batch_alone_and_follows_an_fp32_run(
    recipes, model, kinds, kind, more
):
    keys, graphs = (
        (model, *kinds[kind], "device_train_microbatch_size=4"),
        torch._dynamo.utils.counters["frames"],
    )
    run, before = recipes.new(*keys, *more), graphs.copy()
    with within_microbatches(lambda: torch.compiler.set_stance("fail_on_recompile")) as entered:
        run.train()

    # A layer and the loss at least, and none that the compiler gave up on.
    assert len(entered) == 22 and graphs["ok"] - before["ok"] == graphs["total"] - before["total"] >= 2
    assert_close_in_bf16(run, recipes.finished(*keys, *PLAINEST))


@pytest.mark.parametrize(
    "kind", ["text", *(pytest.param(each, marks=LONG) for each in ("masked", "chat", "packed"))]
)
def test_microbatches_come_from_pinned_memory_and_never_wait_for_the_gpu(recipes, model, kinds, kind):
    pinned, split = set(), BatchFormat.split

    def noting(layout, batch, size):
        microbatches = split(layout, batch, size)
        pinned.update(each[name].is_pinned() for each in microbatches for name in ("input_ids", "labels"))
        return microbatches

    with mock.patch.object(BatchFormat, "split", noting), within_microbatches(no_waiting) as entered:
        recipes.new(model, *kinds[kind], "device_train_microbatch_size=4", "method.stages=1").train()
    assert len(entered) == 22 and pinned == {True}


@pytest.mark.parametrize("kind", ["text", "masked"])
@pytest.mark.parametrize(
    "architecture", ["llama", "starcoder2"]
)  # the second takes transformers' own way to it
def test_flash_attn_trains_where_it_is_asked_for(recipes, tmp_path, kinds, architecture, kind):
    pytest.importorskip("flash_attn", reason="needs flash-attn", exc_type=ModuleNotFoundError)
    if torch.cuda.get_device_capability()[0] not in (8, 9):
        pytest.skip("flash-attn's wheels have kernels for Ampere, Ada and Hopper")
    folder = save_tiny(tmp_path, model_type=architecture, head_dim=32, pad_token_id=None)
    keys = f"model.name_or_path={folder}", "method.name=full", *kinds[kind]
    assert_close_in_bf16(recipes.new(*keys, FLASH).train(), recipes.new(*keys, *PLAINEST).train())


@pytest.mark.parametrize("rows", [pytest.param(1, marks=LONG), 4])
def test_the_documents_of_a_row_stay_apart(recipes, model, kinds, rows):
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
                model,
                *kinds["masked"],
                UNCOMPILED,
                "method.name=full",
                f"device_train_microbatch_size={rows}",
                *keys,
            )
            return run.train(), departures

    run, departures = attended()
    assert len(departures) > 100
    assert max(departures) < 0.05, "a document's first token attended to the document before it"
    assert_close_in_bf16(run, attended(EAGER)[0])


@LONG
@EITHER_PARALLELISM
def test_a_resumed_run_goes_on_as_the_uninterrupted_one(recipes, model, how):
    whole = recipes.finished(model, how, "save_interval=2ba")
    for batch in (2, 8):  # mid-stage, and on a boundary
        run = cut_back(whole, batch, recipes).train()
        assert run.column("seconds")[:batch] == whole.column("seconds")[:batch]  # so it did not start again
        assert_same_run(run, whole)


@pytest.mark.parametrize("compile", ["false", pytest.param("auto", marks=LONG)])
def test_an_automatic_microbatch_shrinks_until_it_fits_and_the_failed_tries_leave_no_trace(
    recipes, model, compile
):
    tried, forward = [], CausalLM.forward

    def greedy(self, batch):
        loss = forward(self, batch)  # first, so that the failed try has cast its votes
        if torch.is_grad_enabled():
            tried.append(len(batch["input_ids"]))
            if tried[-1] > 2:
                torch.empty(2 * torch.cuda.mem_get_info()[1], dtype=torch.uint8, device="cuda")
        return loss

    keys = (model, "device_eval_batch_size=2", f"compile={compile}")
    with mock.patch.object(CausalLM, "forward", greedy):
        run = recipes.new(*keys, "device_train_microbatch_size=auto").train()
    assert tried == [8, 4] + [2] * 4 * 12
    # After a change of size the compiler makes its kernels for any size, and those may round otherwise.
    compare = assert_same_run if compile == "false" else assert_close_in_bf16
    compare(run, recipes.finished(*keys, "device_train_microbatch_size=2"))


@LONG
def test_mfu_is_the_counted_flops_over_the_gpus_peak(recipes, model):
    name = torch.cuda.get_device_name()
    peak = next((flops for kind, flops in PEAK_FLOPS.items() if kind in name), None)
    if peak is None:
        pytest.skip(f"has no peak FLOPs for {name}")
    run = recipes.finished(model, "parallelism=ddp", "save_interval=2ba")
    plain = AutoModelForCausalLM.from_pretrained(run.out / "hf", attn_implementation="eager")
    with FlopCounterMode(display=False) as counter:
        plain(random_ids(8, 32)).logits.sum().backward()

    expected = [counter.get_total_flops() / seconds / peak for seconds in run.column("seconds")]
    assert run.column("mfu") == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize("more", [(UNCOMPILED,), pytest.param(("parallelism=fsdp",), marks=LONG)])
def test_finding_the_rate_takes_no_more_memory_than_training_and_follows_fp32(recipes, model, more):
    def peak_of(*keys):
        gc.collect()
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
        run = recipes.new(model, "max_duration=4ba", "device_train_microbatch_size=4", *keys).train()
        return run, torch.cuda.max_memory_allocated() - held

    exact, _ = peak_of(*PLAINEST, "optimizer.lr=auto")
    run, peak = peak_of(*more, "optimizer.lr=auto")
    rate = max(run.column("lr"))
    given, own_peak = peak_of(*more, f"optimizer.lr={rate}")
    assert rate == pytest.approx(max(exact.column("lr")), rel=0.25)
    assert peak <= own_peak
    assert_same_run(run, given)
