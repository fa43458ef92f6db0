"""Each fast path against the plain computation, and what APEX may not add to a step."""

from collections import Counter
from unittest import mock

import pytest
import torch
import torch._dynamo
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from apex_composer import apply_apex
from apex_composer.method import linear
from apex_composer.method.energy import energy
from apex_composer.training.model import CausalLM
from apex_composer.training.steps import Steps
from tests.method.test_handle import step
from tests.method.test_invariants import mid_stage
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


def test_under_fsdp_the_chunked_loss_trains_as_whole_logits_do(recipes):
    changes = ("global_train_batch_size=20", "max_duration=3ba")  # a chunk and a part on each rank
    with mock.patch("apex_composer.training.model.MODEL_TYPES", ()):
        whole = recipes.new(*changes, family="qwen2").train()
    assert_equal_to_rounding(recipes.new(*changes, "parallelism=fsdp", family="qwen2").train(2), whole)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.logits = Counter(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[str(operation)] += 1
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.shape[-1:] == (VOCABULARY,):
            self.logits = max(self.logits, result.numel() // VOCABULARY)
        return result


def test_only_a_chunk_of_the_logits_exists_at_a_time():
    ids = random_ids(16, 128)
    with Operations() as seen:
        CausalLM(tiny_model())({"input_ids": ids, "labels": ids}).backward()
    assert seen.logits == 256


def test_another_architecture_keeps_what_it_does_to_its_logits():
    model, ids = tiny_model(model_type="gemma2", head_dim=4, final_logit_softcapping=0.5), random_ids(2)
    expected = model(ids, labels=ids).loss
    assert_close(CausalLM(model)({"input_ids": ids, "labels": ids}), expected)


def test_both_ways_to_sum_energies_equal_the_sum_in_double_precision():
    activation, real = (
        torch.randn(3, 150, 40).bfloat16(),
        torch.arange(150) < torch.tensor([[150], [70], [0]]),
    )
    expected = (activation.double() * real[..., None]).square().sum(1).float()
    assert_close(energy(activation, real), expected)
    with mock.patch("torch.compiler.is_compiling", lambda: True):  # a GPU's way
        assert_close(energy(activation, real), expected)


def test_weights_that_are_edited_in_place_come_back_exactly_even_after_a_failure():
    model, ids = tiny_model(), random_ids(2)
    mid_stage(model)
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with torch.no_grad():
        copied = model(ids).logits
    output = model(ids, labels=ids)
    output.loss.backward()
    with (
        mock.patch.object(linear.F, "linear", side_effect=torch.OutOfMemoryError),
        pytest.raises(torch.OutOfMemoryError),
    ):
        model(ids)

    assert_close(output.logits, copied, atol=1e-6, rtol=1e-6)
    assert_close(model.state_dict(), before, atol=0, rtol=0)


def _waits_in_batch_3(run):
    """The host syncs and collectives from the start of one mid-stage batch to the start of the next."""
    seen, start, converted = Operations(), Steps.batch_start, Counter()

    def counting(name):
        original = getattr(torch.Tensor, name)
        return mock.patch.object(torch.Tensor, name, lambda t: converted.update([name]) or original(t))

    class Counting:
        def __enter__(self):
            self.patches = [counting(name) for name in ("tolist", "cpu", "numpy")]
            for patch in self.patches:
                patch.start()
            seen.__enter__()

        def __exit__(self):
            seen.__exit__(None, None, None)
            for patch in self.patches:
                patch.stop()

    def switching(steps, state, logger, switch=Counting()):  # noqa: B008
        {2: switch.__enter__, 3: switch.__exit__}.get(state.timestamp.batch.value, lambda: None)()
        start(steps, state, logger)

    with mock.patch.object(Steps, "batch_start", switching):
        run.here()
    waiting = ("c10d", "_local_scalar_dense", "nonzero", "masked_select", "aten.equal", "unique")
    return converted + Counter(
        {name: n for name, n in seen.counts.items() if any(w in name for w in waiting)}
    )


@pytest.mark.parametrize(
    ("how", "keys"), [("ddp", "name: apex"), ("fsdp", "name: apex"), ("fsdp", "trainable: 0.8")]
)
def test_apex_adds_no_host_sync_and_no_collective_to_a_step(recipes, ranks, how, keys):
    def waits(method):
        run = recipes.new(f"parallelism={how}", "max_duration=4ba", "method.stages=1", f"method={{{method}}}")
        return ranks.run(_waits_in_batch_3, run)[0]

    plain = waits("name: full")
    assert any("c10d" in name for name in plain) and plain["tolist"]
    assert not waits(keys) - plain


@pytest.fixture
def graphs():
    compiled = []

    def backend(graph, inputs):
        compiled.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch._dynamo.reset()
    backend.compiled = compiled
    yield backend
    torch._dynamo.reset()


@pytest.mark.parametrize(
    ("part", "options"), [("model", {}), ("layers", {}), ("layers", {"trainable": 0.5, "gains": True})]
)
def test_compiled_it_is_one_graph_and_a_boundary_compiles_nothing(graphs, part, options):
    def losses(compile):
        model = tiny_model("qwen2", use_cache=False, num_hidden_layers=3, intermediate_size=200)
        optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
        handle = apply_apex(model, 0.125, optimizer=optimizer, **options)
        handle.assess([random_ids(4)])
        for module in ([model] if part == "model" else model.model.layers) if compile else ():
            module.compile(backend=graphs, fullgraph=True)
        seen = [step(model, optimizer, seed) for seed in range(2)]
        count, votes = len(graphs.compiled), handle.next_stage(optimizer)["sites"]["layers.2.ffn"]["votes"]
        seen += [step(model, optimizer, seed) for seed in range(2, 4)]
        assert len(graphs.compiled) == count
        return seen, votes

    (eager, votes), (compiled, compiled_votes) = losses(False), losses(True)
    assert compiled == pytest.approx(eager, rel=1e-5) and compiled_votes == votes
    assert len(graphs.compiled) <= (
        2 if options else 1
    )  # with frozen embeddings, the first layer's input differs


def _compiled_run(run, backend):
    compile = torch.nn.Module.compile
    with mock.patch.object(torch.nn.Module, "compile", lambda module: compile(module, backend=backend)):
        run.here()
    return dict(torch._dynamo.utils.counters["stats"])


@pytest.mark.long
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_run_under_fsdp_equals_the_plain_one(recipes, ranks, backend):
    run = recipes.new("compile=true", "parallelism=fsdp", "activation_checkpointing=true")
    stats = ranks.Job(_compiled_run, run, backend).results(timeout=900)[0]
    assert stats["unique_graphs"] > 0
    assert_equal_to_rounding(run, recipes.finished())
