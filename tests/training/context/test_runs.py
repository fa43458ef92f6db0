"""`context_parallel` through `train`, against one rank that has whole rows."""

import json
import re
import signal

import pytest
from torch.testing import assert_close

from tests.data.chats import chat_shards, conversations
from tests.runner import assert_equal_to_rounding, assert_identical, cut_back
from tests.tiny import save_tiny
from tests.training.checkpoints.test_kills import DROPOUT, _killed_at
from tests.training.test_methods import COMMON, VARIANTS, assert_alike

FSDP, HSDP, DDP = (f"parallelism={name}" for name in ("fsdp", "hsdp", "ddp"))
CHECKPOINTING = "activation_checkpointing=true"
SHORT = "max_duration=6ba"
ODD = "global_train_batch_size=3"  # which two or four ranks can train only by sharing rows


def _train_all(runs):
    for run in runs:
        run.here()


def evaluations(run):
    return [
        [figures[key] for key in ("loss", "bits_per_byte")] + [line["held_out_tokens"], line["checksum"]]
        for line in run.log("evals")
        for figures in (line, *line["watch"].values())
    ]


def assert_like_one_rank(run, expected):
    assert_equal_to_rounding(run, expected)
    assert run.column("tokens") == expected.column("tokens")
    assert evaluations(run) == [pytest.approx(each, rel=1e-5) for each in evaluations(expected)]


@pytest.fixture(scope="module")
def packed(tmp_path_factory, model_dir):
    out = tmp_path_factory.mktemp("chat") / "packed"
    chats = [turns[:2] for turns in conversations(160, words=3)]
    chat_shards(out, model_dir, chats, 126, 300, pack=True)
    return f"data.path={out}"


def test_four_ranks_give_one_ranks_losses_gradient_norms_and_votes(recipes, ranks, packed):
    cases = [  # the family, what is trained, and how the ranks do it
        ("mistral", [ODD], ["context_parallel=4", FSDP, CHECKPOINTING]),
        ("llama", [packed], ["context_parallel=2", HSDP, "device_train_microbatch_size=2"]),
    ]
    runs = [recipes.new(SHORT, *what, *how, family=family) for family, what, how in cases]
    ranks.run(_train_all, runs, world=4, nodes=2)
    for run, (family, what, _) in zip(runs, cases, strict=True):
        assert_like_one_rank(run, recipes.finished(SHORT, *what, family=family))
        assert all(any(stage["layers.1.ffn"][-1]) for stage in run.choices())  # so there were votes


def test_drift_answers_and_the_found_rate_are_those_of_one_rank(recipes):
    keys = SHORT, ODD, "optimizer.lr=auto", "measure_drift=true", "prompts=[ba]", "max_answer_tokens=3"
    run = recipes.new(*keys, "context_parallel=2", DDP).train(2)
    expected = recipes.finished(*keys)
    assert run.column("lr") == expected.column("lr")
    assert_like_one_rank(run, expected)
    assert [line["answers"] for line in run.log("evals")] == [
        line["answers"] for line in expected.log("evals")
    ]


def test_three_ranks_share_rows_that_they_do_not_divide(recipes, tmp_path):
    model = save_tiny(tmp_path, hidden_size=36, num_attention_heads=9, num_key_value_heads=3)
    keys = SHORT, f"model.name_or_path={model}", "data.mask_documents=true"
    assert_like_one_rank(recipes.new(*keys, "context_parallel=3", FSDP).train(3), recipes.finished(*keys))


# These read activations or their gradients, and so must add up a row's parts.
SUMMING = ["act_regu", "gradient", "mean"]


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(SUMMING, id="those that read activations"),
        pytest.param([name for name in VARIANTS if name not in SUMMING], id="others", marks=pytest.mark.long),
    ],
)
def test_every_method_trains_as_on_one_rank(recipes, ranks, names):
    cases = [(VARIANTS[name][0], (*COMMON, ODD, f"method={{{VARIANTS[name][1]}}}")) for name in names]
    runs = [recipes.new(*keys, "context_parallel=2", FSDP, CHECKPOINTING, family=f) for f, keys in cases]
    ranks.run(_train_all, runs)
    for run, (family, keys) in zip(runs, cases, strict=True):
        assert_alike(run, recipes.finished(*keys, family=family))


@pytest.mark.long
@pytest.mark.parametrize("optimizer", ["muon", "soap"])
def test_the_matrix_optimizers_train_as_on_whole_rows(recipes, optimizer):
    keys = SHORT, ODD, f"optimizer.name={optimizer}"
    run = recipes.new(*keys, "context_parallel=2", FSDP).train(2)
    assert run.column("loss") == pytest.approx(recipes.finished(*keys).column("loss"), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("data", ["text", "packed"])
@pytest.mark.parametrize("method", ["apex", "act_regu"])
def test_compiled_layers_train_as_on_one_rank(recipes, packed, data, method):
    keys = (*COMMON, ODD, f"method={{{VARIANTS[method][1]}}}", *([packed] if data == "packed" else []))
    run = recipes.new(*keys, "context_parallel=2", FSDP, CHECKPOINTING, "compile=true").train(2)
    assert_alike(run, recipes.finished(*keys))


@pytest.mark.parametrize("world", [2, pytest.param(4, marks=pytest.mark.long)])
def test_a_kill_resumes_bit_for_bit(recipes, ranks, tmp_path, world):
    keys = SHORT, ODD, f"context_parallel={world}", FSDP, DROPOUT, "method.stages=2", "save_interval=2ba"
    run, whole = recipes.new(*keys), recipes.new(*keys)
    assert -signal.SIGKILL in ranks.Job(_killed_at, run, "step", tmp_path / "killed", world=world).wait()
    assert run.saved() == [2]  # in the middle of a stage, with votes to keep
    kept = run.column("seconds")[:2]
    ranks.run(_train_all, [run, whole], world=world)
    assert run.column("seconds")[:2] == kept
    assert_identical(run, whole)


def test_a_run_resumes_with_another_degree(recipes):
    expected = recipes.finished(ODD, "save_interval=1ba")
    run = cut_back(expected, 3, recipes, "context_parallel=2", FSDP).train(2)
    assert run.column("seconds")[:3] == expected.column("seconds")[:3]
    assert_like_one_rank(run, expected)
    assert_like_one_rank(cut_back(run, 7, recipes, "context_parallel=1").train(), expected)


@pytest.mark.long
def test_each_phase_has_its_own_degree(recipes):
    phases = "phases=[{name: a, max_duration: 5ba, context_parallel: 2, global_train_batch_size: 6}, "
    phases += "{name: b, max_duration: 4ba}, "
    phases += "{name: c, max_duration: 3ba, context_parallel: 4, global_train_batch_size: 3}]"
    project = recipes.new("max_duration=null", phases, FSDP).train(4)
    on_one_rank = recipes.new("max_duration=null", re.sub(r"context_parallel: \d, ", "", phases)).train()
    assert_close(project.weights(), on_one_rank.weights(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "keys", "gpus", "message"),
    [
        (
            "llama",
            ["context_parallel=3"],
            6,
            "does not divide the model's 8 attention heads. Use 1, 2, 4 or 8",
        ),
        ("llama", ["context_parallel=16"], 16, "Use 1, 2, 4 or 8"),
        ("llama", ["context_parallel=4"], 6, "a multiple of 4 ranks, and it has 6"),
        ("llama", ["context_parallel=4"], 6, "or use 1 or 2."),
        ("llama", ["context_parallel=2", "global_train_batch_size=3"], 4, "among the 2 groups"),
        (
            "llama",
            ["global_train_batch_size=4"],
            16,
            "`context_parallel: 4` lets these ranks share this batch",
        ),
        ("llama", ["context_parallel=2", "device_train_microbatch_size=auto"], 2, "Give a number"),
        ("llama", ["context_parallel=2", "model.attn_implementation=eager"], 2, "Use `auto`"),
        (
            "qwen3_5",
            ["context_parallel=2"],
            2,
            "recurrent layers, which need whole rows. Only `context_parallel: 1`",
        ),
        (
            "qwen3_moe",
            ["context_parallel=2", "model.config_overrides.output_router_logits=true"],
            2,
            "balancing loss",
        ),
    ],
)
def test_a_degree_that_cannot_work_is_refused_with_those_that_do(cli, recipes, family, keys, gpus, message):
    run = recipes.new(family=family)
    done = cli("plan", run.recipe, *keys, "--gpus", gpus)
    assert done.code == 2 and message in " ".join(done.err.split())


def test_train_refuses_before_it_writes_anything(cli, recipes, tmp_path):
    model = save_tiny(tmp_path, model_type="stablelm")
    run = recipes.new()
    for keys, message in (([], "`composer -n`"), ([f"model.name_or_path={model}"], "cannot be split")):
        done = cli("train", run.recipe, "context_parallel=2", *keys)
        assert done.code == 2 and message in " ".join(done.err.split())
        assert not run.out.exists()


def test_plan_divides_the_batch_among_the_groups(cli, recipes):
    keys = "context_parallel=4", "global_train_batch_size=2"
    plan = json.loads(cli("plan", recipes.new().recipe, *keys, "--gpus", 8, "--json").out)
    assert plan["hardware"] == {
        "gpus": 8,
        "description": "8 GPUs, FSDP, 4 ranks to a row, bf16",
        "microbatch": 1,
    }
    assert plan["batch_tokens"] == 2 * 32


@pytest.mark.parametrize(
    ("keys", "gpus"),
    [
        (["phases.16k.context_parallel=16"], 16),
        (["context_parallel=2", "phases.16k.global_train_batch_size=2"], 4),
    ],
)
def test_without_gpus_plan_assumes_one_job_that_can_train_every_phase(cli, keys, gpus):
    plan = json.loads(cli("plan", "long-context", *keys, "--json").out)
    assert [phase["hardware"]["gpus"] for phase in plan["phases"]] == [gpus, gpus]
