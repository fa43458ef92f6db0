"""Held-out text that is also trained on: planted in shards, and never measured."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM

from apex_composer.data.shards import places as places_module
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.places import places_from_text, places_in, places_to_text
from apex_composer.data.shards.rows import Row
from apex_composer.evaluation.overlap import Overlap
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.start import Start
from apex_composer.training import seen
from apex_composer.training.corpus import corpus_of
from tests.data.bench import BOS, EOS, TOKENIZER, foreign, ids_of
from tests.runner import Run, assert_identical, cut_back

PLAIN = "method.name=full", "max_duration=4ba", "save_interval=2ba"


def words(seed, count):
    """Random words. No two such texts share a passage."""
    chance = np.random.default_rng(seed)
    return " ".join("".join(chance.choice(list("bdfgklmnaeiou"), 5)) for _ in range(count))


def tokens(seed, count):
    return ids_of(words(seed, count))[:count]


def shards(folder, **splits):
    """Another tool's shards, with rows of 32 tokens."""
    for split, stream in splits.items():
        foreign(folder / split, np.reshape(stream, (-1, 32)), "int32", "ndarray:int32")
    return folder


def document(text):
    return [BOS, *ids_of(text), EOS]


def quoting(seed, text):
    """640 tokens, among which `text` begins within a row."""
    return [*document(words(seed, 9)), *document(text), *tokens(seed + 1, 640)][:640]


QUOTE = words(0, 12)
HELD = quoting(1, QUOTE)
QUOTED = range(len(document(words(1, 9))) - 1, len(document(words(1, 9))) + len(document(QUOTE)))


def measured_of(rows):
    return [token for token in range(rows.start * 32, rows.stop * 32) if token % 32 and token not in QUOTED]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("seen")
    return SimpleNamespace(
        clean=shards(root / "clean", train=tokens(3, 640), val=HELD),
        leaky=shards(root / "leaky", train=quoting(5, QUOTE), val=HELD),
        replay=shards(root / "replay", train=quoting(7, QUOTE)),
        copy=shards(root / "copy", train=HELD[5:] + HELD[:5]),
        hopeless=shards(root / "hopeless", train=HELD, val=HELD),
        scraps=shards(root / "scraps", train=HELD[16:] + HELD[:16], val=HELD),
    )


def mixing(folder):
    return f"data.mix.replay={{path: {folder}, proportion: 0.3}}"


def unseen_corpus(run, batches=4):
    start = Start(read_draft(run.recipe, run.overrides).recipe())
    return seen.without_seen(start, corpus_of(start, TOKENIZER), batches)


def left_out(run, batches=4):
    """The places in the held-out stream that have no loss."""
    held_out = unseen_corpus(run, batches).held_out
    [rows] = [*held_out.domains.values(), *held_out.watch.values()]
    return np.flatnonzero(~np.concatenate([rows[n].has_loss() for n in range(len(rows))])[:640]).tolist()


@pytest.mark.parametrize("seq_len", [8, 32, 416])
def test_a_shared_passage_is_left_out_whichever_way_it_is_trained_on(recipes, data, seq_len):
    for keys in [
        (f"data.path={data.leaky}",),
        (f"data.path={data.clean}", mixing(data.replay)),
        (f"data.path={data.replay}", f"data.watch.old.path={data.clean}"),
    ]:
        assert left_out(recipes.new(*keys, f"max_seq_len={seq_len}")) == list(QUOTED)
    assert left_out(recipes.new(f"data.path={data.clean}")) == []


def test_a_run_measures_the_rest_says_so_and_resumes_without_a_search(cli, recipes, data, monkeypatch):
    run = recipes.new(f"data.path={data.clean}", mixing(data.replay), *PLAIN)
    result = cli("train", run.recipe, *run.overrides)
    assert result.code == 0 and f"{len(QUOTED) / 640:.1%} is also trained on" in result.err
    ids = torch.tensor(HELD).view(-1, 32)
    labels = torch.full((640,), -100)
    labels[measured_of(range(20))] = ids.flatten()[measured_of(range(20))]
    loss = AutoModelForCausalLM.from_pretrained(recipes.model("llama"))(ids, labels=labels.view(-1, 32)).loss
    first = run.log("evals")[0]
    assert first["held_out_tokens"] == len(measured_of(range(20)))
    assert first["loss"] == pytest.approx(loss.item(), rel=1e-5)

    monkeypatch.delattr(seen, "find_seen")
    assert_identical(cut_back(run, 2, recipes).train(), run)

    older = cut_back(run, 2, recipes)
    config = yaml.safe_load((older.out / "config.yaml").read_text())
    del config["began_with"]["seen"]
    (older.out / "config.yaml").write_text(yaml.safe_dump(config))
    assert older.train().log("evals")[-1]["held_out_tokens"] == 20 * 31


def test_folders_made_from_the_same_text_are_refused_and_a_folder_that_leaks_by_itself_is_not(
    cli, recipes, data
):
    for named, keys in {
        "`data` is trained on, through `data.mix.replay`": (f"data.path={data.clean}", mixing(data.copy)),
        "`data.watch.old` is trained on": (f"data.path={data.copy}", f"data.watch.old.path={data.clean}"),
    }.items():
        run = recipes.new(*keys)
        result = cli("train", run.recipe, *keys)
        assert result.code == 2 and named in result.err and not (run.out / "config.yaml").exists()
    for folder in (data.hopeless, data.scraps):
        assert not unseen_corpus(recipes.new(f"data.path={folder}")).held_out


def test_a_folder_that_vouches_for_its_held_out_rows_is_searched_for_other_sets_only(
    recipes, data, monkeypatch
):
    start = Start(read_draft(recipes.new().recipe, [f"data.watch.old.path={data.clean}"]).recipe())
    corpus = corpus_of(start, TOKENIZER)
    corpus.folders["data"].manifest.held_out_is_unseen = True
    sets = seen.measured_sets(corpus, start.recipe)
    assert len(seen.find_seen(corpus, sets, [(start.recipe, 4)], refuse=True).tokens) == 2
    monkeypatch.delattr(seen, "Overlap")
    assert not seen.find_seen(corpus, sets[:1], [(start.recipe, 4)], refuse=True).tokens


def test_of_a_large_domain_only_the_rows_that_the_run_reads_are_searched(recipes, data, monkeypatch):
    monkeypatch.setattr(seen, "_SMALL_DOMAIN_TOKENS", 0)
    searched = []
    find = Overlap.find
    monkeypatch.setattr(Overlap, "find", lambda self, rows: searched.extend(rows) or find(self, rows))
    corpus = unseen_corpus(recipes.new(f"data.path={data.hopeless}", "seed=3"), batches=1)
    trained = next(iter(corpus.train_loader(global_batch_size=8, seed=3)))["input_ids"].tolist()
    assert sorted(row.tokens.tolist() for row in searched) == sorted(trained)
    rows = corpus.held_out.domains["text"]
    assert sorted(rows[n].tokens.tolist() for n in range(20) if not rows[n].has_loss().any()) == sorted(
        trained
    )


def test_ranks_share_the_search_and_agree(recipes, data, ranks):
    assert len(list(data.replay.glob("train/*.mds"))) == 2
    run = recipes.new(f"data.path={data.clean}", mixing(data.replay))
    assert ranks.run(left_out, run) == [list(QUOTED)] * 2


def conversation(*turns):
    """A row whose every second turn is an answer."""
    mask = [number % 2 for number, turn in enumerate(turns) for _ in turn]
    return Row(np.concatenate(turns), np.zeros(1, np.int64), np.array(mask, np.uint8))


def test_in_chat_only_answers_are_seen_and_a_short_one_only_after_the_same_conversation():
    system = tokens(1, 60)
    long = tokens(2, 40)
    yes = [7, 8, EOS]
    trained = [conversation([5, *system], yes), conversation([*system, 6], long)]
    held = [
        conversation([9, *system], yes),
        conversation([*system, 6], tokens(3, 40)),
        conversation([5, *system], yes, [9], [8, EOS]),
        conversation([9], long),
    ]
    overlap = Overlap([{0: row} for row in held], [BOS, EOS])
    found = [places.tolist() for places in overlap.seen(overlap.find(trained))]
    assert found == [[], [], [61, 62, 63], list(range(1, 41))]


def test_a_short_document_is_seen_if_it_is_trained_on_whole():
    def row(*texts):
        stream = np.concatenate([[BOS, *text, EOS] for text in texts])
        return Row(stream, np.flatnonzero(stream == BOS))

    overlap = Overlap([{0: row([5, 6], [5, 6, 7], [8])}], [BOS, EOS])
    assert overlap.seen(overlap.find([row([9, 8], [5, 6, 7])]))[0].tolist() == [4, 5, 6, 7, 8]


def test_places_are_stored_as_spans_and_very_many_as_one_for_each_row(monkeypatch):
    places = np.concatenate([places_in(0, 3), places_in(0, 9)[7:], places_in(4, 6)[5:]])
    assert places_to_text(places) == "0:0-3 0:7-9 4:5-6"
    assert np.array_equal(places_from_text("0:0-3 0:7-9 4:5-6"), places)
    monkeypatch.setattr(places_module, "_MOST_SPANS", 2)
    assert places_to_text(places) == "0:0-9 4:5-6"


ONCE = "--lr", "1e-3", "--seeds", "1", "--budget", "3ba", "--refine", "0", "--variant", "method.name=full"


def test_a_comparisons_runs_all_leave_out_what_any_of_them_trains_on(cli, recipes, data, tmp_path):
    arguments = recipes.new().recipe, f"data.path={data.clean}", "method.name=full", *ONCE
    replay = "--variant", f"data.mix.replay.path={data.replay} data.mix.replay.proportion=0.3"
    result = cli("compare", *arguments, *replay, "--out", tmp_path / "both")
    assert result.code == 0, result.err
    firsts = [Run(None, each).log("evals")[0] for each in (tmp_path / "both" / "runs").iterdir()]
    assert [first["held_out_tokens"] for first in firsts] == [len(measured_of(range(10)))] * 2
    assert len({first["checksum"] for first in firsts}) == 1

    # A recipe of the comparison cannot take its search to other data.
    recipe = next((tmp_path / "both" / "recipes").iterdir())
    result = cli("train", recipe, f"out_dir={tmp_path / 'run'}", f"data.path={data.leaky}")
    assert result.code == 2 and "`data.seen_file` was made for other training data" in result.err

    later = *arguments, "--method=apex", "--out", tmp_path / "later", "--commands"
    assert cli("compare", *later).code == 0
    result = cli("compare", *later, *replay)
    assert result.code == 2 and "earlier runs were measured on" in result.err


def test_compare_drops_the_passages_of_its_text_that_are_trained_on_and_refuses_many(
    cli, recipes, data, tmp_path
):
    def compare(name, texts):
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps({"text": each}) + "\n" for each in texts))
        text = "--held-out", tmp_path / f"{name}.jsonl", "--out", tmp_path / name, "--commands"
        return cli("compare", recipes.new().recipe, f"data.path={data.replay}", "--method=apex", *ONCE, *text)

    assert compare("few", [words(20, 50), QUOTE, words(21, 50)]).code == 0
    [folder] = (tmp_path / "few" / "held-out").iterdir()
    halves = open_folder(str(folder), None).train.values()
    kept = "".join(TOKENIZER.decode(rows[n].tokens[1:]) for rows in halves for n in range(len(rows)))
    assert kept == words(20, 50) + words(21, 50)
    result = compare("many", [words(20, 20), QUOTE])
    assert result.code == 2 and "of the text of --held-out is trained on" in result.err
