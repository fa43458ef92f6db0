"""The tests here run on a GPU under `-m gpu`. Those that a CPU can rehearse also run there, under `-m long`."""

import json
import multiprocessing

import pytest
import torch


@pytest.fixture(
    scope="module",
    params=[pytest.param("cuda", marks=pytest.mark.gpu), pytest.param("cpu", marks=pytest.mark.long)],
)
def device(request):
    if request.param == "cuda":
        yield "cuda"
        return
    from tests.gpu.rehearsal import pretended_gpu

    with pretended_gpu():
        yield "cpu"


@pytest.fixture
def two_ranks(device, ranks, monkeypatch):
    if device == "cuda":
        if torch.cuda.device_count() < 2:
            pytest.skip("needs 2 GPUs")
        # The fork server's imports look for a GPU, after which a forked process cannot use one.
        monkeypatch.setattr(ranks, "_CONTEXT", multiprocessing.get_context("spawn"))
    return ranks


@pytest.fixture(scope="module")
def recipes(device, tmp_path_factory, model_dir):
    """As elsewhere, with several documents in each row, and with finished runs kept apart by device."""
    from apex_composer.data.convert.pipeline import convert
    from tests.runner import Recipes
    from tests.tiny import made_up_text

    folder = tmp_path_factory.mktemp("documents")
    lines = [json.dumps({"text": made_up_text(seed, 2 + seed % 5)}) for seed in range(300)]
    (folder / "a.jsonl").write_text("\n".join(lines))
    out = folder / "shards"
    convert(
        [str(folder / "a.jsonl")], tokenizer=str(model_dir), seq_len=32, out=out, val_tokens=400, workers=1
    )
    return Recipes(tmp_path_factory, out)


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """The override for a grouped-query model whose heads have a size that flash-attn has a kernel for."""
    from tests.tiny import save_tiny

    shape = {"num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 32}
    return f"model.name_or_path={save_tiny(tmp_path_factory.mktemp('wide'), **shape)}"


@pytest.fixture(scope="session")
def kinds(tmp_path_factory, model_dir):
    """The overrides for each kind of data that takes a path of its own."""
    from tests.data.chats import chat_shards, conversations

    root = tmp_path_factory.mktemp("chat")
    chats = [turns[: 2 + 2 * (number % 2)] for number, turns in enumerate(conversations(96, words=4))]
    for name in ("chat", "packed"):
        chat_shards(root / name, model_dir, chats, 128, 300, pack=name == "packed")
    chat = {name: (f"data.path={root / name}",) for name in ("chat", "packed")}
    return {"text": (), "masked": ("data.mask_documents=true",), **chat}
