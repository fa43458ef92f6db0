"""Finding a model's files without the hub client's long retries when there is no network."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import huggingface_hub
from huggingface_hub import constants
from huggingface_hub.errors import EntryNotFoundError, GatedRepoError, HfHubHTTPError

from apex_composer.errors import UserError

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*")
# Since version 1 the client raises the errors of httpx or a fork of it, which are no OSErrors. Their base is here.
NETWORK_ERRORS: tuple[Any, ...] = (OSError, *HfHubHTTPError.__bases__)


class HubUnreachable(UserError):
    """A hub model that is not in the cache is needed, and the hub cannot be reached."""


def is_cached(name: str, filename: str = "config.json") -> bool:
    return isinstance(huggingface_hub.try_to_load_from_cache(name, filename), str)


def require_source(name_or_path: str, *files: str) -> bool:
    """Check that a folder or hub model has one of `files`, and return whether to load it without the network."""
    path = Path(name_or_path)
    if path.is_dir():
        if not any((path / file).is_file() for file in files):
            inner = path / "hf"
            hint = f"Did you mean {inner}?" if inner.is_dir() else "Give a Hugging Face model folder."
            raise UserError(f"{name_or_path} has no {files[0]}. {hint}")
        return True
    if not _HUB_NAME.fullmatch(name_or_path) or path.exists():
        raise UserError(f"{name_or_path}: no such folder. Give a model's folder or its hub name.")
    if _hub_answers(name_or_path):
        return False
    if not any(is_cached(name_or_path, file) for file in files):
        raise HubUnreachable(
            f"{name_or_path} is not a folder, and there is no network to download it from "
            f"{constants.ENDPOINT}. Copy the model's folder to this machine and give its path."
        )
    return True


def model_file(name_or_path: str, filename: str, *, download: bool = True) -> Path | None:
    """The path of a file in a model's folder, or of a hub model's file in the cache. None if it is unavailable."""
    if Path(name_or_path).is_dir():
        path = Path(name_or_path, filename)
        return path if path.is_file() else None
    if download and _hub_answers(name_or_path):
        try:
            return Path(huggingface_hub.hf_hub_download(name_or_path, filename))
        except (EntryNotFoundError, GatedRepoError):  # without a login, what is cached still serves
            return None
    cached = huggingface_hub.try_to_load_from_cache(name_or_path, filename)
    return Path(cached) if isinstance(cached, str) else None


def _hub_answers(name: str) -> bool:
    return is_reachable(huggingface_hub.hf_hub_url(name, "config.json"))


@cache
def is_reachable(url: str) -> bool:
    try:
        huggingface_hub.get_session().head(url, timeout=15)
    except NETWORK_ERRORS:  # offline mode too
        return False
    return True


@contextmanager
def explained(name_or_path: str, part: str, *more: type[Exception]) -> Iterator[None]:
    """Turn a failure to load `part` of a model into a one-line UserError. `more` are further errors to expect."""
    expected: tuple[type[Exception], ...] = (*NETWORK_ERRORS, ValueError, *more)
    try:
        yield
    except expected as error:
        cause = str(error).strip().partition("\n")[0]
        remedy = (
            "Check that the folder is a whole Hugging Face model."
            if Path(name_or_path).is_dir()
            else "It is no folder here. Check the name; a gated model needs `hf auth login`."
        )
        raise UserError(f"{name_or_path}: cannot load the {part}: {cause.rstrip('.')}. {remedy}") from error
