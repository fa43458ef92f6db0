"""`extend-vocab --special`: the tokens, their vectors, and what is refused."""

import json

import pytest
import torch
from safetensors.torch import load_file
from sentencepiece import SentencePieceProcessor
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.tokenize.text import Encoder
from tests.base_model import TEMPLATE, save_chats
from tests.tiny import made_up_text, random_ids, save_tiny
from tests.vocabulary.folders import KINDS, save_base

CHATML = ["<|im_start|>", "<|im_end|>"]


def flags(tokens):
    return [word for token in tokens for word in ("--special", token)]


@pytest.mark.pinned
@pytest.mark.parametrize("kind", KINDS)
def test_special_tokens_need_no_text_and_change_nothing_else(cli, tmp_path, kind):
    base, out = save_base(tmp_path / "base", kind), tmp_path / "out"
    result = json.loads(cli("extend-vocab", base, *flags(CHATML), "--out", out, "--json").out)
    old, new = load_tokenizer(str(base)), AutoTokenizer.from_pretrained(out)
    first = len(old)
    assert result["special_tokens"] == {CHATML[0]: first, CHATML[1]: first + 1}
    text = made_up_text(4, 50)
    marked = new.encode(text + "".join(CHATML), add_special_tokens=False)
    assert marked == [*old.encode(text, add_special_tokens=False), first, first + 1]
    assert new.decode(marked, skip_special_tokens=True) == new.decode(marked[:-2])
    # In a document, their spelling is still text.
    assert Encoder(load_tokenizer(str(out))).backend.encode(CHATML[1]).ids == old.encode(CHATML[1])
    before, after = (AutoModelForCausalLM.from_pretrained(each)(random_ids(2)).logits for each in (base, out))
    assert after.shape[-1] >= first + 2
    assert_close(after[..., :first], before[..., :first], atol=1e-6, rtol=0)
    if (base / "tokenizer.model").exists():
        pieces = SentencePieceProcessor(str(out / "tokenizer.model"))
        assert [pieces.piece_to_id(each) for each in CHATML] == [first, first + 1]
        assert pieces.is_control(first)


def test_tokens_with_the_same_pieces_start_apart(cli, model_dir, tmp_path):
    tokens = [*CHATML, "<r12>", "<r21>", "<r1221>", "<r2112>"]
    cli("extend-vocab", model_dir, *flags(tokens), "--out", tmp_path)
    tensors = load_file(tmp_path / "model.safetensors")
    for table in (tensors["model.embed_tokens.weight"], tensors["lm_head.weight"]):
        usual = torch.cdist(table[:-6], table[:-6]).fill_diagonal_(9).amin(1).median()
        assert torch.pdist(table[-6:]).min() > 0.15 * usual


@pytest.mark.parametrize("learnt", [0, 40])
def test_they_count_as_unlearnt_and_so_train_under_lora(cli, recipes, tmp_path, learnt):
    base, out, text = save_tiny(tmp_path / "base"), tmp_path / "out", tmp_path / "text.txt"
    AutoModelForCausalLM.from_pretrained(base).bfloat16().save_pretrained(base)
    # The new merges join some of the special tokens' pieces.
    text.write_text(" ".join(f"start end im {made_up_text(seed, 3)}" for seed in range(300)))
    learning = [text, "--tokens", learnt] if learnt else []
    assert cli("extend-vocab", base, *learning, *flags(CHATML), "--out", out).code == 0
    template = TEMPLATE.replace("<go>", CHATML[0]).replace("<fin>", CHATML[1])
    keys = f"model.name_or_path={out}", f"data.path={save_chats(tmp_path / 'shards', out, template)}"
    planned = cli("plan", recipes.new().recipe, *keys, "method={name: lora, rank: 2}", "--json")
    assert json.loads(planned.out)["unlearnt_tokens"][-2:] == CHATML


def test_no_token_is_learnt_that_is_spelt_as_a_special_one(cli, extended, foreign, tmp_path):
    case = extended("byte-level")
    word = next(filter(str.isascii, case.new.convert_ids_to_tokens(range(case.first, case.first + 40))))
    cli(
        "extend-vocab",
        case.base,
        foreign,
        "--tokens",
        40,
        "--special",
        word,
        "--no-llama-cpp",
        "--out",
        tmp_path,
    )
    new = AutoTokenizer.from_pretrained(tmp_path)
    assert len(new) == case.first + 41 and new.convert_tokens_to_ids(word) == case.first + 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Say what to add"),
        (("--tokens", 5), "needs text"),
        (("--special", "<a>", "<b>"), "repeat --special"),
        (("--special", " "), "it is blank"),
        (("--special", "<\udcff>"), "cannot be printed"),
        (flags(["<a>", "<a>"]), "given twice"),
        (("--special", "</s>"), "has it already, with the id 1"),
        (("--special", "..."), "--no-llama-cpp"),
        (("--special", "USER"), "in plain text"),
    ],
)
def test_bad_requests_are_refused_and_nothing_is_written(cli, extended, tmp_path, arguments, message):
    result = cli("extend-vocab", extended("like-llama3").base, *arguments, "--out", tmp_path / "out")
    assert result.code == 2 and message in result.err and not list(tmp_path.iterdir())
