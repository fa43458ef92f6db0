"""Where an export goes, and what can happen while it is written."""

import resource
import shutil
import signal

import pytest
from safetensors.torch import load_file
from torch.testing import assert_close

from apex_composer.export import model_folder
from tests.runner import cut_back

KEYS = ("max_duration=2ba", "save_interval=1ba", "method={name: lora, rank: 2}")


def before_the_weights_are_read(monkeypatch, action):
    """Do `action` once, in the middle of the next export."""
    original = model_folder.plain_model

    def interrupted(*arguments):
        monkeypatch.undo()
        action()
        return original(*arguments)

    monkeypatch.setattr(model_folder, "plain_model", interrupted)


@pytest.mark.parametrize("exists", [False, True])
def test_of_two_exports_to_one_folder_the_first_to_finish_has_it(cli, recipes, tmp_path, monkeypatch, exists):
    run, out = recipes.finished(*KEYS), tmp_path / "out"
    if exists:
        out.mkdir()
    before_the_weights_are_read(monkeypatch, lambda: model_folder.export(str(run.out), out, None))
    slower = cli("export", run.checkpoint(1), "--out", out)
    assert slower.code == 2 and "nothing is overwritten" in slower.err
    assert_close(load_file(out / "model.safetensors"), run.weights(), atol=0, rtol=0)
    assert not list(tmp_path.rglob(".*"))


def test_a_live_run_that_deletes_the_checkpoint_gives_its_next_one(cli, recipes, tmp_path, monkeypatch):
    finished = recipes.finished(*KEYS)
    run = cut_back(finished, 1, recipes)

    def save_and_tidy():
        shutil.copytree(finished.checkpoint(2), run.checkpoint(2))
        shutil.rmtree(run.checkpoint(1))

    before_the_weights_are_read(monkeypatch, save_and_tidy)
    assert "after batch 2" in cli("export", run.out, "--out", tmp_path / "newest").out
    assert_close(load_file(tmp_path / "newest" / "model.safetensors"), finished.weights(), atol=0, rtol=0)

    before_the_weights_are_read(monkeypatch, lambda: shutil.rmtree(run.checkpoint(2)))
    named = cli("export", run.checkpoint(2), "--out", tmp_path / "named")
    assert named.code == 2 and "was deleted while" in named.err and not (tmp_path / "named").exists()


@pytest.mark.parametrize("place", ["hf", "hf/early", "checkpoints/ba000009"])
def test_an_export_does_not_go_where_a_run_would_take_it_for_its_own(cli, recipes, place):
    run = cut_back(recipes.finished(*KEYS), 1, recipes)
    done = cli("export", run.out, "--out", run.out / place)
    assert done.code == 2 and "only `train` writes there" in done.err and not (run.out / place).exists()


@pytest.mark.pinned
@pytest.mark.parametrize(("flags", "size"), [((), 50_000), (("--adapter",), 3000), (("--adapter",), 9000)])
def test_a_full_disk_gets_one_message_and_leaves_nothing(cli, recipes, tmp_path, flags, size):
    run, limits = recipes.finished(*KEYS), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN  # as Python sets it
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        done = cli("export", run.out, *flags, "--out", tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.code == 2 and "File too large. Nothing else is changed" in done.err
    assert not list(tmp_path.iterdir())
