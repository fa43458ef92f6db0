"""Made-up conversations, and their labels worked out with neither Jinja nor character offsets."""

import json

from streaming import LocalDataset

from apex_composer.data.convert.pipeline import convert
from apex_composer.data.read.conversations import ChatOptions
from tests.data.bench import save
from tests.tiny import made_up_text

CHATML = (
    "{% for m in messages %}{{ '<|im_start|>' + m.role + '\\n' + m.content + '<|im_end|>\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)
# It shows all that a message has.
SHOWS_ALL = (
    "{% if tools %}TOOLS{{ tools | tojson }}{% endif %}{% for m in messages %}"
    "{{ m.role }}{{ '@' + m.name if m.name }}:{{ '(' + m.reasoning_content + ')' if m.reasoning_content }}"
    "{{ m.content }}{% for c in m.tool_calls %}{{ c.function.name }}{{ c.function.arguments | tojson }}{% endfor %}"
    "</s>{% endfor %}{{ 'assistant:' if add_generation_prompt }}"
)
INST = (
    "{{ bos_token }}{% for m in messages %}"
    "{% if m.role == 'system' %}{{ raise_exception('no system role') }}"
    "{% elif m.role == 'user' %}{{ '[INST] ' + m.content | trim + ' [/INST]' }}"
    "{% else %}{{ ' ' + m.content | trim + ' ' + eos_token }}{% endif %}{% endfor %}"
)


# Each gives a turn's text before, under and after the loss.
def tulu_turn(role, text, eos):
    return (f"<|{role}|>\n", text + eos, "\n") if role == "assistant" else (f"<|{role}|>\n{text}\n", "", "")


def chatml_turn(role, text, _):
    header, body = f"<|im_start|>{role}\n", f"{text}<|im_end|>"
    return (header, body, "\n") if role == "assistant" else (f"{header}{body}\n", "", "")


def inst_turn(role, text, eos):
    return (
        ("", f" {text.strip()} {eos}", "")
        if role == "assistant"
        else (f"[INST] {text.strip()} [/INST]", "", "")
    )


def expected_row(tokenizer, turns, turn_text, opening, seq_len=None):
    """An answer's tokens are those that the text through it has, and its prompt alone does not."""

    def ids_of(text):
        return tokenizer(text, add_special_tokens=False, verbose=False).input_ids

    text, spans = opening, []
    for role, content in turns:
        before, answer, after = turn_text(role, content, tokenizer.eos_token)
        if answer:
            through = ids_of(text + before + answer)
            prompt = ids_of(text + before)
            shared = next(n for n in range(len(prompt), -1, -1) if prompt[:n] == through[:n])
            spans.append(range(shared, len(through)))
        text += before + answer + after
    ids = ids_of(text)[:seq_len]
    return ids, [int(any(place in span for span in spans)) for place in range(len(ids))]


def conversations(count, words=6, seed=0):
    """Of one to three exchanges, as (role, text) pairs."""
    return [
        [
            (role, made_up_text(1000 * seed + 10 * number + 2 * turn + side, 1 + (number + 3 * side) % words))
            for turn in range(1 + number % 3)
            for side, role in enumerate(["user", "assistant"])
        ]
        for number in range(count)
    ]


def as_messages(turns):
    return [{"role": role, "content": text} for role, text in turns]


def lines_of(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def chat_shards(folder, tokenizer, chats, seq_len=256, val_tokens=0, **options):
    path = save(folder.with_suffix(".jsonl"), lines_of({"messages": as_messages(each)} for each in chats))
    chat = ChatOptions(**options) if options else None
    return convert(
        [path], tokenizer=str(tokenizer), seq_len=seq_len, out=folder, val_tokens=val_tokens, chat=chat
    )


def stored_rows(folder):
    return [(row["tokens"].tolist(), row["loss_mask"].tolist()) for row in LocalDataset(str(folder))]
