"""The callback in one process: what it computes, and when."""

import gc
import random
import subprocess
import sys
import weakref

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, EarlyStoppingCallback, Trainer, TrainerCallback

from tests import reference
from tests.algorithms.trainer_script import (
    DECAY,
    EPSILON,
    RATE,
    STEPS,
    WARMUP,
    At,
    Stream,
    assert_follows,
    build,
    by_hand,
    choices,
    outcome,
    own_accelerate_state,
    plain_order,
    rows,
    train,
    weights_of,
)
from tests.tiny import random_ids, tiny_model


@pytest.fixture(autouse=True)
def accelerate_state():
    with own_accelerate_state():
        yield


@pytest.fixture(scope="module")
def batches(tmp_path_factory):
    return plain_order(tmp_path_factory.mktemp("plain"))


def evaluating(**more):
    return {"given": {"eval_dataset": rows(8, seed=1)}, "eval_strategy": "steps", "eval_steps": 2, **more}


def first_votes(run):
    return {name: site["chosen_by"] for name, site in run.records[0]["sites"].items()}


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("family", "method", "options"),
    [
        ("llama", {}, {}),
        ("llama-mha", {"lr_scale": 5}, {"gradient_accumulation_steps": 4}),
        ("qwen2", {"gains": True, "operator": "dense"}, {"gradient_checkpointing": True}),
        ("mistral", {"reset_optimizer": True}, evaluating(eval_on_start=True)),
        ("llama-biases", {"trainable": 0.3}, {"gradient_checkpointing": True}),
        ("qwen3", {"trainable": 0.8, "selection": "gradient"}, {}),
        ("phi3", {"trainable": 0.3}, {}),
        ("gemma3", {}, {}),
    ],
)
def test_a_trainer_follows_a_plain_loop(tmp_path, batches, family, method, options):
    run = train(tmp_path, method, {"family": family, **options})
    assert_follows(run, by_hand(batches, family, **method))
    assert all(record["moved"] > 0 for record in run.records)
    assert any("eval_loss" in line for line in run.history) == ("eval_strategy" in options)


@pytest.mark.parametrize("rewarm", [2, "0.2dur"])
def test_the_rate_warms_up_again_as_in_a_plain_loop(tmp_path, batches, rewarm):
    assert_follows(train(tmp_path, {"rewarm": rewarm}), by_hand(batches, rewarm_steps=2))


@pytest.mark.pinned
@pytest.mark.parametrize("method", [{"lr_scale": 5}, {"trainable": 0.3}])
def test_the_users_own_optimizer_and_scheduler_work(tmp_path, batches, method):
    model = tiny_model()
    groups = [
        {"params": [p for p in model.parameters() if p.ndim == ndim], "weight_decay": decay}
        for ndim, decay in ((2, DECAY), (1, 0.0))
    ]
    optimizer = torch.optim.AdamW(groups, lr=RATE, eps=EPSILON)
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda done: min(done / WARMUP, (STEPS - done) / (STEPS - WARMUP))
    )
    run = train(tmp_path, method, {"given": {"model": model, "optimizers": (optimizer, scheduler)}})
    assert_follows(run, by_hand(batches, **method))
    assert {p for group in optimizer.param_groups for p in group["params"]} == set(model.parameters())


class Noisy(torch.utils.data.Dataset):
    """Each row depends on all three of the process's random generators."""

    def __len__(self):
        return 32

    def __getitem__(self, index):
        noise = random.randrange(9) + np.random.randint(9) + torch.randint(9, ()).item()
        return rows(1, seed=100 * index + noise)[0]


def test_the_assessment_leaves_the_data_order_and_the_random_state_alone(tmp_path):
    def run(apex):
        given = {"model": tiny_model(attention_dropout=0.5), "train_dataset": Noisy()}
        return train(tmp_path, apex, {"given": given})

    plain, idle, expanded = run(None), run({"k": 0}), run({})
    assert_close(idle.weights, plain.weights, atol=0, rtol=0)
    assert expanded.losses[:2] == plain.losses[:2]  # the first step's rate is zero
    assert expanded.losses[-1] != plain.losses[-1]


def test_the_first_selection_counts_assess_data_or_a_seeded_sample(tmp_path):
    def votes(**apex):
        return first_votes(train(tmp_path, {"stages": 1, **apex}, {"max_steps": 1}))

    ids = random_ids(6, seed=7)
    padded = {"input_ids": ids[4:], "attention_mask": (torch.arange(16) < 5).long().expand(2, -1)}
    expected = reference.count_votes(tiny_model(), [*ids[:4], *ids[4:, :5]], 0.25)
    assert votes(assess_data=[ids[:4], padded]) == expected
    assert votes(assess_rows=11) == votes(assess_rows=11, seed=3) != votes(assess_rows=11, seed=2)


def test_a_stream_trains_plainly_until_its_first_batches_have_voted(tmp_path):
    options = {"given": {"train_dataset": Stream()}, "max_steps": 20}
    plain, run = train(tmp_path, None, options), train(tmp_path, {"assess_rows": 16}, options)
    assert run.losses[:3] == plain.losses[:3]
    assert [(record["first_batch"], record["batch"]) for record in run.records] == [(3, 8), (9, 14), (15, 20)]
    # The first step's rate is zero, so both batches met the first weights.
    assert first_votes(run) == reference.count_votes(tiny_model(), random_ids(160)[:16], 0.25)


@pytest.mark.parametrize(
    ("apex", "options", "ends"),
    [
        ({}, {"max_steps": 10}, [4, 7, 10]),
        ({"stages": 2}, {"max_steps": -1, "num_train_epochs": 2, "gradient_accumulation_steps": 2}, [4, 8]),
        (
            {"boundaries": [2, "1ep", "600tok", "48sp", "0.7dur", "8ba"]},
            {"max_steps": 10, "include_num_input_tokens_seen": True, "gradient_accumulation_steps": 2},
            [2, 4, 5, 6, 7, 8, 10],
        ),
        ({"start": "0.5ep", "stages": 2}, {"max_steps": 8}, [5, 8]),
    ],
)
def test_boundaries_fall_where_the_time_unit_puts_them(tmp_path, apex, options, ends):
    records = train(tmp_path, apex, options).records
    assert [(record["stage"], record["batch"]) for record in records] == list(enumerate(ends, 1))


def test_each_stage_is_logged_beside_the_trainers_own_lines(tmp_path):
    heard = []

    class Tracker(TrainerCallback):
        def on_log(self, args, state, control, logs, **kwargs):
            heard.append((state.global_step, logs.get("apex/stage"), logs.get("apex/moved")))

    run = train(tmp_path, {}, {"callbacks": [Tracker()]})
    expected = [(record["batch"], record["stage"], record["moved"]) for record in run.records]
    assert [line for line in heard if line[1]] == expected
    assert [
        (e["step"], e["apex/stage"], e["apex/moved"]) for e in run.history if "apex/stage" in e
    ] == expected
    assert len(run.losses) == STEPS


@pytest.mark.parametrize("stored", [torch.float32, torch.bfloat16])
def test_bf16_stays_near_fp32(tmp_path, batches, stored):
    model, kinds = tiny_model().to(stored), set()
    model.model.layers[0].mlp.up_proj.register_forward_hook(lambda _, x, y: kinds.add(y.dtype))
    run = train(tmp_path, {}, {"given": {"model": model}, "bf16": True})
    assert kinds == {torch.bfloat16}  # in the assessment too
    assert run.losses == pytest.approx(by_hand(batches).losses, abs=0.03)
    assert all(record["moved"] > 0 for record in run.records)


@pytest.mark.pinned
@pytest.mark.parametrize("method", [{}, {"trainable": 0.3}])
def test_save_model_gives_a_plain_model_and_a_checkpoint_the_live_logits(tmp_path, method):
    live, seen_at_the_end = [], []

    class Other(TrainerCallback):
        def on_train_end(self, args, state, control, model, **kwargs):
            seen_at_the_end.extend(model.state_dict())

    def note(control):
        with torch.no_grad():
            live.append(built.trainer.model(random_ids(2)).logits)

    options = {"save_strategy": "steps", "save_steps": 5, "callbacks": [At(5, note), Other()]}
    built = build(tmp_path, {"lr_scale": 10, **method}, **options)
    built.trainer.train()
    built.trainer.save_model(str(tmp_path / "out"))
    assert set(load_file(tmp_path / "out/model.safetensors")) == set(tiny_model().state_dict())
    assert seen_at_the_end == list(tiny_model().state_dict())
    assert all(parameter.requires_grad for parameter in built.trainer.model.parameters())
    plain = AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-5")
    assert_close(plain(random_ids(2)).logits, live[0], atol=1e-6, rtol=0)


@pytest.mark.pinned
@pytest.mark.parametrize("method", [{}, {"trainable": 0.3}])
def test_early_stopping_ends_the_stage_and_the_best_model_is_loaded_plain(tmp_path, method):
    figures = iter([2.0, 1.0, 3.0, 3.0])
    options = evaluating(save_strategy="steps", save_steps=2, max_steps=30, metric_for_best_model="made_up")
    options["given"]["compute_metrics"] = lambda predictions: {"made_up": -next(figures)}
    stopping = {"load_best_model_at_end": True, "callbacks": [EarlyStoppingCallback(2)]}
    run = train(tmp_path, {"boundaries": [5], **method}, {**options, **stopping})

    best = load_file(tmp_path / "checkpoint-4/model.safetensors")
    assert_close(run.weights, {name: best[name] for name in tiny_model().state_dict()}, atol=0, rtol=0)
    stop = At(8, lambda control: setattr(control, "should_training_stop", True))
    stopped = train(tmp_path, {"boundaries": [5], **method}, {"max_steps": 30, "callbacks": [stop]})
    assert [record["batch"] for record in run.records] == [5, 8]
    assert run.records == stopped.records  # so the last is of the weights that trained last, not of the best
    assert "train_loss" in run.history[-1]
    assert "train_loss" in stopped.history[-1]


@pytest.mark.pinned
@pytest.mark.parametrize("method", [{}, {"trainable": 0.3}])
def test_a_second_train_starts_afresh_from_the_trained_weights(tmp_path, method):
    built = build(tmp_path, method, optim="sgd")  # which has no moments for the Trainer to keep
    built.trainer.train()
    model = tiny_model()
    model.load_state_dict(weights_of(built.trainer.model))
    built.trainer.train()
    second = outcome(built)
    assert_follows(second, train(tmp_path, method, {"optim": "sgd", "given": {"model": model}}))
    assert [record["stage"] for record in second.records] == [1, 2, 3]


def test_a_trainer_trains_plainly_once_the_callback_is_removed(tmp_path):
    built = build(tmp_path, {})
    built.trainer.remove_callback(built.apex)
    built.trainer.train()
    assert_close(outcome(built).weights, train(tmp_path, None).weights, atol=0, rtol=0)


@pytest.mark.pinned
def test_each_model_from_model_init_gets_apex(tmp_path, batches):
    built = build(tmp_path, {}, given={"model": None, "model_init": lambda: tiny_model()})
    for _ in range(2):
        built.trainer.train()
        assert_follows(outcome(built), by_hand(batches))


def test_after_training_the_callback_holds_no_tensor_of_apex(tmp_path):
    seen = []

    def note(control):
        seen.extend(
            weakref.ref(m) for name, m in built.trainer.model.named_modules() if name.endswith("apex_ffn")
        )

    built = build(tmp_path, {"trainable": 0.3}, callbacks=[At(1, note)], max_steps=3)
    built.trainer.train()
    gc.collect()
    assert [each() for each in seen] == [None, None]


class ShortOfMemory(Trainer):
    """Has room for 7 rows, and finds that out after the forward pass has voted."""

    def compute_loss(self, model, inputs, *arguments, **options):
        loss = super().compute_loss(model, inputs, *arguments, **options)
        if len(inputs["input_ids"]) > 7:
            raise RuntimeError("CUDA out of memory.")
        return loss


@pytest.mark.pinned
def test_auto_find_batch_size_counts_no_vote_of_a_failed_attempt(tmp_path):
    built = build(tmp_path, {}, kind=ShortOfMemory, auto_find_batch_size=True)
    built.trainer.train()
    found = built.trainer.state.train_batch_size
    run, expected = outcome(built), train(tmp_path, {}, {"per_device_train_batch_size": found})
    assert found < 8
    assert choices(run) == choices(expected)
    assert_close(run.weights, expected.weights, atol=0, rtol=0)


class OwnLoss(Trainer):
    """Calls the decoder and applies the head itself, as the losses that save memory do."""

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        hidden = model.model(inputs["input_ids"]).last_hidden_state[:, :-1].flatten(0, 1)
        return torch.nn.functional.cross_entropy(model.lm_head(hidden), inputs["labels"][:, 1:].flatten())


def test_a_loss_that_calls_the_decoder_directly_changes_nothing(tmp_path, batches):
    assert_follows(train(tmp_path, {}, {"kind": OwnLoss}), by_hand(batches))


class Wrapper(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = tiny_model()

    def forward(self, input_ids, labels):
        return self.inner(input_ids, labels=labels)


def test_the_model_may_sit_in_a_module_of_the_users_own(tmp_path, batches):
    run = train(tmp_path, {}, {"given": {"model": Wrapper()}})
    run.weights = {name.removeprefix("inner."): tensor for name, tensor in run.weights.items()}
    assert_follows(run, by_hand(batches))


LIGHT = """
import sys
for name in ("composer", "streaming", "pydantic", "ruamel", "boto3", "peft"):
    sys.modules[name] = None
from apex_composer import APEXCallback
APEXCallback(k=0.1875, boundaries=["1ep"])
print(*(name for name in sys.modules if name.startswith("apex_composer.")))
"""


def test_the_callback_imports_without_the_full_install():
    loaded = subprocess.run([sys.executable, "-c", LIGHT], capture_output=True, text=True, check=True).stdout
    assert {name.split(".")[1] for name in loaded.split()} == {
        "algorithms",
        "compat",
        "errors",
        "method",
        "model",
        "parallel",
        "times",
    }
    assert sorted(name for name in loaded.split() if ".compat." in name) == [
        "apex_composer.compat.replacing",
        "apex_composer.compat.transformers_trainer",
    ]
