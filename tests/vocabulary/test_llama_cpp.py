"""llama.cpp's own converter and tokenizer on extended models.

They need `llama-tokenize` on the PATH, and `APEX_GGUF_CONVERTER` to name convert_hf_to_gguf.py in its source.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest
from transformers import AutoTokenizer

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.workflows.extend_vocab import extend_vocab
from tests.tiny import tiny_model
from tests.vocabulary.folders import foreign_text, save_base

CONVERTER = os.environ.get("APEX_GGUF_CONVERTER")
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not CONVERTER or not shutil.which("llama-tokenize"), reason="needs llama.cpp"),
]


@pytest.mark.parametrize("tokens", [0, 120])
@pytest.mark.parametrize("kind", ["like-phi", "byte-level"])
def test_llama_cpp_reads_special_tokens_as_transformers_does(foreign, tmp_path, kind, tokens):
    base, model, gguf = tmp_path / "base", tmp_path / "model", tmp_path / "model.gguf"
    if kind == "byte-level":  # the converter takes only the byte-level tokenizers that it knows
        load_tokenizer("HuggingFaceTB/SmolLM2-135M").save_pretrained(base)
        tiny_model("llama-mha", vocab_size=49152, eos_token_id=0).save_pretrained(base)
    else:
        save_base(base, kind)
    special, inputs = ["<|turn|>", "<｜over｜>"], [str(foreign)] * bool(tokens)
    extend_vocab(str(base), inputs, tokens=tokens, special=special, out=str(model), max_chars=10**6)
    subprocess.run([sys.executable, CONVERTER, model, "--outfile", gguf], check=True)
    text = foreign_text(1, 50).replace("<", "").strip() + "".join(special)
    command = ["llama-tokenize", "-m", gguf, "-p", text, "--ids", "--log-disable", "--no-escape"]
    tokenizer = AutoTokenizer.from_pretrained(model)
    ids = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert ids == tokenizer.encode(text) and ids[-2:] == [len(tokenizer) - 2, len(tokenizer) - 1]


@pytest.mark.parametrize("kind", ["sentencepiece", "like-phi", "HuggingFaceTB/SmolLM2-135M"])
def test_llama_cpp_converts_the_model_and_gives_the_same_ids(extended, foreign, tmp_path, kind):
    if "/" in kind:  # the converter takes only the byte-level tokenizers that it knows
        model = tmp_path / "model"
        extend_vocab(kind, [str(foreign)], tokens=120, out=str(model), max_chars=10**6)
    else:
        model = extended(kind).out
    text, file, gguf = foreign_text(1, 2000).replace("<", ""), tmp_path / "text.txt", tmp_path / "model.gguf"
    file.write_text(text, encoding="utf-8")
    subprocess.run([sys.executable, CONVERTER, model, "--outfile", gguf], check=True)
    command = ["llama-tokenize", "-m", gguf, "-f", file, "--ids", "--log-disable", "--no-escape"]
    tokenizer = AutoTokenizer.from_pretrained(model)
    ids = tokenizer.encode(text)
    assert json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout) == ids
    assert sum(each >= len(tokenizer) - 120 for each in ids) > 1000
