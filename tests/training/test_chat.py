"""Tuning on chat shards, from the first loss to the export."""

import json
import shutil

import pytest
import torch
from transformers import AutoTokenizer, GenerationConfig

from apex_composer.errors import UserError
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from apex_composer.training.model.source import ModelSource
from tests.data.bench import TOKENIZER, documents, shards_of
from tests.data.chats import as_messages, chat_shards, conversations, expected_row, stored_rows, tulu_turn
from tests.data.styles import early_llama
from tests.runner import assert_equal_to_rounding, assert_identical
from tests.tiny import tiny_model

CHATS = [turns[:4] for turns in conversations(48, words=4)]
# Its answers end on a token other than the EOS, as ChatML's do.
TEMPLATE = (
    "{% for m in messages %}{{ m.role[0] + ':' + m.content + '<s>' }}{% endfor %}"
    "{% if add_generation_prompt %}a:{% endif %}"
)


@pytest.fixture(scope="module")
def folders(tmp_path_factory, model_dir):
    root = tmp_path_factory.mktemp("chat")
    (root / "own.jinja").write_text(TEMPLATE)
    for name, pack in (("rows", False), ("packed", True)):
        chat_shards(root / name, model_dir, CHATS, 64, 200, pack=pack, template=str(root / "own.jinja"))
    return root


def keys_for(folder, *more):
    return f"data.path={folder}", "max_duration=6ba", "save_interval=3ba", "export_dtype=float32", *more


def answer_loss(model, rows):
    """By `transformers`, one conversation at a time."""
    nats = 0
    for ids, mask in rows:
        labels = [token if learnt else -100 for token, learnt in zip(ids, mask, strict=True)]
        with torch.no_grad():
            nats += model(input_ids=torch.tensor([ids]), labels=torch.tensor([labels])).loss.item() * sum(
                mask
            )
    return nats / sum(sum(mask) for _, mask in rows)


@pytest.mark.parametrize("name", ["rows", "packed"])
def test_losses_and_votes_do_not_depend_on_the_microbatch(recipes, folders, name):
    whole = recipes.finished(*keys_for(folders / name))
    assert_equal_to_rounding(
        recipes.new(*keys_for(folders / name, "device_train_microbatch_size=1")).train(), whole
    )
    # Packed or not, the same conversations are held out.
    before = answer_loss(tiny_model(), stored_rows(folders / "rows" / "val"))
    assert whole.log("evals")[0]["loss"] == pytest.approx(before, abs=1e-5)


@pytest.mark.parametrize("pack", [False, True])
def test_a_batchs_loss_is_the_mean_over_its_answers_run_alone(tmp_path, recipes, model_dir, pack):
    chats = CHATS[:9]
    rows = chat_shards(tmp_path / "out", model_dir, chats, 128, pack=pack).domains["text"].train.rows
    assert (rows < len(chats)) == pack
    keys = f"global_train_batch_size={rows}", "device_train_microbatch_size=1", "method.name=full"
    run = recipes.new(f"data.path={tmp_path / 'out'}", "max_duration=1ba", *keys).train()
    expected = [expected_row(TOKENIZER, turns, tulu_turn, "<s>", 128) for turns in chats]
    assert run.column("loss") == pytest.approx([answer_loss(tiny_model(), expected)], abs=1e-5)


def test_the_export_carries_the_template_and_stops_on_its_token(recipes, folders, cli):
    run = recipes.finished(*keys_for(folders / "rows"))
    tokenizer = AutoTokenizer.from_pretrained(run.out / "hf")
    prompt = tokenizer.apply_chat_template(
        as_messages([("user", "ba")]), add_generation_prompt=True, tokenize=False
    )
    assert prompt == "u:ba<s>a:"
    assert GenerationConfig.from_pretrained(run.out / "hf").eos_token_id == [0, 1]
    for name in ("rows", "packed"):
        measured = json.loads(
            cli("perplexity", run.out / "hf", folders / name, "--batch-size", 3, "--json").out
        )
        assert measured["loss"] == pytest.approx(run.log("evals")[-1]["loss"], abs=1e-5)


def test_a_resumed_run_equals_the_whole_one(recipes, folders):
    keys = keys_for(folders / "packed")
    whole, resumed = recipes.finished(*keys), recipes.new(*keys).train()
    for lost in (resumed.out / "hf", resumed.checkpoint(6)):
        shutil.rmtree(lost)
    assert_identical(resumed.train(), whole)
    assert AutoTokenizer.from_pretrained(resumed.out / "hf").chat_template == TEMPLATE


def test_the_saved_tokenizer_gives_the_ids_that_were_trained_on(tmp_path):
    tokenizer, model = early_llama(), tiny_model()
    tokenizer.save_pretrained(tmp_path / "model")
    chat_shards(tmp_path / "out", tmp_path / "model", CHATS[:3])
    corpus = open_corpus(DataConfig(path=str(tmp_path / "out")), tokenizer)
    source = ModelSource(model.config, tokenizer, model.generation_config)
    source.trained_on(corpus).save(tmp_path / "saved")
    saved = AutoTokenizer.from_pretrained(tmp_path / "saved")
    trained = [ids for ids, _ in stored_rows(tmp_path / "out" / "train")]
    assert [
        saved.apply_chat_template(as_messages(turns), return_dict=False) for turns in CHATS[:3]
    ] == trained
    assert open_corpus(DataConfig(path=str(tmp_path / "out")), saved).identity == corpus.identity
    assert tokenizer.chat_template is None


def test_chat_mixes_with_text_but_not_with_another_template(tmp_path, folders, model_dir):
    def mixed(other):
        return open_corpus(DataConfig(path=text, mix={"chat": chat, **other}), TOKENIZER)

    text = shards_of(tmp_path / "text", model_dir, 64, text=documents(20))
    chat = {"path": str(folders / "packed"), "proportion": 0.4}
    corpus = mixed({})
    assert corpus.chat.template == TEMPLATE and not corpus.full_rows
    assert open_corpus(DataConfig(path=text), TOKENIZER).full_rows
    batch = next(iter(corpus.train_loader(global_batch_size=10, seed=0)))
    is_text = (batch["labels"] != -100).all(1)
    restarts = (batch["position_ids"][:, 1:] == 0).any(1)
    assert is_text.any() and not restarts[is_text].any() and restarts[~is_text].any()
    chat_shards(tmp_path / "tulu", model_dir, CHATS, 64)
    with pytest.raises(UserError, match="different templates"):
        mixed({"tulu": {"path": str(tmp_path / "tulu"), "proportion": 0.1}})
