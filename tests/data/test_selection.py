"""Which files of a folder are data: its splits, cards and stale files stay out, and ordinary documents stay in."""

import io
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from apex_composer.data.read.inputs import find_inputs
from apex_composer.errors import UserError
from tests.data.bench import documents, save, upload
from tests.data.test_inputs import read


def taken(folder, *arguments, **options):
    found = find_inputs([f"{folder}{each}" for each in arguments or [""]], **options)
    return {each.file.location.removeprefix(f"{folder}/") for each in found.sources}


def fill(folder, names):
    for name in names.split():
        save(folder / name, "Some words.")
    return folder


@pytest.mark.parametrize(
    ("kept", "left"),
    [
        ("train.jsonl latest.jsonl contest.jsonl", "test.jsonl valid.jsonl.gz DEV.csv eval_set.json"),
        ("data/train_sft-00-of-02.parquet", "data/test_sft-00-of-01.parquet data/test_gen-00-of-01.parquet"),
        ("training/a.txt training/blood-test.txt", "testing/a.txt Development/b.txt"),
        ("en/c4-train.0.json.gz", "en/c4-validation.0.json.gz"),
        ("split=train/part-0.parquet", "split=val/part-0.parquet split=held-out/part-0.parquet"),
        ("wiki.train.txt", "wiki.test.txt wiki.valid.txt"),
        ("SquadTrain.json trainval2017.json", "SquadDev.json testset.json val2017.json testA.json"),
        ("corpus.txt alpaca.json", "corpus_test.txt gsm8k_test.jsonl holdout.txt"),
        ("training/train.jsonl", "training/test.jsonl"),
        ("train/a.md", "test/a.md"),
        ("blood-test-results.txt night-train.txt evaluation.txt driving-test.txt notice.txt", "LICENSE.txt"),
        ("blood-test-results.csv licenses.csv LICENSES.csv state.json readme.jsonl", "README.md md5sums.txt"),
        ("README.md training.md testing.md dev/setup.md api/README.md CHANGELOG.md", "LICENSE.md"),
        ("train.txt", "wiki_test.txt dev_matched.txt test_clean/a.txt"),
        ("train.txt", "README.md README.txt Licence.txt DATASHEET.md"),
    ],
)
def test_a_folder_and_its_patterns_give_the_training_data_alone(tmp_path, kept, left):
    folder = fill(tmp_path / "my-test", f"{kept} {left}")
    assert taken(folder) == taken(folder, "/*") == taken(folder, "/**/*.*") == set(kept.split())
    found = find_inputs([folder])
    assert set(dict(found.left_out)) == {str(folder / name) for name in left.split()}
    assert Path(left.split()[0]).name in " ".join(found.notes())


def test_a_prefix_in_s3_leaves_out_the_same(tmp_path, s3):
    fill(tmp_path, "train/a.jsonl train/a.txt dev/a.jsonl README.md")
    folder = upload(tmp_path, f"{s3}/set")
    assert taken(folder) == taken(folder, "/*") == {"train/a.jsonl", "train/a.txt"}
    assert taken(folder, "/dev") == taken(folder, "/dev/*") == {"dev/a.jsonl"}


def test_a_split_is_read_when_it_is_named(tmp_path):
    folder = fill(tmp_path / "set", "train/train-0.csv test/test-0.csv dev.csv README.md")
    for named in ("/test", "/test/*", "/*/test-*", "/test/test-0.csv"):
        assert taken(folder, named) == {"test/test-0.csv"}
    assert taken(folder, "", "/dev.csv", "/README.md") == {"train/train-0.csv", "dev.csv", "README.md"}
    left, named = find_inputs([folder, folder / "dev.csv", folder / "README.md"]).notes()
    assert "Left out 1 files" in left and "set/dev.csv" in named
    assert len(taken(folder, all_splits=True)) == 3


def test_the_note_on_named_splits_has_no_password():
    found = find_inputs([f"http://ada:secret@127.0.0.1/{name}.jsonl" for name in ("train", "test")])
    [note] = found.notes()
    assert "test.jsonl" in note and "secret" not in note


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
def test_a_record_of_a_test_split_is_read_only_for_measuring_or_from_a_file_so_named(tmp_path, suffix):
    rows = [{"text": "A.", "Split": "train"}, {"text": "B.", "Split": "validation"}]
    table = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), table)
    contents = {
        "jsonl": json.dumps(rows),
        "csv": "text,Split\nA.,train\nB.,validation\n",
        "parquet": table.getvalue(),
    }
    path = save(tmp_path / f"all.{suffix}", contents[suffix])
    kept, fault = read(path)
    assert kept == "A." and "`split` is `validation`" in fault.message and fault.skippable
    assert read(path, all_splits=True) == ["A.", "B."]
    for name in ("dev", "test/part-0"):
        assert read(save(tmp_path / f"{name}.{suffix}", contents[suffix])) == ["A.", "B."]


def test_a_readme_is_not_read_in_place_of_data_of_an_unknown_format(tmp_path):
    with pytest.raises(UserError, match=r"rows\.dat, pass --format text"):
        taken(fill(tmp_path, "README.md rows.dat"))


def test_a_folder_of_splits_alone_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"only test or validation splits, such as .*test\.txt"):
        taken(fill(tmp_path / "set", "test.txt valid.txt"))


def test_source_code_keeps_its_tests_and_its_readme(tmp_path):
    names = "train.py eval.py test/test_a.py README.md"
    assert taken(fill(tmp_path, names), format="text") == set(names.split())


def test_a_card_among_markdown_pages_is_known_by_its_header(tmp_path):
    save(tmp_path / "README.md", "---\ntags:\n- law\nlicense: mit\n---\n# A corpus")
    assert taken(fill(tmp_path, "a.md")) == {"a.md"}


def test_a_saved_data_set_gives_what_load_from_disk_gives(tmp_path):
    datasets = pytest.importorskip("datasets")
    folder = tmp_path / "saved"
    old, new = (datasets.Dataset.from_dict({"text": documents(6, seed=seed)}) for seed in (0, 1))
    datasets.DatasetDict(train=old, extra=old).save_to_disk(folder, num_shards={"train": 3, "extra": 1})
    datasets.DatasetDict(train=new, test=old).save_to_disk(folder)
    loaded = datasets.load_from_disk(folder)["train"]
    loaded.map(lambda row: {"text": row["text"].upper()}).shuffle(seed=0)
    assert read(folder) == read(folder / "train") == read(f"{folder}/*/*.arrow") == list(loaded["text"])


@pytest.mark.parametrize(
    ("pattern", "left"),
    [
        ("*.md", "a.md old/b.md"),
        ("old", "old/b.md old/deep/c.txt"),
        ("./old/", "old/b.md old/deep/c.txt"),
        ("old/**/*.md", "old/b.md"),
        ("**/deep/*", "old/deep/c.txt"),
        ("set/a.md", "a.md"),
        ("se*", ""),
    ],
)
def test_exclude_leaves_out_what_it_matches_or_says_that_nothing_does(tmp_path, pattern, left):
    names = "a.md older.txt old/b.md old/deep/c.txt"
    folder = fill(tmp_path / "set", names)
    assert taken(folder, exclude=[pattern]) == set(names.split()) - set(left.split())
    [note] = find_inputs([folder], exclude=[pattern]).notes()
    assert ("matches no file" in note) == (not left)


def test_exclude_holds_for_the_files_that_a_shell_named(tmp_path):
    fill(tmp_path, "a.txt b.txt")
    assert taken(tmp_path, "/a.txt", "/b.txt", exclude=["a.*"]) == {"b.txt"}
    with pytest.raises(UserError, match="leaves no file to read"):
        taken(tmp_path, exclude=["*.txt"])
