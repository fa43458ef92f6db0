"""What carries over from one phase to the next, and to a branch."""

import json
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from streaming import LocalDataset
from torch.testing import assert_close

from apex_composer.errors import UserError
from apex_composer.export.model_folder import export
from apex_composer.runs.folder import read_config
from apex_composer.training.callbacks.steps import Steps
from tests.base_model import FIN, GO
from tests.phases.projects import phase, phases, whole
from tests.runner import assert_identical, exported_logits

DROPOUT = "model.config_overrides.attention_dropout=0.1"
EVERY_BATCH = "eval_interval=1ba"


@pytest.mark.parametrize(
    ("keys", "cut", "world"),
    [
        ((DROPOUT, "optimizer.lr=auto", "scheduler.t_warmup=auto"), 5, 1),
        pytest.param(
            ("method={name: relora, rank: 2, t_rewarm: 0.2dur}", "scheduler={name: wsd, t_decay: 0.5dur}"),
            4,
            1,
            marks=pytest.mark.long,
        ),
        pytest.param(
            ("parallelism=fsdp", "method.trainable=0.4", "optimizer.name=soap"), 7, 2, marks=pytest.mark.long
        ),
    ],
    ids=["apex, mid-stage", "relora, on a boundary", "a budget on two ranks"],
)
def test_a_run_cut_into_two_phases_equals_the_uncut_one_bit_for_bit(recipes, keys, cut, world):
    keys = (*keys, EVERY_BATCH)
    project = recipes.new(*keys, phases(("first", cut), ("second", 12 - cut))).train(world)
    assert_identical(whole(project), recipes.new(*keys).train(world))


def test_train_only_changes_the_embeddings_and_the_head_and_nothing_else(recipes):
    before = load_file(recipes.model("llama") / "model.safetensors")
    after = recipes.new("train_only=[embeddings]", "max_duration=2ba").train().weights()
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"model.embed_tokens.weight", "lm_head.weight"}


def steps_taken(run, batch):
    return {key[10:-5]: int(value) for key, value in run.tensors(batch).items() if key.endswith(".step")}


def test_the_optimizers_state_goes_on_for_what_both_phases_train_and_the_rest_starts_afresh(recipes):
    listed = phases(
        ("embeddings", 2, {"train_only": ["embeddings"]}),
        ("apex", 3),
        ("other", 2, {"method": {"k": 0.125, "stages": 1}}),
        ("muon", 1, {"method": {"name": "full"}, "optimizer": {"name": "muon"}}),
        ("lora", 1, {"method": {"name": "lora", "rank": 2}}),
        ("scaled", 1, {"method": {"name": "lora", "rank": 2, "alpha": 4.0}}),
    )
    project = recipes.new(listed, "method.stages=1", EVERY_BATCH, "save_interval=1ba").train()
    other = steps_taken(phase(project, "other"), 6)
    assert other["lm_head.weight"] == 6 and other["model.layers.0.mlp.up_proj.weight"] == 4
    assert {count for name, count in other.items() if "factors" in name} == {1}
    muon = steps_taken(phase(project, "muon"), 8)
    assert (muon["lm_head.weight"], muon["model.norm.weight"]) == (8, 6)
    assert not any("proj" in name for name in muon)
    assert set(steps_taken(phase(project, "scaled"), 10).values()) == {1}


@pytest.mark.parametrize(
    "method",
    [{"name": "lora", "rank": 2}, pytest.param({"name": "apex", "trainable": 0.3}, marks=pytest.mark.long)],
)
def test_a_phase_with_another_method_begins_at_the_model_that_the_one_before_left(recipes, tmp_path, method):
    idle = {"method": {"name": "pissa", "rank": 2}, "skip_batches": [5]}
    project = recipes.new("method={name: full}", phases(("a", 4, {"method": method}), ("b", 1, idle))).train()
    export(str(project.out / "a"), tmp_path / "a", None)
    assert_close(exported_logits(project.out / "hf"), exported_logits(tmp_path / "a"), atol=1e-4, rtol=1e-4)
    assert not torch.allclose(
        exported_logits(tmp_path / "a"), exported_logits(recipes.model("llama")), atol=0.01
    )


@pytest.mark.long
def test_auto_keeps_its_rate_on_other_data_and_finds_another_for_other_parameters(recipes, adaptation):
    with mock.patch("apex_composer.training.callbacks.rate_search.rate_for") as search:
        search.side_effect = [1e-2, 1e-3]
        keys = (
            *adaptation.common,
            phases(*adaptation.listed[:3]),
            "scheduler={name: constant, t_warmup: 0ba}",
        )
        project = recipes.new(*keys, "optimizer.lr=auto").train()
    assert whole(project).column("lr") == [1e-2] * 3 + [1e-3] * 7


def test_an_adapter_goes_on_into_chat_where_the_unlearnt_tokens_join_it(recipes, adaptation, tmp_path):
    from peft import PeftModel
    from transformers import AutoModelForCausalLM

    listed = phases(("text", 2), ("chat", 2, {"data": {"path": str(adaptation.chats)}}))
    keys = (
        *adaptation.common,
        "method={name: lora, rank: 2}",
        listed,
        "skip_batches=[3]",
        "save_interval=1ba",
    )
    project = recipes.new(*keys).train()
    chat = phase(project, "chat")
    assert {count for name, count in steps_taken(chat, 4).items() if "lora" in name} == {3}
    assert chat.tensors(3)["model.lm_head.token_vectors.index"].tolist() == [GO, FIN]
    head = load_file(adaptation.model / "model.safetensors")["lm_head.weight"]
    assert torch.equal(chat.tensors(3)["model.lm_head.token_vectors.values"], head[[GO, FIN]].flatten())
    assert (project.weights()["lm_head.weight"] != head).any(1).nonzero().flatten().tolist() == [GO, FIN]

    export(str(project.out), tmp_path / "adapter", None, adapter=True)
    base = AutoModelForCausalLM.from_pretrained(adaptation.model)
    PeftModel.from_pretrained(base, tmp_path / "adapter").merge_and_unload().save_pretrained(
        tmp_path / "merged"
    )
    assert_close(
        exported_logits(tmp_path / "merged"), exported_logits(project.out / "hf"), atol=1e-4, rtol=1e-4
    )


def rows_read(*runs):
    """Train, and return the stored rows that were read, in order. All have 32 tokens but a domain's last."""
    read = []
    before_forward = Steps.before_forward

    def recording(steps, state, logger):
        for piece in state.batch["labels"].reshape(-1, 32)[:, 1:]:
            if learnt := piece[piece >= 0].tolist():
                read.append(tuple(learnt))
        before_forward(steps, state, logger)

    with mock.patch.object(Steps, "before_forward", recording):
        for run in runs:
            run.train()
    return read


def assert_none_twice_while_its_domain_has_unread_ones(read, shards):
    repeats = found = 0
    for folder in (shards / "train").iterdir():
        if folder.is_dir():
            stored = {tuple(row["tokens"][1:].tolist()) for row in LocalDataset(str(folder))}
            own = [row for row in read if row in stored]
            assert len(set(own[: len(stored)])) == min(len(own), len(stored)) > 0
            repeats += len(own) > len(stored)
            found += len(own)
    assert found == len(read)
    assert repeats == 1  # The small domain runs out, and the large one does not.


def test_no_phase_reads_a_row_twice_while_its_domain_has_unread_ones(recipes, adaptation):
    read = rows_read(recipes.new(*adaptation.common, phases(*adaptation.listed[:4])))
    assert len(read) >= 13 * 8 - 2
    assert_none_twice_while_its_domain_has_unread_ones(read, adaptation.text)


@pytest.mark.long
def test_a_branch_changes_its_data_and_batch_and_goes_on_with_the_unread_rows(recipes, adaptation):
    parent = recipes.new(*adaptation.common, "max_duration=5ba")
    changes = ("data.weights={web: 1, good: 1}", "global_train_batch_size=12", f"load_path={parent.out}")
    branch = recipes.new(*adaptation.common, *changes, "max_duration=9ba")
    assert_none_twice_while_its_domain_has_unread_ones(rows_read(parent, branch), adaptation.text)
    assert steps_taken(branch, 9)["lm_head.weight"] == 9
    ended, begun = (line for line in branch.log("evals") if line["batch"] == 5)
    assert begun["at_start"] and begun["domains"] == ended["domains"] and begun["loss"] != ended["loss"]
    with pytest.raises(UserError, match=r"`3000tok` counts the parent's batches too.* Give it in `ba`"):
        recipes.new(*adaptation.common, *changes, "max_duration=3000tok").train()


def test_phases_can_follow_a_plain_run_that_has_finished(recipes):
    plain = recipes.finished()
    more = phases(("more", 3))
    with pytest.raises(UserError, match=f"holds a run without phases.*load_path={plain.out}"):
        plain.changed(more).train()
    project = recipes.new(more, f"load_path={plain.out}").train()
    assert whole(project).column("batch") == list(range(1, 16))
    assert steps_taken(phase(project, "more"), 15)["lm_head.weight"] == 15


def test_text_that_a_later_phase_trains_on_is_left_out_of_the_first_measure(recipes, adaptation, tmp_path):
    from apex_composer.data.convert.pipeline import convert
    from tests.tiny import made_up_text, tiny_tokenizer

    held_out = [row["tokens"].tolist() for row in LocalDataset(str(adaptation.text / "val" / "web"))]
    quoted = tiny_tokenizer().decode(held_out[1] + held_out[2], skip_special_tokens=True)
    (tmp_path / "a.txt").write_text(made_up_text(5, 200) + quoted + made_up_text(6, 200))
    options = {"tokenizer": str(adaptation.model), "seq_len": 32, "val_tokens": 0, "workers": 1}
    convert([str(tmp_path / "a.txt")], out=tmp_path / "quoting", **options)
    mixed = {"data": {"mix": {"more": {"path": str(tmp_path / "quoting"), "proportion": 0.5}}}}
    project = recipes.new(*adaptation.common, phases(("a", 2), ("b", 2, mixed))).train()
    measured = {line["domains"]["web"]["tokens"] for line in whole(project).log("evals")}
    assert len(measured) == 1 and measured.pop() < 31 * len(held_out)


def test_a_stored_project_goes_on_from_the_middle_of_its_second_phase(cli, tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "stored"
    shutil.copytree(stored / "v6-phases", tmp_path, dirs_exist_ok=True)
    shutil.copytree(stored / "v1" / "shards", tmp_path / "shards")
    monkeypatch.chdir(tmp_path)
    assert json.loads(cli("status", "project", "--json").out)["saved_batch"] == 3
    assert cli("train", "recipe.yaml").code == 0
    lines = map(json.loads, Path("project/last/metrics.jsonl").read_text().splitlines())
    expected = json.loads(Path("expected.json").read_text())
    assert [[line["loss"], line["lr"]] for line in lines] == [
        pytest.approx(each, rel=1e-4) for each in expected
    ]
    assert len(read_config(Path("project/last/config.yaml")).courses()) == 3
