"""A tiny base model with reserved tokens that it never learnt, and conversations that use two of them."""

import torch

from tests.data.chats import chat_shards, conversations
from tests.tiny import VOCABULARY, tiny_model, tiny_tokenizer

RESERVED = ["<go>", "<fin>", *(f"<spare{number}>" for number in range(14))]
GO, FIN = VOCABULARY, VOCABULARY + 1
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<go>{{ m.role[0] }}:{{ m.content }}<fin>{% endfor %}"
    "{% if add_generation_prompt %}<go>a:{% endif %}"
)
# Every answer is the same, so that a few batches teach where it ends.
CHATS = [[turns[0], ("assistant", "zo")] for turns in conversations(48, words=4)]


def save_base(folder, family="llama"):
    """As in real models, the reserved tokens' rows of the head are all alike, and their untied embeddings are zero."""
    model, tokenizer = tiny_model(family, vocab_size=VOCABULARY + len(RESERVED)), tiny_tokenizer()
    tokenizer.add_tokens(RESERVED, special_tokens=True)
    with torch.no_grad():
        model.get_input_embeddings().weight[GO:] = 0
        head = model.get_output_embeddings().weight
        head[GO:] = head[2].roll(1) + 1e-4 * head[: len(RESERVED)]
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def save_chats(folder, tokenizer, template=TEMPLATE, seq_len=32):
    folder.with_suffix(".jinja").write_text(template)
    chat_shards(folder, tokenizer, CHATS, seq_len, 100, template=str(folder.with_suffix(".jinja")))
    return folder
