"""A tuned chat model through llama.cpp's converter, its tokenizer and its generation.

They need llama.cpp's programs on the PATH, and `APEX_GGUF_CONVERTER` to name convert_hf_to_gguf.py in its source.
"""

import json
import subprocess
import sys

import pytest
from transformers import AutoTokenizer

from apex_composer.compat.transformers import load_tokenizer
from tests.base_model import CHATS, save_chats
from tests.data.chats import as_messages
from tests.tiny import made_up_text, tiny_model
from tests.vocabulary.folders import save_base
from tests.vocabulary.test_llama_cpp import CONVERTER, pytestmark  # noqa: F401

TEMPLATE = (
    "{% for m in messages %}{{ m.role }}\n{{ m.content }}END{% endfor %}"
    "{% if add_generation_prompt %}assistant\n{% endif %}"
)
# Llama 2 has a space after each special token, Mistral only at the start of a text, and Yi has neither that nor a BOS.
SENTENCEPIECE = {
    "legacy": {"legacy": True, "add_prefix_space": None},
    "first": {},
    "never": {"add_prefix_space": False, "add_bos_token": False},
}


def output_of(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("kind", [*SENTENCEPIECE, "byte-level"])
def test_llama_cpp_gives_the_same_ids_and_stops_at_the_end_of_a_turn(recipes, tmp_path, kind):
    base, gguf = tmp_path / "base", tmp_path / "model.gguf"
    # llama.cpp stops on some tokens by their names alone, such as <|im_end|>. These two are not among them.
    if kind == "byte-level":  # the converter takes only the byte-level tokenizers that it knows
        end = "<empty_output>"
        load_tokenizer("HuggingFaceTB/SmolLM2-135M").save_pretrained(base)
        tiny_model("llama-mha", vocab_size=49152, eos_token_id=0).save_pretrained(base)
    else:
        end, settings = "<fin>", save_base(base, "like-phi") / "tokenizer_config.json"
        saved = json.loads(settings.read_text().replace("<|end|>", end))
        settings.write_text(json.dumps(saved | SENTENCEPIECE[kind]))
    template = "{{ bos_token }}" * (kind in ("legacy", "first")) + TEMPLATE.replace("END", end)
    keys = (
        f"data.path={save_chats(tmp_path / 'shards', base, template, 64)}",
        "max_duration=40ba",
        "optimizer.lr=0.02",
    )
    export = recipes.new(f"model.name_or_path={base}", *keys, "eval_interval=1dur").train().out / "hf"
    output_of(sys.executable, CONVERTER, export, "--outfile", gguf, "--outtype", "f32")

    tokenizer = AutoTokenizer.from_pretrained(export)
    for turns in ([*CHATS[1], ("user", made_up_text(9, 2000))], CHATS[0][:1]):
        messages = as_messages(turns)
        text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
        prompt = text.removeprefix("<s>")  # llama.cpp adds it
        ids = output_of("llama-tokenize", "-m", gguf, "-p", prompt, "--ids", "--log-disable", "--no-escape")
        assert json.loads(ids) == tokenizer.encode(text, add_special_tokens=False)
    options = ("-n", 12, "--temp", 0, "-t", 1, "-fa", "off", "-no-cnv", "--special", "--no-display-prompt")
    assert (
        output_of("llama-completion", "-m", gguf, "-p", prompt, *options).strip() == f"zo{end} [end of text]"
    )
