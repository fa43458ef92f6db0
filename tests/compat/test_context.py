"""A longer context leaves the original length of a RoPE scaling where it was."""

import json

import pytest
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from apex_composer.compat.transformers.configs import declared_context, load_config, save_configs
from apex_composer.compat.transformers.context import fit_context
from apex_composer.compat.transformers.models import load_model
from apex_composer.errors import UserError
from tests.compat.families import LINEAR, config_of, logits_of, model_of
from tests.runner import assert_identical, cut_back
from tests.stacks import PINNED
from tests.tiny import save_tiny

YARN = {"rope_type": "yarn", "factor": 4.0}
DYNAMIC = {"rope_type": "dynamic", "factor": 4.0}
LONG = {
    "rope_type": "longrope",
    "factor": 4.0,
    "short_factor": [1.0] * 4,
    "long_factor": [2.0, 3.0, 4.0, 5.0],
}


@pytest.mark.pinned
@pytest.mark.parametrize("in_the_base", [True, False])
@pytest.mark.parametrize(("family", "scaling"), [("llama", YARN), ("gemma3_text", YARN), ("llama", LONG)])
def test_an_override_of_the_context_changes_no_output_nor_does_it_a_second_time(
    tmp_path, family, scaling, in_the_base
):
    expected = model_of(family, scaling=scaling, max_position_embeddings=8)
    model_of(family, scaling=scaling if in_the_base else None, max_position_embeddings=8).save_pretrained(
        tmp_path
    )
    overrides = {"max_position_embeddings": 32, **({} if in_the_base else {"rope_scaling": scaling})}
    for _ in range(2):  # A resume lays the overrides over the checkpoint's config.
        config = load_config(str(tmp_path), overrides)
        assert_close(logits_of(load_model(str(tmp_path), config=config)), logits_of(expected))
        save_configs(config, GenerationConfig(), tmp_path)
        plain = AutoModelForCausalLM.from_pretrained(tmp_path)
        assert plain.config.max_position_embeddings == 32
        assert_close(logits_of(plain), logits_of(expected))


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("scaling", "context"),
    [(None, 16), (LINEAR, 16), (YARN, 16), (DYNAMIC, 8), (LONG, 32)],
)
def test_fitting_the_context_to_the_rows_changes_no_output(tmp_path, scaling, context):
    expected = model_of("llama", scaling=scaling, max_position_embeddings=8)
    expected.save_pretrained(tmp_path)
    config = load_config(str(tmp_path))
    fit_context(config, 16)
    assert config.max_position_embeddings == context
    assert_close(logits_of(load_model(str(tmp_path), config=config)), logits_of(expected))


@pytest.mark.pinned
def test_longrope_keeps_a_context_that_gives_its_factor():
    config = config_of("phi3")
    fit_context(config, 256)
    assert config.max_position_embeddings == 64


@pytest.mark.skipif(PINNED, reason="version 4 needs the factor")
def test_yarn_keeps_a_factor_that_only_its_context_gave(tmp_path):
    scaling = {**YARN, "factor": None, "original_max_position_embeddings": 4}
    expected = model_of("llama", scaling=scaling, max_position_embeddings=8)
    expected.save_pretrained(tmp_path)
    config = load_config(str(tmp_path))
    fit_context(config, 16)
    assert config.max_position_embeddings == 16
    assert_close(logits_of(load_model(str(tmp_path), config=config)), logits_of(expected))


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("values", "context"),
    [
        ({"model_type": "llama", "max_position_embeddings": 64.0, "rope_scaling": DYNAMIC}, 64),
        ({"model_type": "phi3", "max_position_embeddings": 64, "original_max_position_embeddings": 8}, 64),
        ({"model_type": "gemma3", "text_config": {"model_type": "gemma3_text"}}, 131072),
        ({"model_type": "gpt2", "n_positions": 48}, 48),
        ({"model_type": "mamba"}, None),
    ],
)
def test_a_base_s_context_is_the_one_that_its_config_declares(tmp_path, values, context):
    (tmp_path / "config.json").write_text(json.dumps(values))
    assert declared_context(str(tmp_path)) == context


def test_dynamic_scaling_takes_no_other_context(tmp_path):
    model_of("llama", scaling=DYNAMIC).save_pretrained(tmp_path)
    with pytest.raises(UserError, match="is the original length"):
        load_config(str(tmp_path), {"max_position_embeddings": 256})


def test_a_run_on_longer_rows_exports_their_length_and_resumes_as_it_began(recipes, tmp_path):
    path = save_tiny(tmp_path, max_position_embeddings=8) / "tokenizer_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"model_max_length": 8}))
    keys = ("method.name=full", "max_duration=2ba", "save_interval=1ba", f"model.name_or_path={tmp_path}")
    run = recipes.new(*keys, f"model.config_overrides={json.dumps({'rope_scaling': YARN})}").train()
    resumed = cut_back(run, 1, recipes).train()
    assert_identical(resumed, run)
    saved = json.loads((resumed.out / "hf" / "config.json").read_text())
    assert saved["rope_scaling"]["original_max_position_embeddings"] == 8
    assert saved["max_position_embeddings"] == 32
    assert AutoTokenizer.from_pretrained(resumed.out / "hf").model_max_length == 32
