"""An export is the model that came in, with what trained put back. Plain transformers gives the expected values."""

import json
import shutil

import pytest
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, GenerationConfig

from apex_composer.compat.transformers.configs import load_config
from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.saving import parameter_dtypes, save_model
from apex_composer.compat.transformers.tokenizers import load_tokenizer
from apex_composer.compat.transformers.untrained import find_untrained, read_untrained
from tests.compat.families import FAMILIES, MULTIMODAL, SHAPE, logits_of, model_of, multimodal_model
from tests.runner import cut_back
from tests.stacks import PINNED
from tests.tiny import VOCABULARY, save_tiny, tiny_tokenizer
from tests.vocabulary.folders import foreign_text

EXPERTS = dict(n_routed_experts=4, num_experts_per_tok=2, n_group=1, topk_group=1, moe_intermediate_size=16)


def weights(folder):
    return load_file(folder / "model.safetensors")


def add_weights(folder, tensors):
    save_file(weights(folder) | tensors, folder / "model.safetensors", {"format": "pt"})


def passed_through(base, out, overrides=None):
    """Take a folder apart and put it together as a run does, with no training between."""
    config = load_config(str(base), overrides)
    out.parent.mkdir(exist_ok=True)
    find_untrained(str(base), config).save(out.with_name("kept"))
    untrained = read_untrained(out.with_name("kept"))
    model = load_model(str(base), config=config)
    save_model(model, GenerationConfig(), load_tokenizer(str(base)), untrained, out)
    return out


def save_glm(folder):
    """Two layers, and a third that predicts ahead, with tables of its own."""
    shape = SHAPE | EXPERTS | dict(num_hidden_layers=3, head_dim=8, num_nextn_predict_layers=1)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model("glm4_moe", **shape))
    model.config.num_hidden_layers = 2
    model.save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    tables = ("embed_tokens", "shared_head.head")
    add_weights(folder, {f"model.layers.2.{name}.weight": torch.randn(VOCABULARY, 32) for name in tables})
    return folder


@pytest.mark.pinned
@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("name", MULTIMODAL)
def test_a_multimodal_folder_comes_back_tensor_for_tensor(tmp_path, name, tied):
    whole, base = multimodal_model(name, tied), tmp_path / "base"
    whole.config.text_config.mtp_num_hidden_layers = 1
    whole.save_pretrained(base)
    tiny_tokenizer().save_pretrained(base)
    add_weights(base, {"mtp.fc.weight": torch.randn(4, 4).bfloat16(), "mtp.map": torch.tensor([2**40 + 1])})
    out = passed_through(base, tmp_path / "out")
    assert_close(weights(out), weights(base), atol=0, rtol=0)
    loaded = AutoModelForImageTextToText.from_pretrained(out)
    assert type(loaded) is type(whole) and loaded.config.text_config.mtp_num_hidden_layers == 1
    assert_close(logits_of(loaded), logits_of(whole))


@pytest.mark.pinned
@pytest.mark.parametrize("family", FAMILIES)
def test_a_plain_folder_has_nothing_to_keep_however_transformers_renames_it(tmp_path, family):
    model_of(family).save_pretrained(tmp_path)
    assert not find_untrained(str(tmp_path), load_config(str(tmp_path))).tensors


@pytest.mark.pinned
def test_a_weight_under_an_older_name_is_the_model_s_own(tmp_path):
    config = AutoConfig.for_model("mamba", vocab_size=VOCABULARY, hidden_size=8, num_hidden_layers=1)
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path)
    older = {
        name.replace("embeddings", "embedding"): each.clone() for name, each in weights(tmp_path).items()
    }
    save_file(older, tmp_path / "model.safetensors", {"format": "pt"})
    assert not find_untrained(str(tmp_path), load_config(str(tmp_path))).tensors


@pytest.mark.pinned
def test_a_layer_that_predicts_ahead_is_kept_and_follows_the_last_layer(tmp_path):
    base = save_glm(tmp_path / "base")
    assert_close(weights(passed_through(base, tmp_path / "all" / "out")), weights(base), atol=0, rtol=0)

    cut = weights(passed_through(base, tmp_path / "cut" / "out", {"num_hidden_layers": 1}))
    expected = {
        name.replace("layers.2.", "layers.1."): tensor
        for name, tensor in weights(base).items()
        if "layers.1." not in name
    }
    assert_close(cut, expected, atol=0, rtol=0)


@pytest.mark.pinned
def test_extend_vocab_keeps_that_layer_and_extends_its_tables(cli, tmp_path):
    base, out = save_glm(tmp_path / "base"), tmp_path / "out"
    (tmp_path / "a.txt").write_text(foreign_text(1, 3000))
    assert cli("extend-vocab", base, tmp_path / "a.txt", "--tokens", 5, "--out", out).code == 0
    before, after = weights(base), weights(out)
    assert before.keys() == after.keys()
    spelling = load_tokenizer(str(out)).convert_ids_to_tokens(VOCABULARY)
    pieces = [each.id for each in tiny_tokenizer().backend_tokenizer.model.tokenize(spelling)]
    for name in ("model.layers.2.embed_tokens.weight", "model.layers.2.shared_head.head.weight"):
        assert len(after[name]) == VOCABULARY + 5
        assert_close(
            after[name][: VOCABULARY + 1], torch.cat([before[name], before[name][pieces].mean(0)[None]])
        )


@pytest.mark.pinned
def test_a_processor_reads_an_image_as_before_and_keeps_a_template_of_its_own(tmp_path):
    base = tmp_path / "base"
    multimodal_model("gemma3", True).save_pretrained(base)
    named = {"image_token": "<image>", "boi_token": "<boi>", "eoi_token": "<eoi>"}
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tiny_tokenizer().backend_tokenizer, eos_token="</s>", extra_special_tokens=named
    )
    images = transformers.Gemma3ImageProcessor(size={"height": 28, "width": 28})
    transformers.Gemma3Processor(images, tokenizer, image_seq_length=4).save_pretrained(base)
    (base / "chat_template.json").write_text(json.dumps({"chat_template": "for images"}))
    private = {"chat_template": "for text", "special_tokens_map_file": "/home/someone/map.json"}
    saved = json.loads((base / "tokenizer_config.json").read_text())
    (base / "tokenizer_config.json").write_text(json.dumps(saved | private))

    out = passed_through(base, tmp_path / "out")
    before, after = map(transformers.AutoProcessor.from_pretrained, (base, out))
    inputs = dict(images=Image.new("RGB", (9, 9), "red"), text="<boi> ba", return_tensors="pt")
    for key in ("input_ids", "pixel_values"):
        assert torch.equal(after(**inputs)[key], before(**inputs)[key])
    assert (after.chat_template, after.tokenizer.chat_template) == ("for images", "for text")
    for file in out.glob("*.json"):
        assert "someone" not in file.read_text() and str(tmp_path) not in file.read_text()


def test_a_run_keeps_the_tower_through_a_resume_and_a_branch_with_the_base_gone(cli, recipes, tmp_path):
    whole, base = multimodal_model("gemma3", True), tmp_path / "base"
    whole.save_pretrained(base)
    tiny_tokenizer().save_pretrained(base)
    (base / "preprocessor_config.json").write_text("{}")
    before = {name: tensor.clone() for name, tensor in weights(base).items()}
    run = recipes.new(
        f"model.name_or_path={base}", "method.name=full", "max_duration=3ba", "save_interval=1ba"
    )
    live = run.live_logits()
    assert_close(logits_of(AutoModelForImageTextToText.from_pretrained(run.out / "hf")), live[3])

    shutil.rmtree(base)
    resumed = cut_back(run, 1, recipes).train()
    for each in (run, resumed):
        first, second, third = (each.checkpoint(n) / "model/untrained/tensors.safetensors" for n in (1, 2, 3))
        assert first.samefile(third) and not second.samefile(third)
    assert_close(resumed.weights(), run.weights(), atol=0, rtol=0)
    branch = recipes.new(*run.overrides, f"load_path={run.out}", "max_duration=4ba").train()
    assert (branch.out / "hf" / "preprocessor_config.json").exists()
    assert branch.weights().keys() == before.keys()
    for name, tensor in branch.weights().items():
        assert torch.equal(tensor, before[name]) is ("language_model" not in name), name


@pytest.mark.pinned
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("family", ["gpt_oss", "ernie4_5_moe"])
def test_what_transformers_loads_in_fp32_is_known_without_loading(tmp_path, family, dtype):
    experts = dict(num_local_experts=4, moe_num_experts=4, moe_k=2, moe_intermediate_size=16, head_dim=8)
    AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **SHAPE, **experts)).save_pretrained(
        tmp_path
    )
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path, dtype=dtype)
    exact = {name: each.dtype for name, each in loaded.named_parameters() if each.dtype != dtype}
    assert parameter_dtypes(load_config(str(tmp_path)), dtype) == exact
    assert exact or (family, dtype) == ("gpt_oss", torch.bfloat16)


@pytest.mark.skipif(PINNED, reason="only transformers 5 keeps this router in fp32")
def test_a_bf16_export_does_not_round_the_router(cli, recipes, tmp_path):
    base = save_glm(tmp_path / "base")
    run = recipes.new(f"model.name_or_path={base}", "method.name=full", "max_duration=1ba").train()
    assert cli("export", run.out, "--dtype", "bfloat16", "--out", tmp_path / "out").code == 0
    narrow, wide = weights(tmp_path / "out"), run.weights()
    for name in ("model.layers.1.mlp.gate.weight", "model.layers.1.mlp.gate.e_score_correction_bias"):
        assert_close(narrow[name], wide[name], atol=0, rtol=0)
    assert narrow["model.layers.1.self_attn.q_proj.weight"].dtype == torch.bfloat16
    assert json.loads((tmp_path / "out" / "config.json").read_text())["dtype"] == "bfloat16"


def test_a_value_head_in_a_pickle_is_kept(tmp_path):
    base = save_tiny(tmp_path / "base")
    stored = {name: tensor.clone() for name, tensor in weights(base).items()}
    stored["v_head.summary.weight"] = torch.randn(32, 2).T
    torch.save(stored, base / "pytorch_model.bin")
    (base / "model.safetensors").unlink()
    assert_close(weights(passed_through(base, tmp_path / "out")), stored, atol=0, rtol=0, check_stride=False)


@pytest.mark.long
@pytest.mark.parametrize("parallelism", ["ddp", "fsdp"])
def test_a_tower_goes_through_two_ranks_and_s3(cli, recipes, s3, tmp_path, parallelism):
    base = tmp_path / "base"
    multimodal_model("gemma3", True).save_pretrained(base)
    tiny_tokenizer().save_pretrained(base)
    keys = (
        "method={name: lora, rank: 2}",
        "max_duration=2ba",
        f"parallelism={parallelism}",
        f"save_folder={s3}/saved",
    )
    run = recipes.new(f"model.name_or_path={base}", *keys)
    live = run.live_logits(2)
    assert cli("export", f"{s3}/saved", "--out", tmp_path / "out").code == 0
    assert_close(logits_of(AutoModelForImageTextToText.from_pretrained(tmp_path / "out")), live[2])
    exported = weights(tmp_path / "out")
    assert exported.keys() == weights(base).keys()
    for name, tensor in weights(base).items():
        assert "language_model" in name or torch.equal(exported[name], tensor), name


@pytest.mark.pinned
@pytest.mark.parametrize("kind", [AutoModelForCausalLM, AutoModelForImageTextToText])
def test_an_export_names_none_of_the_base_s_code(tmp_path, kind):
    model = model_of("llama")
    if kind is AutoModelForImageTextToText:
        model = multimodal_model("gemma3", True)
    model.config.auto_map = {"AutoConfig": "own.Config", kind.__name__: "own.Model"}
    model.save_pretrained(tmp_path / "base")
    tiny_tokenizer().save_pretrained(tmp_path / "base")
    out = passed_through(tmp_path / "base", tmp_path / "out")
    assert_close(logits_of(kind.from_pretrained(out, trust_remote_code=True)), logits_of(model))
