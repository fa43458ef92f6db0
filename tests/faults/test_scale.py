"""The order of rows on many nodes: what each downloads, and what its cache must hold."""

import json
import os
import shutil
import signal
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from apex_composer.data.load.order import Order
from apex_composer.data.load.traffic import node_traffic
from apex_composer.data.shards import cache
from apex_composer.training import corpus
from tests.faults.test_outages import SMALL, undisturbed
from tests.runner import assert_identical
from tests.training.checkpoints.test_kills import during

SETS = [(np.full(400, 256), 400 * 256), (np.full(64, 256), 9000), (np.full(3, 256), 1560)]


def test_lanes_draw_the_same_rows_at_the_same_shares_and_mix_them():
    new, old = (next(Order(SETS, 40, seed=3, lanes=lanes, by_passes=False).epochs(1)) for lanes in (16, 1))
    assert np.array_equal(new[..., 0], old[..., 0]) and not np.array_equal(new, old)
    assert sorted(map(tuple, new.reshape(-1, 2).tolist())) == sorted(map(tuple, old.reshape(-1, 2).tolist()))
    large = [batch[batch[:, 0] == 0, 1] for batch in new]
    assert np.mean([len(set(rows // 256)) / len(rows) for rows in large]) > 0.9
    assert abs(np.corrcoef(np.arange(len(large)), [rows.mean() for rows in large])[0, 1]) < 0.2


@pytest.mark.parametrize("nodes", [1, 2, 4, 8])
def test_a_nodes_downloads_shrink_as_nodes_are_added(nodes):
    order, ones = Order(SETS, 32, seed=0), [[1] * len(sizes) for sizes, _ in SETS]
    own = np.split(next(order.epochs()), nodes, axis=1)
    touched = max(len({(number, row // 256) for number, row in each.reshape(-1, 2).tolist()}) for each in own)
    assert node_traffic(order, ones, batches=order.batches, nodes=nodes).downloads == touched
    assert touched <= 1.25 * 467 / nodes


def test_each_node_of_a_group_that_shares_rows_downloads_all_of_them(cli, recipes, s3, proxy):
    def downloads(*keys):
        done = cli(
            "plan", recipes.new().recipe, f"data.path={s3}/shards", "max_duration=1ep", *keys, "--json"
        )
        return json.loads(done.out)["cache"]["downloads"]

    two_nodes = "--gpus", 8, "--gpus-per-node", 4
    assert downloads("context_parallel=8", *two_nodes) == downloads("--gpus", 8) > downloads(*two_nodes)


@pytest.mark.parametrize("enough", [True, pytest.param(False, marks=pytest.mark.long)])
def test_plan_and_train_warn_exactly_when_the_cache_would_thrash(cli, recipes, s3, proxy, tmp_path, enough):
    keys = (f"data.path={s3}/shards", f"data.cache_dir={tmp_path}", "max_duration=1ep", "method.name=full")
    run = recipes.new(*keys, "eval_interval=1dur")
    needed = json.loads(cli("plan", run.recipe, *run.overrides, "--json").out)["cache"]["working_set"]
    limit = f"data.cache_limit={needed + 2000 if enough else needed // 8}"  # the held-out shards come on top
    for command in ("plan", "train"):
        result = cli(command, run.recipe, *run.overrides, limit)
        assert result.code == 0 and ("again and again" in result.out + result.err) != enough
    fetched = [each.path for each in proxy.requests if "/train/" in each.path and each.path.endswith(".mds")]
    assert (len(fetched) == len(set(fetched))) == enough


def test_the_cache_is_bounded_by_default_and_keeps_what_was_read_last(tmp_path, monkeypatch):
    assert cache.Cache(str(tmp_path)).capacity() <= min(50e9, shutil.disk_usage(tmp_path).total / 2)
    monkeypatch.setattr(cache, "DEFAULT_LIMIT", 250)
    held, folder = cache.Cache(str(tmp_path)), tmp_path / "mds-a"
    folder.mkdir()
    for age, name in enumerate(("new", "old")):
        held.store(folder / f"{name}.cached", bytes(100))
        os.utime(folder / f"{name}.cached", (0, 100 - age))
    held.mark_used(folder / "old.cached")
    held.store(folder / "third.cached", bytes(100))
    assert {path.stem for path in folder.iterdir()} == {"old", "third"}


def test_an_older_run_and_its_branches_keep_the_order_that_they_began_with(recipes, many_shards):
    keys = (*SMALL, f"data.path={many_shards}")
    opened = corpus.open_corpus

    def in_the_old_order(*arguments, **options):
        return replace(opened(*arguments, **options), lanes=1, by_passes=False)

    with mock.patch.object(corpus, "open_corpus", in_the_old_order):
        expected, run = recipes.new(*keys).train(), recipes.new(*keys)
        during(run, 5, lambda: signal.raise_signal(signal.SIGTERM))
    index = run.checkpoint(5) / "checkpoint.json"
    stored = {key: json.loads(index.read_text())[key] for key in ("files", "progress")}
    for config in (run.out / "config.yaml", run.checkpoint(5) / "config.yaml"):
        config.write_text(config.read_text().partition("began_with:")[0].replace("format: 7", "format: 3"))
    stored["files"]["config.yaml"] = config.stat().st_size
    index.write_text(json.dumps({"version": 2, **stored}))

    assert_identical(recipes.new(*keys, f"load_path={run.out}").train(), expected)
    during(run, 9, lambda: signal.raise_signal(signal.SIGTERM))
    assert_identical(run.train(), expected)
    assert expected.column("loss") != undisturbed(recipes, many_shards).column("loss")
