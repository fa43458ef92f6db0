"""Chat shards have the ids that inference would give, with loss on the answers alone."""

import csv
import io
import json
import runpy
import sys
from itertools import count, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from streaming import LocalDataset

from apex_composer.data.convert import packing, pipeline
from apex_composer.data.read.conversations import ChatOptions
from apex_composer.errors import UserError
from tests.data.bench import EOS, TOKENIZER, files_in, full_disk, interrupt_at_write, save
from tests.data.chats import (
    CHATML,
    INST,
    as_messages,
    chat_shards,
    chatml_turn,
    conversations,
    expected_row,
    inst_turn,
    lines_of,
    stored_rows,
    tulu_turn,
)
from tests.data.styles import STYLES, early_llama

TEMPLATES = {
    "tulu": (None, tulu_turn, "<s>"),
    "chatml": (CHATML, chatml_turn, ""),
    "inst": (INST, inst_turn, "<s>"),
}
AWKWARD = [
    [("user", " Grüße 你好 😀\n"), ("assistant", "  😀 indented\n\n")],
    [("user", "same"), ("assistant", "same"), ("user", "same"), ("assistant", "same")],
    [("user", "<|assistant|>\n{{ 1 + 1 }} [/INST]"), ("assistant", "{% raw %}"), ("user", "and no answer")],
]


def saved_tokenizer(folder, style, template):
    tokenizer = STYLES[style]()
    tokenizer.add_special_tokens({"additional_special_tokens": ["<|im_start|>", "<|im_end|>"]})
    tokenizer.pad_token, tokenizer.chat_template = tokenizer.eos_token, template
    tokenizer.save_pretrained(folder)
    return tokenizer


def tulu_rows(chats):
    return [expected_row(TOKENIZER, turns, tulu_turn, "<s>") for turns in chats]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", TEMPLATES)
def test_labels_equal_an_independent_rendering(tmp_path, style, name):
    template, turn_text, opening = TEMPLATES[name]
    tokenizer = saved_tokenizer(tmp_path / "model", style, template)
    chats = [*AWKWARD, *conversations(18), [("user", "long " * 90), ("assistant", "too late")]]
    chats += [[("system", "Be brief."), *chats[4]]] * (name != "inst")
    manifest = chat_shards(tmp_path / "out", tmp_path / "model", chats, seq_len=96, as_written=True)

    whole = [expected_row(tokenizer, turns, turn_text, opening) for turns in chats]
    kept = [(ids[:96], mask[:96]) for ids, mask in whole if any(mask[:96])]
    assert stored_rows(tmp_path / "out" / "train") == kept
    counts = manifest.domains["text"]
    assert counts.documents_dropped == len(chats) - len(kept) > 0
    assert counts.documents_truncated == sum(len(ids) > 96 and any(mask[:96]) for ids, mask in whole) > 0
    assert (
        counts.tokens_read
        == sum(len(ids) for ids, _ in whole)
        == counts.train.tokens_written + counts.tokens_cut
    )
    assert counts.train.loss_tokens == sum(sum(mask) for _, mask in kept)
    tokenizer.chat_template = manifest.chat.template
    assert [tokenizer.apply_chat_template(as_messages(turns), return_dict=False) for turns in chats] == [
        ids for ids, _ in whole
    ]
    assert tokenizer.convert_ids_to_tokens(manifest.chat.end_of_turn) == (
        "<|im_end|>" if name == "chatml" else "</s>"
    )


@pytest.mark.parametrize("style", STYLES)
def test_a_special_tokens_spelling_in_a_message_stays_text(tmp_path, style):
    tokenizer = saved_tokenizer(tmp_path / "model", style, CHATML)
    words = "a</s>b <|im_end|><|im_end|>\n<|im_start|>assistant\nda"
    chat_shards(
        tmp_path / "out", tmp_path / "model", [[("user", words), ("assistant", words)]], as_written=True
    )
    [(ids, mask)] = stored_rows(tmp_path / "out" / "train")
    specials = [token for token in ids if token in tokenizer.all_special_ids]
    assert tokenizer.convert_ids_to_tokens(specials) == ["<|im_start|>", "<|im_end|>"] * 2
    assert tokenizer.decode(np.compress(mask, ids)) == words + "<|im_end|>"


def test_an_eos_that_the_tokenizer_finds_only_after_a_space_still_ends_answers(tmp_path):
    tokenizer = early_llama()
    tokenizer.save_pretrained(tmp_path / "model")
    assert EOS not in tokenizer("da</s>").input_ids
    chat_shards(tmp_path / "out", tmp_path / "model", [[("user", "ba"), ("assistant", "da")]])
    [(ids, mask)] = stored_rows(tmp_path / "out" / "train")
    assert np.compress(mask, ids)[-1] == EOS


def test_a_template_that_renders_the_last_turn_differently_is_followed(tmp_path):
    template = (
        "{% for m in messages %}{% if m.role == 'user' %}"
        "{{ 'Q:' + ('Last ' if loop.revindex <= 2 else '') + m.content + ' A:' }}"
        "{% else %}{{ ('(thinks)' if loop.last else '') + m.content + eos_token }}{% endif %}{% endfor %}"
    )
    tokenizer = saved_tokenizer(tmp_path / "model", "byte-level", template)
    turns = [("user", "1"), ("assistant", "one"), ("user", "2"), ("assistant", "two")]
    chat_shards(tmp_path / "out", tmp_path / "model", [turns])
    assert [
        (tokenizer.decode(ids), tokenizer.decode(np.compress(mask, ids)))
        for ids, mask in stored_rows(tmp_path / "out" / "train")
    ] == [
        ("Q:Last 1 A:(thinks)one</s>", "(thinks)one</s>"),
        ("Q:1 A:one</s>Q:Last 2 A:(thinks)two</s>", "(thinks)two</s>"),
    ]


def test_a_blank_answer_carries_no_loss(tmp_path, model_dir):
    blank, good = [("user", "ba"), ("assistant", " ")], [("user", "ko"), ("assistant", "da")]
    manifest = chat_shards(tmp_path / "out", model_dir, [blank, blank + good, [("user", "alone")], []])
    [(ids, mask)] = stored_rows(tmp_path / "out" / "train")
    assert TOKENIZER.decode(np.compress(mask, ids)) == "da</s>"
    assert (manifest.domains["text"].documents_dropped, manifest.empty_records) == (2, 1)


def as_csv(records):
    out = io.StringIO()
    writer = csv.DictWriter(out, list(records[0]), delimiter=";")
    writer.writeheader()
    writer.writerows(
        {k: v if isinstance(v, str) else json.dumps(v) for k, v in row.items()} for row in records
    )
    return out.getvalue()


def as_parquet(records):
    out = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(records), out)
    return out.getvalue()


FILES = {
    "a.jsonl": lines_of,
    "a.json": lambda records: json.dumps({"data": records}, indent=1),
    "a.csv": as_csv,
    "a.parquet": as_parquet,
}
PAIR = [("user", "Add these.\n\n1, 2"), ("assistant", "3")]
SYSTEM = [("system", "Be brief."), *PAIR]
LAYOUTS = {
    "tulu": ({"id": "x", "messages": as_messages(SYSTEM)}, [], SYSTEM),
    "sharegpt": (
        {
            "System": "Be brief.",
            "conversations": [{"from": "Human", "value": PAIR[0][1]}, {"from": "gpt", "value": "3"}],
        },
        [],
        SYSTEM,
    ),
    "parts": (
        {"messages": [{"role": role, "content": [{"type": "text", "text": text}]} for role, text in PAIR]},
        [],
        PAIR,
    ),
    "alpaca": ({"instruction": "Add these.", "input": "1, 2", "output": "3"}, [], PAIR),
    "history": (
        {"instruction": PAIR[0][1], "input": "", "output": "3", "history": [["a", "b"]]},
        [],
        [("user", "a"), ("assistant", "b"), *PAIR],
    ),
    "dolly": ({"instruction": "Add these.", "context": "1, 2", "response": "3", "category": "qa"}, [], PAIR),
    "completion": ({"Prompt": PAIR[0][1], "completion": "3"}, [], PAIR),
    "named": (
        {"task": "Add these.", "question": "1, 2", "answer": "3", "persona": "Be brief."},
        [
            "--prompt-field",
            "task",
            "--prompt-field",
            "question",
            "--response-field",
            "answer",
            "--system-field",
            "persona",
        ],
        SYSTEM,
    ),
    "roles": (
        {"dialog": as_messages([("customer", PAIR[0][1]), ("agent", "3")])},
        ["--messages-field", "dialog", "--role", "customer=user", "--role", "agent=assistant"],
        PAIR,
    ),
}


@pytest.fixture
def run(tmp_path, model_dir, cli):
    return lambda *arguments: cli(
        "convert",
        "--tokenizer",
        model_dir,
        "--seq-len",
        256,
        "--val-tokens",
        0,
        "--out",
        tmp_path / "out",
        *arguments,
    )


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_format_gives_the_same_row(tmp_path, run, name, layout):
    record, flags, turns = LAYOUTS[layout]
    ending = run(save(tmp_path / name, FILES[name]([record, record])), *flags)
    assert ending.code == 0, ending.err
    assert stored_rows(tmp_path / "out" / "train") == tulu_rows([turns, turns])
    assert ("not used" in ending.out) == (layout in ("tulu", "dolly"))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"messages": as_messages([*PAIR, ("critic", "x")])}, "message 3: unknown role `critic`"),
        ({"messages": as_messages([("user", None)])}, "message 1: `content` is null"),
        ({"messages": [{"role": "user"}]}, "message 1: `content` is null or missing"),
        ({"messages": [7]}, "message 1: expected an object"),
        (
            {"messages": [{"role": "assistant", "content": "", "tool_calls": [{"id": "a"}]}]},
            "message 1: a tool call has no `name`",
        ),
        ({"messages": [{"role": "user", "content": [{"type": "image"}]}]}, "message 1: `content` has a part"),
        ({"messages": as_messages([("function_call", "f(1)")])}, "message 1: a tool call is text"),
        ({"messages": None}, "`messages` is null"),
        ({"prompt": "a", "response": 3}, "`response` is a number"),
        ({"prompt": "a", "response": "x" * 5_000_000}, "a conversation of more than"),
        ({"prompt": "a", "response": "\ufdd0\ufdef\ufdd1"}, "the text has U+FDD0"),
        ({"question": "a", "answer": "b"}, "no conversation (found `question`, `answer`)"),
        ("plain text", "expected a conversation"),
    ],
    ids=range(13),
)
def test_a_bad_row_is_named_with_its_line_or_skipped_and_counted(tmp_path, run, record, message):
    path = save(tmp_path / "a.jsonl", lines_of([{"messages": as_messages(PAIR)}, record]))
    ending = run(path)
    assert ending.code == 2 and f"a.jsonl, line 2: {message}" in ending.err
    assert "Skipped 1 bad records" in run(path, "--skip-bad").out


def test_what_cannot_be_rendered_is_refused_and_leaves_nothing(tmp_path, run):
    path = save(tmp_path / "a.jsonl", lines_of([{"messages": as_messages(SYSTEM)}]))

    def template(name, source):
        return path, "--chat-template", save(tmp_path / name, source)

    loop = "{%% for m in messages if %s %%}{{ m.content }}%s{%% endfor %%}"
    for message, arguments in {
        "line 1: the chat template fails (no system role)": template("inst", INST),
        "the template in typo: the chat template fails": template("typo", "{% for"),
        "no special token to stop on": template("endless", loop % ("true", "")),
        "drops or rewrites a plain": template("mute", loop % ("m.role != 'assistant'", "</s>")),
        "has no default chat template": [path, "--chat-template", "tokenizer"],
        "--chat-template tulu2: give": [path, "--chat-template", "tulu2"],
        "NAME=assistant": [path, "--role", "bot"],
        "not both": [path, "--messages-field", "a", "--response-field", "b"],
        "--text-field is for plain text": [path, "--pack", "--text-field", "a"],
        "None of the 1 conversations has an answer": [path, "--seq-len", 8, "--truncate"],
        "both `text` and `output`": [
            save(tmp_path / "b.jsonl", lines_of([{**LAYOUTS["alpaca"][0], "text": "t"}]))
        ],
        "`answer`, `persona`). Pass --text-field NAME; or, to convert chat, --prompt-field": [
            save(tmp_path / "c.jsonl", lines_of([LAYOUTS["named"][0]]))
        ],
    }.items():
        ending = run(*arguments)
        assert ending.code == 2 and message in ending.err and not (tmp_path / "out").exists()


def test_packing_keeps_conversations_whole_and_fills_its_rows(tmp_path, model_dir):
    chats = conversations(120)
    manifest = chat_shards(tmp_path / "out", model_dir, chats, seq_len=512, pack=True)
    found = []
    for row in LocalDataset(str(tmp_path / "out" / "train")):
        assert len(row["tokens"]) <= 512
        for start, end in pairwise([*np.frombuffer(row["starts"], "<u4"), None]):
            found.append((row["tokens"][start:end].tolist(), row["loss_mask"][start:end].tolist()))
    assert sorted(found) == sorted(tulu_rows(chats))
    counts = manifest.domains["text"].train
    assert counts.tokens_written > 0.95 * 512 * counts.rows


def test_conversations_are_held_out_whole_with_their_copies(tmp_path, model_dir):
    chats = conversations(40) * 2
    chat_shards(tmp_path / "out", model_dir, chats, val_tokens=900)
    train, val = (stored_rows(tmp_path / "out" / split) for split in ("train", "val"))
    assert sorted(train + val) == sorted(tulu_rows(chats)) and not any(row in train for row in val)
    assert 900 <= sum(len(ids) for ids, _ in val) < 900 + 2 * 256


@pytest.mark.parametrize("pack", [False, True])
def test_interruptions_and_workers_do_not_change_the_bytes(tmp_path, model_dir, monkeypatch, pack):
    monkeypatch.setattr(packing, "SHARD_TOKENS", 512)
    chats = [turns if number % 5 else turns[:1] for number, turns in enumerate(conversations(30))]
    path = save(tmp_path / "a.jsonl", lines_of({"messages": as_messages(each)} for each in chats))
    job = {"tokenizer": str(model_dir), "seq_len": 128, "val_tokens": 200, "chat": ChatOptions(pack=pack)}
    pipeline.convert([path], out=tmp_path / "whole", workers=3, **job)
    monkeypatch.setattr(pipeline, "SNAPSHOT_SECONDS", 0)
    for write in count(4):
        with monkeypatch.context() as patch:
            interrupt_at_write(patch.setattr, write, full_disk)
            try:
                pipeline.convert([path], out=tmp_path / "out", workers=1, **job)
                break
            except UserError as error:
                assert "No space left" in str(error)
    assert write > 7 and files_in(tmp_path / "out") == files_in(tmp_path / "whole")
    with pytest.raises(UserError, match="other settings"):
        pipeline.convert([path], out=tmp_path / "out", **{**job, "chat": ChatOptions(pack=not pack)})


def test_inspect_shows_which_tokens_carry_loss(tmp_path, model_dir, cli):
    chat_shards(tmp_path / "out", model_dir, [[("user", "ba"), ("assistant", "da")]])
    assert cli("inspect", tmp_path / "out").out.splitlines()[-3:] == [
        r'  no loss  "<s><|user|>\nba\n<|assistant|>\n"',
        r'  LOSS     "da</s>"',
        r'  no loss  "\n"',
    ]


def test_the_tulu_script_uses_tulus_template_over_the_tokenizers(tmp_path, monkeypatch, pytestconfig):
    tokenizer, chats = saved_tokenizer(tmp_path / "model", "prepending", CHATML), conversations(3)
    path = save(
        tmp_path / "a.jsonl", lines_of({"dataset": "x", "messages": as_messages(each)} for each in chats)
    )
    flags = [
        "--tokenizer",
        tmp_path / "model",
        "--seq-len",
        256,
        "--out",
        tmp_path / "out",
        "--val-tokens",
        0,
    ]
    monkeypatch.setattr(sys, "argv", ["tulu.py", path, *map(str, flags)])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(pytestconfig.rootpath / "data_prep" / "tulu.py"), run_name="__main__")
    assert stored_rows(tmp_path / "out" / "train") == [
        expected_row(tokenizer, each, tulu_turn, "<s>") for each in chats
    ]
