import json
from types import SimpleNamespace

import pytest

from apex_composer.data.convert.pipeline import convert
from tests.base_model import save_base, save_chats
from tests.phases.projects import phases
from tests.tiny import made_up_text


@pytest.fixture(scope="session")
def adaptation(tmp_path_factory):
    """A base model with tokens that it never learnt, text in a large and a small domain, and a recipe's five phases."""
    root = tmp_path_factory.mktemp("adaptation")
    model = save_base(root / "my-base")
    texts = [("web", seed) for seed in range(10, 70)] + [("good", seed) for seed in range(70, 77)]
    lines = (json.dumps({"text": made_up_text(seed, 60), "kind": kind}) for kind, seed in texts)
    (root / "text.jsonl").write_text("\n".join(lines))
    options = {"seq_len": 32, "val_tokens": 600, "domain_field": "kind", "workers": 1}
    convert([str(root / "text.jsonl")], tokenizer=str(model), out=root / "text", **options)
    chats = save_chats(root / "chats", model)
    long_rows = {
        "max_seq_len": 64,
        "global_train_batch_size": 4,
        "model": {"config_overrides": {"rope_theta": 5e5}},
        "scheduler": {"name": "cosine"},
        "optimizer": {"lr": 1e-3},
    }
    chat = {"data": {"path": str(chats)}, "method": {"name": "lora", "rank": 2}, "scheduler": {}}
    listed = [
        ("embeddings", 3, {"train_only": ["embeddings"]}),
        ("main", 4),
        ("anneal", 3, {"data": {"weights": {"web": 1, "good": 3}}}),
        ("long", 3, long_rows),
        ("chat", 3, chat),
    ]
    common = (f"model.name_or_path={model}", f"data.path={root / 'text'}", "data.weights={web: 3, good: 1}")
    return SimpleNamespace(
        model=model,
        text=root / "text",
        chats=chats,
        listed=listed,
        common=common,
        keys=(*common, phases(*listed)),
    )
