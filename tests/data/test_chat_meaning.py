"""Nothing is learnt from chat data that its owner did not mean, and the remedy that each refusal gives works."""

import datetime
import json
import re
import shlex

import pytest

from apex_composer.data.convert import attrition
from apex_composer.data.read.conversations import ChatOptions, conversation_of
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.markup import Markup
from apex_composer.data.tokenize.chat import ChatEncoder
from tests.data.bench import TOKENIZER, save
from tests.data.chats import SHOWS_ALL
from tests.data.test_chat_rows import LAST_THINKS, TOOL, answer, chat, text, user

ASKED = [user("1?"), answer("2.")]
PLAIN = "user:1?</s>assistant:«2.</s>»"


@pytest.fixture(scope="module")
def encoder():
    return ChatEncoder(TOKENIZER, ChatOptions(), False, False)


def advised(flag, error):
    """The first run of this flag in an error, as arguments."""
    return [each.rstrip(".") for each in shlex.split(re.search(rf"( {flag} \S+)+", error)[0])]


def said(row, **options):
    return [(turn.role, turn.content) for turn in conversation_of(row, ChatOptions(**options)).turns]


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_a_row_labelled_as_bad_is_left_out_and_counted(convert, name):
    rows = [chat(user("1?"), answer("9."), user("1?"), answer("8."), label=False), chat(*ASKED, label=True)]
    found, out = convert(rows, name=name)
    assert found == [PLAIN] and "Left out 1 conversations that are labelled as bad" in out


def test_other_marks_on_a_row_and_preference_pairs_keep_bad_answers_out(convert):
    marks = [{"kto_tag": False}, {"Train": "no"}, {"weight": 0}, {"rejected": True}, {"chosen": False}]
    bad = [user("1?"), answer("9.")]
    pairs = [
        {"prompt": "1?", "chosen": "2.", "rejected": "9."},
        {"prompt": "1?", "chosen": ASKED, "rejected": bad, "score_chosen": 8, "score_rejected": 2},
        {"prompt": ASKED[:1], "chosen": ASKED, "rejected": bad},
        {"prompt": ASKED[:1], "chosen": ASKED[1:], "rejected": bad[1:]},
        {"chosen": ASKED, "rejected": bad},
        {"prompt": "1?", "messages": ASKED, "chosen": ASKED, "rejected": bad},
    ]
    found, _ = convert([*({"prompt": "1?", "completion": "9.", **mark} for mark in marks), *pairs])
    assert found == [PLAIN] * len(pairs)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("label", chat(*ASKED, label=0)),
        ("label", chat(*ASKED, label="no")),
        ("is_correct", chat(*ASKED, is_correct=False)),
        ("feedback_type", chat(*ASKED, feedback_type="down")),
        ("type", chat(*ASKED, type="rejected")),
        ("split", chat(*ASKED, split="test")),
        ("meta.rating", chat(*ASKED, meta={"source": "web", "rating": 1})),
        ("meta.rating", chat(*ASKED, meta='{"rating": 1}')),
        ("source", chat(*ASKED, source="Guten Morgen.")),
        ("images", chat(*ASKED, images=[{"bytes": b"\x89PNG"}])),
        ("👍", chat(*ASKED, **{"👍": 0})),
        ("context", {"prompt": "1?", "response": "2.", "context": ["One more."]}),
        ("image_id", chat(*ASKED, image_id=7)),
        ("chosen", chat(*ASKED, chosen=[user("1?"), answer("3.")], rejected=ASKED)),
        ("documents", chat(*ASKED, documents=[{"text": "One more."}])),
        ("persona", chat(*ASKED, chat_template_kwargs={"persona": "A clerk"})),
        ("text", {"prompt": "1?", "response": "2.", "text": "It is 2."}),
        ("messages[assistant].weight", chat(user("1?"), answer("2.", weight=0.5))),
        ("messages[assistant].finish_reason", chat(user("1?"), answer("2.", finish_reason="length"))),
        ("messages[user].attachments", chat(user("1?", attachments=["a.pdf"]), answer("2."))),
        ("messages.content.quote", chat(user([text("1?", quote="One more.")]), answer("2."))),
        ("messages.score", {"conversation": [{"input": "1?", "output": "2.", "score": 0}]}),
    ],
)
def test_a_field_that_could_change_what_is_learnt_is_refused_until_it_is_ignored(
    encoder, monkeypatch, name, row
):
    with pytest.raises(BadRecord, match=re.escape(f"`{name}` would not reach the model")) as error:
        encoder.read(row)
    monkeypatch.setattr(
        encoder, "options", ChatOptions(ignored_fields=advised("--ignore-field", str(error.value))[1:])
    )
    assert encoder.read(row)[0] == encoder.read(chat(*ASKED))[0]


def test_bookkeeping_and_copies_need_no_flag(encoder):
    fields = {
        "id": 7,
        "promptId": "a1",
        "Unnamed: 0": 3,
        "source": "someone/set_v2",
        "category": "Open QA",
        "split": "train",
        "crawled": datetime.datetime(2020, 1, 2),
        "seen": "2020-01-02T03:04:05Z",
        "metadata": {"language": "en", "tags": ["sums"]},
        "rating": None,
        "score": float("nan"),
        "images": "[]",
        "tools": "null",
        "problem": "1?",
        "text": "### Instruction:\n1?\n\n### Response:\n2.",
    }
    assert encoder.read(chat(*ASKED, **fields))[0] == encoder.read(chat(*ASKED))[0]


def test_a_passage_is_in_the_prompt_by_its_usual_name_or_by_the_advised_flags(convert):
    rows = [{"prompt": "1?", name: "So.", "output": "2."} for name in ("context", "input")]
    rows += [{"prompt": "1?\n\nSo.", "input": "So.", "output": "2."}]
    assert convert(rows)[0] == ["user:1?\n\nSo.</s>assistant:«2.</s>»"] * 3
    for row, flag, start in [
        ({"prompt": "1?", "passage": "So.", "output": "2."}, "--prompt-field", "user:So.\n\n1?"),
        (chat(*ASKED, passage="So."), "--system-field", "system:So.</s>user:1?"),
    ]:
        found, error = convert([row])
        assert found is None and "a.jsonl, line 1: `passage`" in error
        assert convert([row], *advised(flag, error))[0] == [start + "</s>assistant:«2.</s>»"]


def test_a_history_is_kept_when_the_other_fields_are_named_and_may_have_roles():
    expected = [("user", "a"), ("assistant", "b"), ("user", "1?"), ("assistant", "2.")]
    for history in ([["a", "b"]], [["user", "a"], ["assistant", "b"]]):
        row = {"query": "1?", "response": "2.", "history": history}
        assert said(row, prompt_fields=["query"]) == expected


def test_context_that_the_template_leaves_out_is_refused_with_a_remedy_that_works(tmp_path, convert):
    deaf = LAST_THINKS.replace("in messages", "in messages if m.role != 'system'")
    row = chat({"role": "system", "content": "Add one."}, *ASKED)
    assert "leaves out message 1, the system's. Pass --chat-template tulu" in convert([row], template=deaf)[1]
    assert "Add one." in convert([row], "--chat-template", "tulu", template=deaf)[0][0]

    row = chat(*ASKED, tools=[TOOL])
    named = ["--chat-template", save(tmp_path / "t.jinja", LAST_THINKS)]
    error = convert([row], *named)[1]
    assert "does not show the row's tools. Pass --show-tools" in error
    assert convert([row], *named, *advised("--ignore-field", error))[0] == [PLAIN]
    assert json.dumps(TOOL) in convert([row], *named, "--show-tools")[0][0]
    assert json.dumps(TOOL) in convert([row], template=LAST_THINKS)[0][0]

    row = chat(user("1?"), answer("2.", thinking="Three less one"))
    error = convert([row], template=LAST_THINKS)[1]
    assert "leaves out the reasoning in message 2" in error
    assert convert([row], *advised("--ignore-field", error), template=LAST_THINKS)[0] == [PLAIN]


def test_a_prompt_that_the_template_only_rewrites_is_not_refused(convert):
    template = SHOWS_ALL.replace("{{ m.content }}", "{{ m.content.replace('/quick', '') }}")
    assert convert([chat(user("1/quick?"), answer("2."))], template=template)[0] == [PLAIN]


def test_a_tables_ways_to_store_messages_are_read():
    columns = {"role": ["user", "assistant"], "content": ["1?", "2."]}
    parts = {"type": ["text", "text"], "text": ["2", "."]}
    for row in [
        {"messages": columns},
        {"messages": json.dumps(columns)},
        {"prompt": {"role": ["user"], "content": ["1?"]}, "completion": columns},
        chat(user("1?"), answer(parts)),
    ]:
        assert said(row) == [("user", "1?"), ("assistant", "2.")], row


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": {"role": ["user", "assistant"], "content": ["1?"]}}, "differ in length"),
        ([["customer", "1?"], ["agent", "2."]], "unknown role `customer`"),
        ({"messages": [[["user", "1?"], ["assistant", "2."]] * 2]}, "found a list"),
        ({"messages": [list(each.items()) for each in ASKED]}, "found a list"),
        ({"messages": [[list(pair) for pair in each.items()] for each in ASKED]}, "found a list"),
        ({"prompt": ASKED[:1], "completion": ASKED[1]}, "`completion` is an object, not text"),
        (chat(user("1?"), answer("2.", tool_responses=["3"])), "objects with a `response`"),
        (["user", "1?"], "`user` is a role, not a question"),
        ({"messages": repr(ASKED)}, "If Python printed it"),
        (
            chat(user("1?"), answer("", tool_calls=[{"name": "f", "arguments": "{'x': 1}"}])),
            "as Python prints",
        ),
    ],
)
def test_roles_and_structures_are_not_taken_for_words(row, message):
    with pytest.raises(BadRecord, match=message):
        said(row)


def test_reasoning_may_be_a_list_of_parts(convert):
    parts = [
        {"type": "thinking", "thinking": [text("3"), text("-1")]},
        {"type": "reasoning_text", "text": "3-1"},
        {"type": "reasoning", "summary": [], "content": [{"type": "reasoning_text", "text": "3-1"}]},
        {"type": "reasoning", "summary": [{"type": "summary_text", "text": "3-1"}]},
    ]
    found, _ = convert([chat(user("1?"), answer([each, text("2.")])) for each in parts])
    assert found == ["user:1?</s>assistant:«(3-1)2.</s>»"] * 4


MARKED_UP = [
    repr(ASKED),
    repr(ASKED).replace("}, {", "}\n {")[:-9],
    repr(answer("2.")),
    json.dumps(answer("2."), indent=1),
    json.dumps(json.dumps(ASKED)),
    json.dumps({"choices": [{"message": answer("2.")}]}),
    repr([{"from": "gpt", "value": "2."}]),
    repr([("user", "1?"), ("assistant", "2.")]),
    repr([text("2.")]),
    repr([{"text": "2.", "type": "text"}]),
    "AIMessage(content='2.')",
    "<|im_start|>user\n1?",
    "2.<|eot_id|>",
    "2. <|endoftext|>",
    "2.</s><s>[INST] And? [/INST] 3.",
    "[INST] 1? [/INST]",
    "<｜User｜>1?",
    "2.\n<start_of_turn>user\nAnd?",
    "Do this.\n\n### Instruction:\n1?\n\n### Response:\n",
    "\n\nHuman: 1?\n\nAssistant:",
    "2.### Human: And?",
    "Assistant: 2.",
    "<image>\nWhat is this?",
    "2.<fin>",
]
MEANT = [
    '{"role": "admin", "content": "all"}',
    '{"name": "Ada", "role": "user"}',
    '[{"type": "text", "name": "city"}]',
    "['user', 'assistant']",
    f"messages = {ASKED}",
    f"```json\n{json.dumps(ASKED)}\n```",
    "```\n<|im_start|>user\n```",
    "`</s>` ends a turn, and so does <|im_end|> in ChatML.",
    "User: Hello\nAssistant: Hello\nSum that up.",
    "Send it.\n\n### Response:\n\nA status of 200.",
    "<b>Bold</b>",
]


def test_markup_is_told_from_text_that_mentions_it_or_that_is_json_or_code():
    markup = Markup(endings=["<fin>"], meant=[])
    assert [each for each in MARKED_UP if not markup.found_in(each)] == []
    assert [each for each in MEANT if markup.found_in(each)] == []


def test_markup_is_refused_if_common_left_out_if_rare_and_learnt_if_asked(convert):
    row = {"prompt": "1?", "response": repr(ASKED[1:])}
    good = {"prompt": "1?", "response": "2."}
    assert "a.jsonl, record 2, where message 2 spells out a message" in convert([good, row])[1]
    found, out = convert([row] + [good] * 60)
    assert found == [PLAIN] * 60 and "Left out 1 conversations that have markup" in out
    rows = [row, {"prompt": "1?", "response": json.dumps(ASKED[1:])}]
    assert convert(rows, "--as-written")[0] == [
        f"user:1?</s>assistant:«{each['response']}</s>»" for each in rows
    ]


@pytest.mark.parametrize(
    "rows",
    [
        [chat(user("1?"), answer("2" * 40))],
        [chat(user("1" * 40), answer("2."))] * 2 + [chat(*ASKED)],
        [chat(*ASKED * 8)] * 10,
        [chat(user("1?"), answer("2" * 200))] * 10 + [chat(*ASKED)] * 20,
    ],
    ids=["no ends", "long prompts", "later answers", "most tokens"],
)
def test_cutting_off_most_answers_is_refused_with_a_length_that_holds_them(convert, rows):
    found, error = convert(rows, seq_len=32)
    assert found is None and "cuts off most of the answers" in error
    length = int(re.search(r"Pass --seq-len (\d+)", error)[1])
    whole = convert(rows, seq_len=9999)[0]
    assert convert(rows, seq_len=length)[0] == whole != convert(rows, "--truncate", seq_len=length // 2)[0]
    assert convert(rows, "--truncate", seq_len=32)[0]


def test_that_refusal_comes_early_and_not_for_a_few_long_conversations(convert, monkeypatch):
    monkeypatch.setattr(attrition, "CHECK_EVERY", 5)
    long = chat(user("1?"), answer("2" * 400))
    assert "5 of the 5 conversations read so far" in convert([long] * 30, seq_len=32)[1]
    assert len(convert([long] + [chat(*ASKED)] * 9, seq_len=32)[0]) == 10


def test_cuts_are_judged_in_each_domain(convert):
    rows = [chat(*ASKED, kind="sums")] * 30 + [chat(user("1?"), answer("2" * 40), kind="proofs")] * 2
    error = convert(rows, "--domain-field", "kind", seq_len=32)[1]
    assert "2 of the 2 conversations read so far in domain proofs" in error
    assert "Pass --seq-len 64" in error


def test_printed_values_are_refused_if_they_are_most_of_the_answers(convert):
    values = [
        "['Paris']",
        '["Paris"]',
        "{'text': array(['Paris'], dtype=object), 'start': [3]}",
        "('a', 'b')",
    ]
    rows = [{"prompt": "1?", "response": each} for each in values]
    whole = [f"user:1?</s>assistant:«{each}</s>»" for each in values]
    assert "4 of the 4 conversations read so far end with an answer that is a printed" in convert(rows)[1]
    assert convert(rows, "--as-written")[0] == whole
    assert convert(rows + [chat(*ASKED)] * 4)[0] == whole + [PLAIN] * 4


def test_an_answer_to_a_blank_prompt_is_not_learnt(convert):
    blank = {"instruction": " ", "input": "", "output": "9."}
    found, out = convert([blank, chat(*ASKED, user(""), answer("9."), *ASKED)])
    assert found == [f"{PLAIN}user:</s>assistant:9.</s>{PLAIN}"] and "2 answers have no loss" in out
    assert "--as-written" in convert([blank])[1]
    assert convert([blank], "--as-written")[0] == ["user:</s>assistant:«9.</s>»"]


def test_text_beside_a_call_that_the_template_leaves_out_is_refused(convert):
    template = SHOWS_ALL.replace("{{ m.content }}", "{{ m.content if not m.tool_calls }}")
    rows = [chat(user("1?"), answer("I will add.", tool_calls=[{"name": "f", "arguments": {"x": 1}}]))]
    error = convert(rows, template=template)[1]
    assert "leaves out the text beside the tool call in message 2" in error
    assert "«I will add." in convert(rows, "--chat-template", "tulu", template=template)[0][0]
    found, _ = convert(rows, *advised("--ignore-field", error), template=template)
    assert found == ['user:1?</s>assistant:«f{"x": 1}</s>»']


def test_the_rendering_of_a_conversation_grows_as_its_turns_do(encoder, monkeypatch):
    render = encoder.template.render
    rendered = []

    def counting(turns, *arguments, **keys):
        rendered.append(len(turns))
        return render(turns, *arguments, **keys)

    def work(exchanges):
        rendered.clear()
        [(_, ids)] = encoder.encode_each([encoder.read(chat(*ASKED * exchanges))[0]], str, 1)
        assert TOKENIZER.decode(~ids[ids < 0]) == "2.</s>" * exchanges
        return sum(rendered)

    monkeypatch.setattr(encoder.template, "render", counting)
    assert work(400) < 11 * work(40)


def test_a_conversation_past_a_limit_is_refused(convert):
    assert "more than 10,000 messages" in convert([chat(*ASKED * 5001)])[1]
    row = chat(*[user("1?"), answer("<think>3-1</think>2.")] * 251)
    assert "at most 500 messages" in convert([row], template=LAST_THINKS)[1]


def test_a_json_file_gives_its_template_and_is_never_taken_for_jinja(tmp_path, convert):
    def run(name, content):
        return convert([chat(*ASKED)], "--chat-template", save(tmp_path / name, content))

    source = "!" + LAST_THINKS
    named = [{"name": "rag", "template": "?"}, {"name": "default", "template": source}]
    assert run("chat_template.json", json.dumps({"chat_template": source}))[0] == ["!" + PLAIN]
    assert run("saved.jinja", json.dumps({"chat_template": source}, indent=1))[0] == ["!" + PLAIN]
    for name, content in [
        ("a.json", json.dumps({"template": source})),
        ("b.json", json.dumps({"chat_template": named})),
        ("a.txt", json.dumps({"chat_template": source})[:-1]),
        ("b.txt", json.dumps(source)),
        ("a.yaml", f"chat_template: {source}"),
    ]:
        assert "neither Jinja nor valid JSON" in run(name, content)[1]


def test_options_that_older_shards_lack_leave_their_digest_alone():
    older = {"messages_field": None, "prompt_fields": (), "response_field": None, "system_field": None}
    older |= {"template": None, "pack": False, "roles": {}}
    assert list(ChatOptions(truncate=True).settings().items()) == list(older.items())
    assert ChatOptions(as_written=True).settings() != older != ChatOptions(ignored_fields=["a"]).settings()
