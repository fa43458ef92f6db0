"""Add the package's files from the repository's root to the build. A source archive already contains them."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PLACES = {
    "apex_composer": "apex_composer",
    "yamls": "apex_composer/yamls",
    "LICENSE": "apex_composer/LICENSE",
}


class FromTheRoot(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        if not (here / "apex_composer").is_dir():
            build_data["force_include"] |= {str(here.parent / name): place for name, place in PLACES.items()}
