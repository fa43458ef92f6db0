"""Rows as people have them: reasoning, tools, marks against training and special tokens, in their many spellings."""

import json

import pytest

from tests.data.bench import BOS, EOS, jsonl, save, tokens_in
from tests.data.chats import SHOWS_ALL, as_messages, lines_of

LAST_THINKS = (
    "{% for m in messages %}{{ m.role }}:{{ m.content if loop.last else m.content.rpartition('</think>')[2] }}</s>"
    "{% endfor %}{{ 'assistant:' if add_generation_prompt }}"
)
NEVER_THINKS = LAST_THINKS.replace("loop.last", "false")


def user(content, **keys):
    return {"role": "user", "content": content, **keys}


def answer(content, **keys):
    return {"role": "assistant", "content": content, **keys}


def text(words, **keys):
    return {"type": "text", "text": words, **keys}


def chat(*messages, **keys):
    return {"messages": list(messages), **keys}


def test_ordinary_layouts_need_no_flag(convert):
    rows = [
        {"prompt": [user("1?")], "completion": [answer("2.")]},
        {"prompt": [user("1?")], "completion": "2."},
        {"prompt": "1?", "completion": [answer("2.")]},
        {"prompt": json.dumps([user("1?")]), "completion": json.dumps([answer("2.")])},
        {"prompt": json.dumps([user("1?")]), "completion": "2."},
        {"prompt": "1?", "completion": json.dumps([answer("2.")])},
        chat(user("1?", function_call=None), answer("2.", function_call={"name": None, "arguments": None})),
        chat(user("1?"), answer("2.", function_call="{}")),
        chat(user([{"type": "text", "value": "1?"}]), answer(["2", {"type": "output_text", "text": "."}])),
        chat({"role": "user", "parts": [{"text": "1?"}]}, {"role": "model", "parts": ["2."]}),
        chat(json.dumps(user("1?")), json.dumps(answer("2."))),
        {"conversations": ["1?", "2."]},
        {"conversations": [["1?", "2."]]},
        {"conversations": [["user", "1?"], ["assistant", "2."]]},
        {"conversation": [{"human": "1?", "assistant": "2."}]},
        {"conversation": [{"system": "", "input": "1?", "output": "2."}]},
        [user("1?"), answer("2.")],
    ]
    found, out = convert(rows)
    assert found == ["user:1?</s>assistant:«2.</s>»"] * len(rows) and "not used" not in out


@pytest.mark.parametrize(
    "write", [lines_of, json.dumps, lambda rows: "\n".join(json.dumps(row, indent=1) for row in rows)]
)
def test_rows_may_be_bare_lists(convert, write):
    assert convert(write([[user("1?"), answer("2.")]] * 2))[0] == ["user:1?</s>assistant:«2.</s>»"] * 2


def test_a_bare_list_may_begin_with_a_role_of_the_users_own(convert):
    rows = [as_messages([("customer", "1?"), ("assistant", "2.")])] * 2
    assert "line 1: message 1: unknown role `customer`" in convert(rows)[1]
    assert convert(rows, "--role", "customer=user")[0] == ["user:1?</s>assistant:«2.</s>»"] * 2


def test_lines_of_bare_strings_are_chat_when_a_flag_says_so(convert):
    found, _ = convert([["1?", "2."]] * 2, "--chat-template", "tokenizer")
    assert found == ["user:1?</s>assistant:«2.</s>»"] * 2


def test_answers_in_a_prompt_and_those_marked_so_carry_no_loss(convert):
    marks = [{"train": False}, {"weight": 0}, {"loss_weight": 0.0}, {"loss": "false"}, {"masked": True}]
    rows = [
        chat(user("1?", **mark), answer("4.", **mark), user("No."), answer("2.", weight=1)) for mark in marks
    ]
    rows += [{"prompt": [user("1?"), answer("4."), user("No.")], "completion": [answer("2.")]}]
    found, out = convert(rows)
    assert found == ["user:1?</s>assistant:4.</s>user:No.</s>assistant:«2.</s>»"] * 6
    assert "6 answers have no loss" in out and "not used" not in out


def test_a_part_marked_as_not_for_training_carries_no_loss(convert):
    spans = [
        {"begin_offset": 0, "end_offset": 1, "train": True},
        {"begin_offset": 4, "end_offset": 5, "train": True},
    ]
    answers = [
        answer([text("1."), text("4.", weight=0), text("2.")]),
        answer("1.4.2.", train_detail=spans),
        answer([{"type": "thinking", "thinking": "4", "train": False}, text("2.")]),
        answer([text("2."), {"type": "tool_use", "name": "f", "input": {}, "train": False}]),
    ]
    found, _ = convert([chat(user("1?"), each) for each in answers])
    assert [each.removeprefix("user:1?</s>assistant:") for each in found] == [
        *["«1.»4.«2.</s>»"] * 2,
        "«(»4«)2.</s>»",
        "«2.»f{}</s>",
    ]


def test_a_blank_part_that_is_not_for_training_leaves_the_text_as_it_is(convert):
    found, _ = convert([chat(user("1?"), answer([text("2.\n"), text(" ", train=False)]))])
    assert found == ["user:1?</s>assistant:«2.\n </s>»"]


def test_reasoning_reaches_the_template_and_carries_loss(convert):
    answers = [answer("2.", **{key: "3-1"}) for key in ("reasoning_content", "reasoning", "thinking")]
    answers += [answer([{"type": "thinking", "thinking": "3-1"}, text("2.")])]
    found, out = convert([chat(user("1?", name="7"), each) for each in answers])
    assert found == ["user@7:1?</s>assistant:«(3-1)2.</s>»"] * 4 and "not used" not in out


SCHEMA = {"name": "f", "parameters": {"type": "object"}}
TOOL, CALL = {"type": "function", "function": SCHEMA}, {"name": "f", "arguments": {"x": 1}}
AS_TEXT = {"name": "f", "arguments": '{"x":1}'}
RESULT = {"role": "tool", "content": "[3]"}
WITH_TOOLS = {
    "openai": chat(
        user("1?"), answer(None, tool_calls=[{"function": CALL}]), RESULT, answer("2."), tools=[TOOL]
    ),
    "strings": chat(
        user("1?"),
        answer("", tool_calls=json.dumps([{"type": "function", "function": AS_TEXT}])),
        RESULT,
        answer("2."),
        tools=[json.dumps(TOOL)],
    ),
    "early openai": chat(
        user("1?"),
        answer(None, function_call=AS_TEXT),
        {**RESULT, "role": "function"},
        answer("2."),
        functions=[SCHEMA],
    ),
    "sharegpt": {
        "conversations": [
            {"from": who, "value": value}
            for who, value in [
                ("human", "1?"),
                ("function_call", json.dumps(CALL)),
                ("observation", "[3]"),
                ("gpt", "2."),
            ]
        ],
        "tools": json.dumps([SCHEMA]),
    },
    "anthropic": chat(
        user("1?"),
        answer([{"type": "tool_use", "name": "f", "input": {"x": 1}}]),
        user([{"type": "tool_result", "content": [3]}]),
        answer("2."),
        tools=[{"name": "f", "input_schema": {"type": "object"}}],
    ),
}


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv"])
@pytest.mark.parametrize("spelling", WITH_TOOLS)
def test_tools_are_shown_and_calls_carry_loss_but_results_do_not(convert, name, spelling):
    found, out = convert([WITH_TOOLS[spelling]], name=name)
    turns = 'user:1?</s>assistant:«f{"x": 1}</s>»tool:[3]</s>assistant:«2.</s>»'
    assert found == [f"TOOLS{json.dumps([TOOL])}{turns}"] and "not used" not in out


def test_the_nulls_with_which_parquet_pads_arguments_are_not_learnt(convert):
    rows = [chat(user("1?"), answer("", tool_calls=[{"name": "f", "arguments": {key: 1}}])) for key in "xy"]
    assert convert(rows, name="a.parquet")[0] == [
        f'user:1?</s>assistant:«f{{"{key}": 1}}</s>»' for key in "xy"
    ]


def test_a_template_without_tools_is_extended_if_it_was_not_named_or_if_asked(tmp_path, convert):
    calls = answer("So:", tool_calls=[CALL, CALL])
    row = chat(user("1?"), calls, RESULT, RESULT, answer("2."), tools=[TOOL])
    call, result = f"<tool_call>\n{json.dumps(CALL)}\n</tool_call>", "<tool_response>\n[3]\n</tool_response>"
    expected = (
        f"user:These tools can be called:\n{json.dumps(TOOL)}\n\n1?</s>assistant:«So:\n{call}\n{call}</s>»"
        f"user:{result}\n{result}</s>assistant:«2.</s>»"
    )
    assert convert([row], template=LAST_THINKS)[0] == [expected]
    named = ["--chat-template", save(tmp_path / "t.jinja", LAST_THINKS)]
    assert (
        "line 1: the chat template leaves out a tool call of message 2. Pass --show-tools"
        in convert([row], *named)[1]
    )
    assert convert([row], *named, "--show-tools")[0] == [expected]


def test_a_models_own_template_for_tools_is_taken_for_the_rows_that_have_tools(convert):
    rows = [WITH_TOOLS["openai"], chat(user("1?"), answer("2."))]
    both = {"default": "plain " + LAST_THINKS, "tool_use": SHOWS_ALL}
    with_tools, without = convert(rows, template=both)[0]
    assert with_tools.startswith("TOOLS") and without == "plain user:1?</s>assistant:«2.</s>»"


THINKING = chat(user("1?"), answer("<think>3-1</think>2."), user("5?"), answer("<think>7-1</think>6."))


@pytest.mark.parametrize("template", [LAST_THINKS, NEVER_THINKS])
def test_each_answer_keeps_its_reasoning_under_a_template_that_cuts_it(convert, template):
    found, out = convert([THINKING], template=template)
    assert found == [
        "user:1?</s>assistant:«<think>3-1</think>2.</s>»",
        "user:1?</s>assistant:2.</s>user:5?</s>assistant:«<think>7-1</think>6.</s>»",
    ]
    assert "1 conversations take several rows" in out and "not used" not in out


def test_the_rows_of_one_conversation_are_cut_apart_and_held_out_together(tmp_path, convert, cli):
    rows = [json.loads(json.dumps(THINKING).replace("1?", f"{n}?")) for n in range(20)]
    found, _ = convert(rows, "--val-tokens", 200, template=LAST_THINKS)
    assert 0 < len(found) < 40 and all(a[:7] == b[:7] for a, b in zip(found[::2], found[1::2], strict=True))
    late = json.loads(json.dumps(rows[0]).replace("5?", "5" * 50))
    found, out = convert([late], template=LAST_THINKS, seq_len=50)
    assert found == ["user:0?</s>assistant:«<think>3-1</think>2.</s>»"]
    counts = json.loads(cli("inspect", out.partition(": rows")[0], "--json").out)["domains"]["text"]
    assert counts["documents_truncated"] == 1
    assert counts["tokens_read"] == counts["train"]["tokens_written"] + counts["tokens_cut"]


def test_a_system_message_that_moves_to_the_last_question_is_in_every_prompt(convert):
    template = (
        "{% for m in messages if m.role != 'system' %}{% if m.role == 'user' %}"
        "Q:{{ messages[0].content if loop.last and messages[0].role == 'system' }}{{ m.content }}A:"
        "{% else %} {{ m.content }}</s>{% endif %}{% endfor %}"
    )
    turns = [("system", "[S]"), ("user", "1?"), ("assistant", "2."), ("user", "5?"), ("assistant", "6.")]
    found, out = convert([chat(*as_messages(turns))], template=template)
    assert found == ["Q:[S]1?A:« 2.</s>»", "Q:1?A: 2.</s>Q:[S]5?A:« 6.</s>»"] and "not used" not in out


def test_a_rows_settings_reach_the_template(convert):
    template = "{{ 'T' if enable_thinking }}{{ mood }}" + LAST_THINKS
    row = chat(user("1?"), answer("2."), enable_thinking=True, chat_template_kwargs={"mood": "!", "other": 1})
    assert "`other` would not reach the model" in convert([row], template=template)[1]
    found, out = convert([row], "--ignore-field", "other", template=template)
    assert found == ["T!user:1?</s>assistant:«2.</s>»"] and ": `other` (1)." in out


def test_a_template_that_ends_answers_in_plain_text_gets_the_eos(convert):
    found, out = convert([chat(user("1?"), answer("2."))], template=LAST_THINKS.replace("</s>", "{{ '\n' }}"))
    assert found == ["user:1?\nassistant:«2.</s>»"] and "the EOS was put after each" in out


def test_harmless_fields_that_are_not_used_are_named_and_counted(convert):
    row = chat(user([text("1?", language="en")]), answer("2.", id="m7"), meta={"set": "a", "source": "web"})
    rows = [chat(user("1?"), answer("2."), meta={"set": "a"})] * 5 + [row] * 3
    _, out = convert(rows, "--domain-field", "meta.set")
    assert ": `messages.content.language` (3), `messages[assistant].id` (3), `meta.source` (3)." in out


def test_special_tokens_in_chat_are_counted_at_any_depth_or_kept_with_the_flag(tmp_path, convert):
    call = {"name": "f", "arguments": {"<|im_start|>": "<|im_start|>"}}
    row = chat(user("1?"), answer("1<|im_start|>2.", reasoning="3<|im_end|>1", tool_calls=[call]))
    for flags, tokens in [([], 0), (["--special-tokens"], 4)]:
        [found], out = convert([row], *flags)
        assert '«(3<|im_end|>1)1<|im_start|>2.f{"<|im_start|>": "<|im_start|>"}</s>»' in found
        assert ("`<|im_start|>` (3), `<|im_end|>` (1)" in out) == (not flags)
        assert sum(each >= 320 for each in tokens_in(out.partition(": rows")[0] + "/train")) == tokens


def test_text_that_is_already_rendered_keeps_its_tokens_with_the_flag(tmp_path, model_dir, cli):
    path = save(tmp_path / "a.jsonl", jsonl(["<s>1</s>2</s>", "3" * 9]))
    line = ["convert", path, "--tokenizer", model_dir, "--seq-len", 2, "--val-tokens", 0, "--out"]
    assert "`</s>` (2), `<s>` (1)" in cli(*line, tmp_path / "text").out
    assert "other settings" in cli(*line, tmp_path / "text", "--special-tokens").err
    assert "kept as text" not in cli(*line, tmp_path / "tokens", "--special-tokens").out
    marks = [each if each in (BOS, EOS) else None for each in tokens_in(tmp_path / "tokens" / "train")]
    assert marks[:7] == [BOS, None, EOS, None, EOS, BOS, None]


def test_a_lone_pair_is_a_question_and_its_answer_even_if_the_question_spells_a_role(convert):
    assert convert([{"conversations": [["AI", "2."]]}])[0] == ["user:AI</s>assistant:«2.</s>»"]
    assert "unknown role `guest`" in convert([{"conversations": [["guest", "1?"], ["assistant", "2."]]}])[1]


@pytest.mark.parametrize("content", ["", None])
def test_an_answer_in_a_key_that_the_template_reads_is_learnt(convert, content):
    rows = [chat(user("1?"), answer(content, function_calls="f(1)"), user("So?"), answer("2."))]
    found, _ = convert(rows, template=SHOWS_ALL.replace("</s>", "{{ m.function_calls }}</s>"))
    assert found == ["user:1?</s>assistant:«f(1)</s>»user:So?</s>assistant:«2.</s>»"]
    assert "`messages[assistant].function_calls` would not reach the model" in convert(rows)[1]


def test_results_inside_an_answer_come_between_its_call_and_its_text_with_no_loss(convert):
    call = {"name": "f", "arguments": {}}
    parts = [{"type": "tool_use", **call}, {"type": "tool_result", "content": 0}, text("2.")]
    rows = [
        chat(user("1?"), answer(parts)),
        chat(user("1?"), answer("2.", tool_calls=[call], tool_responses=[{"response": 0}])),
    ]
    assert convert(rows)[0] == ["user:1?</s>assistant:«f{}</s>»tool:0</s>assistant:«2.</s>»"] * 2


def test_a_result_in_a_users_message_keeps_its_name_and_precedes_the_users_words(convert):
    result = {"type": "tool_result", "tool_use_id": "c1", "name": "f", "content": "3", "is_error": False}
    call = answer([{"type": "tool_use", "name": "f", "input": {}}])
    found, _ = convert([chat(user("1?"), call, user([result, text("So?")]), answer("2."))])
    assert found == ["user:1?</s>assistant:«f{}</s>»tool@f:3</s>user:So?</s>assistant:«2.</s>»"]


def test_one_message_in_json_is_not_learnt_as_an_answers_text(convert):
    row = {"prompt": [user("1?")], "completion": json.dumps(answer("2."))}
    assert "message 2 spells out a message" in convert([row])[1]


def test_a_mark_finds_its_part_though_the_call_or_the_reasoning_has_the_same_words(convert):
    call = {"name": "f", "arguments": {"at": "Leith"}}
    detail = json.dumps([{"begin_offset": 0, "end_offset": 4, "train": "false"}])
    answers = [
        answer([text("Leith", train=False)], tool_calls=[call]),
        answer("Leith", tool_calls=[call], train_detail=detail),
        answer("OK", reasoning="OK so", tool_calls=[{**call, "train": False}]),
    ]
    found, _ = convert([chat(user("1?"), each) for each in answers])
    assert [each.partition("assistant:")[2] for each in found] == [
        *['Leith«f{"at": "Leith"}</s>»'] * 2,
        '«(OK so)OK»f{"at": "Leith"}</s>',
    ]


def test_a_call_with_reasoning_joins_the_words_before_it(convert):
    call = '<think>Hm.</think>{"name": "f", "arguments": {}}'
    rows = [chat(user("1?"), answer("So:"), {"role": "function_call", "content": call})]
    assert convert(rows)[0] == ["user:1?</s>assistant:«(Hm.)So:f{}</s>»"]
