"""The checkpoint that a comparison's runs start from, which the comparison keeps in its own folder.

A parent that is still training would give each run another checkpoint, and would delete the earlier ones.
"""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from apex_composer.comparison.folder import ComparisonFolder
from apex_composer.comparison.recipes import STARTS
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import new_folder, user_path
from apex_composer.files.storage import digest_of, in_bucket
from apex_composer.runs.checkpoints import INDEX, find_checkpoint, open_checkpoint
from apex_composer.runs.remote import fetch_checkpoint


@dataclass(frozen=True)
class Parent:
    place: str  # the `load_path` of the runs and of the winner
    origin: str  # where it can be read before it is kept

    def keep(self) -> None:
        """Put the checkpoint in its place. On one file system, hard links take no room while the parent has it."""
        place = Path(self.place)
        if self.origin == self.place or place.exists():
            return
        problem = f"Cannot keep {self.origin} in {place}"
        remedy = "Run the same command again, after making room if the disk is full."
        with explaining_os_errors(problem, remedy), new_folder(place) as partial:
            if in_bucket(self.origin):
                fetched = fetch_checkpoint(self.origin, partial).path
                for entry in list(fetched.iterdir()):
                    entry.rename(partial / entry.name)
                fetched.rmdir()
            else:
                shutil.copytree(self.origin, partial, copy_function=_link_or_copy, dirs_exist_ok=True)
            open_checkpoint(partial, tensors=False)


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def find_parent(load_path: str, folder: ComparisonFolder) -> Parent:
    """The checkpoint that `load_path` stood for when this comparison began. This writes nothing."""
    place = folder.path / STARTS / digest_of(os.path.normpath(load_path), 16)
    if place.exists():
        kept = open_checkpoint(place, tensors=False)
        try:
            now = find_checkpoint(load_path, tensors=False)
        except UserError:  # It may be gone, or have trained on. It may not have been replaced.
            now = kept
        if now.batch == kept.batch:
            is_same = (now.path / INDEX).read_bytes() == (kept.path / INDEX).read_bytes()
        else:
            is_same = len({each.config().began_with.get("id") for each in (now, kept)} - {None}) < 2
        if not is_same:
            raise UserError(
                f"`load_path` {load_path} is no longer the run that this comparison starts from. For the new one, "
                f"choose another --out. To go on from the earlier one, give `load_path={place}`."
            )
        return Parent(str(place), str(place))
    named = folder.load_paths()
    if any(Path(each).name == place.name for each in named):
        raise UserError(
            f"{place} is gone, and this comparison starts from it. Put it back, or choose another --out."
        )
    origin = load_path
    if not in_bucket(load_path):
        origin = str(find_checkpoint(load_path, tensors=False).path)
        if not user_path(load_path).is_absolute():
            origin = os.path.relpath(origin)
    if user_path(load_path).resolve().parent == place.parent.resolve():
        return Parent(load_path, load_path)
    if origin in named:  # Before version 3, the runs named the parent's own checkpoint.
        return Parent(origin, origin)
    return Parent(str(place), origin)
