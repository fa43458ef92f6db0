"""The file in which `extend-vocab` records the model that it has extended."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, PositiveInt, ValidationError

from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path, write_text

FILE = "extended_from.json"


class Extension(BaseModel):
    """The original model, by its name and identity. The tokens from `first_new_id` on are new, and untrained."""

    version: Literal[1] = 1
    model: str
    identity: str
    first_new_id: PositiveInt

    def write(self, folder: Path) -> None:
        write_text(folder / FILE, self.model_dump_json(indent=1) + "\n")


def read_extension(place: str) -> Extension | None:
    """Return the record in a model's folder, or None if `extend-vocab` did not write that model."""
    file = user_path(place) / FILE
    if not file.is_file():
        return None
    try:
        return Extension.model_validate_json(file.read_bytes())
    except (OSError, ValidationError):
        raise UserError(
            f"{file} is damaged, or is from a newer apex-composer. Run `extend-vocab` again, or delete the file."
        ) from None


def learnt_tokens(place: str, vocab_size: int) -> int:
    """Count the first ids of a model that it has learnt. On those alone, an extended model writes as its original."""
    if extension := read_extension(place):
        return extension.first_new_id
    return vocab_size
