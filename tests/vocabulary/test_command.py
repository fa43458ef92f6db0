"""`extend-vocab` as a user meets it: the model that it writes, what it reads, and what it refuses."""

import json
from collections import Counter
from itertools import product

import pytest
import torch
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, models
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, AutoTokenizer, PhiConfig, PreTrainedTokenizerFast

from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.tokenize.vocabulary.sample import draw_sample
from tests.tiny import VOCABULARY, random_ids, save_tiny, tiny_model, tiny_tokenizer
from tests.vocabulary.folders import KINDS, foreign_text, save_base


@pytest.fixture
def extend(cli, model_dir, foreign, tmp_path):
    def call(*flags, model=model_dir, inputs=(foreign,), out=tmp_path / "out"):
        return cli("extend-vocab", model, *inputs, "--out", out, "--tokens", 40, *flags)

    return call


def names_in(folder):
    return [each.name for each in folder.iterdir()]


def assert_rows_follow_their_pieces(base, out, old, count):
    before, after = (load_file(each / "model.safetensors") for each in (base, out))
    assert before.keys() == after.keys()
    new, first = AutoTokenizer.from_pretrained(out), len(old)
    for name, stored in before.items():
        if "embed_tokens" not in name and "lm_head" not in name:
            assert_close(after[name], stored, atol=0, rtol=0)
            continue
        assert_close(after[name][:first], stored[:first], atol=0, rtol=0)
        for index in range(first, first + count):
            pieces = old.backend_tokenizer.model.tokenize(new.convert_ids_to_tokens(index))
            mean = sum(stored[each.id].double() for each in pieces) / len(pieces)
            assert_close(after[name][index], mean.to(stored.dtype))


@pytest.mark.pinned
@pytest.mark.parametrize(("kind", "rows"), [*zip(KINDS, (440, 443, 448, 444, 512), strict=True)])
def test_old_tokens_keep_their_logits_and_new_rows_start_from_their_pieces(extended, kind, rows):
    case = extended(kind)
    assert_rows_follow_their_pieces(case.base, case.out, case.old, 120)
    old = AutoModelForCausalLM.from_pretrained(case.base)
    new, report = AutoModelForCausalLM.from_pretrained(case.out, output_loading_info=True)
    assert not any(report.values()) and new.config.vocab_size == rows
    assert (new.lm_head.weight is new.model.embed_tokens.weight) == (kind in ("byte-level", "qwen2"))
    assert case.result["new_parameters"] == new.num_parameters() - old.num_parameters()
    ids = random_ids(8)
    assert_close(new(ids).logits[..., : case.first], old(ids).logits[..., : case.first], atol=1e-6, rtol=0)


@pytest.mark.pinned
def test_a_heads_bias_is_extended(extend, tmp_path):
    shape = dict(hidden_size=32, intermediate_size=40, num_hidden_layers=1, num_attention_heads=4)
    model = AutoModelForCausalLM.from_config(PhiConfig(vocab_size=VOCABULARY, **shape))
    torch.nn.init.normal_(model.lm_head.bias)
    model.save_pretrained(tmp_path / "phi")
    tiny_tokenizer().save_pretrained(tmp_path / "phi")
    assert extend(model=tmp_path / "phi").code == 0
    assert_rows_follow_their_pieces(tmp_path / "phi", tmp_path / "out", tiny_tokenizer(), 40)


@pytest.mark.pinned
@pytest.mark.parametrize("norms", [torch.bfloat16, torch.float32])
def test_the_stored_dtypes_stay_whatever_the_config_says(extend, tmp_path, norms):
    file = save_tiny(tmp_path / "base", "llama-mha") / "model.safetensors"
    weights = {
        name: each.to(norms if "norm" in name else torch.bfloat16) for name, each in load_file(file).items()
    }
    save_file(weights, file, {"format": "pt"})
    assert extend(model=file.parent).code == 0
    assert_rows_follow_their_pieces(file.parent, tmp_path / "out", tiny_tokenizer(), 40)


@pytest.mark.pinned
@pytest.mark.parametrize("kind", ["qwen2", "sentencepiece"])
def test_the_result_trains_through_convert_and_train(extended, foreign, cli, recipes, tmp_path, kind):
    case, shards = extended(kind), tmp_path / "shards"
    flags = ("--seq-len", 32, "--val-tokens", 200, "--out", shards)
    assert cli("convert", foreign, "--tokenizer", case.out, *flags).code == 0
    run = recipes.new(f"model.name_or_path={case.out}", f"data.path={shards}").train()
    assert run.column("loss")[-1] < run.column("loss")[0] - 0.2
    text = foreign_text(3, 100)
    assert AutoTokenizer.from_pretrained(run.out / "hf").encode(text) == case.new.encode(text)


def test_an_extended_model_can_be_extended_again(extended, extend, tmp_path):
    case = extended("like-phi")
    assert extend(model=case.out).code == 0
    assert_rows_follow_their_pieces(case.out, tmp_path / "out", case.new, 40)
    assert (tmp_path / "out" / "tokenizer.model").stat().st_size > (
        case.out / "tokenizer.model"
    ).stat().st_size


def test_the_saving_is_measured_on_text_that_was_not_learnt_from(extend, foreign, tmp_path):
    result = json.loads(extend("--json").out)
    sample = draw_sample(find_inputs([str(foreign)]).sources, ReadOptions(), None, 10**6, False)
    assert sample.held_out and not set(sample.held_out) & set(sample.learn)
    assert result["learnt_from_chars"] + result["held_out_chars"] == len(foreign.read_text())
    for key, tokenizer in (
        ("before", tiny_tokenizer()),
        ("after", AutoTokenizer.from_pretrained(tmp_path / "out")),
    ):
        rows = tokenizer(sample.held_out, add_special_tokens=False, split_special_tokens=True).input_ids
        assert result[f"held_out_tokens_{key}"] == sum(map(len, rows))
    saved = 1 - result["held_out_tokens_after"] / result["held_out_tokens_before"]
    assert f"{saved:.1%} fewer" in extend(out=tmp_path / "again").out
    assert (tmp_path / "again/tokenizer.json").read_bytes() == (tmp_path / "out/tokenizer.json").read_bytes()


def test_the_cap_is_shared_by_domains_and_then_by_their_files(tmp_path):
    for letter, size in {"a": 50_000, "b": 50_000, "c": 1000, "d": 90_000}.items():
        (tmp_path / f"{letter}.txt").write_text(letter * size)
    sources = find_inputs([f"one={tmp_path}/[abc].txt", f"two={tmp_path}/d.txt"]).sources
    for cap, expected in (
        (42_000, (10_000, 10_000, 1000, 21_000)),
        (191_000, (50_000, 50_000, 1000, 90_000)),
    ):
        sample = draw_sample(sources, ReadOptions(), None, cap, False)
        read = Counter("".join(sample.learn))
        assert sample.capped == (cap < 191_000)
        for letter, size in zip("abcd", expected, strict=True):
            # Every copy of a held-out passage is kept from learning.
            assert read[letter] == size or letter in sample.held_out[0]


def test_with_more_files_than_the_cap_serves_they_are_drawn_from_all_over(tmp_path):
    for number in range(100):
        (tmp_path / f"{number:02}.txt").write_text(f"{number:02} " * 1000)
    sample = draw_sample(find_inputs([str(tmp_path)]).sources, ReadOptions(), None, 40_000, False)
    passages = sample.learn + sample.held_out
    assert sum(map(len, passages)) == 40_000
    assert {int(each[:2]) // 25 for each in passages} == {0, 1, 2, 3}


def test_records_and_chat_are_read_as_convert_reads_them(extend, tmp_path):
    texts, vocabularies = [foreign_text(seed, 60) for seed in range(40)], []
    forms = {
        ("--text-field", "body"): [{"body": f"Hi\n\n{text}"} for text in texts],
        (): [{"instruction": "Hi", "output": text} for text in texts],
        ("--prompt-field", "q", "--response-field", "a"): [{"q": "Hi", "a": text} for text in texts],
    }
    for number, (flags, rows) in enumerate(forms.items()):
        file, out = tmp_path / f"{number}.jsonl", tmp_path / f"out{number}"
        file.write_text("\n".join([*map(json.dumps, rows), "{broken"]))
        refusal = extend(*flags, inputs=[file], out=out)
        assert refusal.code == 2 and "line 41" in refusal.err and "--skip-bad" in refusal.err
        assert "1 bad records were left out" in extend(*flags, "--skip-bad", inputs=[file], out=out).out
        vocabularies.append((out / "tokenizer.json").read_text())
    assert len(set(vocabularies)) == 1


def test_it_says_when_llama_cpps_probe_costs_much(extend, tmp_path):
    (tmp_path / "a.txt").write_text(" ".join(map("".join, product("qxzjk", repeat=5))))
    assert "--no-llama-cpp" in extend().err
    assert "--no-llama-cpp" not in extend("--no-llama-cpp", out=tmp_path / "free").err
    assert "--no-llama-cpp" not in extend(inputs=[tmp_path / "a.txt"], out=tmp_path / "other").err


@pytest.mark.pinned
def test_a_tokenizer_model_that_does_not_match_is_left_behind(extended, extend, tmp_path):
    base = save_base(tmp_path / "base", "sentencepiece")
    (base / "tokenizer.json").write_bytes((extended("sentencepiece").out / "tokenizer.json").read_bytes())
    tiny_model(vocab_size=444).save_pretrained(base)
    (base / "tokenizer.model").write_text("IQ== 0\n")
    assert "no tokenizer.model that matches" in extend(model=base).err
    assert (tmp_path / "out/tokenizer.json").exists() and not (tmp_path / "out/tokenizer.model").exists()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: models.Unigram([("</s>", 0.0), ("a", -1.0)]), "has a Unigram tokenizer"),
        (lambda: models.WordPiece({"</s>": 0, "a": 1}, unk_token="</s>"), "has a WordPiece tokenizer"),
        (lambda: models.BPE({"</s>": 0, "a": 1}, [], end_of_word_suffix="</w>"), "ends of words"),
        (
            lambda: models.BPE({"</s>": 0, "a": 1} | {f"a{n}": n for n in range(2, 400)}, []),
            "rows for only 320",
        ),
    ],
)
def test_tokenizers_that_cannot_be_extended_are_refused(extend, tmp_path, model, message):
    tiny_model().save_pretrained(tmp_path / "base")
    PreTrainedTokenizerFast(tokenizer_object=Tokenizer(model()), eos_token="</s>").save_pretrained(
        tmp_path / "base"
    )
    result = extend(model=tmp_path / "base")
    assert result.code == 2 and message in result.err and names_in(tmp_path) == ["base"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--tokens", 10**12), "Give more text, or ask for fewer"),
        (("--tokens", 300, "--max-chars", 2100), "Raise --max-chars"),
        (("--max-chars", 100), "100 characters were read"),
        (("--out", "s3://bucket/model"), "write to a local folder"),
        (("--text-field", "a", "--response-field", "b"), "does not go with"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(extend, tmp_path, flags, message):
    result = extend(*flags)
    assert result.code == 2 and message in result.err and not names_in(tmp_path)


def test_nothing_is_overwritten_and_a_failed_write_leaves_nothing(extend, tmp_path, monkeypatch):
    (tmp_path / "mine").write_text("kept")
    for out in (tmp_path, tmp_path / "mine"):
        assert "nothing is overwritten" in extend(out=out).err
    assert "mine is not a folder" in extend(out=tmp_path / "mine" / "below").err

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("apex_composer.compat.transformers.saving.save_tokenizer", full_disk)
    assert "No space left on device" in extend().err
    assert names_in(tmp_path) == ["mine"] and (tmp_path / "mine").read_text() == "kept"


def test_a_special_token_that_had_no_row_gets_one_and_the_new_tokens_follow_it(extend, tmp_path):
    base, tokenizer = save_tiny(tmp_path / "base"), tiny_tokenizer()
    tokenizer.add_tokens(["<image>"], special_tokens=True)
    tokenizer.save_pretrained(base)
    assert extend(model=base).code == 0
    before, after = (
        load_file(each / "model.safetensors")["lm_head.weight"] for each in (base, tmp_path / "out")
    )
    assert len(after) == VOCABULARY + 41
    assert_close(after[: VOCABULARY + 1], torch.cat([before, before.mean(0, keepdim=True)]))
