"""What compat/streaming.py relies on, and the library's faults that it keeps away."""

import json
import tempfile
from multiprocessing import shared_memory

import numpy as np
from streaming import MDSWriter

from apex_composer.compat.streaming import IndexedStream, UnsharedDataset, encode_shard, reader_from_json

COLUMNS = {"tokens": "ndarray:int32"}
SAMPLES = [{"tokens": np.array([n, n + 1], np.int32)} for n in range(10)]


def test_an_encoded_shard_is_the_one_that_the_library_writes(tmp_path):
    with MDSWriter(out=str(tmp_path), columns=COLUMNS, hashes=["xxh64"], size_limit=None) as writer:
        for sample in SAMPLES:
            writer.write(sample)
    data, entry = encode_shard("shard.00000.mds", COLUMNS, SAMPLES)
    assert data == (tmp_path / "shard.00000.mds").read_bytes()
    assert [entry] == json.loads((tmp_path / "index.json").read_bytes())["shards"]


def test_a_dataset_leaves_nothing_for_a_kill_to_strand_or_a_second_job_to_meet(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("shared memory was opened")

    data, entry = encode_shard("a.mds", COLUMNS, SAMPLES)
    (tmp_path / "a.mds").write_bytes(data)
    monkeypatch.setattr(shared_memory.SharedMemory, "__init__", refuse)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    # The library would wait here for a second rank.
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)

    stream = IndexedStream(str(tmp_path), [reader_from_json(str(tmp_path), None, entry)], choose=20)
    dataset = UnsharedDataset([stream], batch_size=2, seed=0)
    firsts = [int(dataset[int(sample)]["tokens"][0]) for sample in dataset.shuffled(0, epoch=0)]
    assert firsts != sorted(firsts) == sorted([*range(10)] * 2)
    assert [path.name for path in tmp_path.iterdir()] == ["a.mds"]
