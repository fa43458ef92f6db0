"""`optimizer.lr: auto`: its rule against plain PyTorch, and that finding the rate leaves no trace in the run."""

import copy
import itertools
import json
import math
import signal
from unittest import mock

import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM

from apex_composer.data.load.order import Order
from apex_composer.errors import RunFailed, RunPaused
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.callbacks.rate_search import RateSearch
from apex_composer.training.corpus import open_corpus
from apex_composer.training.model.composer_model import CausalLM
from apex_composer.training.rate import Measured, Trial, longest_harmless, rate_for
from tests.runner import assert_identical, cut_back
from tests.training.test_methods import SHARDED, VARIANTS

AUTO = ("optimizer.lr=auto", "global_train_batch_size=4", "max_duration=6ba", "save_interval=2ba")
LONG = pytest.mark.long


def found(run):
    return yaml.safe_load((run.out / "config.yaml").read_text())["began_with"]["lr"]


def plain_pytorchs_rate(run, folder, batches):
    model = AutoModelForCausalLM.from_pretrained(folder)
    loader = open_corpus(read_draft(run.recipe).recipe().data, None).train_loader(global_batch_size=4, seed=0)
    rows = torch.cat([loader.upcoming(each - 1).result()["input_ids"] for each in batches]).chunk(4)
    loader.close()

    def loss(model, ids):
        return model(ids, labels=ids).loss

    def gradient(ids):
        return torch.cat(
            [each.flatten() for each in torch.autograd.grad(loss(model, ids), model.parameters())]
        )

    def moved_by(change):
        moved = copy.deepcopy(model)
        weights = torch.nn.utils.parameters_to_vector(moved.parameters())
        torch.nn.utils.vector_to_parameters(weights - change, moved.parameters())
        return moved

    useful = []
    for giving, judging in (rows[:2], rows[2:]):
        step, other = gradient(giving).sign(), gradient(judging)
        length = 2**-7.5
        while loss(moved_by(length * step), judging) > loss(model, judging) + 0.002:
            length /= 2**0.25
        useful.append(length * max(0.04, (step @ other / other.abs().sum()).item()))
        model = moved_by(length / 2 * step)
    return pytest.approx(5 * min(useful), rel=0.13)


def test_the_rate_is_what_plain_pytorch_gets_from_the_first_eight_batches(recipes):
    run = recipes.finished(*AUTO)
    assert found(run) == plain_pytorchs_rate(run, recipes.model("llama"), range(1, 9))
    assert max(run.column("lr")) == found(run)
    assert run.log("evals")[-1]["loss"] < run.log("evals")[0]["loss"]


def test_a_branch_searches_on_the_batches_that_it_will_train_on(recipes):
    parent = recipes.finished("max_duration=4ba", "global_train_batch_size=4", "method={name: full}")
    run = recipes.new(*AUTO, "method={name: full}", f"load_path={parent.out}", "skip_batches=[6]")
    with mock.patch.object(RateSearch, "_batch", autospec=True, side_effect=RateSearch._batch) as read:
        run.train()
    assert [call.args[1] + 1 for call in read.call_args_list] == [5, *range(7, 14)]
    assert found(run) == plain_pytorchs_rate(run, parent.out / "hf", [5, *range(7, 14)])


def test_on_little_data_no_row_is_used_twice_by_the_search(recipes):
    data = read_draft(recipes.new().recipe).recipe().data
    loader = open_corpus(data, None).train_loader(global_batch_size=1, seed=0)
    loader.close()
    with mock.patch.object(
        RateSearch, "_backward", autospec=True, side_effect=RateSearch._backward
    ) as passes:
        recipes.new(*AUTO, "max_duration=3ba", f"global_train_batch_size={len(loader) // 6}").train()
    rows = torch.cat([batch["input_ids"] for call in passes.call_args_list for batch in call.args[2]])
    assert len(rows.unique(dim=0)) == len(rows) == 4 * (len(loader) // 6)


def test_the_search_shuffles_the_epoch_only_once_more(recipes):
    def shuffles(rate):
        with mock.patch.object(Order, "_epoch", autospec=True, side_effect=Order._epoch) as shuffle:
            recipes.new(
                *AUTO, "max_duration=3ba", "global_train_batch_size=2", f"optimizer.lr={rate}"
            ).train()
        return shuffle.call_count

    assert shuffles("auto") <= shuffles(1e-3) + 1


def spoiling(passes, factor):
    forward, count = CausalLM.forward, itertools.count(1)
    return mock.patch.object(
        CausalLM, "forward", lambda *given: forward(*given) * (factor if next(count) in passes else 1)
    )


@pytest.mark.parametrize(("passes", "factor"), [([3], math.nan), ([3, 4], 0)])
def test_batches_without_a_sound_gradient_do_not_decide_the_rate(recipes, passes, factor):
    with spoiling(passes, factor):
        run = recipes.new(*AUTO, "method={name: full}").train()  # with no pre-assessment to count
    assert found(run) == plain_pytorchs_rate(run, recipes.model("llama"), [1, 2, *range(5, 11)])


def test_a_model_whose_gradients_are_never_finite_gets_no_rate(recipes):
    with spoiling(range(99), math.inf), pytest.raises(RunFailed, match="zero or not finite"):
        recipes.new(*AUTO).train()


def test_a_signal_ends_the_search_at_once_and_the_run_then_resumes(recipes):
    run = recipes.new(*AUTO)
    with (
        mock.patch.object(Trial, "take", side_effect=lambda _: signal.raise_signal(signal.SIGTERM)) as take,
        pytest.raises(RunPaused, match="searched for its rate"),
    ):
        run.train()
    assert take.call_count == 1
    assert_identical(run.train(), recipes.finished(*AUTO))


def test_the_search_ends_just_short_of_harm_and_takes_nan_for_harm():
    assert 2e-5 / 1.2 < longest_harmless(lambda length: 1e12 * length * (length - 2e-5)) <= 2e-5
    assert 1e-3 / 1.2 < longest_harmless(lambda length: math.nan if length > 1e-3 else 0) <= 1e-3
    assert longest_harmless(lambda length: float(length > 1e-3), enough=3e-4) == 3e-4
    assert 1e-3 / 1.2 < longest_harmless(lambda length: float(length > 1e-3), enough=3e-3) <= 1e-3
    with pytest.raises(RunFailed, match="not finite before training"):
        longest_harmless(lambda length: math.nan)


def test_a_run_eight_times_as_long_gets_half_the_rate_and_noise_alone_a_low_one():
    steps = [Measured(1e-4, 0.24), Measured(2e-4, 0.2)]
    assert rate_for(steps, 10, "adamw") == rate_for(steps[::-1], 100, "adamw") == 1.2e-4
    assert rate_for(steps, 800, "adamw") == pytest.approx(6e-5, rel=0.05)
    assert rate_for([*steps, Measured(1e-4, -0.1)], 100, "adamw") == pytest.approx(2e-5, rel=0.1)


def test_a_step_far_below_the_gaps_of_bf16_still_arrives_on_average():
    original = (0.02 * torch.randn(500, 2100, generator=torch.Generator().manual_seed(9))).bfloat16().float()
    weight = torch.nn.Parameter(original.clone())
    weight.grad = torch.ones_like(weight)
    trial = Trial(torch.optim.SGD([weight]), bf16=True)
    trial.add_step()
    trial.take([2e-6])
    assert (original - weight.bfloat16()).mean().item() == pytest.approx(2e-6, rel=0.05)
    trial.undo()
    assert torch.equal(weight, original)


@pytest.mark.parametrize(
    ("family", "keys", "world"),
    [
        ("llama", (), 1),
        ("llama", ("method={name: lora, trainable: 0.1}", "optimizer.name=soap"), 1),
        ("llama", (*SHARDED, "precision=amp_bf16", "method.trainable=0.3", "optimizer.name=muon"), 2),
        pytest.param(
            "llama", ("parallelism=ddp", "model.config_overrides.attention_dropout=0.1"), 4, marks=LONG
        ),
        *(pytest.param(family, (f"method={{{keys}}}",), 1, marks=LONG) for family, keys in VARIANTS.values()),
    ],
)
def test_the_run_equals_one_that_was_given_that_rate(recipes, family, keys, world):
    run = recipes.finished(*AUTO, *keys, family=family, world=world)
    assert_identical(run, recipes.new(*AUTO, *keys, f"optimizer.lr={found(run)}", family=family).train(world))


@pytest.mark.parametrize("how", ["parallelism=ddp", pytest.param("parallelism=fsdp", marks=LONG)])
def test_other_ranks_and_microbatches_find_the_same_rate(recipes, how):
    run = recipes.new(*AUTO, how, "device_train_microbatch_size=2").train(world=2)
    assert found(run) == found(recipes.finished(*AUTO))


def test_a_resume_a_branch_and_plan_take_the_stored_rate(recipes, cli):
    whole = recipes.finished(*AUTO)
    assert_identical(cut_back(whole, 2, recipes).train(), whole)

    branch = recipes.new(*AUTO, f"load_path={whole.checkpoint(2)}", "max_duration=5ba")
    planned = json.loads(cli("plan", branch.recipe, *branch.overrides, "--json").out)
    assert max(point["lr"] for point in planned["lr"]) == found(whole) == found(branch.train())


def test_plan_knows_the_rate_of_a_parent_in_s3(recipes, cli, s3):
    parent = recipes.new(*AUTO, f"save_folder={s3}/saved").train()
    planned = json.loads(cli("plan", recipes.new().recipe, *AUTO, f"load_path={s3}/saved", "--json").out)
    assert max(point["lr"] for point in planned["lr"]) == found(parent)


def test_plan_says_that_a_new_run_has_yet_to_find_its_rate(recipes, cli):
    text = cli("plan", recipes.new().recipe, *AUTO).out
    assert "`optimizer.lr: auto` finds the peak" in text and "100.0% of it at batch 2" in text
