"""The operator beside the optimizer, in hand-written loops."""

import copy
from collections import Counter
from itertools import product
from unittest import mock

import pytest
import torch
import torch._dynamo
import torch.distributed as dist
from accelerate import Accelerator
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.distributed.fsdp import fully_shard
from torch.func import functional_call
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from apex_composer import apply_apex, fuse_apex
from apex_composer.compat.torch.distributed import average_over_gloo
from apex_composer.method.gains import OperatorWithGains
from apex_composer.method.step import OperatorStep
from apex_composer.model.energy import energy
from apex_composer.parallel import gathered
from tests import reference
from tests.method.test_handle import started, step
from tests.method.test_invariants import plain_weights
from tests.tiny import OTHER_FAMILIES, random_ids, tiny_model

ADAM = {"lr": 1e-2, "betas": (0.9, 0.95), "eps": 1e-5, "weight_decay": 0.3}
OPTIONS = [
    {},
    {"operator": "dense", "gains": True},
    {"gains": True, "attention": "value_output", "reset_optimizer": True},
    {"trainable": 0.3},
    {"trainable": 0.3, "gains": True, "attention": "value_output"},
]


@pytest.mark.parametrize(
    ("family", "options"),
    [
        *product(["llama-biases", "llama-mha", "qwen2"], OPTIONS),
        *product(OTHER_FAMILIES, [{}, {"trainable": 0.3}]),
        *product(["phi3", "gpt_neox", "qwen3_5"], [OPTIONS[2], OPTIONS[4]]),  # their projections are fused
    ],
    ids=str,
)
def test_a_loop_with_weight_decay_follows_the_dense_reference(family, options):
    options = {**options, "lr_scale": 5}
    model = tiny_model(family)
    optimizer = torch.optim.AdamW(model.parameters(), **ADAM)
    handle = apply_apex(model, 0.2, optimizer=optimizer, **options)
    dense = reference.DenseTraining(tiny_model(family), options, eps=1e-5, weight_decay=0.3)
    handle.assess([random_ids(4)])
    for stage in range(2):
        dense.begin_stage(reference.stage_of(handle.expansions), reset="reset_optimizer" in options)
        for seed in range(4 * stage, 4 * stage + 4):
            expected, _ = dense.step(random_ids(4, seed=seed), 1e-2, decay_vectors=True)
            assert step(model, optimizer, seed) == pytest.approx(expected, rel=1e-5)
        weights, expanded = dense.weights, dense.expanded()
        for site, record in handle.next_stage(optimizer)["sites"].items():
            owned = reference.site_tensors(model.config, weights, site, record["weak"])
            skipped = "qk" if "attention" in options else ""
            tensors = [(n, a, torch.tensor(rows)) for n, a, role, rows in owned if role[0] not in skipped]
            old, new = (
                torch.cat([w[n].index_select(a, rows).flatten() for n, a, rows in tensors])
                for w in (weights, expanded)
            )
            assert record["moved"] == pytest.approx(((new - old).norm() / old.norm()).item(), rel=1e-3)
    assert_close(plain_weights(fuse_apex(model)), expanded, atol=1e-4, rtol=1e-4)


class Shrinking(torch.optim.AdamW):
    """Decays after its parent's step, whose hooks fire too."""

    def __init__(self, parameters, **options):
        torch.optim.AdamW(parameters)  # torch adds the hooks to a class when its first instance is made
        super().__init__(parameters, **options)

    def step(self, closure=None):
        loss = super().step(closure)
        for parameter in self.param_groups[0]["params"]:
            parameter.data.mul_(0.9)
        return loss


def _after_four_steps(optimizers_for, *, dense, closure=False):
    """The expanded weights, with optimizers that are built last: by the hooks, or by autograd through the expansion."""
    model = tiny_model("qwen2").double()
    handle = apply_apex(model, 0.25)
    handle.assess([random_ids(4)])
    plain, operators = tiny_model("qwen2").double(), {}
    for site, (strong, weak, _, factors) in reference.stage_of(handle.expansions).items():
        operators[site] = (strong, weak, [factor.requires_grad_() for factor in factors])

    def expanded():
        return reference.expanded_weights(plain.config, dict(plain.named_parameters()), operators)

    if dense:
        optimizers = optimizers_for(
            list(plain.parameters()), [f for *_, fs in operators.values() for f in fs]
        )
    else:
        weights = [p for name, p in model.named_parameters() if "apex" not in name]
        optimizers = optimizers_for(weights, [f for e in handle.expansions for f in e.factors])
    for seed in range(4):
        ids = random_ids(4, seed=seed)

        def backward(ids=ids):
            for optimizer in optimizers:
                optimizer.zero_grad()
            logits = (functional_call(plain, expanded(), (ids,)) if dense else model(ids)).logits
            loss = torch.nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1), ids[:, 1:].flatten())
            loss.backward()
            return loss

        closure or backward()
        for optimizer in optimizers:
            optimizer.step(backward if closure else None)
    return expanded() if dense else plain_weights(model)


OPTIMIZERS = {
    "decay in the gradient": lambda w, m: [torch.optim.SGD(w + m, 0.5, momentum=0.9, weight_decay=0.1)],
    "a subclass": lambda w, m: [Shrinking(w + m, **ADAM)],
    "two optimizers": lambda w, m: [
        torch.optim.SGD(w, 0.1, weight_decay=0.1),
        torch.optim.Adam(m, 0.1, eps=1e-5),
    ],
    "the operators alone": lambda w, m: [torch.optim.SGD(m, 5)],
    "frozen weights": lambda w, m: [torch.optim.SGD(m + [p.requires_grad_(False) for p in w], 5)],
    "a closure that runs again": lambda w, m: [torch.optim.LBFGS(w + m, lr=0.3, max_iter=2)],
}


@pytest.mark.parametrize(
    ("name", "closure"),
    [*((name, "closure" in name) for name in OPTIMIZERS), ("a subclass", True)],
)
def test_any_optimizer_sees_the_unexpanded_weights_and_their_gradients(name, closure):
    ours, theirs = (
        _after_four_steps(OPTIMIZERS[name], dense=dense, closure=closure) for dense in (False, True)
    )
    assert_close(ours, theirs, atol=1e-5, rtol=1e-5)  # transformers' norms are in fp32


def test_accelerates_optimizer_wrapper_is_looked_through():
    def losses(wrap):
        model = tiny_model()
        optimizer = wrap(torch.optim.AdamW(model.parameters(), **ADAM))
        apply_apex(model, 0.25, optimizer=optimizer, lr_scale=5).assess([random_ids(4)])
        return [step(model, optimizer, seed) for seed in range(3)]

    assert losses(Accelerator(cpu=True).prepare_optimizer) == losses(lambda optimizer: optimizer)


@pytest.mark.parametrize("given", [False, True])
def test_an_optimizers_own_hook_sees_the_folded_weights(given):
    model, seen = tiny_model(), []
    handle = None if given else apply_apex(model, 0.25)
    optimizer = torch.optim.AdamW(model.parameters(), **ADAM)
    optimizer.register_step_post_hook(lambda *_: seen.append(plain_weights(model)))
    (handle or apply_apex(model, 0.25, optimizer=optimizer)).assess([random_ids(4)])
    for seed in range(2):
        step(model, optimizer, seed)
    assert_close(seen[-1], plain_weights(model), atol=0, rtol=0)


def test_weights_that_are_restored_between_the_backward_pass_and_the_step_change_nothing():
    (model, optimizer, _), (twin, twins_optimizer, _) = well_into_a_stage(), well_into_a_stage()
    step(twin, twins_optimizer, 7)
    model(random_ids(4, seed=7), labels=random_ids(4, seed=7)).loss.backward()
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    optimizer.step()
    assert_close(model.state_dict(), twin.state_dict(), atol=0, rtol=0)


def test_a_loss_on_the_last_hidden_states_gives_the_operators_the_gradients_that_ddp_waits_for():
    model = tiny_model()
    handle = apply_apex(model)
    model(random_ids(2), output_hidden_states=True).hidden_states[-1].sum().backward()
    assert all(factor.grad is not None for each in handle.expansions for factor in each.factors)


def test_a_scheduler_that_was_built_first_is_refused_before_the_model_is_changed():
    model = tiny_model()
    optimizer = torch.optim.AdamW(model.parameters(), **ADAM)
    torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 9)
    with pytest.raises(ValueError, match="build the scheduler after"):
        apply_apex(model, 0.25, optimizer=optimizer)
    assert repr(model) == repr(tiny_model())


def well_into_a_stage(**options):
    model, optimizer, handle = started(lr_scale=10, **options)
    handle.assess([random_ids(4)])
    for seed in range(3):
        step(model, optimizer, seed)
    return model, optimizer, handle


def test_a_step_without_gradients_changes_no_bit():
    model, optimizer, _ = well_into_a_stage(gains=True)
    before = copy.deepcopy(model.state_dict())
    model(random_ids(2), labels=random_ids(2)).loss.backward()
    optimizer.zero_grad()
    optimizer.step()
    assert_close(
        dict(model.named_parameters()), {n: before[n] for n, _ in model.named_parameters()}, atol=0, rtol=0
    )


def test_the_step_with_which_torch_creates_an_optimizers_state_changes_no_bit():
    first, optimizer, _ = well_into_a_stage()
    model, empty, _ = started(lr_scale=10)
    model.load_state_dict(first.state_dict())
    set_optimizer_state_dict(model, empty, get_optimizer_state_dict(first, optimizer))
    assert_close(model.state_dict(), first.state_dict(), atol=0, rtol=0)


def _failing_while(phase):
    """Fail the third of the operator's products in `unfold` or in `fold`."""
    terms, run, calls = OperatorWithGains.terms, getattr(OperatorStep, phase), iter(range(1000))

    def failing(*arguments):
        if next(calls) == 2:
            raise torch.OutOfMemoryError
        return terms(*arguments)

    def running(step):
        step._kept.clear()  # as on a GPU
        with mock.patch.object(OperatorWithGains, "terms", failing):
            run(step)

    return mock.patch.object(OperatorStep, phase, running)


FAILURES = {
    "the update": lambda: mock.patch("torch.optim.adam.adam", side_effect=torch.OutOfMemoryError),
    "the unfold": lambda: _failing_while("unfold"),
    "the fold": lambda: _failing_while("fold"),
}
READERS = {
    "forward": lambda model: model(random_ids(1)),
    "state_dict": lambda model: model.state_dict(),
    "fuse_apex": fuse_apex,
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("where", FAILURES)
def test_after_a_step_that_failed_the_weights_are_folded_before_anything_reads_them(where, reader):
    (model, optimizer, _), (expected, other, _) = (well_into_a_stage(gains=True) for _ in range(2))
    if where == "the fold":  # the update is made
        step(expected, other, 3)
    with FAILURES[where](), pytest.raises(torch.OutOfMemoryError):
        step(model, optimizer, 3)
    assert not all(
        torch.allclose(w, plain_weights(expected)[n], atol=1e-3) for n, w in plain_weights(model).items()
    )

    READERS[reader](model)

    assert_close(plain_weights(model), plain_weights(expected), atol=1e-6, rtol=1e-5)


def test_a_closures_step_that_is_tried_again_after_a_failure_equals_one_that_did_not_fail():
    def weights(fail):
        model, optimizer, _ = well_into_a_stage()

        def closure():
            optimizer.zero_grad()
            model(random_ids(4), labels=random_ids(4)).loss.backward()

        if fail:
            with FAILURES["the update"](), pytest.raises(torch.OutOfMemoryError):
                optimizer.step(closure)
        optimizer.step(closure)
        return plain_weights(model)

    assert_close(weights(True), weights(False), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "gains"), [(torch.bfloat16, False), (torch.float16, False), (torch.bfloat16, True)]
)
def test_in_16_bits_the_expansion_arrives_though_each_steps_change_is_below_the_last_bit(dtype, gains):
    model = tiny_model("llama-biases").to(dtype)
    start = {name: weight.float() for name, weight in plain_weights(model).items()}
    handle = apply_apex(model, 0.25, gains=gains)
    handle.assess([random_ids(4)])
    moving = [p for e in handle.expansions for p in (e.factors[-1], *e.gains.values())]
    optimizer, generator = torch.optim.SGD(moving, lr=1), torch.Generator().manual_seed(0)
    size = torch.finfo(dtype).eps / 16
    directions = [(torch.randn(p.shape, generator=generator).sign() * size).to(dtype) for p in moving]
    model(random_ids(1))
    for _ in range(208):
        for parameter, direction in zip(moving, directions, strict=True):
            parameter.grad = direction
        optimizer.step()

    dense = reference.DenseTraining(tiny_model("llama-biases"), {})
    dense.weights, dense.sites = start, reference.stage_of(handle.expansions)
    for e in handle.expansions:
        dense.operators |= {
            (e.site.name, key): p.float() for key, p in (*enumerate(e.factors), *e.gains.items())
        }
    wanted, got = (
        torch.cat([(weights[name] - start[name]).flatten() for name in start])
        for weights in (dense.expanded(), plain_weights(model))
    )
    assert (wanted @ got / (wanted @ wanted)).item() == pytest.approx(1, abs=0.01)
    assert (got - wanted).norm() < 0.06 * wanted.norm()  # W̃'s own rounding accounts for 2% to 3%


def test_in_16_bits_the_expansion_arrives_while_the_weights_move_by_several_bits_a_step():
    def walked(operator_rate):
        model, generator = tiny_model().bfloat16(), torch.Generator().manual_seed(0)
        handle = apply_apex(model, 0.25)
        handle.assess([random_ids(4)])
        weights = [p for name, p in model.named_parameters() if "apex" not in name]
        factors = [e.factors[-1] for e in handle.expansions]
        optimizer = torch.optim.SGD([{"params": weights}, {"params": factors, "lr": operator_rate}], lr=2e-3)
        model(random_ids(1))
        for factor in factors:
            factor.grad = torch.randn(factor.shape, generator=generator).sign().bfloat16()
        for _ in range(200):
            for weight in weights:
                weight.grad = torch.randn(weight.shape, generator=generator).bfloat16()
            optimizer.step()
        return {name: weight.float() for name, weight in plain_weights(model).items()}, handle

    (still, _), (moved, handle) = walked(0), walked(2**-11)
    operators = {
        e.site.name: (*reference.units_of(e), [f.float() for f in e.factors]) for e in handle.expansions
    }
    wanted, got = (
        torch.cat([(weights[name] - still[name]).flatten() for name in still])
        for weights in (reference.expanded_weights(tiny_model().config, still, operators), moved)
    )
    assert (wanted @ got / (wanted @ wanted)).item() == pytest.approx(1, abs=0.03)


def test_in_16_bits_a_loop_resumes_bit_for_bit_from_its_state_dicts():
    def build():
        model = tiny_model().bfloat16()
        optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
        return model, optimizer, apply_apex(model, 0.25, optimizer=optimizer, gains=True)

    first, second = build(), build()
    first[2].assess([random_ids(4)])
    for seed in range(8):
        for model, optimizer, _ in (first, second) if seed > 3 else (first,):
            step(model, optimizer, seed)
        for source, target in zip(first, second, strict=True) if seed == 3 else ():
            target.load_state_dict(copy.deepcopy(source.state_dict()))
    assert_close(second[0].state_dict(), first[0].state_dict(), atol=0, rtol=0)


def _loop(how, family, options):
    """Two stages of two microbatches a step, with a wrapping of the user's own."""
    model = tiny_model(family, use_cache=False)
    optimizer = torch.optim.AdamW(model.parameters(), **ADAM)
    handle = apply_apex(model, 0.2, optimizer=optimizer, **options)
    wrapped = DistributedDataParallel(model) if how == "ddp" else model
    if how == "fsdp":
        average_over_gloo()
        names = {p: name for name, p in model.named_parameters()}
        for module in (*model.model.layers, model):
            fully_shard(module)
        for group in optimizer.param_groups:
            group["params"] = [model.get_parameter(names[p]) for p in group["params"]]
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if how else (0, 1)
    handle.assess([random_ids(6)[rank::ranks]])
    for seed in range(6):
        for ids in random_ids(12, seed=seed)[rank::ranks].chunk(2):
            wrapped(ids, labels=ids).loss.backward()
        assert all(p.grad is not None for p in model.parameters() if p.requires_grad)
        optimizer.step()
        optimizer.zero_grad()
        if seed == 2:
            handle.next_stage(optimizer)
    return {name: gathered(p) for name, p in fuse_apex(model).named_parameters()}


def _loops(how, cases):
    return [_loop(how, *case) for case in cases]


# Three ranks divide neither the features nor the units evenly.
@pytest.mark.parametrize(
    ("how", "world"), [("ddp", 2), ("fsdp", 2), pytest.param("fsdp", 3, marks=pytest.mark.long)]
)
def test_a_loop_under_ddp_or_its_own_sharding_equals_one_process(ranks, how, world):
    cases = list(zip(["qwen2", "llama-biases", "llama-mha", "qwen2", "llama-biases"], OPTIONS, strict=True))
    first, *others = ranks.run(_loops, how, cases, world=world)
    assert_close(first, _loops(None, cases), atol=2e-4, rtol=1e-4)
    assert_close(others[-1], first, atol=0, rtol=0)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[str(operation)] += 1
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("options", [{}, {"gains": True}], ids=str)
def test_a_microbatch_has_at_most_15_percent_more_tensor_operations_than_plain_training(options):
    def operations(attach):
        model, ids = tiny_model(num_hidden_layers=22, use_cache=False), random_ids(2)
        if attach:
            apply_apex(model, **options).assess([ids])
        with Operations() as seen:
            model(ids, labels=ids).loss.backward()
        return seen.counts.total()

    assert 1 < operations(True) / operations(False) <= 1.15


@pytest.mark.parametrize("tokens", [150, 3001])
def test_both_ways_to_sum_energies_equal_the_sum_in_double_precision(tokens):
    activation = torch.randn(3, tokens, 40).bfloat16()
    real = torch.arange(tokens) < torch.tensor([[tokens], [70], [0]])
    expected = (activation.double() * real[..., None]).square().sum(1).float()
    assert_close(energy(activation, real), expected, atol=0, rtol=1e-5)
    with mock.patch("torch.compiler.is_compiling", lambda: True):  # a GPU's way
        assert_close(energy(activation, real), expected, atol=0, rtol=1e-5)


@pytest.mark.parametrize(
    ("part", "options"), [("model", {}), ("layers", {}), ("layers", {"trainable": 0.5, "gains": True})]
)
def test_compiled_it_is_one_graph_and_a_boundary_compiles_nothing(part, options):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    def losses(compile):
        model = tiny_model("qwen2", use_cache=False, num_hidden_layers=3, intermediate_size=200)
        optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
        handle = apply_apex(model, 0.125, optimizer=optimizer, **options)
        handle.assess([random_ids(4)])
        for module in ([model] if part == "model" else model.model.layers) if compile else ():
            module.compile(backend=backend, fullgraph=True)
        seen = [step(model, optimizer, seed) for seed in range(2)]
        count, votes = len(graphs), handle.next_stage(optimizer)["sites"]["layers.2.ffn"]["votes"]
        seen += [step(model, optimizer, seed) for seed in range(2, 4)]
        assert len(graphs) == count
        return seen, votes

    torch._dynamo.reset()
    (eager, votes), (compiled, compiled_votes) = losses(False), losses(True)
    torch._dynamo.reset()
    assert compiled == pytest.approx(eager, rel=1e-5) and compiled_votes == votes
    assert len(graphs) <= (2 if options else 1)  # with frozen embeddings, the first layer's input differs


@pytest.mark.parametrize("selection", ["votes", "gradient"])
def test_a_projection_that_is_swapped_after_attaching_is_refused(selection):
    model, optimizer, handle = started(selection=selection)
    handle.assess([random_ids(4)])
    step(model, optimizer, 0)
    attention = model.model.layers[1].self_attn
    weight = attention.o_proj.weight
    attention.o_proj = torch.nn.Linear(1, 1, bias=False)  # as a conversion to float8 does
    attention.o_proj.weight = weight
    with pytest.raises(ValueError, match=r"no activation in layers\.1\.self_attn.*before attaching"):
        step(model, optimizer, 1)


def test_what_a_cpu_keeps_from_the_chain_rule_changes_no_bit():
    kept = well_into_a_stage()[0]
    unfold = OperatorStep.unfold
    counts = []

    def forgetful(step):
        counts.append(len(step._kept))
        step._kept.clear()
        unfold(step)

    with mock.patch.object(OperatorStep, "unfold", forgetful):
        read_again = well_into_a_stage()[0]
    assert min(counts) > 0
    assert_close(kept.state_dict(), read_again.state_dict(), atol=0, rtol=0)
