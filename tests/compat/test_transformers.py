"""Models load as they were saved, or are refused. tests/compat/test_versions.py passes them between the stacks."""

import json
import shutil
from unittest import mock

import pytest
import torch
from huggingface_hub import save_torch_state_dict
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM

from apex_composer import apply_apex
from apex_composer.compat.transformers.configs import config_from, load_config
from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.running import (
    decoder_given,
    empty_model,
    mend_rope_after_meta,
    with_fast_causal_mask,
)
from apex_composer.compat.transformers.untrained import find_untrained
from apex_composer.errors import UserError
from apex_composer.training.model.composer_model import CausalLM
from tests.compat.families import FAMILIES, MULTIMODAL, SHAPE, YARN, logits_of, model_of, multimodal_model
from tests.runner import assert_identical, cut_back, exported_logits
from tests.stacks import PINNED
from tests.test_stored import LOOPS, SCRIPTS
from tests.tiny import random_ids, save_tiny, tiny_model

HEAD, EMBEDDINGS = "lm_head.weight", "model.embed_tokens.weight"
only_pinned = pytest.mark.skipif(not PINNED, reason="transformers 5 reads these")


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))
    return str(folder)


def edit_weights(folder, edit):
    weights = load_file(folder / "model.safetensors")
    save_file(
        edit({key: value.clone() for key, value in weights.items()}),
        folder / "model.safetensors",
        {"format": "pt"},
    )
    return str(folder)


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["llama", "gemma3_text", "olmo3", "gpt_neox"])
@pytest.mark.parametrize(
    ("overrides", "meaning"),
    [
        ({"rope_theta": 77.0}, {"theta": 77.0}),
        ({"rope_scaling": YARN}, {"scaling": YARN}),
        ({"rope_scaling": None}, {"scaling": None}),
        ({"rope_parameters": {**YARN, "rope_theta": 77.0}}, {"theta": 77.0, "scaling": YARN}),
    ],
)
def test_an_override_of_the_rope_changes_what_it_names_and_no_more(tmp_path, family, overrides, meaning):
    model_of(family).save_pretrained(tmp_path)
    found = logits_of(load_model(str(tmp_path), config=load_config(str(tmp_path), overrides)))
    assert_close(found, logits_of(model_of(family, **meaning)))
    assert not torch.allclose(found, logits_of(model_of(family)), atol=1e-4)


@pytest.mark.skipif(PINNED, reason="needs transformers 5")
def test_new_scaling_keeps_the_rope_keys_that_belong_to_the_architecture():
    for family, own in (("ministral3", "llama_4_scaling_beta"), ("qwen3_5_text", "mrope_section")):
        stored = model_of(family).config
        config = config_from(stored.to_dict(), {"rope_scaling": {"rope_type": "linear", "factor": 2.0}}, "x")
        assert config.rope_parameters["rope_type"] == "linear"
        for key in (own, "rope_theta"):
            assert config.rope_parameters[key] == stored.rope_parameters[key]
        assert logits_of(AutoModelForCausalLM.from_config(config)).isfinite().all()


@pytest.mark.pinned
@only_pinned
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"model_type": "qwen3_5", "text_config": {"model_type": "qwen3_5_text"}}, "`qwen3_5` models"),
        ({"model_type": "mistral3", "text_config": {"model_type": "ministral3"}}, "`ministral3` models"),
        ({"model_type": "llama", "per_layer_config": {"0": {"intermediate_size": 8}}}, "per_layer_config"),
        ({"model_type": "gpt_oss", "swiglu_limit": 3.0}, "swiglu_limit"),
        (
            {"model_type": "qwen3", "rope_parameters": {"full_attention": {"rope_theta": 5.0}}},
            "type of layer",
        ),
        ({"model_type": "gemma3_text", "rope_parameters": {"sliding_attention": YARN}}, "type of layer"),
    ],
)
def test_what_needs_version_5_is_refused_with_the_way_to_get_it(values, cause):
    with pytest.raises(UserError, match=f"{cause}.*run.py install"):
        config_from(values, {}, "x")


@pytest.mark.pinned
@only_pinned
def test_fused_experts_are_refused_as_version_5s(tmp_path):
    def fused(weights):
        return {key.replace(".0.down_proj.weight", ".down_proj"): value for key, value in weights.items()}

    model_of("qwen3_moe").save_pretrained(tmp_path)
    with pytest.raises(UserError, match="experts in one tensor"):
        load_model(edit_weights(tmp_path, fused))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "names no `model_type`"),
        ({"model_type": "made_up"}, "does not know `made_up`"),
        ({"model_type": "t5"}, "not a causal language model"),
        (
            {"model_type": "clip", "text_config": {"model_type": "clip_text_model"}},
            "not a causal language model",
        ),
        (
            {"model_type": "mistral3", "text_config": {}, "quantization_config": {"quant_method": "fp8"}},
            "quantised",
        ),
        ({"model_type": "qwen3", "layer_types": ["made_up"]}, "refuses its config.*layer_types"),
    ],
)
def test_a_config_that_cannot_be_trained_is_refused_with_its_reason(values, cause):
    with pytest.raises(UserError, match=cause):
        config_from(values, {}, "x")


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("changes", "example"),
    [({"attention_bias": False}, "self_attn.k_proj.bias"), ({"num_hidden_layers": 1}, "layers.1")],
)
def test_weights_that_the_config_has_no_place_for_are_refused_unless_an_override_cuts_them(
    tmp_path, caplog, changes, example
):
    folder = str(save_tiny(tmp_path, "llama-biases"))
    load_model(folder, config=load_config(folder, changes))
    assert "`model.config_overrides` removes" in caplog.text
    with pytest.raises(UserError, match=f"has no place for .*{example}"):
        load_model(edit_config(tmp_path, **changes))


@pytest.mark.pinned
def test_a_value_head_and_old_constants_are_no_part_of_the_model(tmp_path, caplog):
    extra = {
        "v_head.summary.weight": torch.ones(1, 32),
        "model.layers.0.self_attn.masked_bias": torch.ones(1),
    }
    model = load_model(edit_weights(save_tiny(tmp_path), lambda weights: weights | extra))
    assert_close(logits_of(model), logits_of(tiny_model()))
    assert not caplog.messages
    assert list(find_untrained(str(tmp_path), model.config).tensors) == ["v_head.summary.weight"]


@pytest.mark.pinned
@pytest.mark.parametrize("form", ["one file", "shards", "pickle", "gpt_neox"])
def test_a_stored_head_is_used_though_the_config_says_tied(tmp_path, caplog, form):
    model = model_of("gpt_neox" if form == "gpt_neox" else "llama")
    model.save_pretrained(tmp_path, max_shard_size="30KB" if form == "shards" else "1GB")
    if form == "pickle":
        (tmp_path / "model.safetensors").unlink()
        torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    folder = edit_config(tmp_path, tie_word_embeddings=True)
    assert_close(logits_of(load_model(folder)), logits_of(model))
    assert caplog.text.count("a head of their own") == 1

    tied = load_model(folder, config=load_config(folder, {"tie_word_embeddings": True}))
    assert tied.get_output_embeddings().weight is tied.get_input_embeddings().weight
    assert_close(tied.get_input_embeddings().weight, model.get_input_embeddings().weight)


@pytest.mark.pinned
@pytest.mark.parametrize("names", [(HEAD, EMBEDDINGS), (HEAD,)])
def test_a_tied_weight_stays_tied_under_whichever_names_it_is_stored(tmp_path, caplog, names):
    def stored_as(weights):
        shared = weights.pop(EMBEDDINGS)
        return weights | {name: shared.clone() for name in names}

    model = load_model(edit_weights(save_tiny(tmp_path, "qwen2"), stored_as))
    assert model.lm_head.weight is model.model.embed_tokens.weight and not caplog.text
    assert_close(logits_of(model), logits_of(tiny_model("qwen2")))


@pytest.mark.parametrize("world", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_run_plans_trains_resumes_and_exports_with_the_stored_head(cli, recipes, tmp_path, world):
    folder = edit_config(save_tiny(tmp_path / "model"), tie_word_embeddings=True)
    keys = ("max_duration=6ba", "save_interval=3ba", *["parallelism=fsdp"] * (world > 1))
    run = recipes.new(f"model.name_or_path={folder}", *keys)
    planned = cli("plan", run.recipe, run.overrides[0], "--json")
    assert json.loads(planned.out)["parameters"]["model"] == tiny_model().num_parameters()
    assert "a head of their own" in planned.err

    untied = recipes.finished(*keys, world=world)
    assert_identical(run.train(world=world), untied)
    shutil.rmtree(folder)
    resumed = cut_back(run, 3, recipes).train(world=world)
    assert_close(exported_logits(resumed.out / "hf"), exported_logits(untied.out / "hf"), atol=0, rtol=0)


def test_a_run_that_began_tied_goes_on_tied(recipes, tmp_path):
    folder = save_tiny(tmp_path, "qwen2")
    run = recipes.new(f"model.name_or_path={folder}", "save_interval=6ba").train()
    edit_weights(folder, lambda weights: weights | {HEAD: weights[EMBEDDINGS] + 1})
    assert_identical(cut_back(run, 6, recipes).train(), run)


@pytest.mark.pinned
@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("name", MULTIMODAL)
def test_a_multimodal_folder_gives_its_text_model(tmp_path, caplog, name, tied):
    whole = multimodal_model(name, tied)
    whole.save_pretrained(tmp_path / "whole")
    with caplog.at_level("INFO", "apex_composer"):
        model = load_model(str(tmp_path / "whole"))
    (line,) = (each.getMessage() for each in caplog.records if each.name.startswith("apex_composer"))
    assert "Only its text model" in line
    assert type(model).__name__.endswith("ForCausalLM") and model.config.tie_word_embeddings is tied
    assert_close(logits_of(model), logits_of(whole))
    model.save_pretrained(tmp_path / "text")
    assert not any("language_model" in key for key in load_file(tmp_path / "text" / "model.safetensors"))


@pytest.mark.pinned
def test_a_multimodal_folder_loads_from_shards_under_the_names_of_its_modules(tmp_path):
    whole = multimodal_model("mistral3", False)
    whole.config.save_pretrained(tmp_path)
    save_torch_state_dict(whole.state_dict(), tmp_path, max_shard_size="30KB")
    assert "model.language_model.norm.weight" in (tmp_path / "model.safetensors.index.json").read_text()
    assert_close(logits_of(load_model(str(tmp_path))), logits_of(whole))


def test_a_multimodal_folder_that_lacks_a_text_weight_is_refused(tmp_path):
    multimodal_model("gemma3", True).save_pretrained(tmp_path)
    edit_weights(tmp_path, lambda weights: {k: v for k, v in weights.items() if "1.mlp.up_proj" not in k})
    with pytest.raises(UserError, match=r"missing .* model.layers.1.mlp.up_proj.weight"):
        load_model(str(tmp_path))


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("change", "sign"),
    [
        (lambda weight: {"weight": weight.to(torch.float8_e4m3fn)}, "float8_e4m3fn"),
        (lambda weight: {"weight": weight.to(torch.int8)}, "int8"),
        (lambda weight: {"qweight": weight.to(torch.int32)}, "int32"),
        (lambda weight: {"weight": weight, "weight_scale_inv": torch.ones(1)}, "weight_scale_inv"),
    ],
)
def test_quantised_weights_are_refused_though_no_config_declares_them(tmp_path, change, sign):
    def quantise(weights):
        module = "model.layers.1.mlp.up_proj"
        stored = change(weights.pop(f"{module}.weight"))
        return weights | {f"{module}.{name}": tensor for name, tensor in stored.items()}

    with pytest.raises(UserError, match=f"is quantised .*{sign}"):
        load_config(edit_weights(save_tiny(tmp_path), quantise))


def test_an_adapter_is_refused_as_one_beside_the_weights_among_them_or_alone(tmp_path):
    adapted = get_peft_model(
        tiny_model(), LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False)
    )
    adapted.save_pretrained(tmp_path / "alone")
    adapted.save_pretrained(save_tiny(tmp_path / "beside"))
    adapted.base_model.model.save_pretrained(tmp_path / "among")
    for place in ("alone", "beside", "among"):
        with pytest.raises(UserError, match=r"adapter .*merge_and_unload"):
            load_model(str(tmp_path / place))
    (tmp_path / "beside" / "adapter_config.json").unlink()
    assert_close(logits_of(load_model(str(tmp_path / "beside"))), logits_of(tiny_model()))


@pytest.mark.pinned
def test_a_loaded_model_does_not_change_with_its_file(tmp_path):
    model = load_model(str(save_tiny(tmp_path)))
    with (tmp_path / "model.safetensors").open("r+b") as file:
        file.write(bytes((tmp_path / "model.safetensors").stat().st_size))
    assert_close(logits_of(model), logits_of(tiny_model()))


@pytest.mark.pinned
def test_a_folders_own_code_is_never_run(tmp_path):
    (save_tiny(tmp_path) / "custom_generate").mkdir()
    (tmp_path / "custom_generate" / "generate.py").write_text("raise SystemExit('it ran')")
    assert_close(logits_of(load_model(str(tmp_path))), logits_of(tiny_model()))


@pytest.mark.parametrize("family", FAMILIES)
def test_an_empty_model_lacks_only_what_a_checkpoint_has(family):
    expected = model_of(family, tie_word_embeddings=True)
    model = empty_model(expected.config, "cpu")
    assert model.get_output_embeddings().weight is model.get_input_embeddings().weight
    model.load_state_dict(expected.state_dict())
    assert_close(logits_of(model), logits_of(expected))


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["llama", "gptj"])
def test_a_model_from_the_meta_device_gets_its_constants(family):
    if family == "llama":  # after a long row, it goes back to its first frequencies
        expected = model_of("llama", scaling={"rope_type": "dynamic", "factor": 2.0})
    else:
        shape = {**SHAPE, "max_position_embeddings": 128, "rotary_dim": 4}
        expected = AutoModelForCausalLM.from_config(AutoConfig.for_model("gptj", **shape))
    model = empty_model(expected.config, "meta").to_empty(device="cpu")
    model.load_state_dict(expected.state_dict())
    for name, buffer in model.named_buffers():  # as FSDP's ranks get them from the first
        buffer.copy_(expected.get_buffer(name))
    mend_rope_after_meta(model)
    model(random_ids(1, 2 * SHAPE["max_position_embeddings"]))
    assert_close(logits_of(model), logits_of(expected))


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("config.json", "[1]", "cannot load the config"),
        ("config.json", '{"model_type": "llama", "hidden_act": "made_up"}', "cannot build .*made_up"),
        ("generation_config.json", '{"max_new_tokens": -1}', "cannot load the generation config"),
        ("model.safetensors", "cut short", "cannot load the weights"),
        ("pytorch_model.bin", "version 1 of a pointer to a large file", "pytorch_model.bin is damaged"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, file, content, cause):
    (save_tiny(tmp_path) / file).write_text(content)
    if file.endswith(".bin"):
        (tmp_path / "model.safetensors").unlink()
    with pytest.raises(UserError, match=cause):
        load_model(str(tmp_path))


def test_an_older_folders_settings_for_generation_are_read_from_its_config(tmp_path):
    (save_tiny(tmp_path) / "generation_config.json").unlink()
    generation = load_model(edit_config(tmp_path, do_sample=True, temperature=0.6)).generation_config
    assert (generation.do_sample, generation.temperature, generation.eos_token_id) == (True, 0.6, 1)


def test_an_inconsistent_generation_config_does_not_fail_the_export(recipes, tmp_path):
    save_tiny(tmp_path)
    (tmp_path / "generation_config.json").write_text('{"temperature": 0.6, "eos_token_id": [1, 7]}')
    run = recipes.new(f"model.name_or_path={tmp_path}", "max_duration=3ba").train()
    saved = json.loads((run.out / "hf" / "generation_config.json").read_text())
    assert (saved["temperature"], saved["eos_token_id"]) == (0.6, [1, 7])


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_the_decoder_is_given_its_arguments_after_other_hooks_have_seen_the_call(family):
    model, mask, seen = model_of(family), torch.ones(2, 16), []
    decoder = model.model
    decoder.register_forward_pre_hook(
        lambda _, __, given: seen.append(given["attention_mask"]), with_kwargs=True
    )
    with decoder_given(model, {"attention_mask": None}):
        decoder.register_forward_hook(
            lambda _, __, given, ___: seen.append(given["attention_mask"]), with_kwargs=True
        )
        model(random_ids(2), attention_mask=mask)
    assert seen[0] is mask and seen[1] is None


def test_whole_rows_reach_sdpas_fused_causal_kernel(model_dir):
    attend, model = torch.nn.functional.scaled_dot_product_attention, load_model(str(model_dir))
    with (
        sdpa_kernel(SDPBackend.FLASH_ATTENTION),  # so that any other is an error
        mock.patch("torch.nn.functional.scaled_dot_product_attention", wraps=attend) as seen,
    ):
        model(**with_fast_causal_mask({"input_ids": random_ids(2)}), use_cache=False)
        CausalLM(model)({"input_ids": random_ids(2), "labels": random_ids(2)})
    assert [(call.kwargs["attn_mask"], call.kwargs["is_causal"]) for call in seen.call_args_list] == [
        (None, True)
    ] * 4


@pytest.mark.parametrize("name", ["default", "budget"])
def test_a_folder_saved_mid_stage_loads_only_if_its_plain_weights_are_the_whole_model(tmp_path, name):
    model, stored = tiny_model(LOOPS[name][0]), torch.load(SCRIPTS / f"loop-{name}.pt")["model"]
    apply_apex(model, 0.25, optimizer=torch.optim.AdamW(model.parameters()), **LOOPS[name][1])
    model.load_state_dict(stored)
    model.save_pretrained(tmp_path / "now")
    assert_close(load_model(str(tmp_path / "now"))(random_ids(2)).logits, model(random_ids(2)).logits)

    if name == "budget":  # as gathered from FSDP: of this version, but with the slices not written back
        stored = {key: value + 1 if key.endswith(".active") else value for key, value in stored.items()}
    model.save_pretrained(tmp_path / "partial", state_dict=stored)
    with pytest.raises(UserError, match="Call `fuse_apex"):
        load_model(str(tmp_path / "partial"))


def test_what_version_4_took_loosely_still_loads(tmp_path):
    folder = save_tiny(tmp_path)
    loose = {"tie_word_embeddings": None, "max_position_embeddings": 128.0, "initializer_range": 1}
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | loose))
    cache = {"model.layers.0.self_attn.rotary_emb.cos_cached": torch.ones(4)}
    save_file(load_file(folder / "model.safetensors") | cache, folder / "model.safetensors", {"format": "pt"})
    model = load_model(str(folder), config=load_config(str(folder), {"max_length": 64}))
    assert torch.equal(model(random_ids(1)).logits, tiny_model()(random_ids(1)).logits)


@pytest.mark.pinned
def test_a_loaded_model_generates_as_in_plain_transformers(model_dir):
    ours, theirs = load_model(str(model_dir)), AutoModelForCausalLM.from_pretrained(model_dir)
    assert torch.equal(*(each.generate(random_ids(1, 4), max_new_tokens=3) for each in (ours, theirs)))
