"""Under the templates of real models, which `trl` ships, each answer is learnt as `apply_chat_template` renders it."""

import importlib.util
import json
import re
from collections import Counter
from itertools import groupby, product
from pathlib import Path

import pytest
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.tokenize import answers
from apex_composer.data.tokenize.chat import NEXT_ROW, ChatEncoder

TRL = importlib.util.find_spec("trl")
TEMPLATES = sorted(Path(TRL.origin).parent.glob("chat_templates/*.jinja")) if TRL else []
pytestmark = pytest.mark.skipif(not TEMPLATES, reason="needs a trl that ships chat templates")

MARKER = re.compile(r"<[|\uff5c][^<>\s]+>|<[^<>\s]+\|>|<(?:start|end)_of_\w+>|\[/?[A-Z_]{4,}\]|</assistant>")
PARAMETERS = {"type": "object", "properties": {"port": {"type": "string", "description": "Its name"}}}
TOOLS = [
    {"type": "function", "function": {"name": "tide", "description": "High water", "parameters": PARAMETERS}}
]
CALL = {"id": "abc123xyz", "type": "function", "function": {"name": "tide", "arguments": {"port": "Leith"}}}


def said(role, content, reasoning=None, **keys):
    return {
        "role": role,
        "content": content,
        **({"reasoning_content": reasoning} if reasoning else {}),
        **keys,
    }


def exchanges(first, second):
    return [said("system", "Be brief."), said("user", "Is 21 prime?"), first, said("user", "And 23?"), second]


ROWS = {
    "plain": {"messages": exchanges(said("assistant", "Not so."), said("assistant", "Quite so."))},
    "reasoning": {
        "messages": exchanges(
            said("assistant", "Not so.", "It is 3 x 7."), said("assistant", "Quite so.", "No factor.")
        )
    },
    "inline reasoning": {
        "messages": exchanges(
            said("assistant", "<think>\nIt is 3 x 7.\n</think>\n\nNot so."),
            said("assistant", "<think>\nNo factor.\n</think>\n\nQuite so."),
        )
    },
    "tools": {
        "tools": TOOLS,
        "messages": [
            said("system", "Be brief."),
            said("user", "When is high tide?"),
            said("assistant", "", "Look it up.", tool_calls=[CALL]),
            said("tool", "12:04", name="tide", tool_call_id=CALL["id"]),
            said("assistant", "At noon.", "That is midday."),
            said("user", "Thanks."),
            said("assistant", "Any time.", "Be kind."),
        ],
    },
}


def tokenizer_for(source):
    """One token for each byte, so that no token straddles the start of an answer, and the template's markers."""
    backend = Tokenizer(
        models.BPE({char: n for n, char in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}, [])
    )
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(False), decoders.ByteLevel()
    backend.add_special_tokens(
        sorted({each for each in MARKER.findall(source) if "think" not in each.lower()})
    )
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token="<s>", eos_token="</s>", chat_template=source
    )


def spellings(messages):
    """The same messages in each form that some template insists on."""
    for parts, null, text_arguments in product((False, True), repeat=3):
        copy = json.loads(json.dumps(messages))
        for each in copy:
            each |= dict.fromkeys(
                ["thinking", "reasoning"] * ("reasoning_content" in each), each.get("reasoning_content")
            )
            each["content"] = [{"type": "text", "text": each["content"]}] if parts else each["content"]
            for call in each.get("tool_calls", []):
                each["content"] = None if null else each["content"]
                if text_arguments:
                    call["function"]["arguments"] = json.dumps(call["function"]["arguments"])
        yield copy


def without_reasoning(message):
    return {key: each for key, each in message.items() if key != "reasoning_content"}


def words_of(message):
    return "Leith" if "tool_calls" in message else message["content"].rpartition("\n")[2]


def renderings(tokenizer, row, **switch):
    """For each form in which the template neither raises nor omits an answer, each answer's prompt and full text."""

    def render(messages, prompt):
        options = {"tools": row.get("tools"), "add_generation_prompt": prompt, **switch}
        return tokenizer.apply_chat_template(messages, tokenize=False, **options)

    numbers = [n for n, each in enumerate(row["messages"]) if each["role"] == "assistant"]
    for messages in spellings(row["messages"]):
        try:
            found = [
                (render(messages[:n], True), render(messages[: n + 1], False), row["messages"][n])
                for n in numbers
            ]
        except Exception:
            continue
        if all(words_of(message) in full and "{'" not in full for _, full, message in found):
            return found
    return None


def learnt(encoder, row):
    """Each stretch of tokens with loss as text, with all the text before it."""
    [(_, ids)] = encoder.encode_each([encoder.read(row)[0]], str, 1)
    for sequence in (list(run) for is_gap, run in groupby(ids.tolist(), NEXT_ROW.__eq__) if not is_gap):
        before = ""
        for has_loss, run in groupby(sequence, lambda each: each < 0):
            text = encoder.backend.decode(
                [~each if has_loss else each for each in run], skip_special_tokens=False
            )
            if has_loss:
                yield before, text
            before += text


def verdict(tokenizer, prompt, answer, expected, switched):
    """How a trained prompt and answer equal the template's, or None if they do not."""
    tokens = "|".join(map(re.escape, tokenizer.get_added_vocab()))
    stop = re.search(f"({tokens})$", answer)[0]

    def is_end_of(full, text):
        """The full text may go on with spaces and an EOS, or lack the token that the model has to stop on."""
        ends = {full, full.rstrip(), full.removesuffix("</s>").rstrip(), full + stop, full.rstrip() + stop}
        ends.add(full.removesuffix("<|start_header_id|>assistant<|end_header_id|>\n\n"))  # an early Llama 3.1
        return [each for each in ends if each.endswith(text)]

    for name, (wanted, full, _) in [
        ("equal", expected),
        ("equal in the answer's mode of thinking", switched),
    ]:
        if prompt == wanted and prompt + answer in is_end_of(full, answer):
            return name
    wanted, full, message = expected
    if prompt != wanted or words_of(message) not in answer:
        return None
    thought = message.get("reasoning_content") or message["content"].partition("</think>")[0][7:].strip()
    has_reasoning = "reasoning_content" in message or "</think>" in message["content"]
    is_open = prompt.rstrip().endswith("<think>")
    is_closed = prompt.rstrip().endswith("</think>")  # it leaves no place for reasoning
    if (is_open or (thought in full and not is_closed)) and has_reasoning and thought not in answer:
        return None
    if is_end_of(full, answer):
        return "equal, after a prompt that the full text does not begin with"
    thought, _, rest = answer.partition("</think>")
    if thought.replace("<think>", "").strip() in json.dumps(message) and is_end_of(full, rest.lstrip()):
        return "equal, after the reasoning that the template cuts or leaves open"
    return None


def without_what_is_hidden(encoder, row, expected):
    """A row is refused for its tools or its reasoning only if `apply_chat_template` does leave them out."""
    try:
        encoder.read(row)
    except BadRecord as error:
        if "--ignore-field tools" in str(error):
            assert "High water" not in expected[0][0]
            return without_what_is_hidden(encoder, {"messages": row["messages"]}, expected)
        assert "--ignore-field reasoning_content" in str(error)
        assert any(each["reasoning_content"] not in full for _, full, each in expected)
        return {**row, "messages": list(map(without_reasoning, row["messages"]))}
    return row


def check(path):
    tokenizer, counts = tokenizer_for(path.read_text("utf-8")), Counter()
    encoder = ChatEncoder(tokenizer, ChatOptions(template="tokenizer"), False, True)
    for name, row in ROWS.items():
        if (expected := renderings(tokenizer, row)) is None:
            with pytest.raises(BadRecord, match=r"the chat template (fails|leaves out)"):
                encoder.read(row)
            counts["rows refused"] += 1
            continue
        row = without_what_is_hidden(encoder, row, expected)
        expected = renderings(tokenizer, row)
        switched = (
            renderings(tokenizer, row, enable_thinking=name != "plain", thinking=name != "plain") or expected
        )
        found = list(learnt(encoder, row))
        assert len(found) == len(expected), (path.name, name)
        for pair in zip(expected, switched, strict=True):
            [(prompt, answer)] = [each for each in found if words_of(pair[0][2]) in each[1]]
            how = verdict(tokenizer, prompt, answer, *pair)
            assert how, (path.name, name, prompt, answer, pair[0])
            assert "12:04" not in answer
            counts[how] += 1
        counts["rows converted"] += 1
    if not encoder.template.shows_calls:  # the flag that is advised then must work
        extended = ChatEncoder(tokenizer, ChatOptions(template="tokenizer", show_tools=True), False, True)
        row = {"tools": TOOLS, "messages": list(map(without_reasoning, ROWS["tools"]["messages"][1:]))}
        prompt, call = next(learnt(extended, row))
        assert "High water" in prompt and json.dumps(CALL["function"]) in call, path.name
        counts["templates extended"] += 1
    return counts


@pytest.mark.parametrize("variants", [False, pytest.param(True, marks=pytest.mark.long)])
def test_every_template_trains_the_prompt_and_the_answer_of_inference(variants):
    """The variants are a model's later versions, and trl's own rewritings for training."""
    paths = [each for each in TEMPLATES if variants or not re.search(r"_(v\d+|training)$", each.stem)]
    counts = sum(map(check, paths), Counter())
    print(len(paths), "templates:", dict(counts))
    assert counts["rows converted"] > 3 * len(paths)


@pytest.mark.parametrize("variants", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_long_conversation_gets_in_steps_the_rows_that_full_renderings_give(monkeypatch, variants):
    def rendered(encoder, row, few_turns):
        monkeypatch.setattr(answers, "FEW_TURNS", few_turns)
        try:
            return encoder.read(row)[0]
        except BadRecord as error:
            return str(error)

    plain, reasoning, tools = (ROWS[name]["messages"] for name in ("plain", "reasoning", "tools"))
    call = said("assistant", "", tool_calls=[{"function": CALL["function"]}])
    rows = [
        {"messages": [*plain, plain[1], {**plain[2], "train": False}, *plain[1:]]},
        {"messages": [*plain, *reasoning[1:], *plain[1:]]},
        {
            "messages": [*tools[:4], *[call, said("tool", "12:05")] * 2, *tools[4:], *plain[1:]],
            "tools": TOOLS,
        },
    ]
    for path in TEMPLATES if variants else TEMPLATES[::16]:
        tokenizer = tokenizer_for(path.read_text("utf-8"))
        encoder = ChatEncoder(tokenizer, ChatOptions(template="tokenizer"), False, True)
        for row in rows:
            assert rendered(encoder, row, 4) == rendered(encoder, row, 99), path.name
