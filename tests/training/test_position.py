"""Going on from a position, by brute force: every token of these shards has an id of its own."""

import json
import random
import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from streaming import MDSWriter

from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus

STORED = 8
ROWS = {"a": 150, "b": 23, "c": 40}  # `a` has so many shards that its rows are dealt to lanes.
FIRST_ID = {"a": 10_000, "b": 20_000, "c": 30_000}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("position")
    for name, rows in ROWS.items():
        with MDSWriter(out=str(root / name), columns={"tokens": "ndarray:int32"}, size_limit=480) as writer:
            for row in np.arange(rows * STORED, dtype=np.int32).reshape(rows, STORED):
                writer.write({"tokens": FIRST_ID[name] + row})
        shutil.copytree(root / name, root / f"{name}-moved")
    assert len(list((root / "a").glob("*.mds"))) > 16
    return root


def read(config, batches, position=(), *, seq_len=None, size=4, seed=0, first_batch=0, by_passes=True):
    """Return the rows of some batches, the position after them as it comes back from JSON, and the corpus."""
    corpus = replace(open_corpus(config, None, seq_len=seq_len), position=position, by_passes=by_passes)
    loader = corpus.train_loader(global_batch_size=size, seed=seed, first_batch=first_batch)
    labels = [row for number in range(batches) for row in loader.take(first_batch + number)["labels"]]
    loader.close()
    after = corpus.position_after(batches, global_batch_size=size, seed=seed)
    return [row[row >= 0].tolist() for row in labels], json.loads(json.dumps(after)), corpus


@pytest.mark.parametrize("by_passes", [True, False])
def test_a_run_cut_anywhere_reads_the_uncut_runs_batches_wherever_its_shards_lie(root, by_passes):
    def config(suffix):
        mix = {f"b{suffix}": {"path": str(root / f"b{suffix}"), "proportion": 0.3}}
        return DataConfig(path=str(root / f"a{suffix}"), mix=mix)

    uncut, end, _ = read(config(""), 70, size=7, by_passes=by_passes)
    for cuts in [(1, 29, 40), (30, 31, 9)]:  # An epoch has 30 batches.
        rows = []
        position = []
        for batches, suffix in zip(cuts, ["", "-moved", ""], strict=True):
            options = {"size": 7, "first_batch": len(rows) // 7, "by_passes": by_passes}
            more, position, _ = read(config(suffix), batches, position, **options)
            rows += more
        assert rows == uncut
        assert position == end


@pytest.mark.parametrize("seed", range(12))
def test_through_any_phases_no_row_is_read_again_while_one_has_been_read_less(root, seed):
    chance = random.Random(seed)
    times = Counter()
    position = []
    for phase in range(5):
        main, *others = (str(root / name) + chance.choice(["", "-moved"]) for name in chance.sample("abc", 3))
        mix = {
            f"name{chance.random()}": {"path": path, "proportion": chance.uniform(0.05, 0.45)}
            for path in others[: chance.randint(0, 2)]
        }
        # A third of the projects go on from a run whose epochs drew their rows afresh.
        by_passes = phase > 0 or seed % 3 > 0
        options = {"seq_len": chance.choice([2, 4, 8, 16, 24]), "size": chance.randint(1, 7), "seed": phase}
        config = DataConfig(path=main, mix=mix)
        rows, position, corpus = read(config, chance.randint(1, 40), position, by_passes=by_passes, **options)
        domains = {}
        for part in corpus.parts.values():
            domain = [each.tokens[each.has_loss()].tolist() for each in part.source]
            domains[domain[0][0] // 10_000] = domain

        def reads(row):
            counts = [times[token] for token in row]
            return min(counts), max(counts) > min(counts)

        for row in rows:
            if by_passes:
                assert reads(row) == min(map(reads, domains[row[0] // 10_000]))
            times.update(row)


def test_a_new_runs_first_epoch_is_an_earlier_releases_unless_a_domain_repeats(root):
    config = DataConfig(path=str(root / "a"), mix={"c": {"path": str(root / "c"), "proportion": 0.1}})
    assert read(config, 41)[0] == read(config, 41, by_passes=False)[0]
