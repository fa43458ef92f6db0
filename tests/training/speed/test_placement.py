"""Sharding, the traffic of a step, and frozen weights in bf16."""

import json
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from apex_composer.errors import UserError
from apex_composer.parallel import exact
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training import trainer
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.hardware import Hardware
from apex_composer.training.model import placement
from apex_composer.training.model.memory import Kept
from tests.runner import Run, assert_equal_to_rounding, assert_identical, cut_back
from tests.tiny import tiny_model
from tests.training.test_methods import COMMON, VARIANTS, assert_alike

FSDP, HSDP = "parallelism=fsdp", "parallelism=hsdp"


class Waits(TorchDispatchMode):
    """Counts host syncs and collectives, and the numbers that the latter are given."""

    def __init__(self):
        super().__init__()
        self.counts, self.numbers = Counter(), Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = str(operation).split(".")[1].strip("_")
        if "c10d" in str(operation) and name != "wait_tensor":
            self.counts[name] += 1
            self.numbers[name] += sum(
                t.numel() for t in torch.utils._pytree.tree_leaves(args) if torch.is_tensor(t)
            )
        elif name in ("local_scalar_dense", "nonzero", "masked_select", "equal", "unique"):
            self.counts[name] += 1
        return operation(*args, **(kwargs or {}))


def _waits_in_batch_3(run, memory):
    """From the start of one mid-stage batch to the start of the next."""
    seen, start, watching = Waits(), Steps.batch_start, ExitStack()

    def counting(name):
        original = getattr(torch.Tensor, name)
        return mock.patch.object(torch.Tensor, name, lambda t: seen.counts.update([name]) or original(t))

    def switching(steps, state, logger):
        watching.close()
        for watch in (*map(counting, ("tolist", "cpu")), seen) if state.timestamp.batch.value == 2 else ():
            watching.enter_context(watch)
        start(steps, state, logger)

    with (
        mock.patch.object(Steps, "batch_start", switching),
        mock.patch("apex_composer.training.ranks.Hardware", lambda *given: Hardware(*given[:-1], memory)),
    ):
        run.here()
    return seen.counts, seen.numbers


def _waits_of_each(runs, memory=2**40):
    return [_waits_in_batch_3(run, memory) for run in runs]


def short(recipes, *overrides, family="llama"):
    return recipes.new("max_duration=4ba", "method.stages=1", "eval_interval=4ba", *overrides, family=family)


@pytest.mark.parametrize(
    ("how", "family", "added"), [("ddp", "llama", 0), ("fsdp", "llama", 1), ("fsdp", "qwen2", 4)]
)
def test_apex_adds_no_host_sync_and_under_fsdp_one_small_collective(recipes, ranks, how, family, added):
    methods = ("name: full", "name: apex", "gains: true", "trainable: 0.8")
    runs = [short(recipes, f"parallelism={how}", f"method={{{keys}}}", family=family) for keys in methods]
    (plain, plain_numbers), *others = ranks.run(_waits_of_each, runs)[0]

    assert plain["allreduce"] and plain["tolist"]
    # Qwen2's biases are sharded along their units, so each of the three phases gathers them.
    assert [counts - plain for counts, _ in others] == [+Counter(allreduce=added)] * 3
    if (how, family) == ("fsdp", "llama"):
        # The operators have blocks of side 3, 2 and 4.
        assert others[0][1] - plain_numbers == Counter(allreduce=2 * 2 * (3**3 + 2**3 + 4**3))


@pytest.mark.pinned
def test_where_there_is_room_fsdp_gathers_and_reduces_each_unit_once_a_step(recipes, ranks):
    def traffic(memory):
        run = short(recipes, FSDP, "device_train_microbatch_size=1")
        ((counts, _),) = ranks.run(_waits_of_each, [run], memory)[0]
        assert_equal_to_rounding(
            run, recipes.finished("max_duration=4ba", "method.stages=1", "eval_interval=4ba")
        )
        return counts["allgather_base"], counts["reduce_scatter_base"]

    # Two layers and the root, and four microbatches. The root stays gathered for its backward pass.
    assert traffic(2**40) == (3, 3)
    assert traffic(1) == (4 * 5, 4 * 3)


def _train_each(runs):
    placements, build = [], trainer.build_model

    def building(*arguments, **options):
        models.append(build(*arguments, **options))
        return models[-1]

    for run in runs:
        models = []
        with mock.patch.object(trainer, "build_model", building):
            run.here()
        weight = models[0].get_input_embeddings().weight
        placements.append((weight.device_mesh.shape, weight.to_local().numel() / weight.numel()))
    return placements


@pytest.mark.pinned
def test_hsdp_on_two_nodes_of_two_ranks_equals_one_rank_and_resumes(recipes, ranks):
    names, changes = (
        ("gains", "large budget", "gmt"),
        (HSDP, "device_train_microbatch_size=1", "save_interval=3ba"),
    )

    def new(name, *overrides):
        return recipes.new(*COMMON, f"method={{{VARIANTS[name][1]}}}", *overrides, family=VARIANTS[name][0])

    runs = [new(name, *changes) for name in names]
    assert ranks.run(_train_each, runs, world=4, nodes=2)[0] == [((2, 2), 0.5)] * 3
    for name, run in zip(names, runs, strict=True):
        assert_alike(run, new(name).train())

    resumed, moved = (cut_back(runs[0], 3, recipes, family=VARIANTS["gains"][0]) for _ in range(2))
    ranks.run(Run.here, resumed, world=4, nodes=2)
    assert_identical(resumed, runs[0])
    assert_alike(moved.changed("parallelism=ddp").train(), runs[0])


@pytest.mark.parametrize("nodes", [1, 2])
def test_hsdp_with_one_node_or_one_rank_a_node_equals_one_rank(recipes, ranks, nodes):
    run = recipes.new(HSDP, "device_train_microbatch_size=2")
    ranks.run(Run.here, run, world=2, nodes=nodes)
    assert_equal_to_rounding(run, recipes.finished())


def test_layers_that_share_a_weight_are_refused_and_not_untied(recipes):
    model = tiny_model()
    model.model.layers[1].mlp.up_proj.weight = model.model.layers[0].mlp.up_proj.weight
    hardware = Hardware(read_draft(recipes.new().recipe, [FSDP]).recipe(), 1, gpu=False)
    with pytest.raises(UserError, match=r"share weights.*parallelism: ddp"):
        placement.Placement(model, hardware, Kept()).shard(torch.optim.SGD(model.parameters()))


def _held(run, narrow):
    """Train, and return the dtypes of the frozen weights and of the trained ones."""
    models, build = [], trainer.build_model
    with ExitStack() as patches:
        patches.enter_context(
            mock.patch.object(
                trainer, "build_model", lambda *a, **o: models.append(build(*a, **o)) or models[0]
            )
        )
        if not narrow:
            patches.enter_context(mock.patch.object(placement, "narrow_frozen_weights", lambda model: {}))
        run.here()
    assert all(exact(p).dtype == torch.float32 for p in models[0].parameters())
    return [{p.dtype for p in models[0].parameters() if p.requires_grad == each} for each in (False, True)]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("small budget", marks=pytest.mark.pinned),
        "relora",
        *(pytest.param(name, marks=pytest.mark.long) for name in ("lora", "dora", "pissa", "s2ft", "hft")),
    ],
)
def test_frozen_weights_are_held_in_bf16_and_the_export_changes_only_what_trained(recipes, ranks, name):
    family, keys = VARIANTS[name]
    settings = (*COMMON, FSDP, "precision=amp_bf16", "save_interval=3ba", f"method={{{keys}}}")
    run, wide = (recipes.new(*settings, family=family) for _ in range(2))
    assert ranks.run(_held, run, True)[0] == [{torch.bfloat16}, {torch.float32}]
    assert ranks.run(_held, wide, False)[0] == [{torch.float32}, {torch.float32}]

    assert_identical(run, wide)  # FSDP rounds them to bf16 as it gathers them
    assert_identical(cut_back(run, 3, recipes, family=family).train(2), wide)
    start = tiny_model(family).state_dict()
    kept = torch.cat([weight[weight == start[name]] for name, weight in run.weights().items()])
    assert len(kept) > 3000 and (kept != kept.bfloat16()).float().mean() > 0.99


def test_plan_counts_a_frozen_base_in_bf16_and_hsdps_replicas(cli, tmp_path, monkeypatch):
    def plan(*arguments):
        result = cli("plan", "tulu-llama3.1-8b", "max_seq_len=2048", *arguments, "--json")
        assert result.code == 0, result.err
        return json.loads(result.out)

    monkeypatch.chdir(tmp_path)
    lora = plan(
        "method={name: lora, trainable: 0.024}",
        "parallelism=auto",
        "device_train_microbatch_size=1",
        "--gpus",
        1,
    )
    counts, memory = lora["parameters"], lora["memory"]
    assert memory["weights"] == 2 * counts["model"] + 4 * counts["trainable"]
    assert memory["total"] < 24e9

    one_node, four_nodes = plan("--gpus", 8), plan(HSDP, "--gpus", 32)
    assert (
        four_nodes["memory"] == one_node["memory"] and "4 replicas" in four_nodes["hardware"]["description"]
    )
    assert list(one_node["kept_between_microbatches"].values()) == [True, True]
    assert list(plan("--gpus", 8, "--gpu-memory", 24)["kept_between_microbatches"].values()) == [False, False]
    assert "--gpus-per-node" in cli("plan", "tinyllama-apex", HSDP, "--gpus", 12).err
