"""Tiny models that share a base, and their weights as plain transformers reads them."""

import json
import shutil

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
EMBEDDINGS, HEAD = "model.embed_tokens.weight", "lm_head.weight"


def stored(folder):
    return {name: tensor for file in folder.glob("*.safetensors") for name, tensor in load_file(file).items()}


def loaded(folder):
    """Every weight in fp64, with a tied head under its own name too."""
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values())
    return {name: tensor.double() for name, tensor in model.state_dict().items()}


def rewrite(folder, change):
    save_file(change(stored(folder)), folder / "model.safetensors", {"format": "pt"})
    return folder


def edit(file, **keys):
    file.write_text(json.dumps(json.loads(file.read_text()) | keys))


def tuned(base, folder, seed):
    """A copy of `base` in which every weight has moved a little."""
    chance = torch.Generator().manual_seed(seed)

    def moved(tensor):
        if not tensor.is_floating_point():
            return tensor
        return tensor + 0.02 * torch.randn(tensor.shape, generator=chance).to(tensor.dtype)

    shutil.copytree(base, folder)
    return rewrite(folder, lambda tensors: {name: moved(each) for name, each in sorted(tensors.items())})


def instruct_of(base, folder):
    """A tuned copy with ChatML's two tokens after the base's, in spare rows if it has any."""
    model = AutoModelForCausalLM.from_pretrained(tuned(base, folder, seed=99))
    tokenizer = AutoTokenizer.from_pretrained(base)
    tokenizer.add_special_tokens({"additional_special_tokens": ["<|im_start|>", "<|im_end|>"]})
    model.generation_config.update(do_sample=True, temperature=0.25)
    model.generation_config.eos_token_id = [len(tokenizer) - 1, tokenizer.eos_token_id]
    model.config.eos_token_id = len(tokenizer) - 1
    tokenizer.eos_token = tokenizer.pad_token = "<|im_end|>"
    tokenizer.chat_template = CHATML
    model.resize_token_embeddings(max(len(tokenizer), model.config.vocab_size), mean_resizing=False)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def chatty(base, folder):
    """A tuned copy with a template and the base's own tokens."""
    (tuned(base, folder, seed=99) / "chat_template.jinja").write_text("{{ messages[0].content }}</s>")
    return folder
