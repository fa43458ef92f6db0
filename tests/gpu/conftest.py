"""The tests here run under `-m gpu`: on a GPU, or with --emulate-cuda on the emulated device."""

import json
import multiprocessing

import pytest


def _gpus():
    import torch  # not before the emulated device, and pytest may read this file first

    return torch.cuda.device_count()


@pytest.fixture(scope="session", autouse=True)
def emulated(request):
    return request.config.option.emulate_cuda


@pytest.fixture
def on_gpus(emulated, ranks, monkeypatch):
    """Like `ranks.run`, with a GPU for each rank. Without so many, the test is skipped."""
    if not emulated:
        # The fork server's imports look for a GPU, after which a forked process cannot use one.
        monkeypatch.setattr(ranks, "_CONTEXT", multiprocessing.get_context("spawn"))

    def run(function, *arguments, world=1, nodes=1):
        if _gpus() < world or (nodes > 1 and not emulated):
            pytest.skip(f"needs {world} GPUs on {nodes} nodes")
        return ranks.run(function, *arguments, world=world, nodes=nodes)

    return run


@pytest.fixture
def two_ranks(on_gpus, ranks):
    if _gpus() < 2:
        pytest.skip("needs 2 GPUs")
    return ranks


@pytest.fixture(scope="session")
def recipes(tmp_path_factory, model_dir):
    """As elsewhere, with several documents in each row."""
    from apex_composer.data.convert.pipeline import convert
    from tests.data.bench import full_rows_only
    from tests.runner import Recipes
    from tests.tiny import made_up_text

    folder = tmp_path_factory.mktemp("documents")
    lines = [json.dumps({"text": made_up_text(seed, 2 + seed % 5)}) for seed in range(300)]
    (folder / "a.jsonl").write_text("\n".join(lines))
    out = folder / "shards"
    with full_rows_only():
        convert(
            [str(folder / "a.jsonl")],
            tokenizer=str(model_dir),
            seq_len=32,
            out=out,
            val_tokens=400,
            workers=1,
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
