"""An interrupted write leaves what was there before."""

import os

import pytest

from apex_composer.files import atomic


def test_a_write_that_fails_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError("the disk is full")

    atomic.write_text(tmp_path / "a", "Grüße")
    assert list(tmp_path.iterdir()) == [tmp_path / "a"]
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="full"):
        atomic.write_bytes(tmp_path / "a", b"new")
    assert (tmp_path / "a").read_bytes() == b"Gr\xc3\xbc\xc3\x9fe"


def test_a_folder_appears_only_when_it_is_complete(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic.new_folder(tmp_path / "a") as folder:
        (folder / "half").touch()
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
    with atomic.new_folder(tmp_path / "a") as folder:
        (folder / "whole").touch()
        assert not (tmp_path / "a").exists()
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "a", tmp_path / "a" / "whole"]
