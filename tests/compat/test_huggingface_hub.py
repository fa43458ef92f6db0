"""Models by their hub names, from a server on the loopback or from the cache alone."""

import hashlib
import json
import os
import shutil
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from huggingface_hub import constants
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from apex_composer.compat.huggingface_hub import (
    HubUnreachable,
    hub_revision_in,
    identity_if_at_hand,
    is_cached,
    model_identity,
)
from apex_composer.compat.transformers.configs import load_config
from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.stored import has_own_head
from apex_composer.compat.transformers.tokenizers import load_tokenizer
from apex_composer.compat.transformers.untrained import find_untrained
from apex_composer.errors import Outage, UserError
from apex_composer.training.preparation import agree_on_revision
from apex_composer.workflows.models import opened
from tests.compat.families import multimodal_model
from tests.evaluation.bench import hub, no_network  # noqa: F401
from tests.tiny import save_tiny, tiny_model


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


def publish(hub, folder, name="someone/model"):  # noqa: F811
    files = hub.repositories[name, "main"] = {path.name: path.read_bytes() for path in folder.iterdir()}
    return files


@pytest.fixture
def asked(hub, monkeypatch):  # noqa: F811
    """The paths that the hub is asked for. `asked.statuses` gives a file's name another answer."""
    log, answer = SimpleNamespace(paths=[], statuses={}), hub.RequestHandlerClass.do_GET

    def watched(handler):
        log.paths.append(handler.path)
        if not (status := log.statuses.get(handler.path.rpartition("/")[2])):
            return answer(handler)
        handler.send_response(status)
        handler.send_header("Content-Length", "0")
        return handler.end_headers()

    for method in ("do_GET", "do_HEAD"):
        monkeypatch.setattr(hub.RequestHandlerClass, method, watched)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)  # the client's pauses between its tries
    return log


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("file", "status"),
    [("generation_config.json", 429), ("chat_template.jinja", 503), ("model.safetensors", 500)],
)
def test_a_hub_that_fails_is_not_a_missing_file(hub, asked, model_dir, file, status):  # noqa: F811
    publish(hub, model_dir)["chat_template.jinja"] = b"own"
    asked.statuses[file] = status
    with pytest.raises(Outage, match=f"{file} \\({status}\\)"):
        load_tokenizer("someone/model")
        load_model("someone/model")
    asked.statuses.clear()
    assert load_tokenizer("someone/model").chat_template == "own"


@pytest.mark.pinned
def test_a_pickled_model_comes_from_one_commit_and_nothing_else_is_asked(hub, asked, tmp_path):  # noqa: F811
    torch.save(tiny_model().state_dict(), save_tiny(tmp_path / "model") / "pytorch_model.bin")
    del publish(hub, tmp_path / "model")["model.safetensors"]
    commit = hub_revision_in(model_identity("someone/model"))
    assert commit == hashlib.sha1(b"someone/model@main").hexdigest()
    asked.paths.clear()
    load_tokenizer("someone/model")
    assert_close(load_model("someone/model").state_dict(), tiny_model().state_dict())
    assert not [thread for thread in threading.enumerate() if "conversion" in thread.name]
    assert asked.paths and all(f"/{commit}/" in path for path in asked.paths)

    hub.close()
    assert identity_if_at_hand("someone/model", f"hub:{commit}") == f"hub:{commit}"
    assert_close(load_model("someone/model").state_dict(), tiny_model().state_dict())


def test_a_folder_s_identity_follows_its_model_and_not_its_place_or_its_card(hub, asked, tmp_path):  # noqa: F811
    first = model_identity(str(save_tiny(tmp_path / "a")))
    folder = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copyfile)
    (folder / "README.md").write_text("A card")
    seen = [model_identity(str(folder))]
    assert seen == [first]
    for name in ("model.safetensors", "config.json", "tokenizer.json"):
        before, content = (folder / name).stat(), bytearray((folder / name).read_bytes())
        content[len(content) // 2] ^= 1
        (folder / name).write_bytes(content)
        os.utime(folder / name, ns=(before.st_atime_ns, before.st_mtime_ns))
        seen.append(model_identity(str(folder)))
    assert len(set(seen)) == 4
    assert identity_if_at_hand("private/gone", first) is identity_if_at_hand("private/gone", None) is None
    assert not asked.paths


@pytest.mark.pinned
def test_a_template_that_is_only_in_the_processor_s_file_is_the_tokenizer_s(tmp_path):
    (save_tiny(tmp_path) / "chat_template.json").write_text(json.dumps({"chat_template": "{{ 1 }}"}))
    assert load_tokenizer(str(tmp_path)).chat_template == "{{ 1 }}"
    (tmp_path / "chat_template.jinja").write_text("{{ 2 }}")
    assert load_tokenizer(str(tmp_path)).chat_template == "{{ 2 }}"


def test_a_processor_that_was_never_downloaded_is_not_taken_for_none(hub, tmp_path):  # noqa: F811
    multimodal_model("gemma3", True).save_pretrained(tmp_path / "model")
    publish(hub, tmp_path / "model")["preprocessor_config.json"] = b"{}"
    config = load_model("someone/model").config
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("apex_composer.compat.huggingface_hub.is_reachable", lambda url: False)
        with pytest.raises(HubUnreachable, match="processor's files are not in the cache"):
            find_untrained("someone/model", config)
    assert find_untrained("someone/model", config).files == {"preprocessor_config.json": b"{}"}


def test_a_copy_of_the_weights_that_is_never_read_is_no_part_of_the_identity(tmp_path):
    folder = save_tiny(tmp_path)
    first = model_identity(str(folder))
    for name in ("consolidated.safetensors", "pytorch_model.bin"):
        (folder / name).write_bytes(b"a")
    assert model_identity(str(folder)) == first
    (folder / "model.safetensors").unlink()
    pickled = model_identity(str(folder))
    (folder / "pytorch_model.bin").write_bytes(b"b")
    assert model_identity(str(folder)) != pickled


def test_weights_that_are_copied_over_during_the_load_are_refused(tmp_path, monkeypatch):
    base, load = save_tiny(tmp_path / "base"), AutoModelForCausalLM.from_pretrained
    other = save_tiny(tmp_path / "other", seed=1)

    def load_and_copy(*arguments, **options):
        loaded = load(*arguments, **options)
        shutil.copyfile(other / "model.safetensors", base / "model.safetensors")
        return loaded

    with monkeypatch.context() as patch, pytest.raises(UserError, match=r"model\.safetensors changed while"):
        patch.setattr(AutoModelForCausalLM, "from_pretrained", load_and_copy)
        load_model(str(base))
    assert_close(load_model(str(base)).state_dict(), tiny_model(seed=1).state_dict())


def test_weights_are_not_measured_under_the_identity_of_those_that_they_replaced(tmp_path):
    with opened([str(save_tiny(tmp_path))]) as [subject]:
        tiny_model(seed=1).save_pretrained(tmp_path)
        with pytest.raises(UserError, match="changed while the model was being read"):
            subject.load()


def hidden_size_with_a_cache_of_its_own(root):
    constants.HF_HUB_CACHE = str(root / os.environ["RANK"])
    constants.HF_HUB_OFFLINE = True
    agree_on_revision("someone/model")
    return load_config("someone/model").hidden_size


def test_nodes_whose_caches_differ_all_take_the_revision_of_rank_0(tmp_path, ranks):
    for rank, newest in enumerate("ab"):
        repository = tmp_path / str(rank) / "models--someone--model"
        for commit, size in (("a", 32), ("b", 64)):
            tiny_model(hidden_size=size).config.save_pretrained(repository / "snapshots" / (commit * 40))
        (repository / "refs").mkdir()
        (repository / "refs" / "main").write_text(newest * 40)
    assert ranks.run(hidden_size_with_a_cache_of_its_own, tmp_path, nodes=2) == [32, 32]
