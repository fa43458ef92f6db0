"""Shards and unfinished conversions of every stored version open, and can be finished."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from apex_composer.data.convert import intake
from apex_composer.data.convert.pipeline import Draw, convert
from apex_composer.data.shards.manifest import read_manifest
from apex_composer.errors import UserError
from tests.data.bench import files_in, rows_in

pytestmark = pytest.mark.pinned

STORED = Path(__file__).parents[1] / "stored"
DRAWS = ["v1-conversions", "v2-conversions", "v2-conversions-archives", "v3-conversions", "v4-conversions"]
SIGNED = "https://example.org/a.jsonl?Signature=SECRET"


@pytest.fixture
def draw(tmp_path, model_dir):
    def run(out, seq_len=16):
        inputs = sorted(map(str, tmp_path.glob("[ab].*")))
        options = {"tokenizer": str(model_dir), "seq_len": seq_len, "val_tokens": 0}
        return convert(inputs, out=tmp_path / out, draw=Draw({"text": 1}, 600), **options)

    return run


@pytest.mark.parametrize("version", [*DRAWS, "v5-conversions"])
def test_a_finished_draw_is_recognised_and_left_as_it_is(tmp_path, draw, version):
    shutil.copytree(STORED / version, tmp_path, dirs_exist_ok=True)
    assert draw("finished") == read_manifest(str(STORED / version / "finished"))
    assert files_in(tmp_path / "finished") == files_in(STORED / version / "finished")
    assert draw("finished").held_out_is_unseen == (version not in DRAWS)


@pytest.mark.parametrize("version", DRAWS)
def test_a_draw_that_one_process_began_is_converted_again_and_says_so(tmp_path, draw, caplog, version):
    shutil.copytree(STORED / version, tmp_path, dirs_exist_ok=True)
    manifest = draw("unfinished")
    assert "its input is read again" in caplog.text
    assert draw("anew") == draw("unfinished") == manifest
    assert files_in(tmp_path / "unfinished") == files_in(tmp_path / "anew")


def test_an_earlier_snapshot_of_other_settings_or_inputs_is_refused_and_stays(tmp_path, draw):
    shutil.copytree(STORED / "v4-conversions", tmp_path, dirs_exist_ok=True)
    with pytest.raises(UserError, match="other settings"):
        draw("unfinished", seq_len=8)
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(b'{"text": "other"}'))
    with pytest.raises(UserError, match="other inputs"):
        draw("unfinished")
    assert (tmp_path / "unfinished" / ".unfinished" / "snapshot.npz").exists()


def test_a_stored_conversion_in_parts_goes_on_from_its_blocks(tmp_path, draw, monkeypatch):
    shutil.copytree(STORED / "v5-conversions", tmp_path, dirs_exist_ok=True)
    tokenised = []
    text_of = intake._text_of
    monkeypatch.setattr(intake, "_text_of", lambda each: tokenised.append(text_of(each)) or tokenised[-1])
    documents = draw("unfinished").domains["text"].documents_read
    assert 0 < len(set(filter(None, tokenised))) < documents
    assert rows_in(tmp_path / "unfinished" / "train") == rows_in(
        STORED / "v5-conversions" / "finished" / "train"
    )


def test_the_earliest_chat_shards_say_what_they_lack_and_suit_their_own_tokenizer_alone(tmp_path):
    keys = json.loads((STORED / "v4" / "chats" / "manifest.json").read_text())
    own = read_manifest(str(STORED / "v4" / "chats")).tokenizer
    del keys["tokenizer"]["vocabulary"], keys["tokenizer"]["named_tokens"]
    (tmp_path / "manifest.json").write_text(json.dumps({**keys, "notes": [SIGNED]}))
    manifest = read_manifest(str(tmp_path))
    address, lacking = manifest.notes
    assert address == SIGNED.replace("SECRET", "***")
    assert "reasoning and tools" in lacking
    assert manifest.seen_by(own) == manifest
    assert manifest.seen_by(own.model_copy(update={"fingerprint": "another EOS"})) is None
