"""What `convert` leaves out, and how the summary, `inspect`, files.csv and the model card tell of it."""

import csv
import io
import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

from apex_composer.data.convert import packing
from apex_composer.export.card import write_card
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.corpus import open_corpus
from apex_composer.training.model.source import open_source
from tests.data import messy
from tests.data.bench import TOKENIZER, documents, jsonl, save, stream_of, texts_in, tokens_in
from tests.data.chats import as_messages, lines_of, stored_rows
from tests.data.test_held_out import exchanges, invented

TEXTS = invented(30)
FOOTER = (
    "All rights in this page are reserved by the company, and nobody may copy it without leave in writing."
)
QUESTION = "Which river flows through the old capital of the mountain kingdom in winter?"


@pytest.fixture
def run(cli, model_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(packing, "SHARD_TOKENS", 2048)
    save(tmp_path / "quiz.jsonl", json.dumps({"question": QUESTION}))
    options = ("--tokenizer", model_dir, "--seq-len", 999, "--val-tokens", 0, "--out", "out")
    return lambda *arguments: cli("convert", *options, *arguments)


def fates():
    with Path("out/files.csv").open(encoding="utf-8", newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def repetitive(folder):
    for number, text in enumerate(TEXTS):
        save(folder / f"{number:02}.txt", f"{text}\n{FOOTER}")
    save(folder / "copy.txt", f"{TEXTS[3].upper()}\n{FOOTER}\n")
    save(folder / "edit.txt", f"Draft. {TEXTS[4]}\n{FOOTER}")
    save(folder / "exam.txt", f"Homework\n{QUESTION.upper().replace(' ', '  ')}")


def test_cleaning_leaves_one_of_each_and_accounts_for_the_rest(tmp_path, run, cli):
    repetitive(tmp_path / "in")
    made = run("in", "--dedup", "--decontaminate", "quiz.jsonl")
    assert tokens_in("out/train") == stream_of([f"{TEXTS[0]}\n{FOOTER}", *TEXTS[1:]])
    for line in (
        "1 documents .* as copies",
        "1 documents .* as near-copies",
        "29 passages .* as boilerplate",
    ):
        assert re.search(f"Removed {line}", made.out)
    assert (
        re.search("Removed 1 documents .* for quoting quiz.jsonl", made.out) and "duplicated" not in made.out
    )
    shown = cli("inspect", "out").out
    assert shown.startswith(made.out) and all(each in shown for each in (FOOTER, "Draft.", "WHICH RIVER"))
    counts = json.loads(cli("inspect", "out", "--json").out)["domains"]["text"]
    assert (
        counts["tokens_read"] + counts["tokens_added"]
        == len(tokens_in("out/train")) + counts["tokens_removed"]
    )
    assert {name: row["reason"] for name, row in fates().items() if row["fate"] == "removed"} == {
        "in/copy.txt": "a document is a copy of an earlier one",
        "in/edit.txt": "a document is a near-copy of an earlier one",
        "in/exam.txt": "a document quotes quiz.jsonl",
    }


def test_the_model_card_says_what_was_removed_and_quotes_none_of_it(tmp_path, run, model_dir):
    repetitive(tmp_path / "in")
    run("in", "--dedup", "--decontaminate", "quiz.jsonl")
    keys = {"out_dir": "run", "model": {"name_or_path": str(model_dir)}, "data": {"path": "out"}}
    keys |= {"max_duration": "1ba", "global_train_batch_size": 1}
    recipe = read_draft(Path(save(tmp_path / "recipe.yaml", json.dumps(keys)))).recipe()
    source = replace(open_source(recipe.model, None), data=open_corpus(recipe.data, TOKENIZER).described())
    write_card(recipe, RunFolder(tmp_path / "run"), source, tmp_path, adapter=False)
    card = (tmp_path / "README.md").read_text()
    assert (
        "Near-copies and boilerplate were removed" in card and "benchmarks were removed: quiz.jsonl" in card
    )
    assert FOOTER not in card


def test_without_dedup_nothing_goes_and_the_summary_says_how_much_is_duplicated(tmp_path, run):
    made = run(save(tmp_path / "a.jsonl", jsonl(TEXTS + TEXTS[:10])))
    assert re.search("About 25% of the text is duplicated.* --dedup", made.out)
    assert texts_in("out/train") == TEXTS + TEXTS[:10]


def test_other_flags_or_other_items_are_another_conversion(tmp_path, run):
    repetitive(tmp_path / "in")
    assert [run("in", "--decontaminate", "quiz.jsonl").code for _ in range(2)] == [0, 0]
    assert "other settings" in run("in").err
    assert "other settings" in run("in", "--decontaminate", "quiz.jsonl", "--dedup").err
    save(tmp_path / "quiz.jsonl", json.dumps({"question": QUESTION.replace("river", "road")}))
    assert "other settings" in run("in", "--decontaminate", "quiz.jsonl").err


def test_an_input_that_is_all_quotations_is_refused(tmp_path, run):
    ending = run(save(tmp_path / "a.jsonl", jsonl([QUESTION] * 18)), "--decontaminate", "quiz.jsonl")
    assert ending.code == 2 and "Every document quotes" in ending.err and not (tmp_path / "out").exists()


def test_source_code_keeps_what_its_files_repeat(tmp_path, run):
    for number, text in enumerate(TEXTS[:8]):
        save(tmp_path / "in" / f"{number}.py", f'"""\n{FOOTER}\n\n{text}\n"""')
    assert run("in", "--dedup").code == 0
    assert [FOOTER in each for each in texts_in("out/train")] == [True] * 8


def test_conversations_go_whole_and_a_system_prompt_makes_no_copies(tmp_path, run):
    chats = [[("system", TEXTS[0]), *each] for each in exchanges(12, 0)]
    quoting = [("user", QUESTION), ("assistant", "That one.")]
    rows = [{"messages": as_messages(each)} for each in (*chats, chats[2], quoting)]
    assert (
        run(save(tmp_path / "a.jsonl", lines_of(rows)), "--dedup", "--decontaminate", "quiz.jsonl").code == 0
    )
    stored = [TOKENIZER.decode(ids) for ids, _ in stored_rows("out/train")]
    assert all(TEXTS[0] in text and turns[2][1] in text for text, turns in zip(stored, chats, strict=True))


def test_a_messy_folder_converts_with_no_flag_and_every_fact_is_in_the_shards(tmp_path, run):
    planted = messy.build(tmp_path / "in", " ".join(documents(40)))
    assert run("in").code == 0
    text = TOKENIZER.decode(tokens_in("out/train"))
    assert [fact for fact in planted.facts if text.count(fact) != 1] == [] and messy.NEVER not in text
    left_out = [name.removeprefix("in/") for name, row in fates().items() if row["fate"] == "left out"]
    assert sorted(left_out) == sorted(planted.left_out)


def test_every_files_fate_is_listed_and_no_name_becomes_a_formula(tmp_path, run):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("notes.md", TEXTS[1])
        members.writestr("logo.png", "x")
    files = {
        "a.jsonl": jsonl([*TEXTS, None, ""]),
        "=SUM(1,2)\n.txt": TEXTS[0],
        "draft.txt": TEXTS[2],
        "empty.txt": "",
        "photo.jpg": "x",
        "prices.csv": "item,price\nnail,2\n",
        "test.jsonl": jsonl(TEXTS),
        "all.zip": archive.getvalue(),
    }
    for name, content in files.items():
        save(tmp_path / "-in" / name, content)
    assert "out/files.csv" in run("--exclude", "draft*", "--skip-bad", "--", "-in").out
    found = {name.removeprefix("'-in/"): row for name, row in fates().items()}
    assert {name: int(row["documents"]) for name, row in found.items() if row["fate"] == "converted"} == {
        "a.jsonl": 30,
        "=SUM(1,2)\\n.txt": 1,
        "all.zip/notes.md": 1,
    }
    reasons = {name: row["reason"] for name, row in found.items() if row["fate"] == "left out"}
    assert set(reasons) == {
        "draft.txt",
        "empty.txt",
        "photo.jpg",
        "prices.csv",
        "test.jsonl",
        "all.zip/logo.png",
    }
    assert "--exclude" in reasons["draft.txt"] and all(reasons.values())
    assert found["a.jsonl"]["skipped records"] == "2" and "line 31" in found["a.jsonl"]["reason"]


def test_nothing_of_a_table_that_is_left_out_is_stored(tmp_path, run):
    save(tmp_path / "in" / "a.jsonl", jsonl(TEXTS))
    save(tmp_path / "in" / "logins.csv", "root,hunter2\nada,hunter3\n")
    save(tmp_path / "in" / "sessions.json", '{"hunter4": 1}')
    made = run("in")
    assert [row["fate"] for row in fates().values()] == ["converted", "left out", "left out"]
    assert (
        "hunter" not in made.out + Path("out/files.csv").read_text() + Path("out/manifest.json").read_text()
    )


def test_a_crawl_has_one_row_however_many_of_its_pages_are_left_out(tmp_path, run):
    pages = [each for text in TEXTS for each in (messy.response(text.encode()), messy.response(bytes(100)))]
    assert run(save(tmp_path / "a.warc", b"".join(pages))).code == 0
    found = {Path(name).name: int(row["documents"]) for name, row in fates().items()}
    assert found == {"a.warc": 30, **{f"a.warc, record {number}": 0 for number in range(2, 61, 2)}}


def test_a_folders_items_are_sought_whatever_their_fields_are_called(tmp_path, run):
    repetitive(tmp_path / "in")
    items = json.dumps({"premise": QUESTION, "label": "no"})
    save(
        tmp_path / "items" / "a.jsonl",
        json.dumps({"question": "How far is the lighthouse from the old harbour?"}),
    )
    save(tmp_path / "items" / "b.jsonl", items)
    save(tmp_path / "items.zip", messy.zipped({"b.jsonl": items}))
    assert "b.jsonl: no field is known" in run("in", "--decontaminate", "items.zip").err
    assert run("in", "--decontaminate", "./items").code == 0
    assert fates()["in/exam.txt"]["reason"] == "a document quotes b.jsonl"
