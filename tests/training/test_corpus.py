"""What training sees: every row once an epoch, in the asked shares, in one order on any cluster."""

import shutil
import threading
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pydantic import ValidationError
from streaming import MDSWriter

from apex_composer.data.convert import packing
from apex_composer.errors import UserError
from apex_composer.parallel import Mesh
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.data.bench import (
    TOKENIZER,
    documents,
    files_in,
    foreign,
    rows_in,
    save,
    shards_of,
    stream_of,
    upload,
)
from tests.tiny import tiny_tokenizer


@pytest.fixture(scope="module")
def folders(tmp_path_factory, model_dir):
    root = tmp_path_factory.mktemp("corpus")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "SHARD_TOKENS", 32 * 16)
        main = shards_of(root / "main", model_dir, 32, 200, web=documents(100), code=documents(25, seed=1))
        old = shards_of(root / "old", model_dir, 32, 200, text=documents(40, seed=2))
    return main, old


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


def corpus_of(path, **keys):
    return open_corpus(DataConfig(path=str(path), **keys), TOKENIZER)


def epoch(loader):
    return [batch["input_ids"].tolist() for batch in loader]


def flat(batches):
    return [tuple(row) for batch in batches for row in batch]


def two_epochs(keys):
    loader = corpus_of(**keys).train_loader(global_batch_size=6, seed=3)
    try:
        return epoch(loader) + epoch(loader)
    finally:
        loader.close()


def test_an_epoch_has_every_row_once_in_a_new_order(folders):
    stored = sorted(map(tuple, rows_in(f"{folders[0]}/train")))
    loader = corpus_of(folders[0]).train_loader(global_batch_size=1, seed=0)
    first, second = flat(epoch(loader)), flat(epoch(loader))
    assert sorted(first) == sorted(second) == stored
    other_seed = flat(epoch(corpus_of(folders[0]).train_loader(global_batch_size=1, seed=1)))
    assert len({tuple(order[:20]) for order in (first, second, other_seed)}) == 3


def test_batches_are_whole_and_leave_the_global_generator_alone(folders):
    corpus, before = corpus_of(folders[0]), torch.get_rng_state()
    loader = corpus.train_loader(global_batch_size=7, seed=0)
    batches = list(loader)
    assert corpus.rows % 7 and len(batches) == len(loader) == corpus.rows // 7
    for batch in batches:
        assert batch.keys() == {"input_ids", "labels"} and torch.equal(*batch.values())
        assert batch["input_ids"].shape == (7, 32) and batch["input_ids"].dtype == torch.int64
    assert torch.equal(torch.get_rng_state(), before)


def test_seek_goes_to_the_batch_whatever_came_before(folders):
    straight = two_epochs({"path": folders[0]})
    loader = corpus_of(folders[0]).train_loader(global_batch_size=6, seed=3)
    length = len(loader)
    next(iter(loader))
    for number, batch in [(1, 5), (0, length - 1), (0, 0), (0, length)]:
        loader.seek(number, batch)
        assert epoch(loader) == straight[number * length + batch : (number + 1) * length]
    assert epoch(loader) == straight[length:]


def test_batches_are_read_ahead_by_another_thread_and_an_error_waits_for_its_own_batch(folders):
    straight, readers, failed = two_epochs({"path": folders[0]}), [], threading.Event()
    loader = corpus_of(folders[0]).train_loader(global_batch_size=6, seed=3)
    collate = loader.collate_fn

    def failing_at_the_third(rows):
        readers.append(threading.current_thread())
        if len(readers) == 3:
            failed.set()
            raise UserError("the third batch")
        return collate(rows)

    loader.collate_fn = failing_at_the_third
    batches = iter(loader)
    assert next(batches)["input_ids"].tolist() == straight[0]
    assert failed.wait(timeout=60)
    assert next(batches)["input_ids"].tolist() == straight[1]
    with pytest.raises(UserError, match="the third batch"):
        next(batches)
    loader.close()
    assert threading.current_thread() not in readers and not any(each.is_alive() for each in readers)


def test_two_jobs_of_two_ranks_share_a_folder_and_a_cache_and_see_one_ranks_batches(tmp_path, folders, ranks):
    packed = foreign(tmp_path / "packed", rows_in(f"{folders[1]}/train"), "int32", "ndarray:int32", "zstd")
    keys = {"path": folders[0], "mix": {"old": {"path": packed, "proportion": 0.3}}}
    jobs = [ranks.Job(two_epochs, keys) for _ in range(2)]
    results = [job.results() for job in jobs]
    alone = two_epochs(keys)
    for first, second in results:
        assert [a + b for a, b in zip(first, second, strict=True)] == alone


def test_any_stretch_of_a_run_has_the_asked_shares(folders):
    main, old = folders
    corpus = corpus_of(main, weights={"web": 1, "code": 3}, mix={"replay": {"path": old, "proportion": 0.2}})
    places = {"web": f"{main}/train/web", "code": f"{main}/train/code", "replay": f"{old}/train"}
    owner = {tuple(row): name for name, place in places.items() for row in rows_in(place)}
    seen = [owner[row] for row in flat(epoch(corpus.train_loader(global_batch_size=4, seed=0)))]
    for start in range(0, len(seen) - 100, 25):
        assert Counter(seen[start : start + 100]) == pytest.approx(
            {"web": 20, "code": 60, "replay": 20}, abs=2
        )
    assert corpus.rows == round(len(rows_in(f"{main}/train")) / 0.8)
    assert set(corpus.held_out.domains) == set(places)


def test_a_mixed_folder_takes_weights_of_its_own(folders):
    main, old = folders
    corpus = corpus_of(old, mix={"x": {"path": main, "proportion": 0.5, "weights": {"web": 0, "code": 1}}})
    trained = flat(epoch(corpus.train_loader(global_batch_size=1, seed=0)))
    code = set(map(tuple, rows_in(f"{main}/train/code")))
    assert sum(row in code for row in trained) == len(trained) / 2 == len(rows_in(f"{old}/train"))
    assert list(corpus.held_out.watch) == ["x/web"]
    with pytest.raises(UserError, match=r"`data\.mix\.x\.weights` lacks web"):
        corpus_of(old, mix={"x": {"path": main, "proportion": 0.5, "weights": {"code": 1}}})


def test_watched_and_unweighted_sets_are_measured_and_never_trained_on(folders):
    main, old = folders
    corpus = corpus_of(main, weights={"web": 1, "code": 0}, watch={"before": {"path": old}})
    assert (list(corpus.held_out.domains), list(corpus.held_out.watch)) == (["web"], ["code", "before"])
    trained = flat(epoch(corpus.train_loader(global_batch_size=1, seed=0)))
    assert sorted(trained) == sorted(map(tuple, rows_in(f"{main}/train/web")))


def test_the_identity_follows_content_and_weights_but_not_place(tmp_path, folders, model_dir):
    main, old = folders
    same = [
        corpus_of(main),
        corpus_of(shutil.copytree(main, tmp_path / "moved")),
        corpus_of(main, watch={"w": {"path": old}}),
    ]
    assert len({corpus.identity for corpus in same}) == 1
    others = [
        corpus_of(main, weights={"web": 1, "code": 1}),
        corpus_of(main, mix={"old": {"path": old, "proportion": 0.1}}),
        *(corpus_of(shards_of(tmp_path / name, model_dir, text=[name * 99])) for name in "XY"),
        *(corpus_of(foreign(tmp_path / str(n), [[n] * 8], "int32", "ndarray:int32")) for n in (5, 6)),
    ]
    assert len({corpus.identity for corpus in [same[0], *others]}) == 7


def test_identity_and_order_are_those_of_stored_runs(tmp_path):
    corpus = corpus_of(foreign(tmp_path / "a", [[n] * 8 for n in range(2, 102)], "int32", "ndarray:int32"))
    assert corpus.identity == "00bbd2f8868ca6213ac0b4c52c62d330"
    rows = epoch(corpus.train_loader(global_batch_size=8, seed=0))[0]
    assert [row[0] for row in rows[:6]] == [24, 101, 69, 17, 65, 62]


@pytest.mark.parametrize("world_size", [1, 2, 4])
def test_the_assessment_sample_is_one_set_of_rows_in_equally_many_batches(folders, world_size):
    corpus = corpus_of(folders[0], weights={"web": 2, "code": 1})

    def sample(rank, world_size, seed=0):
        mesh = SimpleNamespace(data_rank=rank, data_ranks=world_size, context=1)
        return corpus.assess_batches(rows=9, seed=seed, batch_size=2, mesh=mesh)

    def real(batches):
        return flat(
            batch["input_ids"].tolist()
            for batch in batches
            if batch.get("attention_mask", torch.ones(1)).any()
        )

    samples = [sample(rank, world_size) for rank in range(world_size)]
    assert len({len(list(each)) for each in samples}) == 1
    rows = [row for each in samples for row in real(each)]
    assert sorted(rows) == sorted(real(sample(0, 1))) != sorted(real(sample(0, 1, seed=1)))
    assert len(set(rows)) == 9 and sum(list(row) in rows_in(f"{folders[0]}/train/code") for row in rows) == 3


def test_s3_gives_the_local_batches_and_downloads_only_what_it_needs(folders, s3, cache):
    url = upload(folders[0], f"{s3}/shards")
    remote = corpus_of(url)
    assert remote.identity == corpus_of(folders[0]).identity and not cache.exists()
    list(remote.assess_batches(rows=20, seed=0, batch_size=4, mesh=Mesh(1)))
    assert 0 < len(list(cache.rglob("*.cached"))) <= 8 < len(list(Path(folders[0]).glob("train/*/*.mds")))
    assert two_epochs({"path": url}) == two_epochs({"path": folders[0]})


def test_a_cache_limit_holds_and_never_touches_local_shards(tmp_path, folders, cache):
    packed = foreign(
        tmp_path / "packed", rows_in(f"{folders[0]}/train/web"), "int32", "ndarray:int32", "zstd"
    )
    keys = {"path": folders[1], "mix": {"packed": {"path": packed, "proportion": 0.5}}}
    before = files_in(folders[1]), files_in(packed)
    limited = two_epochs({**keys, "cache_limit": "20KB"})
    assert 0 < sum(path.stat().st_size for path in cache.rglob("*.cached")) <= 20_000
    assert limited == two_epochs(keys)
    assert sum(path.stat().st_size for path in cache.rglob("*.cached")) > 20_000
    assert (files_in(folders[1]), files_in(packed)) == before


def test_a_damaged_download_stops_the_epoch_with_an_error(tmp_path, folders, s3):
    copy = shutil.copytree(folders[1], tmp_path / "copy")
    shard = copy / "train" / "text" / "shard.00001.mds"
    save(shard, shard.read_bytes()[:-1] + b"\x07")
    with pytest.raises(UserError, match=r"shard\.00001\.mds does not match"):
        two_epochs({"path": upload(copy, f"{s3}/shards")})


ROWS = np.array(stream_of(documents(30))[: 16 * 60]).reshape(60, 16).tolist()


@pytest.mark.parametrize(
    ("layout", "written", "dtype"),
    [
        ([""], {"dtype": "int32", "encoding": "ndarray:int32", "compression": "zstd"}, None),
        (["train_small", "val_small"], {"dtype": "int64", "compression": "zstd"}, "int64"),
        (["cc", "wiki"], {"dtype": "uint16", "set": "cc"}, "uint16"),
    ],
    ids=["llm-foundry", "older llm-foundry", "LLM-Shearing"],
)
def test_other_tools_shards_train_as_they_are(tmp_path, layout, written, dtype):
    for name in layout:
        foreign(tmp_path / "theirs" / name, ROWS, **written)
    before = files_in(tmp_path / "theirs")
    corpus = corpus_of(tmp_path / "theirs", token_encoding_type=dtype, mask_documents=True)
    batches = list(corpus.train_loader(global_batch_size=4, seed=0))
    assert corpus.seq_len == 16 and bool(corpus.held_out) == ("val_small" in layout)
    assert sorted(row for batch in batches for row in batch["input_ids"].tolist()) == sorted(
        ROWS * len(corpus.parts)
    )
    for batch in batches:
        assert torch.equal(batch["position_ids"][:, 1:] == 0, batch["input_ids"][:, 1:] == 0)
    assert files_in(tmp_path / "theirs") == before


@pytest.mark.parametrize(
    ("written", "given", "message"),
    [
        ("int64", None, "Set `token_encoding_type`.*look like int64"),
        ("uint16", None, "Set `token_encoding_type`.*look like uint16"),
        ("int64", "uint16", "is uint16, but the rows look like int64"),
        ("uint16", "int64", "`token_encoding_type` is wrong"),
    ],
)
def test_the_width_of_raw_tokens_is_never_guessed(tmp_path, written, given, message):
    with pytest.raises(UserError, match=message):
        corpus_of(foreign(tmp_path / "theirs", ROWS, written), token_encoding_type=given)


@pytest.mark.parametrize(
    ("column", "message"), [({"text": "str"}, "apex-composer convert"), ({"tokens": "pkl"}, "pickled")]
)
def test_shards_without_plain_tokens_are_refused(tmp_path, column, message):
    with MDSWriter(out=str(tmp_path), columns=column) as writer:
        writer.write(dict.fromkeys(column, "words"))
    with pytest.raises(UserError, match=message):
        corpus_of(tmp_path)


def test_short_rows_are_padded_and_a_loss_mask_is_obeyed(tmp_path):
    with MDSWriter(
        out=str(tmp_path), columns={"tokens": "ndarray:int32", "loss_mask": "ndarray:uint8"}
    ) as writer:
        for tokens, mask in [([5, 6, 7], [0, 1, 1]), ([8, 9], [0, 1])]:
            writer.write({"tokens": np.array(tokens, np.int32), "loss_mask": np.array(mask, np.uint8)})
    [batch] = corpus_of(tmp_path).train_loader(global_batch_size=2, seed=0)
    assert sorted(batch["labels"].tolist()) == [[-100, 6, 7], [-100, 9, -100]]
    assert sorted(batch["attention_mask"].tolist()) == [[1, 1, 0], [1, 1, 1]]
    masked = corpus_of(tmp_path, mask_documents=True)
    [batch] = masked.train_loader(global_batch_size=2, seed=0)
    assert "attention_mask" not in batch and sorted(batch["real_tokens"].tolist()) == [[1, 1, 0], [1, 1, 1]]
    assert not masked.full_rows


def test_a_corpus_opens_without_a_tokenizer(tmp_path, folders):
    theirs = foreign(tmp_path / "theirs", rows_in(f"{folders[1]}/train"), "int32", "ndarray:int32")
    config = DataConfig(path=folders[0], mix={"theirs": {"path": theirs, "proportion": 0.1}})
    blind, seeing = open_corpus(config, None), open_corpus(config, TOKENIZER)
    assert (blind.identity, blind.rows, blind.full_rows) == (seeing.identity, seeing.rows, True)


def test_what_cannot_be_trained_on_is_refused_by_key(tmp_path, folders, model_dir):
    main, old = folders
    short = shards_of(tmp_path / "short", model_dir, 24, text=documents(5))
    (tmp_path / "empty").mkdir()
    for name in ("for_prune", "eval_merge"):
        foreign(tmp_path / "sheared" / name, ROWS, "int32", "ndarray:int32")
    for message, keys in {
        r"`data\.path`.*no such folder": {"path": tmp_path / "absent"},
        "holds splits": {"path": tmp_path / "sheared"},
        "holds no shards": {"path": tmp_path / "empty"},
        "a file, not a folder": {"path": f"{main}/manifest.json"},
        "token ids run from": {"path": foreign(tmp_path / "wide", [[5, 999]], "int32", "ndarray:int32")},
        r"`data\.weights\.wbe`.*Did you mean `web`": {"path": main, "weights": {"wbe": 1}},
        "lacks code": {"path": main, "weights": {"web": 1}},
        r"`data\.mix\.a\.path`.*24 or 48": {"path": main, "mix": {"a": {"path": short, "proportion": 0.1}}},
        "`web` names two sets": {"path": main, "watch": {"web": {"path": old}}},
        "no held-out rows": {"path": main, "watch": {"a": {"path": short}}},
    }.items():
        with pytest.raises(UserError, match=message):
            corpus_of(**keys)


@pytest.mark.parametrize("inside", ["", "/train", "/train/web"])
def test_another_tokenizers_shards_are_refused(folders, inside):
    other = tiny_tokenizer()
    other.add_tokens(["<new>"])
    with pytest.raises(UserError, match="another tokenizer"):
        open_corpus(DataConfig(path=folders[0] + inside), other)


@pytest.mark.parametrize(
    "keys",
    [
        {"weights": {"a": 0}},
        {"cache_limit": "lots"},
        {"mix": {name: {"path": "p", "proportion": 0.5} for name in "ab"}},
    ],
)
def test_impossible_keys_are_refused(keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        DataConfig(path="p", **keys)
