"""An interrupted write leaves what was there before."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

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


def test_an_empty_folder_is_filled_where_it_is_as_a_mount_point_must_be(tmp_path):
    (tmp_path / "lost+found").mkdir()
    inode = tmp_path.stat().st_ino
    with atomic.new_folder(tmp_path) as folder:
        (folder / "whole").touch()
        assert folder.is_relative_to(tmp_path) and atomic.is_vacant(tmp_path)
    assert tmp_path.stat().st_ino == inode
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["lost+found", "whole"]


@pytest.mark.parametrize("exists", [False, True])
def test_a_file_that_appears_meanwhile_is_not_touched(tmp_path, exists):
    if exists:
        (tmp_path / "a").mkdir()
    with pytest.raises(FileExistsError), atomic.new_folder(tmp_path / "a") as folder:
        (folder / "file").write_text("ours")
        (tmp_path / "a").mkdir(exist_ok=True)
        (tmp_path / "a" / "file").write_text("theirs")
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "a", tmp_path / "a" / "file"]
    assert (tmp_path / "a" / "file").read_text() == "theirs"


def test_what_a_killed_writer_left_goes_with_the_next_write(tmp_path):
    script = (
        f"with atomic.new_folder(Path({str(tmp_path / 'a')!r})) as new: (new / 'half').touch(); os._exit(0)"
    )
    imports = "import os; from pathlib import Path; from apex_composer.files import atomic"
    subprocess.run([sys.executable, "-c", f"{imports}\n{script}"], check=True)
    assert list(tmp_path.rglob("half"))
    with atomic.new_folder(tmp_path / "a"):
        assert not list(tmp_path.rglob("half"))
    assert list(tmp_path.rglob("*")) == [tmp_path / "a"]


def test_writers_of_one_file_never_mix(tmp_path):
    def write(number):
        atomic.write_bytes(tmp_path / "a", bytes([number]) * 50_000)
        return set((tmp_path / "a").read_bytes())

    with ThreadPoolExecutor(4) as pool:
        assert all(len(found) == 1 for found in pool.map(write, range(100)))
    assert list(tmp_path.iterdir()) == [tmp_path / "a"]
