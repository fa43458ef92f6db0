"""`method.rank`, and `export --adapter` against peft."""

import json
import shutil

import pytest
import torch
from peft import PeftModel
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import read_draft
from tests.base_model import FIN, GO
from tests.tiny import random_ids, save_tiny, tiny_model

IDS = torch.cat([torch.tensor([[GO, FIN]] * 2), random_ids(2)], 1)


def logits_over_the_base(folder, run):
    base = read_draft(run.recipe, run.overrides).recipe().model.name_or_path
    return PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), folder)(IDS).logits


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("family", "keys", "rank"),
    [
        ("llama", "name: lora, rank: 3, alpha: 16", 3),
        ("gemma3", "name: dora, rank: 2", 2),
        ("llama-biases", "name: pissa, rank: 2, alpha: 4", 4),
        ("qwen2", "name: relora, rank: 2, stages: 2, t_rewarm: 1ba", 4),
    ],
)
def test_peft_loads_the_adapter_over_the_base_and_gives_the_export_s_logits(
    cli, recipes, base_keys, tmp_path, family, keys, rank
):
    run, out = recipes.finished(*base_keys(family), f"method={{{keys}}}"), tmp_path / "adapter"
    done = cli("export", run.out, "--adapter", "--out", out)
    assert done.code == 0, done.err
    merged = AutoModelForCausalLM.from_pretrained(run.out / "hf")(IDS).logits
    assert_close(logits_over_the_base(out, run), merged, atol=2e-5, rtol=1e-5)
    assert json.loads((out / "adapter_config.json").read_text())["r"] == rank
    assert (out / "adapter_model.safetensors").stat().st_size < (
        run.out / "hf/model.safetensors"
    ).stat().st_size / 3
    assert (
        AutoTokenizer.from_pretrained(out).eos_token_id
        == GenerationConfig.from_pretrained(out).eos_token_id[0]
        == FIN
    )


def test_a_branch_has_an_adapter_only_if_its_frozen_weights_are_the_base_s(cli, recipes, base_keys, tmp_path):
    parent = recipes.finished(*base_keys(), "method={name: lora, rank: 3, alpha: 16}")
    keys = (*parent.overrides, f"load_path={parent.out}")
    longer = recipes.new(*keys, "max_duration=7ba").train()
    assert cli("export", longer.out, "--adapter", "--out", tmp_path / "longer").code == 0
    merged = AutoModelForCausalLM.from_pretrained(longer.out / "hf")(IDS).logits
    assert_close(logits_over_the_base(tmp_path / "longer", longer), merged, atol=2e-5, rtol=1e-5)

    afresh = recipes.new(*keys, "max_duration=1ba", "load_weights_only=true").train()
    done = cli("export", afresh.out, "--adapter", "--out", tmp_path / "afresh")
    assert done.code == 2 and "the run that it began from changed it" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["longer"]


def test_an_adapter_is_written_only_while_it_fits_the_base_and_names_no_folder(cli, recipes, tmp_path):
    base = save_tiny(tmp_path / "base")
    run = recipes.new(
        f"model.name_or_path={base}", "method={name: lora, rank: 2}", "max_duration=1ba"
    ).train()

    def export(name):
        return cli("export", run.out, "--adapter", "--out", tmp_path / name)

    (base / "chat_template.jinja").write_text("A change that leaves the outputs alone")
    assert export("harmless").code == 0
    for file in (tmp_path / "harmless").rglob("*.*"):
        assert str(tmp_path).encode() not in file.read_bytes()
    tiny_model(seed=1).save_pretrained(base)
    assert "the base model has changed" in export("weights").err
    tiny_model(rms_norm_eps=0.1).save_pretrained(base)
    assert "`rms_norm_eps` was" in export("config").err
    shutil.rmtree(base)
    assert export("gone").code == 0


def test_a_method_without_adapters_is_refused(cli, recipes, tmp_path):
    done = cli("export", recipes.finished().out, "--adapter", "--out", tmp_path / "adapter")
    assert done.code == 2 and "has `method.name: apex`. Leave out --adapter" in done.err


def test_rank_takes_the_place_of_trainable(recipes, tmp_path):
    path = recipes.new().recipe

    def method(*keys):
        return read_draft(path, keys).recipe().method

    assert (method("method.name=lora").trainable, method("method.name=relora").trainable) == (0.024, 0.024)
    chosen = method("method.trainable=0.1", "method.name=lora", "method.rank=4")
    assert (chosen.rank, chosen.trainable) == (4, None)
    assert method("method={name: lora, rank: 4}", "method.trainable=0.1").rank is None
    # A run's config.yaml has the unused key written out.
    assert method("method={name: lora, rank: 4, trainable: null}", "method.name=apex").trainable == 1
    with pytest.raises(UserError, match="takes `trainable` or `rank`, not both"):
        method("method={name: lora, rank: 4, trainable: 0.1}")
