"""The file through which several runs leave the same tokens out of their held-out sets."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import user_path


class SeenFile(BaseModel):
    """What `data.seen_file` names.

    Attributes:
        seen: By a held-out set's digest, its tokens that are trained on. None if the runs measure every token.
        searched: By a corpus's identity, a hash of each run whose training rows have been searched.
    """

    seen: dict[str, str] | None
    searched: dict[str, list[str]]

    def require_searched(self, identity: str) -> None:
        if identity not in self.searched:
            raise UserError(
                "`data.seen_file` was made for other training data than `data` has. Remove that key."
            )


def read_seen_file(place: str | Path) -> SeenFile:
    remedy = "Put it back, or remove `data.seen_file`. A comparison then needs another --out."
    with explaining_os_errors(f"Cannot read {place}", remedy):
        text = user_path(str(place)).read_bytes()
    try:
        return SeenFile.model_validate_json(text)
    except ValidationError:
        raise UserError(f"{place} is damaged. {remedy}") from None
