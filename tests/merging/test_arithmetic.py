"""`merge` on model folders. The expected weights are worked out by hand, in fp64."""

import ctypes
import json
import re
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig, PhiConfig

from apex_composer.export.merging import arithmetic
from apex_composer.workflows.merge import run
from tests.compat.families import multimodal_model
from tests.merging.relatives import (
    EMBEDDINGS,
    HEAD,
    chatty,
    edit,
    instruct_of,
    loaded,
    rewrite,
    stored,
    tuned,
)
from tests.tiny import VOCABULARY, save_tiny, tiny_model, tiny_tokenizer
from tests.vocabulary.folders import foreign_text, save_base


def assert_weights(found, expected):
    assert_close(found, expected, atol=5e-7, rtol=1e-6, check_dtype=False)


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["llama-biases", "qwen2", "gpt_neox", "qwen3_moe"])
def test_each_merge_equals_the_arithmetic_by_hand(merge, tmp_path, family):
    base = save_tiny(tmp_path / "base", family)
    models = [tuned(base, tmp_path / f"model{seed}", seed) for seed in range(3)]
    instruct = chatty(base, tmp_path / "instruct")
    b, i, x, y, z = map(loaded, (base, instruct, *models))
    cases = [
        (models, lambda n: (x[n] + y[n] + z[n]) / 3),
        ([models[0], *models[:2]], lambda n: (2 * x[n] + y[n]) / 3),
        ([models[0], "--base", base, "--keep", 0.3], lambda n: b[n] + 0.3 * (x[n] - b[n])),
        ([models[0], "--base", base, "--chat", instruct], lambda n: x[n] + (i[n] - b[n])),
        (
            [*models[:2], "--base", base, "--chat", instruct, "--keep", 0.8],
            lambda n: i[n] + 0.8 * ((x[n] + y[n]) / 2 - b[n]),
        ),
    ]
    for number, (arguments, formula) in enumerate(cases):
        out = merge(*arguments, out=f"out{number}")
        assert_weights(loaded(out), {name: formula(name) for name in b})
        assert stored(out).keys() == stored(base).keys()


def test_weights_that_did_not_move_stay_exact(merge, model_dir, tmp_path):
    out = merge(model_dir, model_dir, model_dir, "--base", model_dir, "--keep", 0.3)
    assert_close(stored(out), stored(model_dir), atol=0, rtol=0)
    instruct = chatty(model_dir, tmp_path / "instruct")
    out = merge(model_dir, "--base", model_dir, "--chat", instruct, out="chat")
    assert_close(stored(out), stored(instruct), atol=0, rtol=0)


@pytest.mark.pinned
def test_bf16_weights_are_rounded_once_and_large_models_get_several_files(merge, tmp_path, monkeypatch):
    monkeypatch.setattr(arithmetic, "FILE_BYTES", 20_000)
    monkeypatch.setattr(arithmetic, "_BLOCK", 700)
    base = rewrite(save_tiny(tmp_path / "base"), lambda all: {name: all[name].bfloat16() for name in all})
    model, instruct = tuned(base, tmp_path / "model", 0), chatty(base, tmp_path / "instruct")
    out = merge(model, "--base", base, "--chat", instruct)
    b, i, x = map(stored, (base, instruct, model))
    expected = {name: (x[name].double() + i[name].double() - b[name].double()).bfloat16() for name in b}
    assert_close(stored(out), expected, atol=1e-7, rtol=0)
    assert_weights(loaded(out), expected)
    assert AutoConfig.from_pretrained(out).dtype == torch.bfloat16
    assert len(list(out.glob("model-*.safetensors"))) > 2
    assert len({file.stat().st_mode for file in out.iterdir()}) == 1


@pytest.mark.pinned
@pytest.mark.parametrize("config_says_tied", [True, False])
def test_one_model_with_a_head_of_its_own_unties_the_result(merge, tmp_path, config_says_tied):
    tied = save_tiny(tmp_path / "tied", "qwen2")
    untied = rewrite(tuned(tied, tmp_path / "untied", 0), lambda all: all | {HEAD: all[EMBEDDINGS] + 0.01})
    edit(untied / "config.json", tie_word_embeddings=config_says_tied)
    x, y = loaded(tied), stored(untied)
    assert_weights(loaded(merge(tied, untied)), {name: (x[name] + y[name]) / 2 for name in x})


@pytest.mark.pinned
@pytest.mark.parametrize("form", ["bare names", "head only", "pickle"])
def test_a_model_may_be_stored_in_another_form(merge, tmp_path, form):
    base = save_tiny(tmp_path / "base", "qwen2")
    model = tuned(base, tmp_path / "model", 0)
    x, y = loaded(base), loaded(model)
    if form == "bare names":  # as GPT-2's are
        rewrite(model, lambda all: {name.removeprefix("model."): all[name] for name in all})
    elif form == "head only":
        rewrite(model, lambda all: {name.replace(EMBEDDINGS, HEAD): all[name] for name in all})
    else:
        torch.save(AutoModelForCausalLM.from_pretrained(model).state_dict(), model / "pytorch_model.bin")
        (model / "model.safetensors").unlink()
    assert_weights(loaded(merge(model, base)), {name: (x[name] + y[name]) / 2 for name in x})


@pytest.mark.pinned
def test_a_multimodal_model_s_towers_are_merged_too(merge, tmp_path):
    base = tmp_path / "base"
    multimodal_model("gemma3", True).save_pretrained(base)
    tiny_tokenizer().save_pretrained(base)
    rewrite(base, lambda all: all | {"mtp.map": torch.tensor([2**40 + 1])})
    model, instruct = tuned(base, tmp_path / "model", 0), chatty(base, tmp_path / "instruct")
    (instruct / "preprocessor_config.json").write_text('{"size": 7}')
    out = merge(model, "--base", base, "--chat", instruct)
    b, i, x = map(stored, (base, instruct, model))
    assert_weights(stored(out), {name: x[name] + i[name] - b[name] for name in b})
    assert stored(out)["mtp.map"].item() == 2**40 + 1
    assert AutoConfig.from_pretrained(out).model_type == "gemma3"
    assert json.loads((out / "preprocessor_config.json").read_text()) == {"size": 7}


def assert_chats_as(out, instruct):
    merged, original = (AutoTokenizer.from_pretrained(each) for each in (out, instruct))
    turns = [{"role": "user", "content": "bo ga"}, {"role": "assistant", "content": "zu"}]
    for tokenizer in (merged, original):
        text = tokenizer.apply_chat_template(turns, tokenize=False)
        assert text == "<|im_start|>user\nbo ga<|im_end|><|im_start|>assistant\nzu<|im_end|>"
    ids = merged.encode(text, add_special_tokens=False)
    start, end = merged.convert_tokens_to_ids(["<|im_start|>", "<|im_end|>"])
    assert (ids[0], ids[-1]) == (start, end) and "<" not in merged.decode(ids, skip_special_tokens=True)
    assert merged.eos_token_id == merged.pad_token_id == AutoConfig.from_pretrained(out).eos_token_id == end
    generation = GenerationConfig.from_pretrained(out)
    assert generation.eos_token_id == [end, GenerationConfig.from_pretrained(instruct).eos_token_id[1]]
    assert generation.temperature == 0.25


@pytest.mark.pinned
def test_an_instruct_model_s_own_tokens_keep_their_ids_and_rows(merge, model_dir, tmp_path):
    model, instruct = tuned(model_dir, tmp_path / "model", 0), instruct_of(model_dir, tmp_path / "instruct")
    out = merge(model, "--base", model_dir, "--chat", instruct)
    b, expected, x = map(loaded, (model_dir, instruct, model))
    for name in b:
        expected[name][: len(b[name])] += x[name] - b[name]
    assert_weights(loaded(out), expected)
    assert_chats_as(out, instruct)


@pytest.mark.pinned
@pytest.mark.parametrize("named", ["base", "extended"])
@pytest.mark.parametrize("kind", ["like-llama3", "qwen2", "sentencepiece"])
def test_an_extended_model_keeps_its_ids_and_its_new_tokens_move_as_their_pieces(
    merge, cli, tmp_path, kind, named
):
    base, extended, text = save_base(tmp_path / "base", kind), tmp_path / "extended", tmp_path / "text.txt"
    text.write_text(foreign_text(0, 1500), encoding="utf-8")
    cli("extend-vocab", base, text, "--tokens", 40, "--special", "<|mine|>", "--out", extended)
    model, instruct = tuned(extended, tmp_path / "model", 0), instruct_of(base, tmp_path / "instruct")
    out = merge(model, "--base", tmp_path / named, "--chat", instruct)
    assert_chats_as(out, instruct)
    old, new, merged = (AutoTokenizer.from_pretrained(each) for each in (base, extended, out))
    assert merged.encode(foreign_text(1, 200) + "<|mine|>") == new.encode(foreign_text(1, 200) + "<|mine|>")
    # The instruct model's two tokens have ids that the extension took, so they follow it.
    first = len(old)
    assert merged.convert_tokens_to_ids(["<|im_start|>", "<|im_end|>"]) == [first + 41, first + 42]
    b, i, x, found = map(loaded, (base, instruct, model, out))
    for name in (EMBEDDINGS, HEAD):
        moved = i[name][:first] - b[name][:first]
        expected = torch.cat([x[name][: first + 41], i[name][first : first + 2]])
        expected[:first] += moved
        for index in range(first, first + 40):
            pieces = old.backend_tokenizer.model.tokenize(new.convert_ids_to_tokens(index))
            expected[index] += moved[[each.id for each in pieces]].mean(0)
        assert_weights(found[name][: first + 43], expected)
    if kind == "sentencepiece":
        from sentencepiece import SentencePieceProcessor

        assert SentencePieceProcessor(str(out / "tokenizer.model")).piece_to_id("<|im_end|>") == first + 42


def test_special_tokens_that_both_have_are_matched_by_their_spelling(merge, cli, model_dir, tmp_path):
    extended = tmp_path / "extended"
    cli("extend-vocab", model_dir, "--special", "<|im_end|>", "--special", "<|im_start|>", "--out", extended)
    model, instruct = tuned(extended, tmp_path / "model", 0), instruct_of(model_dir, tmp_path / "instruct")
    out = merge(model, "--base", extended, "--chat", instruct)
    assert_chats_as(out, instruct)
    e, i, x, found = (loaded(each)[HEAD][VOCABULARY:] for each in (extended, instruct, model, out))
    assert_weights(found, x + i.flip(0) - e)


def test_a_step_back_from_an_extended_model_goes_toward_its_pieces_biases_included(merge, cli, tmp_path):
    base, extended, text = tmp_path / "base", tmp_path / "extended", tmp_path / "text.txt"
    shape = dict(hidden_size=32, intermediate_size=40, num_hidden_layers=1, initializer_range=0.1)
    model = AutoModelForCausalLM.from_config(PhiConfig(vocab_size=VOCABULARY, num_attention_heads=4, **shape))
    torch.nn.init.normal_(model.lm_head.bias)
    model.save_pretrained(base)
    tiny_tokenizer().save_pretrained(base)
    text.write_text(foreign_text(0, 1500), encoding="utf-8")
    cli("extend-vocab", base, text, "--tokens", 40, "--out", extended)
    e, x = loaded(extended), loaded(tuned(extended, tmp_path / "model", 0))
    expected = {name: (e[name] + x[name]) / 2 for name in e}
    assert_weights(loaded(merge(tmp_path / "model", "--base", base, "--keep", 0.5)), expected)
    assert_weights(loaded(merge(base, tmp_path / "model", out="mean")), expected)


def test_models_that_share_no_base_are_refused(refusal, cli, model_dir, tmp_path):
    stranger = save_tiny(tmp_path / "stranger", seed=1)
    assert re.search(r"do not share a base.* correlation of -?0\.0", refusal(model_dir, stranger))
    assert "correlation" in refusal(model_dir, "--base", stranger, "--keep", 0.5)
    assert "correlation" in refusal(
        model_dir, "--base", model_dir, "--chat", chatty(stranger, tmp_path / "chat")
    )
    assert "in the shapes" in refusal(model_dir, save_tiny(tmp_path / "wider", intermediate_size=48))
    assert "only one of them has" in refusal(model_dir, save_tiny(tmp_path / "deeper", num_hidden_layers=3))
    assert "`mistral` and `llama`" in refusal(model_dir, save_tiny(tmp_path / "other", "mistral"))
    for name in "ab":
        cli("extend-vocab", model_dir, "--special", f"<{name}>", "--out", tmp_path / name)
    assert "lacks, such as '<b>'" in refusal(tmp_path / "a", tmp_path / "b")


def test_bad_requests_are_refused(refusal, cli, model_dir, tmp_path):
    assert "Say what to merge" in refusal(model_dir)
    for keep in ("50", "-0.1", "nan", "half", "0.5,", ""):
        assert "numbers from 0 to 1" in refusal(model_dir, "--base", model_dir, "--keep", keep)
    assert "Name that with --base" in refusal(model_dir, "--keep", 0.5)
    assert "is not a run" in refusal(model_dir, "--base", model_dir, "--keep", "0.2,0.4")
    assert "no chat template" in refusal(model_dir, "--base", model_dir, "--chat", model_dir)
    instruct = chatty(model_dir, tmp_path / "instruct")
    assert "is the base itself" in refusal(model_dir, "--base", instruct, "--chat", instruct)
    assert "no such folder" in refusal(model_dir, tmp_path / "absent")
    file = instruct / "model.safetensors"
    file.write_bytes(file.read_bytes()[:-100])
    assert "cannot load the weights" in refusal(model_dir, instruct)
    assert "Give --out" in cli("merge", model_dir, model_dir).err
    assert "nothing is overwritten" in cli("merge", model_dir, model_dir, "--out", instruct).err


def test_a_failed_write_or_a_model_that_changes_meanwhile_leaves_nothing(
    refusal, model_dir, tmp_path, monkeypatch
):
    model = tuned(model_dir, tmp_path / "model", 0)
    monkeypatch.setattr(arithmetic, "share_weights", lambda _: edit(model / "config.json", note=1))
    assert "changed while the model was being read" in refusal(model_dir, model)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(arithmetic, "save_tokenizer", full_disk)
    assert "No space left on device" in refusal(model_dir, model)


def test_another_rope_gets_a_warning(cli, model_dir, tmp_path):
    tiny_model(rope_theta=5e5).save_pretrained(tuned(model_dir, tmp_path / "long", 0))
    assert "has another `rope_" in cli("merge", model_dir, tmp_path / "long", "--out", tmp_path / "out").err


def _peak_bytes(cases):
    """How far each merge raises this process's resident memory, mapped files included."""

    def status(key):
        return 1024 * int(re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    libc = ctypes.CDLL(None)
    libc.mallopt(-3, 1 << 20)  # M_MMAP_THRESHOLD: freed tensors go back at once, as those of real size do
    peaks = []
    for file_bytes, names, options in cases:
        arithmetic.FILE_BYTES = file_bytes
        libc.malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = status("VmRSS")
        run.merge(names, **options)
        peaks.append(status("VmHWM") - before)
    return peaks


@pytest.mark.long
def test_memory_holds_two_tensors_and_one_file(ranks, recipes, tmp_path):
    tensor, file, slack = 16 << 20, 32 << 20, 12 << 20
    shape = dict(hidden_size=256, intermediate_size=16384, num_hidden_layers=3)  # nine such tensors
    base = save_tiny(tmp_path / "base", **shape)
    keys = "max_duration=1ba", "global_train_batch_size=1", "eval_subset_num_batches=1"
    trained = recipes.new(f"model.name_or_path={base}", "method={name: lora, rank: 2}", *keys).train()
    flags = {"chat": str(chatty(base, tmp_path / "instruct")), "keep": [0.5]}
    models = [str(trained.out), str(trained.checkpoint(1))]
    cases = [(1 << 30, models), (file, [models[0]] * 3), (file, models)]
    cases = [(*case, {**flags, "out": str(tmp_path / f"out{n}")}) for n, case in enumerate(cases)]
    in_one_file, folders, checkpoint = ranks.run(_peak_bytes, cases, world=1)[0]
    assert in_one_file > 9 * tensor  # So the measurement does see tensors.
    assert folders < 2 * tensor + file + slack
    assert checkpoint < (3 + 2) * tensor + slack  # One layer is unpacked at a time.
