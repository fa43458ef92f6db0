"""A model's files and its identity, from a folder or from one revision of a hub model.

transformers is only ever given folders. Given a name, it takes each file from whichever revision is the newest at
that moment, takes a hub's 429 or 503 for a missing file, and sends the name of a model with pickled weights to a
conversion service.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import huggingface_hub
import xxhash
from huggingface_hub import constants
from huggingface_hub.errors import (
    HfHubHTTPError,
    LocalEntryNotFoundError,
    RepositoryNotFoundError,
)

from apex_composer.errors import Outage, UserError

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*")
# Since version 1 the client raises the errors of httpx or a fork of it, which are no OSErrors. Their base is here.
NETWORK_ERRORS: tuple[Any, ...] = (OSError, *HfHubHTTPError.__bases__)

ADAPTER_CONFIG = "adapter_config.json"
MERGE_THE_ADAPTER = "merge the adapter with peft's `merge_and_unload`, and save that model to a new folder"
MORE_TEMPLATES = "additional_chat_templates"
TOKENIZER_FILES = (
    *("tokenizer_config.json", "tokenizer.json", "special_tokens_map.json", "added_tokens.json"),
    *("tokenizer.model", "vocab.json", "merges.txt", "chat_template.jinja", "chat_template.json"),
)
PROCESSOR_FILES = (
    *("processor_config.json", "preprocessor_config.json"),
    *("video_preprocessor_config.json", "audio_tokenizer_config.json"),
)
_IDENTIFYING = (
    *("config.json", "generation_config.json", *TOKENIZER_FILES, f"{MORE_TEMPLATES}/*", *PROCESSOR_FILES),
    *("*.safetensors", "model.safetensors.index.json", "pytorch_model*"),
)
_HUB_PREFIX = "hub:"
_THREADS = 8

Stamp = dict[str, tuple[int, int, int]]

_revisions: dict[tuple[str, str], str] = {}  # the commit in use, by the cache's folder and the model's name


class HubUnreachable(UserError):
    """A hub model that is not in the cache is needed, and the hub cannot be reached."""


def model_identity(name_or_path: str) -> str:
    """A string that changes when the model does: a hub model's commit, or a hash of a folder's model files.

    A folder keeps its identity when it is moved or copied, and when its card is edited.
    """
    folder = require_source(name_or_path, "config.json")
    if not Path(name_or_path).is_dir():
        return _HUB_PREFIX + folder.name
    files = _model_files(folder)
    with explained(name_or_path, "files"), ThreadPoolExecutor(_THREADS) as pool:
        hashes = list(zip([path.name for path in files], pool.map(_hash_of, files), strict=True))
    return f"files:{xxhash.xxh3_128_hexdigest(repr(hashes).encode())}"


def _model_files(folder: Path) -> list[Path]:
    """The files that make a folder's model. Many folders have a second copy of the weights, which is never read."""
    found = {path for pattern in _IDENTIFYING for path in folder.glob(pattern) if path.is_file()}
    unread = ["consolidated"]  # for Mistral's own library
    if found & {folder / "model.safetensors", folder / "model.safetensors.index.json"}:
        unread.append("pytorch_model")
    return sorted(path for path in found if not path.name.startswith(tuple(unread)))


def model_stamp(name_or_path: str) -> Stamp:
    """The sizes and times of a model folder's files. It is empty for a hub model, whose revision never changes."""
    statuses = {path.name: path.stat() for path in _model_files(Path(name_or_path))}
    return {name: (each.st_size, each.st_mtime_ns, each.st_ctime_ns) for name, each in statuses.items()}


def require_stamp(name_or_path: str, stamp: Stamp) -> None:
    """Refuse what was read from a model's folder since it had `stamp`, as that may be a mix of two models."""
    if changed := model_stamp(name_or_path).items() ^ stamp.items():
        raise UserError(
            f"{name_or_path}: {min(changed)[0]} changed while the model was being read. Wait until nothing writes "
            "to that folder, and run the same command again."
        )


def identity_if_at_hand(name_or_path: str, earlier: str | None) -> str | None:
    """A model's identity, or None if it is gone or cannot be reached. `earlier` is the one that a run stored."""
    with suppress(ValueError, Outage):
        # The name of a folder that is gone must not go to the hub.
        if (
            Path(name_or_path).is_dir()
            or hub_revision_in(earlier)
            or (not earlier and is_cached(name_or_path))
        ):
            return model_identity(name_or_path)
    return None


def hub_revision_in(identity: str | None) -> str | None:
    """The commit that an identity names, or None if it is a folder's."""
    if identity and identity.startswith(_HUB_PREFIX):
        return identity.removeprefix(_HUB_PREFIX)
    return None


def _hash_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()  # type: ignore[type-var]


def is_cached(name: str, filename: str = "config.json") -> bool:
    return isinstance(huggingface_hub.try_to_load_from_cache(name, filename), str)


def require_source(name_or_path: str, *files: str) -> Path:
    """Check that a folder or hub model has one of `files`, and return its folder.

    A hub model's folder is in the cache, and holds only the files that `model_file` has fetched.
    """
    path = Path(name_or_path)
    if not path.is_dir() and (not _HUB_NAME.fullmatch(name_or_path) or path.exists()):
        raise UserError(f"{name_or_path}: no such folder. Give a model's folder or its hub name.")
    with explained(name_or_path, files[0]):
        for file in files:
            if found := model_file(name_or_path, file):
                return found.parent
    if not path.is_dir() and not is_online(name_or_path):
        raise HubUnreachable(
            f"{name_or_path} is not a folder, and there is no network to download it from "
            f"{constants.ENDPOINT}. Copy the model's folder to this machine and give its path."
        )
    if model_file(name_or_path, ADAPTER_CONFIG):
        hint = f"It is an adapter for another model: {MERGE_THE_ADAPTER}."
    elif (path / "hf").is_dir():
        hint = f"Did you mean {path / 'hf'}?"
    else:
        hint = "Give a Hugging Face model's folder or its hub name."
    raise UserError(f"{name_or_path} has no {files[0]}. {hint}")


def model_file(name_or_path: str, filename: str, *, download: bool = True) -> Path | None:
    """The path of a file in a model's folder, or of a hub model's file in the cache.

    It is None if the model has no such file, or if it is not cached and nothing can be downloaded. The first file
    that is found decides the revision of all later ones in this process.
    """
    if Path(name_or_path).is_dir():
        path = Path(name_or_path, filename)
        if path.is_file():
            return path
        return None
    key = (constants.HF_HUB_CACHE, name_or_path)
    revision = _revisions.get(key)
    cached = huggingface_hub.try_to_load_from_cache(name_or_path, filename, revision=revision)
    is_settled = revision and cached is not None  # The cache also remembers which files a revision lacks.
    if download and not is_settled and is_online(name_or_path):
        try:
            cached = huggingface_hub.hf_hub_download(name_or_path, filename, revision=revision)
        except RepositoryNotFoundError:
            if revision is None:
                raise
            return None  # Without a login, what is cached of a gated or private model still serves.
        except (LocalEntryNotFoundError, HfHubHTTPError) as error:
            _raise_unless_absent(name_or_path, filename, error)
            return None
    if not isinstance(cached, str):
        return None
    _revisions.setdefault(key, Path(cached.removesuffix(filename)).name)
    return Path(cached)


def fetch_files(name_or_path: str, filenames: Iterable[str]) -> list[Path | None]:
    """Call `model_file` for several files at once, of a model that `require_source` has found."""
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(lambda filename: model_file(name_or_path, filename), filenames))


def is_unknown(name_or_path: str, filename: str) -> bool:
    """Whether `model_file` could not find out if a hub model has this file, for lack of a network."""
    if Path(name_or_path).is_dir() or is_online(name_or_path):
        return False
    revision = revision_of(name_or_path)
    return huggingface_hub.try_to_load_from_cache(name_or_path, filename, revision=revision) is None


def files_on_hub(name_or_path: str, subfolder: str) -> list[str]:
    """The files in a subfolder of a hub model that `require_source` has found. Empty for a folder, or offline."""
    if not is_online(name_or_path):
        return []
    try:
        listing = huggingface_hub.HfApi().list_repo_tree(
            name_or_path, subfolder, revision=revision_of(name_or_path)
        )
        return [each.path for each in listing]
    except HfHubHTTPError as error:
        with suppress(HfHubHTTPError):  # Some mirrors list no folders.
            _raise_unless_absent(name_or_path, subfolder, error)
        return []


def revision_of(name: str) -> str | None:
    """The commit from which this process takes a hub model's files, once it has found one."""
    return _revisions.get((constants.HF_HUB_CACHE, name))


def use_revision(name: str, revision: str) -> None:
    """Take a hub model's files from this commit from now on."""
    _revisions[constants.HF_HUB_CACHE, name] = revision


def _raise_unless_absent(name: str, filename: str, error: BaseException) -> None:
    """Raise unless the hub answered 404, which alone means that there is no such file."""
    if isinstance(error, LocalEntryNotFoundError):  # The client wraps most answers in this.
        error = error.__cause__ or error
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status is None or status == 429 or status >= 500:
        raise Outage(
            f"{name}: the hub failed to give {filename} ({status or type(error).__name__}). Run the same command "
            "later. If the whole model is in the cache, HF_HUB_OFFLINE=1 does without the hub."
        )
    if status != 404:
        raise error


def is_online(name_or_path: str) -> bool:
    """Whether this is a hub model whose files can be downloaded."""
    return not Path(name_or_path).is_dir() and is_reachable(
        huggingface_hub.hf_hub_url(name_or_path, "config.json")
    )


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
    except (UserError, Outage):
        raise
    except expected as error:
        cause = str(error).strip().partition("\n")[0]
        cause = re.sub(r"(https?://[^\s?]+)\?\S+", r"\1", cause)  # The hub redirects to signed addresses.
        if Path(name_or_path).is_dir():
            remedy = "Check that the folder is a whole Hugging Face model."
        else:
            remedy = "It is no folder here. Check the name; a gated model needs `hf auth login`."
        raise UserError(f"{name_or_path}: cannot load the {part}: {cause.rstrip('.')}. {remedy}") from error
