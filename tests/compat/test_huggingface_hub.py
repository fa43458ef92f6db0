"""Models by their hub names, from a server on the loopback or from the cache alone."""

import json
from pathlib import Path

import pytest
from huggingface_hub import constants
from tokenizers import Tokenizer, models, pre_tokenizers

from apex_composer.compat.huggingface_hub import is_cached
from apex_composer.compat.transformers.configs import load_config
from apex_composer.compat.transformers.stored import has_own_head
from apex_composer.compat.transformers.tokenizers import load_tokenizer
from tests.evaluation.bench import hub, no_network  # noqa: F401
from tests.tiny import tiny_model


@pytest.mark.pinned
def test_a_cached_tokenizer_with_a_large_vocabulary_needs_no_network():
    repository = Path(constants.HF_HUB_CACHE) / "models--someone--large"
    snapshot = repository / "snapshots" / ("0" * 40)
    snapshot.mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(snapshot.name)
    backend = Tokenizer(models.WordLevel({f"w{n}": n for n in range(100_001)}, "w0"))
    backend.pre_tokenizer = pre_tokenizers.Whitespace()
    backend.save(str(snapshot / "tokenizer.json"))
    (snapshot / "tokenizer_config.json").write_text(
        json.dumps({"tokenizer_class": "PreTrainedTokenizerFast"})
    )
    tokenizer = load_tokenizer("someone/large")
    assert tokenizer("w7 w100000").input_ids == [7, 100_000] and tokenizer.name_or_path == "someone/large"


@pytest.mark.parametrize("tied", [True, False])
def test_a_hub_models_weights_are_fetched_early_only_if_it_stores_a_head(hub, tmp_path, tied):  # noqa: F811
    tiny_model(tie_word_embeddings=tied).save_pretrained(tmp_path / "model", max_shard_size="30KB")
    name, config = f"someone/tied-{tied}", load_config(str(tmp_path / "model"), {"tie_word_embeddings": True})
    files = hub.repositories[name, "main"] = {p.name: p.read_bytes() for p in (tmp_path / "model").iterdir()}
    shards = [file for file in files if file.endswith(".safetensors")]
    assert not has_own_head(name, config, download=False)
    assert not any(is_cached(name, file) for file in shards)
    assert has_own_head(name, config, download=True) is not tied
    assert sum(is_cached(name, file) for file in shards) == (0 if tied else 2)
    assert has_own_head(name, config, download=False) is not tied
