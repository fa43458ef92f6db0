import json
import socket

import pytest

from tests.tiny import made_up_text


def test_with_a_model_folder_and_no_network_it_lowers_perplexity_on_pythons_help(
    cli, model_dir, tmp_path, monkeypatch
):
    lookups = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **options: lookups.append(arguments))
    result = cli("quickstart", "--model", model_dir, "--out", tmp_path)

    evals = [json.loads(line) for line in (tmp_path / "evals.jsonl").read_text().splitlines()]
    assert result.code == 0 and evals[-1]["loss"] < evals[0]["loss"] and not lookups
    assert f"{evals[0]['perplexity']:.2f} before, {evals[-1]['perplexity']:.2f} after" in result.out
    assert f"The model is in {tmp_path / 'hf'}" in result.out
    assert len((tmp_path / "stages.jsonl").read_text().splitlines()) == 3
    assert "already finished" in cli("quickstart", "--model", model_dir, "--out", tmp_path).out


def test_it_trains_on_the_users_files(cli, model_dir, tmp_path):
    (tmp_path / "mine.txt").write_text(made_up_text(3, 5000))
    out = tmp_path / "out: #1"  # which is no plain string in YAML
    assert cli("quickstart", "--model", model_dir, "--data", tmp_path / "mine.txt", "--out", out).code == 0
    assert f"{(tmp_path / 'mine.txt').stat().st_size:,}" in cli("inspect", out / "shards").out


def test_without_a_network_it_says_what_to_do(cli, tmp_path, monkeypatch):
    def no_network(*arguments, **options):
        raise OSError("no network")

    monkeypatch.setattr(socket, "getaddrinfo", no_network)
    result = cli("quickstart", "--model", "never/cached", "--out", tmp_path / "out")
    assert result.code == 2 and "no network" in result.err and "--model FOLDER" in result.err
    assert not (tmp_path / "out").exists()


def test_a_folder_with_other_things_is_refused(cli, model_dir, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    result = cli("quickstart", "--model", model_dir, "--out", tmp_path)
    assert result.code == 2 and [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.long
def test_it_improves_smollm2(cli, tmp_path):
    assert cli("quickstart", "--out", tmp_path).code == 0
    first, *_, last = map(json.loads, (tmp_path / "evals.jsonl").read_text().splitlines())
    assert last["loss"] < first["loss"]
