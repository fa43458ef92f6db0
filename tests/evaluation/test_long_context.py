"""The loss by position and the passkey test, against plain transformers."""

import re
from functools import partial
from itertools import pairwise, product

import numpy as np
import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from torch.nn.functional import cross_entropy
from transformers import PreTrainedTokenizerFast

from apex_composer.compat.transformers.tokenizers import load_tokenizer
from apex_composer.data.shards.rows import Row
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.passkey import DEPTHS, KEYS, passkey_lengths, passkey_row, passkey_test
from apex_composer.evaluation.perplexity import evaluate, predict_plainly
from apex_composer.evaluation.positions import bin_edges
from apex_composer.parallel import Mesh
from tests.compat.tokenizer_folders import SENTENCEPIECE, write_tokenizer
from tests.tiny import random_ids, tiny_model, tiny_tokenizer


def test_the_bins_and_the_lengths_have_the_base_s_context_and_end_with_the_rows():
    assert bin_edges(8, 32) == [0, 2, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32]
    assert bin_edges(10, 13) == [0, 2, 5, 7, 10, 12, 13]
    assert passkey_lengths(8192, 131072) == [4096, 8192, 16384, 32768, 65536, 131072]
    assert passkey_lengths(2048, 3000) == [1024, 2048, 3000]


@pytest.mark.parametrize("masked", [False, True])
@torch.no_grad()
def test_the_loss_by_position_is_that_of_each_document_run_alone(masked):
    model = tiny_model().eval()
    ids = random_ids(3, 32).numpy()
    answer = (np.arange(20) >= 15).astype(np.uint8)
    rows = [
        Row(ids[0], np.array([0, 9])),
        Row(ids[1], np.array([12, 14])),
        Row(ids[2, :20], np.array([0]), answer),
    ]
    losses = []
    for row in rows:
        for start, end in pairwise(sorted({0, *(row.starts if masked else ()), len(row.tokens)})):
            tokens = torch.tensor(row.tokens[start:end])
            nats = cross_entropy(model(tokens[None]).logits[0, :-1], tokens[1:], reduction="none")
            losses += [(at, each.item()) for at, each in enumerate(nats) if row.has_loss()[start + at + 1]]
    expected = []
    for start, end in pairwise(bin_edges(8, 32)):
        if inside := [nats for at, nats in losses if start <= at < end]:
            loss = pytest.approx(np.mean(inside), rel=1e-5)
            expected.append({"start": start, "end": end, "loss": loss, "tokens": len(inside)})
    held_out = HeldOut({"a": rows[:1], "b": rows[1:]}, {"watched": rows}, masked)
    measured = evaluate(model, held_out, batch_size=2, position_edges=bin_edges(8, 32))["by_position"]
    assert measured == expected
    assert measured[-1]["end"] == (24 if masked else 32)


def _merging_digits():
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=True)
    backend.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=500, initial_alphabet=alphabet, show_progress=False)
    backend.train_from_iterator([" ".join(map(str, range(10_000, 99_999, 97)))], trainer)
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")


@pytest.mark.pinned
@pytest.mark.parametrize("kind", ["ruled", "prefix", "eos", "merging digits", *SENTENCEPIECE])
def test_a_prompt_has_its_length_and_its_key_at_its_depth_in_the_tokenizer_s_own_spelling(tmp_path, kind):
    if kind == "merging digits":
        tokenizer = _merging_digits()
    else:
        tokenizer = load_tokenizer(str(write_tokenizer(tmp_path, kind)))
    encoder = Encoder(tokenizer)
    keys = set()
    for depth, number in product(DEPTHS, range(KEYS)):
        row = passkey_row(encoder, 2000, depth, number)
        ids = row.tokens.tolist()
        text = tokenizer.decode(ids)
        hidden, asked = re.finditer(r"\d{5}", text)
        keys.add(hidden[0])
        assert len(ids) == 2000 and hidden[0] == asked[0] and asked.end() == len(text)
        assert hidden.start() / len(text) == pytest.approx(depth, abs=0.03)
        assert text == f"{tokenizer.decode(row.tokens[~row.has_loss()])} {hidden[0]}"
        assert ids[-30:] == tokenizer.encode(text[-100:], add_special_tokens=False)[-30:]
        has_bos = tokenizer.encode("a")[0] == tokenizer.bos_token_id
        assert [at for at, each in enumerate(ids) if each in tokenizer.all_special_ids] == [0] * has_bos
    assert len(keys) == len(DEPTHS) * KEYS
    assert passkey_row(encoder, 20, 0.5, 0) is None


def copying_model(window):
    """A model that continues any six tokens as they went on before, if that was at most `window` tokens ago."""

    def copy(_, args, kwargs, output):
        [ids] = kwargs["input_ids"]
        runs = ids.unfold(0, 6, 1)
        same = (runs[:, None] == runs).all(-1).tril(-1).triu(-window)
        boost = torch.zeros(len(ids), output.logits.shape[-1])
        now, then = same.nonzero().T
        boost[now + 5, ids[then + 6]] = 20
        output.logits += boost[-output.logits.shape[1] :]

    model = tiny_model(max_position_embeddings=512)
    model.register_forward_hook(copy, with_kwargs=True)
    return model


@torch.no_grad()
def test_the_passkeys_found_are_those_that_generate_writes_and_end_where_the_model_s_reach_does():
    tokenizer = tiny_tokenizer()
    encoder = Encoder(tokenizer)
    model = copying_model(window=110)
    random_state = torch.get_rng_state()
    cells = passkey_test(
        model, encoder, [16, 128, 256], predict=partial(predict_plainly, model), mesh=Mesh(1)
    )
    assert model.training and torch.equal(torch.get_rng_state(), random_state)
    assert [(cell["length"], cell["depth"]) for cell in cells] == list(product([128, 256], DEPTHS))
    assert [cell["found"] for cell in cells] == [2, 2, 2, 2, 2, 0, 0, 0, 2, 2]
    model.eval()
    for cell in cells:
        found = loss = 0
        for number in range(KEYS):
            row = passkey_row(encoder, cell["length"], cell["depth"], number)
            prompt = torch.tensor(row.tokens[~row.has_loss()])[None]
            size = int(row.has_loss().sum())
            written = model.generate(prompt, max_new_tokens=size, do_sample=False, use_cache=False)
            key = re.search(r"\d{5}", tokenizer.decode(prompt[0]))[0]
            found += tokenizer.decode(written[0]).endswith(f" {key}")
            ids = torch.tensor(row.tokens)
            logits = model(input_ids=ids[None]).logits[0, -size - 1 : -1]
            loss += cross_entropy(logits, ids[-size:], reduction="sum").item()
        assert (cell["found"], cell["loss"]) == (found, pytest.approx(loss / KEYS, abs=1e-4))
