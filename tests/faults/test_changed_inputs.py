"""Shards, manifests, watched sets and base models that are no longer what a run read."""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from apex_composer.data.load.foreign import check_tokenizer
from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.manifest import Manifest, read_manifest
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.base_model import save_base, save_chats
from tests.data.bench import TOKENIZER, documents, foreign, rows_in, shards_of, stream_of, upload
from tests.faults.test_damage import flips
from tests.test_stored import STORED
from tests.tiny import VOCABULARY, tiny_model
from tests.training.checkpoints.test_branching import paused
from tests.training.checkpoints.test_kills import during

INT32 = ("int32", "ndarray:int32")


@pytest.fixture(scope="module")
def stored_chats(tmp_path_factory):
    root = tmp_path_factory.mktemp("chats")
    return save_chats(root / "shards", save_base(root / "model"))


@pytest.fixture
def chats(stored_chats, tmp_path):
    return Path(shutil.copytree(stored_chats, tmp_path / "chats"))


def replace(folder, other):
    shutil.rmtree(folder)
    shutil.copytree(other, folder)


def in_rows(tokens, length):
    return [tokens[start : start + length] for start in range(0, len(tokens) - length, length)]


def test_one_flipped_bit_in_a_manifest_is_refused_or_changes_nothing(chats):
    whole = open_folder(str(chats), None).manifest
    refusals = 0
    for _ in flips(chats / "manifest.json", 400):
        refusals += 1
        with suppress(UserError):
            assert open_folder(str(chats), None).manifest == whole
            refusals -= 1
    assert refusals > 370


@pytest.mark.parametrize("inside", ["", "train", "train/text"])
@pytest.mark.parametrize("content", [None, "{}", "[]"])
def test_shards_whose_manifest_is_lost_are_not_taken_for_another_tools(chats, inside, content):
    (chats / "manifest.json").unlink()
    if content:
        (chats / "manifest.json").write_text(content)
    with pytest.raises(UserError, match=r"manifest\.json that records its tokenizer and template is lost"):
        open_folder(str(chats / inside), None)


def test_an_older_run_goes_on_without_a_manifest_only_if_it_began_so(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED / "v4" / "apex", "apex")
    shutil.copytree(STORED / "v1" / "shards", "shards", ignore=shutil.ignore_patterns("manifest.json"))
    assert "does not hold the shards" in cli("train", "apex/config.yaml").err

    bare = open_corpus(DataConfig(path="shards"), None, needs_manifests=False).identity
    config = Path("apex/config.yaml")
    config.write_text(
        config.read_text().replace(RunFolder(config.parent).stored().fingerprints["data"], bare)
    )
    assert cli("train", config).code == 0


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [("[", 10**5, "is damaged"), ("[],", 10**6 + 1, "2,000,000 values"), (" " * 2**20, 65, "64 MiB")],
    ids=["deep", "wide", "large"],
)
def test_a_manifest_past_its_limits_is_refused(tmp_path, piece, times, message):
    (tmp_path / "manifest.json").write_text(piece * times)
    with pytest.raises(UserError, match=message):
        read_manifest(str(tmp_path))


def test_another_end_of_turn_changes_the_chats_fingerprint_alone(chats):
    before = open_corpus(DataConfig(path=str(chats)), None).fingerprints
    keys = json.loads((chats / "manifest.json").read_text())
    keys["chat"]["end_of_turn"] += 1
    (chats / "manifest.json").write_text(Manifest.model_validate(keys).model_dump_json())
    after = open_corpus(DataConfig(path=str(chats)), None).fingerprints
    assert [name for name in before if before[name] != after[name]] == ["chat"]


def test_a_shard_that_is_overwritten_after_its_check_is_checked_again(shards, tmp_path):
    folder = shutil.copytree(shards, tmp_path / "shards")
    rows = open_folder(str(folder), None).train["text"]
    first = rows[0].tokens.tolist()
    replace(folder, shards)
    assert rows[0].tokens.tolist() == first
    shard = folder / "train" / "text" / "shard.00000.mds"
    times = shard.stat()
    shard.write_bytes(shard.read_bytes()[:-4] + b"\7\0\0\0")
    os.utime(shard, ns=(times.st_atime_ns, times.st_mtime_ns + 1))
    with pytest.raises(UserError, match="damaged or was replaced"):
        rows[0]


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_shards_without_hashes_that_are_replaced_by_their_like_are_noticed(tmp_path, place, request):
    rows = [[number] * 8 for number in range(2, 300)]
    config = {"path": foreign(tmp_path / "a", rows, *INT32), "cache_dir": str(tmp_path / "cache")}
    other = foreign(tmp_path / "b", [*rows[:150], *reversed(rows[150:])], *INT32)
    if place == "s3":
        config["path"] = upload(config["path"], f"{request.getfixturevalue('s3')}/a")
    before = open_corpus(DataConfig(**config), None)
    live = open_folder(config["path"], None, cache=Cache(config["cache_dir"])).train["text"]
    if place == "s3":
        upload(other, config["path"])
    else:
        replace(config["path"], other)
        os.utime(Path(config["path"], "shard.00005.mds"), (0, 0))

    with pytest.raises(UserError, match="has changed since this job began"):
        live[live.shards.first_rows[5]]
    after = open_corpus(DataConfig(**config), None)
    assert after.identity == before.identity and after.fingerprints != before.fingerprints


def test_a_run_saves_and_stops_when_its_shards_are_replaced(recipes, many_shards, tmp_path):
    folder = shutil.copytree(recipes.shards, tmp_path / "shards")
    run = recipes.new(f"data.path={folder}")
    with pytest.raises(UserError, match=r"Saved and stopped after batch \d .*was replaced"):
        during(run, 2, lambda: shutil.copytree(many_shards, folder, dirs_exist_ok=True))
    assert run.column("loss") == recipes.finished().column("loss")[: run.saved()[0]]


def test_a_resume_a_branch_and_a_finished_run_notice_other_measured_sets(cli, recipes, model_dir, tmp_path):
    data, other = (shards_of(tmp_path / n, model_dir, 32, 200, text=documents(40, seed=ord(n))) for n in "ab")
    watched = shutil.copytree(other, tmp_path / "watched")
    keys = (f"data.path={data}", f"data.watch.old.path={watched}", "max_duration=3ba", "method.name=full")
    run = paused(recipes.new(*keys), 1)
    branch = (f"out_dir={tmp_path / 'branch'}", f"load_path={run.out}")

    def refusal(*more):
        result = cli("train", run.recipe, *keys, *more)
        assert result.code == 2
        return result.err

    paused(run.changed("data.watch=null", "data.watch={}"), 2)
    replace(watched, data)
    assert all("`data.watch.old` does not hold" in refusal(*more) for more in ((), branch))
    replace(watched, other)

    mixed_up = Path(shutil.copytree(data, tmp_path / "mixed up"))
    replace(mixed_up / "val", f"{other}/val")
    manifest = read_manifest(data)
    manifest.domains["text"].val.rows = len(rows_in(mixed_up / "val"))
    (mixed_up / "manifest.json").write_text(manifest.model_dump_json())
    assert "does not hold the held-out rows" in refusal(f"data.path={mixed_up}")

    run.train()
    assert "on other shards than `data` holds" in refusal(f"data.path={mixed_up}")
    replace(watched, data)
    shutil.rmtree(data)
    assert "on other shards than `data.watch.old` holds" in refusal()


def test_a_finished_run_notices_another_base_model_and_outlives_its_own(cli, recipes, model_dir, tmp_path):
    base = shutil.copytree(model_dir, tmp_path / "base")
    run = recipes.new(f"model.name_or_path={base}", "max_duration=1ba", "method.name=full").train()
    tiny_model(seed=1).save_pretrained(base)
    assert "from another version of" in cli("train", run.recipe, *run.overrides).err
    shutil.rmtree(base)
    assert "already finished" in cli("train", run.recipe, *run.overrides).out


def like_sentencepiece():
    """A tokenizer that puts a space before each text, and spells what it does not know in bytes."""
    trained = Tokenizer(models.BPE())
    trained.pre_tokenizer = pre_tokenizers.Metaspace()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY - 256, special_tokens=["<s>", "</s>"], show_progress=False
    )
    trained.train_from_iterator(documents(30), trainer)
    model = json.loads(trained.to_str())["model"]
    pieces = list(model["vocab"])
    pieces[2:2] = [f"<0x{byte:02X}>" for byte in range(256)]
    vocab = {piece: number for number, piece in enumerate(pieces)}
    backend = Tokenizer(models.BPE(vocab, list(map(tuple, model["merges"])), byte_fallback=True))
    backend.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
    backend.decoder = decoders.Sequence(steps)
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>")


@pytest.mark.parametrize("length", [16, 700])
def test_another_tools_shards_suit_their_own_tokenizer_and_no_other(tmp_path, length):
    tokenizers = [TOKENIZER, like_sentencepiece()]
    texts = [f"{text} {'ሰላምለዓለም🙂' * (number % 4)}" for number, text in enumerate(documents(40))]
    for number, maker in enumerate(tokenizers):
        tokens = [token for ids in maker(texts).input_ids for token in (*ids, maker.eos_token_id)]
        rows = open_folder(foreign(tmp_path / str(number), in_rows(tokens, length), *INT32), None).train[
            "text"
        ]
        check_tokenizer(rows, Encoder(maker))
        with pytest.raises(UserError, match="made with another tokenizer"):
            check_tokenizer(rows, Encoder(tokenizers[1 - number]))


@pytest.mark.parametrize(
    "key", ["data={path: @}", "data.mix.x={path: @, proportion: 0.1}", "data.watch.x={path: @}"]
)
def test_plan_checks_the_tokenizer_of_each_folder_from_another_tool(cli, recipes, tmp_path, key):
    own = stream_of(documents(20))
    other = [token for ids in like_sentencepiece()(documents(20)).input_ids for token in ids]
    for code, tokens in ((0, own), (2, other)):
        folder = foreign(tmp_path / str(code), in_rows(tokens, 32), *INT32)
        result = cli("plan", recipes.new().recipe, key.replace("@", folder))
        assert result.code == code and ("tokenizer" in result.err) == bool(code)
