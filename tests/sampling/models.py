"""Tiny models to sample from, and a way to read what they wrote."""

import torch
from transformers import GenerationConfig

from apex_composer.data.shards.folder import open_folder
from tests.base_model import FIN, RESERVED, TEMPLATE
from tests.tiny import VOCABULARY, tiny_model, tiny_tokenizer

# Each question that the chat model knows, and its answer.
KNOWN = {"ba": "zo", "ki lu": "me ra pi", "tu do se": "ga"}


def rows_in(folder, split="train"):
    (rows,) = getattr(open_folder(str(folder), None), split).values()
    return [rows[number] for number in range(len(rows))]


def ids_in(folder, split="train"):
    return [row.tokens.tolist() for row in rows_in(folder, split)]


def rendered(tokenizer, question):
    """The ids of a known conversation, and how many of them are its prompt."""
    messages = [{"role": "user", "content": question}, {"role": "assistant", "content": KNOWN[question]}]
    prompt = tokenizer.apply_chat_template(messages[:1], add_generation_prompt=True, return_dict=False)
    return tokenizer.apply_chat_template(messages, return_dict=False), len(prompt)


def chat_tokenizer(template=TEMPLATE):
    tokenizer = tiny_tokenizer()
    tokenizer.add_tokens(RESERVED, special_tokens=True)
    tokenizer.chat_template = template
    return tokenizer


def save_chat_model(folder, template=TEMPLATE, steps=150):
    """A chat model that has learnt both sides of the known conversations by heart."""
    tokenizer = chat_tokenizer(template)
    model = tiny_model(vocab_size=VOCABULARY + len(RESERVED))
    rows = [torch.tensor(rendered(tokenizer, question)[0]) for question in KNOWN]
    labels = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-100)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02, betas=(0.8, 0.9), fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / steps)
        model(labels.clamp(min=0), labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    model.generation_config = GenerationConfig(eos_token_id=[FIN, 1])
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder
