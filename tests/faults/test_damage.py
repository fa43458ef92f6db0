"""Shards and checkpoints whose bytes have changed, by accident or by design."""

import json
import pickle
import random
import shutil
from pathlib import Path

import boto3
import pytest
import torch
import torch.distributed.checkpoint as dcp

from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.folder import open_folder
from apex_composer.errors import UserError
from apex_composer.runs.checkpoints import CheckpointStore
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.faults.test_outages import SMALL, undisturbed
from tests.runner import assert_identical, cut_back
from tests.test_stored import STORED
from tests.training.test_corpus import foreign


def flip(path, bit):
    data = bytearray(path.read_bytes())
    data[bit // 8] ^= 1 << bit % 8
    path.write_bytes(data)


def flips(path, count):
    """Flip each of some seeded bits in turn, the file's first and last among them."""
    bits = 8 * path.stat().st_size
    for bit in [0, bits - 1, *random.Random(path.name).sample(range(bits), min(bits, count))] if bits else []:
        flip(path, bit)
        yield bit
        flip(path, bit)


def all_rows(folder):
    opened = open_folder(str(folder), None)
    return [
        rows[n].tokens.tolist()
        for rows in (opened.train["text"], opened.val["text"])
        for n in range(len(rows))
    ]


def test_one_flipped_bit_in_a_shard_is_refused_by_name(shards, tmp_path):
    folder = Path(shutil.copytree(shards, tmp_path / "shards"))
    files = sorted(folder.rglob("*.mds"))
    for file in files:
        for _ in flips(file, 100):
            with pytest.raises(UserError, match=f"{file} does not match"):
                all_rows(folder)
    assert len(files) == 2


def test_one_flipped_bit_in_a_shards_index_is_refused_or_changes_no_row(shards, tmp_path):
    folder = Path(shutil.copytree(shards, tmp_path / "shards"))
    expected, refusals = all_rows(folder), []
    for _ in flips(folder / "val" / "text" / "index.json", 400):
        try:
            assert all_rows(folder) == expected
        except UserError as error:
            refusals.append(str(error))
    assert len(refusals) > 200 and all(str(folder / "val" / "text") in each for each in refusals)


def test_one_flipped_bit_in_any_file_of_a_checkpoint_is_passed_over_by_name(recipes, caplog):
    run = cut_back(recipes.finished("parallelism=fsdp", "save_interval=1ba", world=2), 8, recipes)
    files = [path for path in run.checkpoint(8).rglob("*") if path.is_file()]
    for file in files:
        for _ in flips(file, 100 if file.name == "checkpoint.json" else 8):
            caplog.clear()
            assert CheckpointStore(run.out / "checkpoints").newest().batch == 7
            assert str(file.relative_to(run.checkpoint(8))) in caplog.text
    assert {"__1_0.distcp", ".metadata", "tokenizer.json"} <= {file.name for file in files}
    assert CheckpointStore(run.out / "checkpoints").newest().batch == 8


def test_a_run_goes_back_past_a_zeroed_checkpoint_and_is_refused_if_none_is_whole(cli, recipes):
    def zero(file):
        file.write_bytes(bytes(file.stat().st_size))

    run = cut_back(recipes.finished("save_interval=4ba"), 8, recipes)
    zero(run.checkpoint(8) / "tensors/trained/.metadata")
    hopeless = cut_back(run, 8, recipes)
    branch = ("train", recipes.new().recipe, f"load_path={run.out}")
    for asked in (branch, ("export", run.out, "--out", run.out.parent / "hf")):
        result = cli(*asked)
        assert result.code == 2 and "ba000008 is damaged" in result.err
    result = cli("train", run.recipe, *run.overrides)
    assert result.code == 0 and "ba000008 is damaged: tensors/trained/.metadata" in result.err
    assert_identical(run, recipes.finished())

    zero(hopeless.checkpoint(4) / "tensors/optimizer/__0_0.distcp")
    result = cli("train", hopeless.recipe, *hopeless.overrides)
    assert result.code == 2 and "Every checkpoint" in result.err
    assert hopeless.saved() == [4, 8] and len(hopeless.log("metrics")) == 12


@pytest.mark.parametrize(
    "file",
    ["tensors/trained/__0_0.distcp", pytest.param("config.yaml", marks=pytest.mark.long), "checkpoint.json"],
)
def test_a_damaged_copy_in_s3_is_passed_over(cli, recipes, s3, tmp_path, file):
    client, source = boto3.Session().client("s3"), cut_back(recipes.finished("save_interval=4ba"), 8, recipes)
    flip(source.checkpoint(8) / file, 0)
    for path in (path for path in (source.out / "checkpoints").glob("ba*/**/*") if path.is_file()):
        client.put_object(Bucket=s3[5:], Key=str(path.relative_to(source.out)), Body=path.read_bytes())
    run = recipes.new(f"save_folder={s3}/checkpoints")
    result = cli("train", run.recipe, *run.overrides)
    assert f"{s3}/checkpoints/ba000008 is damaged" in result.err and file in result.err
    assert run.column("seconds")[:4] == source.column("seconds")[:4]
    assert_identical(run, recipes.finished())


def test_a_run_saves_before_it_stops_at_a_damaged_shard(cli, recipes, many_shards, tmp_path):
    folder = Path(shutil.copytree(many_shards, tmp_path / "shards"))
    run, files = (
        recipes.new(*SMALL, f"data.path={folder}", "method.name=full"),
        sorted(folder.glob("train/*/*.mds")),
    )
    expected = undisturbed(recipes, many_shards, "method.name=full")
    loader = open_corpus(DataConfig(path=str(folder)), None).train_loader(global_batch_size=2, seed=0)
    stored = open_folder(str(folder), None).train["text"]
    homes = {tuple(stored[n].tokens.tolist()): files[stored.shards.shard_of(n)] for n in range(len(stored))}
    shard_of = [homes[tuple(row)] for batch in loader for row in batch["input_ids"].tolist()][:48]
    loader.close()
    late = list(dict.fromkeys(shard_of))[-1]
    flip(late, 8 * late.stat().st_size - 100)

    result = cli("train", run.recipe, *run.overrides)
    assert result.code == 2 and f"{late} does not match" in result.err
    assert run.saved() == [shard_of.index(late) // 2]
    flip(late, 8 * late.stat().st_size - 100)
    assert_identical(run.train(), expected)


def test_a_shard_that_rots_in_the_cache_or_on_the_way_is_fetched_again(many_shards, s3, proxy, tmp_path):
    def first_row():
        return open_folder(f"{s3}/shards", None, cache=Cache(str(tmp_path))).train["text"][0].tokens.tolist()

    faults = iter(["flip"])
    proxy.fault = lambda method, path: next(faults, None) if path.endswith(".mds") else None
    assert first_row() == all_rows(many_shards)[0]
    flip(next(tmp_path.rglob("*.cached")), 0)
    assert first_row() == first_row() == all_rows(many_shards)[0]
    assert sum(each.path.endswith(".mds") for each in proxy.requests) == 3


def test_another_tools_shard_without_a_hash_is_refused_when_zeroed(tmp_path):
    folder = foreign(tmp_path / "a", [[n] * 8 for n in range(2, 12)], "int32", "ndarray:int32")
    file = next(Path(folder).glob("*.mds"))
    file.write_bytes(bytes(file.stat().st_size))
    with pytest.raises(UserError, match="does not match its index"):
        open_folder(str(folder), None)


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.mark.pinned
@pytest.mark.parametrize("place", ["list", "bytes", "tensor", "zeroed"])
def test_a_strangers_checkpoint_runs_no_code(cli, tmp_path, place):
    run, marker = Path(shutil.copytree(STORED / "v3" / "apex", tmp_path / "run")), tmp_path / "marker"
    (checkpoint,) = (run / "checkpoints").glob("ba*")
    listing = checkpoint / "tensors" / ".metadata"
    if place == "list":
        listing.write_bytes(pickle.dumps(Trap(marker)))
    elif place == "bytes":
        keys = pickle.loads(listing.read_bytes()).state_dict_metadata
        tensors = {key: torch.zeros(each.size) if each.size else Trap(marker) for key, each in keys.items()}
        dcp.save(tensors, checkpoint_id=listing.parent, no_dist=True)
    elif place == "tensor":
        torch.save(Trap(marker), file := checkpoint / "tensors" / "trap.distcp")
        found = pickle.loads(listing.read_bytes())
        for each in found.storage_data.values():
            each.relative_path, each.offset, each.length = file.name, 0, file.stat().st_size
        listing.write_bytes(pickle.dumps(found))
    else:
        listing.write_bytes(bytes(100))
    index = json.loads((checkpoint / "checkpoint.json").read_text())
    index["files"] = {name: (checkpoint / name).stat().st_size for name in index["files"]}
    (checkpoint / "checkpoint.json").write_text(json.dumps(index))

    result = cli("export", checkpoint, "--out", tmp_path / "out")
    assert result.code == 2 and "is damaged" in result.err and "weights_only" not in result.err
    assert not marker.exists()
