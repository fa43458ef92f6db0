"""Model folders pass between transformers 4 and 5. One process of the other stack serves all the tests."""

import subprocess
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoTokenizer, GenerationConfig

from apex_composer.compat.transformers.configs import load_config
from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.running import empty_model
from apex_composer.compat.transformers.saving import save_model
from apex_composer.compat.transformers.tokenizers import load_tokenizer
from apex_composer.compat.transformers.untrained import Untrained
from tests.compat.families import IN_BOTH, logits_of, model_of
from tests.compat.other_version import described
from tests.compat.tokenizer_folders import BYTE_LEVEL, SENTENCEPIECE, TEXT, write_tokenizer
from tests.stacks import PINNED, ROOT, other_python

pytestmark = pytest.mark.pinned
TOKENIZERS = [name for name in (*BYTE_LEVEL, *SENTENCEPIECE) if name != "like Ministral 3"]  # plain 4 fails


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    python, root = other_python(), tmp_path_factory.mktemp("versions")
    for name in TOKENIZERS:
        write_tokenizer(root / "tokenizers" / name, name)
    tokenizer = load_tokenizer(str(root / "tokenizers" / "ruled"))
    for family in IN_BOTH:
        model = model_of(family)
        model.save_pretrained(root / "plain" / family)
        export = empty_model(load_config(str(root / "plain" / family)), "cpu")
        export.load_state_dict(model.state_dict())
        save_model(export, GenerationConfig(), tokenizer, Untrained(), root / "exports" / family)
    subprocess.run([python, "-m", "tests.compat.other_version", root], cwd=ROOT, check=True)
    return SimpleNamespace(root=root, seen=torch.load(root / "seen.pt"), ids=tokenizer(TEXT).input_ids)


def assert_same_logits(found, expected):
    assert_close(found, expected, atol=1e-4, rtol=1e-4)  # the two have different kernels


@pytest.mark.parametrize("name", [*IN_BOTH, "gemma3"])
def test_a_folder_of_the_other_version_loads_as_it_was_saved(other, name):
    assert_same_logits(logits_of(load_model(str(other.root / "theirs" / name))), other.seen["theirs", name])


@pytest.mark.parametrize("family", IN_BOTH)
def test_a_folder_of_this_version_loads_there_as_it_was_saved(other, family):
    assert_same_logits(other.seen["plain", family], logits_of(model_of(family)))


@pytest.mark.parametrize("family", IN_BOTH)
def test_an_export_gives_the_same_ids_and_logits_in_the_other_versions_plain_transformers(other, family):
    logits, ids, complaints = other.seen["exports", family]
    assert ids == other.ids and not complaints
    assert_same_logits(logits, logits_of(model_of(family)))
    assert_close(logits_of(load_model(str(other.root / "exports" / family))), logits_of(model_of(family)))


@pytest.mark.parametrize("name", TOKENIZERS)
def test_a_tokenizer_gives_version_4s_ids_and_one_fingerprint_under_both(other, name):
    folder = other.root / "tokenizers" / name
    theirs, their_plain_ids = other.seen["tokenizers", name]
    assert described(load_tokenizer(str(folder))) == theirs
    assert theirs[0] == (AutoTokenizer.from_pretrained(folder)(TEXT).input_ids if PINNED else their_plain_ids)
    assert described(load_tokenizer(str(other.root / "saved" / name))) == theirs
    assert AutoTokenizer.from_pretrained(other.root / "saved" / name)(TEXT).input_ids == theirs[0]
    assert load_tokenizer(str(other.root / "plainly saved" / name))(TEXT).input_ids == their_plain_ids
