"""What must hold for any run, through the `train` path, on one rank and on two real ones."""

from unittest import mock

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

from apex_composer.export.model_folder import export
from apex_composer.method.expansion import Expansion
from apex_composer.parallel import Mesh
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests import reference
from tests.runner import assert_equal_to_rounding, assert_identical, cut_back, exported_logits
from tests.tiny import tiny_model, tiny_tokenizer

DDP, FSDP = "parallelism=ddp", "parallelism=fsdp"
BF16 = "precision=amp_bf16"
DROPOUT = "model.config_overrides.attention_dropout=0.1"


@pytest.mark.parametrize(
    ("family", "world", "how"),
    [
        ("llama", 1, DDP),
        pytest.param("qwen2", 1, DDP, marks=pytest.mark.long),
        ("llama-mha", 2, DDP),
        pytest.param("mistral", 2, DDP, marks=pytest.mark.long),
        ("qwen2", 2, FSDP),
        pytest.param("qwen3", 2, FSDP, marks=pytest.mark.long),
    ],
)
def test_the_export_of_any_checkpoint_gives_the_live_logits(recipes, tmp_path, family, world, how):
    run = recipes.new(how, "save_interval=2ba", "max_duration=9ba", "method.lr_scale=10", family=family)
    live = run.live_logits(world)
    for batch in (2, 6):  # mid-stage, and on a boundary
        export(str(run.checkpoint(batch)), tmp_path / str(batch), None)
        assert_close(exported_logits(tmp_path / str(batch)), live[batch], atol=2e-5, rtol=1e-5)
    assert_close(exported_logits(run.out / "hf"), live[9], atol=2e-5, rtol=1e-5)


def first_d_factors(run):
    """Train, noting each stage's D: the one random thing that a reference cannot know."""
    drawn, select = {}, Expansion.select_units

    def noting(expansion, units, seed, stage):
        select(expansion, units, seed, stage)
        drawn[stage, expansion.site.name] = expansion.factors[0].detach().clone()

    with mock.patch.object(Expansion, "select_units", noting):
        run.train()
    return drawn


def reference_run(family, shards, drawn):
    """Twelve batches of APEX with three stages, or of plain training, in a loop of plain PyTorch."""
    corpus = open_corpus(DataConfig(path=str(shards)), tiny_tokenizer())
    loader = corpus.train_loader(global_batch_size=8, seed=0)
    batches = [batch["input_ids"] for _ in range(3) for batch in loader][:12]
    loader.close()
    (sample,) = corpus.assess_batches(rows=8, seed=0, batch_size=8, mesh=Mesh(1))
    model, voter = tiny_model(family), tiny_model(family)
    weights, settings = dict(model.named_parameters()), {"betas": (0.9, 0.95), "eps": 1e-6, "weight_decay": 0}
    optimizers = [torch.optim.AdamW(weights.values(), **settings)]
    votes, losses, norms, stages = reference.count_votes(voter, sample["input_ids"], 0.25), [], [], []
    for done, ids in enumerate(batches):
        if done % 4 == 0:
            operators = {
                site: (
                    *reference.best_and_worst(votes[site], reference.top_count(len(votes[site]), 0.25)),
                    [d.requires_grad_(), torch.zeros_like(d, requires_grad=True)],
                )
                for (stage, site), d in drawn.items()
                if stage == done // 4 + 1
            }
            factors = [factor for *_, pair in operators.values() for factor in pair]
            optimizers[1:], votes = [torch.optim.AdamW(factors, **settings)] if factors else [], {}
        expanded = reference.expanded_weights(model.config, weights, operators)
        voter.load_state_dict(expanded, strict=False)
        votes = reference.add_votes(votes, reference.count_votes(voter, ids, 0.25))
        loss = functional_call(model, expanded, (ids,), {"labels": ids}).loss
        loss.backward()
        losses.append(loss.item())
        norms.append(torch.nn.utils.clip_grad_norm_([*weights.values(), *factors], 1.0).item())
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = 3e-3 * min(1, (12 - done) / 11)  # after one batch of warm-up
            optimizer.step()
            optimizer.zero_grad()
        if done % 4 == 3:
            model.load_state_dict(reference.expanded_weights(model.config, weights, operators), strict=False)
            stages.append(
                {site: [strong, weak, votes[site]] for site, (strong, weak, _) in operators.items()}
            )
    return losses, norms, stages, {name: weight.detach() for name, weight in weights.items()}


@pytest.mark.parametrize(
    ("family", "method"), [("llama", "apex"), ("llama-mha", "apex"), ("qwen2", "apex"), ("qwen3", "full")]
)
@pytest.mark.pinned
def test_a_run_equals_a_plain_loop_over_the_dense_reference(recipes, family, method):
    run = recipes.new(f"method.name={method}", family=family)
    losses, norms, stages, weights = reference_run(family, recipes.shards, first_d_factors(run))

    assert max(norms) > 1  # so clipping took part
    assert run.column("loss") == pytest.approx(losses, rel=1e-5)
    assert run.column("grad_norm") == pytest.approx(norms, rel=1e-4)
    assert_close(run.weights(), weights, atol=1e-4, rtol=1e-4)
    chosen = [{site: values[1:] for site, values in stage.items()} for stage in run.choices()]
    assert chosen == (stages if method == "apex" else [])
    assert all(site["moved"] > 0 for line in run.log("stages") for site in line["sites"].values())


@pytest.mark.parametrize(("family", "world"), [("mistral", 1), ("llama-biases", 1), ("qwen2", 2)])
def test_k_zero_gives_plain_trainings_losses(recipes, family, world):
    plain = recipes.new(DROPOUT, "method.name=full", family=family).train(world)
    run = recipes.new(DROPOUT, "method.k=0", family=family).train(world)
    assert run.column("loss") == plain.column("loss")
    assert_close(run.weights(), plain.weights(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("family", "world", "changes"),
    [
        ("llama", 1, ["device_train_microbatch_size=2", "eval_interval=1ba"]),
        ("qwen3", 1, ["activation_checkpointing=true"]),
        pytest.param("llama", 2, [DDP], marks=pytest.mark.long),
        ("llama-mha", 2, [DDP, "activation_checkpointing=true", "device_train_microbatch_size=1"]),
        ("mistral", 2, [DDP, "eval_interval=1ba", "device_eval_batch_size=3"]),
        pytest.param("qwen2", 2, [DDP, "device_train_microbatch_size=2"], marks=pytest.mark.long),
        pytest.param("qwen3", 2, [DDP], marks=pytest.mark.long),
        ("llama", 2, [FSDP]),
        (
            "qwen2",
            2,
            [FSDP, "activation_checkpointing=true", "device_train_microbatch_size=2", "eval_interval=1ba"],
        ),
        ("llama-mha", 1, [FSDP]),
    ],
)
def test_how_a_batch_is_computed_changes_nothing(recipes, family, world, changes):
    # With the default seed, two of Qwen3's channels tie to 7e-8 in one sequence, and rounding decides their vote.
    seed = ["seed=2"] if family == "qwen3" else []
    run = recipes.new(*seed, *changes, family=family).train(world)
    assert_equal_to_rounding(run, recipes.finished(*seed, family=family))


@pytest.mark.parametrize(
    ("family", "world", "how"),
    [
        ("llama", 1, DDP),
        pytest.param("qwen3", 1, DDP, marks=pytest.mark.long),
        ("llama-mha", 2, DDP),
        pytest.param("mistral", 2, DDP, marks=pytest.mark.long),
        ("qwen2", 2, FSDP),
    ],
)
def test_a_resumed_run_equals_the_uninterrupted_one(recipes, family, world, how):
    whole = recipes.finished(how, DROPOUT, "save_interval=1ba", family=family, world=world)
    epoch = open_corpus(DataConfig(path=str(recipes.shards)), tiny_tokenizer()).rows // 8
    assert 4 < epoch < 8

    run = whole
    for batch in (2, 4, epoch, 11):  # mid-stage, on a boundary, at an epoch's end; each from a resumed run
        earlier, run = run, cut_back(run, batch, recipes, family=family).train(world)
        assert run.column("seconds")[:batch] == earlier.column("seconds")[:batch]  # so it did not start again
        assert_identical(run, whole)


def test_a_run_moves_between_rank_counts_and_between_fsdp_and_ddp(recipes):
    run = recipes.finished(FSDP, "save_interval=1ba", world=2)
    run = cut_back(run, 3, recipes, "parallelism=auto").train(1)
    run = cut_back(run, 6, recipes, FSDP).train(2)
    run = cut_back(run, 9, recipes, DDP).train(2)
    assert_equal_to_rounding(run, recipes.finished())


def _watch_folds(run):
    """Train, noting how each layer is held and what each step's fold does to the gathered master weights."""
    from torch.distributed.fsdp import FSDPModule

    from apex_composer.method.step import OperatorStep
    from apex_composer.parallel import gathered
    from apex_composer.training import trainer

    seen, fold, build = {"folds": [], "compute": set()}, OperatorStep.fold, trainer.build_model

    def building(*arguments, **options):
        model = seen["model"] = build(*arguments, **options)
        seen["loaded"] = not next(model.parameters()).is_meta
        down = model.model.layers[0].mlp.down_proj
        down.register_forward_pre_hook(lambda module, _: seen["compute"].add(module.weight.dtype))
        return model

    def folding(step):
        def weights():
            return {name: gathered(p).cpu().clone() for name, p in seen["model"].named_parameters()}

        if step.unfolded:
            before, units = weights(), {e.site.name: reference.units_of(e) for e in step.expansions}
            fold(step)
            seen["folds"].append((before, weights(), units))

    with (
        mock.patch.object(trainer, "build_model", building),
        mock.patch.object(OperatorStep, "fold", folding),
    ):
        run.here()
    layers = seen.pop("model").model.layers
    seen["units"] = [isinstance(layer, FSDPModule) for layer in layers]
    seen["shares"] = {
        p.to_local().numel() / p.numel() for name, p in layers.named_parameters() if "apex" not in name
    }
    return seen


def check_bf16_fsdp(recipes, ranks, world):
    run = recipes.new(FSDP, BF16, "eval_interval=1ba", "compile=false", family="qwen2")
    first, *others = ranks.run(_watch_folds, run, world=world)

    assert first["units"] == [True, True] and first["shares"] == {1 / world}
    assert first["loaded"] and not any(other["loaded"] for other in others)
    assert first["compute"] == {torch.bfloat16}
    config = tiny_model("qwen2").config
    assert len(first["folds"]) == 12
    for before, after, units in first["folds"]:
        plain = {name: tensor for name, tensor in before.items() if "apex" not in name}
        assert {tensor.dtype for tensor in after.values()} == {torch.float32}
        operators = {}
        for site, (strong, weak) in units.items():
            _, layer, kind = site.split(".")
            prefix = f"model.layers.{layer}.{reference.PROJECTIONS[kind][0]}.apex_{kind}.factors"
            operators[site] = (strong, weak, [before[f"{prefix}.0"], before[f"{prefix}.1"]])
        # Far finer than bf16 could hold.
        assert_close(
            {n: after[n] for n in plain},
            reference.expanded_weights(config, plain, operators),
            atol=1e-7,
            rtol=1e-6,
        )
        sites = {site: {"weak": weak} for site, (_, weak) in units.items()}
        assert all(reference.changed_slices(config, plain, after, sites).values())
    assert_close(run.weights(), {name: after[name] for name in run.weights()}, atol=0, rtol=0)
    assert run.column("loss") == pytest.approx(recipes.finished(family="qwen2").column("loss"), rel=5e-3)


def test_under_fsdps_bf16_policy_each_layer_is_sharded_and_each_fold_reaches_the_fp32_weights(recipes, ranks):
    check_bf16_fsdp(recipes, ranks, 2)
