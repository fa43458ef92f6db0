"""Shards and unfinished conversions of every stored version open, and go on as they began."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from apex_composer.data.convert import pipeline
from apex_composer.data.convert.pipeline import Draw, convert
from apex_composer.data.shards.manifest import read_manifest
from apex_composer.errors import UserError
from tests.data.bench import full_disk, interrupt_at_write, rows_in

pytestmark = pytest.mark.pinned

STORED = Path(__file__).parents[1] / "stored"
DRAWS = ["v1-conversions", "v2-conversions", "v2-conversions-archives", "v3-conversions", "v4-conversions"]
SIGNED = "https://example.org/a.jsonl?Signature=SECRET"


@pytest.fixture
def draw(tmp_path, model_dir):
    def run(out):
        inputs = sorted(map(str, tmp_path.glob("[ab].*")))
        options = {"tokenizer": str(model_dir), "seq_len": 16, "val_tokens": 0}
        return convert(inputs, out=tmp_path / out, draw=Draw({"text": 1}, 600), **options)

    return run


@pytest.mark.parametrize("name", ["finished", "unfinished"])
@pytest.mark.parametrize("version", DRAWS)
def test_a_stored_draw_ends_as_it_began_and_can_be_repeated(tmp_path, draw, version, name):
    shutil.copytree(STORED / version, tmp_path, dirs_exist_ok=True)
    manifest = draw(name)
    assert rows_in(tmp_path / name / "train") == rows_in(STORED / version / "finished" / "train") != []
    assert draw(name) == manifest


@pytest.mark.parametrize("version", DRAWS[:3])
def test_an_earlier_draw_keeps_its_order_through_another_interruption(tmp_path, draw, monkeypatch, version):
    shutil.copytree(STORED / version, tmp_path, dirs_exist_ok=True)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="No space left"):
        patch.setattr(pipeline, "SNAPSHOT_SECONDS", 0)
        interrupt_at_write(patch.setattr, 3, full_disk)
        draw("unfinished")
    [note] = draw("unfinished").notes
    assert "only the starts of files" in note
    assert rows_in(tmp_path / "unfinished" / "train") == rows_in(STORED / version / "finished" / "train")


def test_a_signature_in_an_earlier_snapshot_does_not_reach_the_manifest(tmp_path, draw):
    shutil.copytree(STORED / "v3-conversions", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "unfinished" / ".unfinished" / "snapshot.npz"
    arrays = dict(np.load(path))
    state = json.loads(arrays["state"].tobytes())
    state["position"] |= {"bad_records": 1, "first_bad": SIGNED}
    arrays["state"] = np.frombuffer(json.dumps(state).encode(), np.uint8)
    np.savez(path, **arrays)
    assert draw("unfinished").notes == [
        f"Skipped 1 bad records. The first: {SIGNED.replace('SECRET', '***')}"
    ]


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
