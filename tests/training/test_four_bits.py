"""LoRA over a 4-bit base, against plain LoRA over weights that torchao has quantised and dequantised."""

import json
import os
import re
import shutil
import signal
from unittest import mock

import pytest
import torch
from peft import PeftModel
from safetensors.torch import load_file, save_file
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, GPT2Config

from apex_composer.errors import RunFailed
from apex_composer.export.model_folder import export
from apex_composer.report import training
from apex_composer.report.run import read_runs
from apex_composer.runs.verdict import before_and_after, drift_of, got_worse
from apex_composer.training.checkpoints import originals
from apex_composer.training.checkpoints.checkpointer import Checkpointer
from apex_composer.training.model import four_bits, unquantised
from apex_composer.training.model.four_bits import NF4Linear
from tests.four_bits import LORA, NF4, dequantised_copy, needs_nf4, plain_loss, round_trip
from tests.runner import assert_equal_to_rounding, assert_identical, cut_back, exported_logits
from tests.test_stored import STORED
from tests.tiny import VOCABULARY, random_ids, save_tiny, tiny_tokenizer

pytestmark = needs_nf4

SHARDED = ("parallelism=fsdp", "activation_checkpointing=true", "device_train_microbatch_size=1")


def quantised(inputs, outputs):
    torch.manual_seed(0)
    linear = torch.nn.Linear(inputs, outputs).requires_grad_(False)
    layer = NF4Linear(linear)
    layer.fill(linear.weight)
    return linear, layer


@pytest.mark.parametrize("shape", [(576, 576), (576, 192), (256, 128), (40, 32), (8, 8), (3, 64)])
def test_a_projection_has_the_weights_and_the_gradient_of_torchaos_round_trip(shape):
    linear, layer = quantised(*shape)
    linear.weight.copy_(round_trip(linear.weight))
    assert torch.equal(layer.weight, linear.weight)
    x = torch.randn(2, 5, shape[0], requires_grad=True)
    assert_close(layer(x), linear(x))
    assert_close(*(torch.autograd.grad(each(x).square().sum(), x) for each in (layer, linear)))


def test_a_matrix_of_no_whole_blocks_is_within_half_of_the_widest_step():
    linear, layer = quantised(7, 13)
    assert 0 < (layer.weight - linear.weight).abs().max() < 0.16 * linear.weight.abs().max()


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_backward_pass_keeps_no_dequantised_weights(compiled):
    linear, layer = quantised(256, 128)
    run = torch.compile(layer, fullgraph=True) if compiled else layer
    x = torch.randn(2, 256, requires_grad=True)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda each: saved.append(each) or each, lambda each: each):
        output = run(x)
    assert 0 < sum(each.nbytes for each in saved) < 0.6 * linear.weight.numel()
    output.sum().backward()
    assert_close(x.grad[0], round_trip(linear.weight).sum(0))


def check_against_plain_lora(recipes, run, base, folder, *keys):
    rounded = dequantised_copy(base, folder / "rounded")
    plain = recipes.new(*LORA, "eval_interval=3ba", *keys, f"model.name_or_path={rounded}").train()
    assert run.column("loss") == pytest.approx(plain.column("loss"), rel=1e-5)
    assert run.column("grad_norm") == pytest.approx(plain.column("grad_norm"), rel=1e-4)
    trained = [line.get("as_trained", line)["loss"] for line in run.log("evals")]
    assert trained == pytest.approx([line["loss"] for line in plain.log("evals")], rel=1e-5)

    ours, original, theirs, their_base = (
        AutoModelForCausalLM.from_pretrained(each, dtype=torch.float32).state_dict()
        for each in (run.out / "hf", base, plain.out / "hf", rounded)
    )
    for name, weight in ours.items():
        assert_close(weight - original[name], theirs[name] - their_base[name], atol=1e-4, rtol=0)


def check_the_ends(run, base):
    first, *_, last = run.log("evals")
    assert first["loss"] == pytest.approx(plain_loss(base, run), rel=1e-6)
    assert last["loss"] == pytest.approx(plain_loss(run.out / "hf", run), rel=1e-6)
    assert last["loss"] != pytest.approx(last["as_trained"]["loss"], rel=1e-4)


def test_it_trains_as_plain_lora_does_and_is_merged_into_the_original_weights(recipes, tmp_path):
    run = recipes.finished(*NF4)
    check_against_plain_lora(recipes, run, recipes.model("llama"), tmp_path)
    check_the_ends(run, recipes.model("llama"))
    assert not list(run.out.glob(".*.partial"))


def test_the_summary_the_card_and_the_report_say_what_merging_did(recipes, cli, tmp_path):
    run = recipes.finished(*NF4)
    first, _, last = run.log("evals")
    summary = cli("train", run.recipe, *run.overrides).out
    for text in (summary, (run.out / "hf/README.md").read_text(), (run.out / "report.html").read_text()):
        assert f"In 4 bits it was {first['as_trained']['loss']:.4f}" in text
        assert (
            f"{last['as_trained']['loss']:.4f}, as trained over the 4-bit base, to {last['loss']:.4f}" in text
        )
    assert f"(loss {first['loss']:.4f} to {last['loss']:.4f})" in summary
    export(str(run.checkpoint(4)), tmp_path / "early", None)
    assert "was measured over the 4-bit base" in (tmp_path / "early/README.md").read_text()


def test_the_status_and_the_curves_of_a_run_under_way_are_all_in_4_bits(recipes, cli):
    finished = recipes.finished(*NF4)
    first, middle, last = finished.log("evals")
    in_4_bits = [first["as_trained"], middle, last["as_trained"]]
    [run] = read_runs([finished.out])
    with mock.patch.object(training, "chart", lambda title, _, series, **options: (title, list(series))):
        [curve] = dict(filter(None, training.curves([run])))["Held-out perplexity"]
    assert [value for _, value in curve.points] == [each["perplexity"] for each in in_4_bits]

    under_way = cut_back(finished, 4, recipes)
    (under_way.out / "evals.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in (first, middle)))
    status = json.loads(cli("status", under_way.out, "--json").out)
    assert [each["loss"] for each in status["held_out"]] == [each["loss"] for each in in_4_bits[:2]]


def test_a_run_under_way_is_not_said_to_be_worse_for_its_4_bits_alone():
    first = {"batch": 0, "loss": 3.0, "quantize": "nf4", "as_trained": {"loss": 3.3}}
    assert not got_worse([first, {"batch": 1, "loss": 3.2, "quantize": "nf4"}])
    assert got_worse([first, {"batch": 1, "loss": 3.4, "quantize": "nf4"}])
    assert got_worse([first, {"batch": 1, "loss": 3.05, "quantize": "nf4", "as_trained": {"loss": 2.9}}])


@pytest.mark.long
def test_a_model_that_works_between_its_layers_says_that_its_losses_are_in_4_bits(recipes):
    def doubling(layer, hidden, *args, **kwargs):
        return torch.nn.Module.__call__(layer, hidden * 2, *args, **kwargs)

    with mock.patch("transformers.models.llama.modeling_llama.LlamaDecoderLayer.__call__", doubling):
        evals = recipes.new(*NF4).train().log("evals")
    assert not any("as_trained" in line for line in evals)
    assert "part of the gain only makes up for those" in " ".join(before_and_after(evals))


@pytest.mark.long
def test_a_multimodal_model_keeps_its_tower(recipes, tmp_path):
    export(str(STORED / "v5/tower"), tmp_path / "base", None)
    keys = (
        f"model.name_or_path={tmp_path / 'base'}",
        f"data.path={STORED / 'v1/shards'}",
        "global_train_batch_size=4",
    )
    run = recipes.new(*NF4, *keys).train()
    check_the_ends(run, tmp_path / "base")
    base, weights = load_file(tmp_path / "base/model.safetensors"), run.weights()
    assert weights.keys() == base.keys()
    changed = {name for name in base if not torch.equal(base[name], weights[name])}
    assert changed and not any("vision" in name for name in changed)


@pytest.mark.long
def test_it_resumes_from_its_bucket_on_an_empty_disk(recipes, s3):
    run = recipes.new(*NF4, f"save_folder={s3}/run")
    with before_each_save(lambda batch: 1 / (4 - batch)), pytest.raises(ZeroDivisionError):
        run.train()
    shutil.rmtree(run.out)
    assert_identical(run.train(), recipes.finished(*NF4))


def test_it_resumes_and_exports_without_its_base_even_if_that_goes_before_the_first_save(recipes, tmp_path):
    base = shutil.copytree(recipes.model("llama"), tmp_path / "base")
    run = recipes.new(*NF4, f"model.name_or_path={base}")
    with (
        before_each_save(lambda _: shutil.rmtree(base, ignore_errors=True)),
        mock.patch.object(unquantised, "GROUP_TOKENS", 1),
    ):
        run.train()
    assert_identical(run, recipes.finished(*NF4))
    save_tiny(base, seed=1)
    assert_identical(cut_back(run, 2, recipes).train(), run)

    files = [{file.stat().st_ino for file in run.checkpoint(n).glob("tensors/frozen/*")} for n in (2, 4, 6)]
    assert files[0] == files[2] and files[0].isdisjoint(files[1])
    original = load_file(recipes.model("llama") / "model.safetensors")
    stored = {key.replace(".base_layer", ""): tensor for key, tensor in run.tensors(4).items()}
    assert all(torch.equal(stored[f"model.{name}"], weight) for name, weight in original.items())


def before_each_save(action, save=Checkpointer.save):
    def saving(checkpointer, state, **options):
        checkpointer.wait()
        action(state.timestamp.batch.value)
        save(checkpointer, state, **options)

    return mock.patch.object(Checkpointer, "save", saving)


def test_two_ranks_that_shard_it_follow_one_and_hand_over_to_one(recipes):
    run = recipes.new(*NF4, *SHARDED).train(2)
    assert_equal_to_rounding(run, recipes.finished(*NF4))
    assert_equal_to_rounding(cut_back(run, 4, recipes, "parallelism=auto").train(), run)


def test_dropout_and_targets_reach_the_plan_and_the_adapter_and_resume_exactly(recipes, cli, tmp_path):
    run = recipes.new(*NF4, "method.dropout=0.3", "method.targets=[q_proj, mlp.down_proj]")
    planned = json.loads(cli("plan", run.recipe, *run.overrides, "--json").out)
    assert planned["budget"] == "rank 4 on q_proj, mlp.down_proj, dropout 0.3, over a 4-bit base (nf4)"
    assert planned["parameters"]["trainable"] == 2 * 4 * (32 + 32 + 32 + 40)
    run.train()
    check_the_ends(run, recipes.model("llama"))
    assert_identical(cut_back(run, 4, recipes).train(), run)

    export(str(run.out), tmp_path / "adapter", None, adapter=True)
    base = AutoModelForCausalLM.from_pretrained(recipes.model("llama"))
    adapted = PeftModel.from_pretrained(base, tmp_path / "adapter")
    config = adapted.peft_config["default"]
    assert config.lora_dropout == 0.3
    assert {name.rpartition(".")[2] for name in config.target_modules} == {"q_proj", "down_proj"}
    assert_close(adapted(random_ids(2)).logits, exported_logits(run.out / "hf"), atol=2e-5, rtol=1e-5)


def test_dropout_changes_training_and_not_the_first_evaluation(recipes):
    run = recipes.new(*NF4, "method.dropout=0.3").train()
    without = recipes.finished(*NF4)
    assert run.log("evals")[0] == without.log("evals")[0]
    assert run.column("grad_norm")[0] != pytest.approx(without.column("grad_norm")[0], rel=1e-3)


@pytest.mark.parametrize(
    ("family", "key", "message"),
    [
        ("llama", "method.name=dora", "Use `method.name=lora`, or `method.quantize=null`"),
        ("llama", "method.name=pissa", "`pissa` rescales or rewrites the frozen weights"),
        ("llama", "method.name=relora", "`relora` rescales or rewrites the frozen weights"),
        ("llama", "precision=fp8", "cannot multiply by a 4-bit base"),
        ("llama", "method.dropout=1", "method.dropout"),
        ("phi3", "method.targets=[q_proj]", "Choose from o_proj, qkv_proj, gate_up_proj, down_proj"),
        ("qwen3_moe", "seed=0", "its experts"),
    ],
)
def test_plan_and_train_refuse_what_cannot_work(recipes, cli, family, key, message):
    run = recipes.new(*NF4, "parallelism=fsdp" if "fp8" in key else "seed=0", key, family=family)
    for command in ("plan", "train"):
        done = cli(command, run.recipe, *run.overrides)
        assert done.code == 2 and message in " ".join(done.err.split())
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def test_a_missing_library_or_a_missing_weight_is_one_message(recipes, cli, tmp_path):
    base = shutil.copytree(recipes.model("llama"), tmp_path / "base")
    weights = {name: each.clone() for name, each in load_file(base / "model.safetensors").items()}
    del weights["model.layers.1.mlp.up_proj.weight"]
    save_file(weights, base / "model.safetensors")
    run = recipes.new(*NF4, f"model.name_or_path={base}")
    with mock.patch.object(four_bits, "has_nf4", lambda: False):
        assert "needs torchao 0.18" in cli("train", run.recipe, *run.overrides).err
    done = cli("train", run.recipe, *run.overrides)
    assert done.code == 2 and "stores no model.layers.1.mlp.up_proj.weight" in done.err


@pytest.mark.long
@pytest.mark.parametrize("family", ["llama-biases", "qwen2", "phi3", "gemma2", "gpt_neox", "gpt2", "qwen3_5"])
def test_other_families_with_tied_fused_and_transposed_weights(recipes, tmp_path, family):
    if family == "gpt2":
        base = tmp_path / "gpt2"
        shape = dict(n_embd=32, n_layer=2, n_head=4, n_positions=64, bos_token_id=0, eos_token_id=1)
        torch.manual_seed(0)
        config = GPT2Config(vocab_size=VOCABULARY, initializer_range=0.1, **shape)
        AutoModelForCausalLM.from_config(config).base_model.save_pretrained(
            base
        )  # as the hub's has no prefix
        tiny_tokenizer().save_pretrained(base)
    else:
        base = recipes.model(family)
    run = recipes.new(*NF4, f"model.name_or_path={base}").train()
    check_the_ends(run, base)
    if family != "qwen3_5":  # whose recurrent blocks keep a projection whole
        check_against_plain_lora(recipes, run, base, tmp_path)


@pytest.mark.long
def test_unlearnt_tokens_train_beside_it(recipes, base_keys, tmp_path):
    keys = base_keys()
    run = recipes.new(*NF4, *keys).train()
    assert any("token_vectors" in key for key in run.tensors(2))
    check_against_plain_lora(recipes, run, keys[0].partition("=")[2], tmp_path, *keys)
    assert_identical(cut_back(run, 2, recipes).train(), run)


@pytest.mark.long
def test_drift_prompts_and_the_rate_search_are_those_of_the_4_bit_model(recipes, tmp_path):
    keys = (
        "optimizer.lr=auto",
        "measure_drift=true",
        "prompts=[ba]",
        "max_answer_tokens=4",
        "eval_interval=3ba",
    )
    run = recipes.new(*NF4, *keys).train()
    rounded = dequantised_copy(recipes.model("llama"), tmp_path / "rounded")
    plain = recipes.new(*LORA, *keys, f"model.name_or_path={rounded}").train()
    assert run.column("lr") == plain.column("lr")
    for ours, theirs in zip(run.log("evals"), plain.log("evals"), strict=True):
        assert ours["answers"] == theirs["answers"]
        assert ours["watch"]["drift"]["loss"] == pytest.approx(theirs["watch"]["drift"]["loss"], rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "world", "nodes"),
    [
        (["parallelism=ddp"], 2, 1),
        (["parallelism=fsdp", "context_parallel=2"], 2, 1),
        (["parallelism=fsdp"], 3, 1),
        (["parallelism=hsdp"], 4, 2),
    ],
)
def test_any_layout_of_ranks_follows_one(recipes, ranks, keys, world, nodes):
    common = (*NF4, "global_train_batch_size=12")
    run = recipes.new(*common, *keys)
    ranks.run(type(run).here, run, world=world, nodes=nodes)
    assert_equal_to_rounding(run, recipes.finished(*common))
    check_the_ends(run, recipes.model("llama"))


@pytest.mark.long
def test_it_compiles_under_fsdp_and_runs_in_bf16(recipes):
    alone = recipes.finished(*NF4)
    assert_equal_to_rounding(recipes.new(*NF4, *SHARDED, "compile=true").train(2), alone)
    run = recipes.new(*NF4, *SHARDED, "precision=amp_bf16").train(2)
    assert run.column("loss") == pytest.approx(alone.column("loss"), rel=5e-3)
    assert run.log("evals")[-1]["loss"] == pytest.approx(plain_loss(run.out / "hf", run), rel=1e-3)
    assert_identical(cut_back(run, 2, recipes).train(2), run)


def _die_at_batch_4(run):
    with before_each_save(lambda batch: batch == 4 and os.kill(os.getpid(), signal.SIGKILL)):
        run.here()


@pytest.mark.long
def test_a_kill_resumes_bit_for_bit_and_leaves_nothing_behind(recipes, ranks):
    run = recipes.new(*NF4)
    assert ranks.Job(_die_at_batch_4, run, world=1).wait() == [-signal.SIGKILL]
    assert run.saved() == [2]
    assert_identical(run.train(), recipes.finished(*NF4))
    assert not list(run.out.glob(".*.partial"))


@pytest.mark.long
@pytest.mark.parametrize(("kept", "has_base"), [(3, False), (1, True), (1, False)])
def test_damaged_originals_are_replaced_from_the_other_copy_or_the_base(recipes, tmp_path, kept, has_base):
    base = shutil.copytree(recipes.model("llama"), tmp_path / "base")
    keys = (f"model.name_or_path={base}", f"save_num_checkpoints_to_keep={kept}", "save_interval=1ba")
    run = recipes.new(*NF4, *keys)

    def damage(batch):
        if batch == 3:
            file = next(run.out.glob(".originals.partial/tensors/frozen/*.distcp"))
            file.write_bytes(file.read_bytes()[::-1])
            if not has_base:
                save_tiny(base, seed=1)

    with before_each_save(damage):
        if kept == 1 and not has_base:
            with pytest.raises(RunFailed, match="cannot replace them"):
                run.train()
        else:
            assert_identical(run.train(), recipes.finished(*NF4))


def test_a_run_outlives_the_deletion_of_its_hidden_folder(recipes):
    run = recipes.new(*NF4, "save_num_checkpoints_to_keep=1")
    with before_each_save(lambda batch: shutil.rmtree(run.out / ".originals.partial")):
        assert_identical(run.train(), recipes.finished(*NF4))


def test_a_start_from_merged_weights_writes_each_layer_before_it_reads_the_next(recipes):
    parent = recipes.finished(*NF4)
    parts, read_when_written = [], {}
    plain_parts, write_as_read = originals.plain_parts, originals.write_as_read

    def counting(*arguments):
        for part in plain_parts(*arguments):
            parts.append(part)
            yield part

    def noting(outlines, read, folder):
        def reading(key, like):
            tensor = read(key, like)
            read_when_written[key] = len(parts)
            return tensor

        write_as_read(outlines, reading, folder)

    with mock.patch.multiple(originals, plain_parts=counting, write_as_read=noting):
        recipes.new(*NF4, f"load_path={parent.out}", "load_weights_only=true", "max_duration=1ba").train()
    for layer in (0, 1):
        assert {count for key, count in read_when_written.items() if f".layers.{layer}." in key} == {
            layer + 1
        }


def test_what_4_bits_cost_is_neither_drift_nor_harm_when_a_phase_takes_them_up(recipes):
    phases = "[{name: a, max_duration: 1ba}, {name: b, max_duration: 2ba, method: {quantize: nf4}}]"
    keys = (
        "max_duration=null",
        f"phases={phases}",
        "optimizer.lr=1e-12",
        "measure_drift=true",
        "eval_interval=1ba",
    )
    project = recipes.new(*LORA, *keys).train()
    evals = [json.loads(line) for line in (project.out / "b/evals.jsonl").read_text().splitlines()]
    assert evals[-2]["loss"] != pytest.approx(evals[0]["loss"], abs=1e-3)  # so the 4 bits show
    for so_far in (evals[:-1], evals):
        assert drift_of(so_far) is None
        before, after = re.search(r"loss (\S+) to (\S+)\)", before_and_after(so_far)[0]).groups()
        assert before == after


@pytest.mark.long
def test_a_model_that_passes_a_view_from_layer_to_layer_is_measured_as_merged(recipes, tmp_path):
    shape = dict(vocab_size=VOCABULARY, hidden_size=32, intermediate_size=40, num_hidden_layers=4, head_dim=8)
    shape |= dict(num_attention_heads=4, num_key_value_heads=4, global_head_dim=8, num_kv_shared_layers=2)
    shape |= dict(vocab_size_per_layer_input=VOCABULARY, hidden_size_per_layer_input=8, initializer_range=0.1)
    shape |= dict(layer_types=["sliding_attention", "full_attention"] * 2, bos_token_id=0, eos_token_id=1)
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(AutoConfig.for_model("gemma4_text", **shape)).save_pretrained(tmp_path)
    tiny_tokenizer().save_pretrained(tmp_path)
    check_the_ends(recipes.new(*NF4, f"model.name_or_path={tmp_path}", "max_duration=2ba").train(), tmp_path)


@pytest.mark.long
def test_branches_and_phases_may_take_up_or_give_up_the_4_bits(recipes, cli, tmp_path):
    parent = recipes.finished(*NF4)
    branch = recipes.new(*NF4, f"load_path={parent.checkpoint(2)}").train()
    assert_identical(branch, parent)
    export(str(branch.out), tmp_path / "adapter", None, adapter=True)

    afresh = recipes.new(*NF4, f"load_path={parent.out}", "load_weights_only=true").train()
    check_the_ends(afresh, parent.out / "hf")
    check_against_plain_lora(recipes, afresh, parent.out / "hf", tmp_path)

    methods = ["{name: full}", "{name: lora, rank: 4, quantize: nf4}", "{name: lora, rank: 4}"]
    methods.append(methods[1])
    phases = ", ".join(f"{{name: p{n}, max_duration: 2ba, method: {each}}}" for n, each in enumerate(methods))
    project = recipes.new("max_duration=null", f"phases=[{phases}]").train()
    lines = [json.loads(line) for line in (project.out / "p3/evals.jsonl").read_text().splitlines()]
    assert lines[0]["loss"] == pytest.approx(plain_loss(recipes.model("llama"), parent), rel=1e-6)
    assert lines[-1]["loss"] == pytest.approx(plain_loss(project.out / "hf", parent), rel=1e-6)
    assert "as_trained" in lines[-1]


@pytest.mark.long
def test_compare_and_merge_go_by_the_original_weights(recipes, cli, tmp_path):
    run = recipes.new(*LORA)
    grid = ("--variant", "method.quantize=nf4", "--lr", "5e-3", "--seeds", "1", "--refine", "0")
    done = cli("compare", run.recipe, *run.overrides, *grid, "--out", tmp_path / "comparison", "--json")
    assert done.code == 0, done.err
    plain, quantised = (each["loss"] for each in json.loads(done.out)["runs"])
    assert plain != quantised and quantised == pytest.approx(plain, rel=0.01)

    run = recipes.finished(*NF4)
    assert cli("merge", run.checkpoint(6), "--keep", "0.5", "--out", tmp_path / "half").code == 0
    base, half = (
        AutoModelForCausalLM.from_pretrained(each).state_dict()
        for each in (recipes.model("llama"), tmp_path / "half")
    )
    assert_close(half, {name: (base[name] + weight) / 2 for name, weight in run.weights().items()})


def test_the_shipped_recipe_plans_llama_8b_in_11_gb_and_40_gb_of_disk(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planned = json.loads(cli("plan", "lora-one-gpu", "--gpus", 1, "--gpu-memory", 12, "--json").out)
    assert (planned["parameters"]["model"], planned["seq_len"]) == (8_030_261_248, 2048)
    assert planned["memory"]["total"] < 11e9 and planned["host_memory"] < 12e9
    assert 4 * 8.03e9 < planned["disk"]["total"] < 40e9  # the original weights and the export, in bf16
    assert not [warning for warning in planned["warnings"] if "too much" in warning]


def test_benchmarks_that_the_card_could_not_hold_are_refused_before_training(cli):
    keys = "plan", "lora-one-gpu", "benchmarks={suite: pretrain}", "--gpus", 1, "--gpu-memory", 12
    done = cli(*keys)
    assert done.code == 2 and "whole export, of 16 GB" in " ".join(done.err.split())
