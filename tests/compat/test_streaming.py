"""What compat/streaming.py relies on, and the library's faults that it keeps away."""

import tempfile
from multiprocessing import shared_memory

import numpy as np
import pytest
from streaming import MDSWriter, Stream, StreamingDataset
from streaming.base.shuffle import get_shuffle

from apex_composer.compat.streaming import shuffled_rows
from apex_composer.data.load.loader import TrainLoader
from apex_composer.data.load.order import Order
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.lengths import CutRows

COLUMNS = {"tokens": "ndarray:int32"}


def numbered(folder, first, rows, size_limit=None):
    """Shards whose rows start with their own numbers."""
    with MDSWriter(out=str(folder), columns=COLUMNS, size_limit=size_limit) as writer:
        for number in range(first, first + rows):
            writer.write({"tokens": np.array([number, 0], np.int32)})
    return open_folder(str(folder), None).train["text"]


def loader_of(sets, seed=0, rank=0, ranks=1):
    order = Order(
        [(np.diff(rows.shards.first_rows), count) for rows, count in sets], 4, seed, by_passes=False
    )
    return TrainLoader(
        [CutRows(rows, 2) for rows, _ in sets], order, rank=rank, ranks=ranks, mask_documents=False
    )


def numbers(loader):
    return [number for batch in loader for number in batch["input_ids"][:, 0].tolist()]


@pytest.mark.parametrize(("counts", "seed"), [((101, 57), 0), ((30, 150), 7), ((303, 1), 2**32 - 1)])
def test_rows_are_drawn_as_by_a_real_streaming_dataset(tmp_path, counts, seed):
    sets = [numbered(tmp_path / "a", 0, 101, 400), numbered(tmp_path / "b", 0, 57, 600)]
    streams = [Stream(local=rows.shards.location, choose=n) for rows, n in zip(sets, counts, strict=True)]
    real = StreamingDataset(streams=streams, batch_size=1, shuffle=True, shuffle_seed=seed)
    for stream, (rows, count) in enumerate(zip(sets, counts, strict=True)):
        sizes, share = np.diff(rows.shards.first_rows), count / sum(counts)
        for epoch in range(3):
            units, ids = real.resample_streams(epoch, stream)
            ids = ids[get_shuffle("py1e", units, 1, seed + (stream << 32), epoch, int(2**18 * share))]
            drawn = shuffled_rows(sizes, count, share=share, seed=seed, stream=stream, epoch=epoch)
            assert drawn.tolist() == [real[int(each)]["tokens"][0] for each in ids]


@pytest.mark.parametrize(
    ("counts", "seed", "epoch", "rank", "ranks", "recorded"),
    [
        ((101, 57), 0, 0, 0, 1, [93, 76, 1000, 55, 15, 1056, 100, 35, 1009, 77]),
        ((30, 150), 1, 2, 1, 2, [1000, 38, 1046, 1026, 1038, 1002, 1025, 32, 1024, 1052]),
        ((250, 40), -5, 1, 3, 4, [58, 1041, 9, 57, 18, 69, 85, 19, 35, 4]),
    ],
)
def test_a_mix_keeps_the_order_that_stored_runs_trained_in(
    tmp_path, counts, seed, epoch, rank, ranks, recorded
):
    sets = [numbered(tmp_path / "a", 0, 101, 400), numbered(tmp_path / "b", 1000, 57, 600)]
    loader = loader_of(list(zip(sets, counts, strict=True)), seed, rank, ranks)
    loader.seek(epoch, 0)
    assert numbers(loader)[:10] == recorded


def test_a_loader_leaves_nothing_for_a_kill_to_strand_or_a_second_job_to_meet(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("shared memory was opened")

    rows, before = numbered(tmp_path, 0, 10), sorted(tmp_path.iterdir())
    monkeypatch.setattr(shared_memory.SharedMemory, "__init__", refuse)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    # A `StreamingDataset` would wait here for a second rank.
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)

    firsts = numbers(loader_of([(rows, 20)]))
    assert firsts != sorted(firsts) == sorted([*range(10)] * 2)
    assert sorted(tmp_path.iterdir()) == before
