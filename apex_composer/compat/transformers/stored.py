"""What a model's weight files hold, seen without loading the model."""

import json
import re
import zipfile
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import NamedTuple

import huggingface_hub
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.huggingface_hub import (
    MERGE_THE_ADAPTER,
    NETWORK_ERRORS,
    explained,
    fetch_files,
    is_online,
    model_file,
    revision_of,
)
from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import UserError

DAMAGED = (SafetensorError, EOFError, RuntimeError)
_HEAD_NAMES = ("lm_head.weight", "embed_out.weight")  # version 5 renames GPT-NeoX's as it loads

# Older versions stored these constants, which are now computed.
CONSTANTS = re.compile(
    r"(\.inv_freq|\.(cos|sin)_cached|\.position_ids|\.masked_bias|\.causal_mask|\.(attn|attention)\.bias)$"
)
_PACKED = re.compile(r"(weight\w*|_proj|_blocks)$")  # the names under which quantisers store integers
_SCALES = re.compile(r"[._](weight_scale\w*|scale_inv|qzeros|SCB|absmax)$")


class StoredWeights:
    """The tensors of a folder or a hub model, by their stored names. It is empty if no weights are at hand."""

    def __init__(self, name_or_path: str, *, download: bool = True) -> None:
        self._place = name_or_path
        self._download = download
        self.files: dict[str, str] = {}
        for whole in ("model.safetensors", "pytorch_model.bin"):  # in transformers' order
            if path := self._file(whole):
                self.files = dict.fromkeys(_tensors_in(path), whole)
            elif index := self._file(f"{whole}.index.json"):
                self.files = json.loads(index.read_text(encoding="utf-8")).get("weight_map", {})
            if self.files:
                break

    def fetch(self) -> None:
        """Download all of a hub model's weight files."""
        self.read_all(self.files)

    def require_plain(self) -> None:
        """Refuse weights that are quantised, whatever the config says, or that have an adapter among them."""
        if adapter := next((name for name in self.files if ".lora_A." in name), None):
            raise UserError(
                f"{self._place} has an adapter among its weights, such as {adapter}. First {MERGE_THE_ADAPTER}."
            )
        if scale := next(filter(_SCALES.search, self.files), None):
            raise quantised(self._place, f"it stores {scale}")
        at_hand = {filename for filename in set(self.files.values()) if self._file(filename)}
        names = [name for name, filename in self.files.items() if filename in at_hand]
        for name, tensor in self.read_all(names).items():
            is_narrow = tensor.is_floating_point() and tensor.element_size() == 1
            is_packed = not tensor.is_floating_point() and _PACKED.search(name)
            if is_narrow or is_packed:
                dtype = str(tensor.dtype).removeprefix("torch.")
                raise quantised(self._place, f"{name} is stored as {dtype}")

    def is_available(self, name: str) -> bool:
        return self._file(self.files[name]) is not None

    def read(self, name: str) -> torch.Tensor:
        return self.read_all([name])[name]

    def read_all(self, names: Collection[str]) -> dict[str, torch.Tensor]:
        """Map the named tensors. A hub model's files for them are downloaded together."""
        filenames = sorted({self.files[name] for name in names})
        tensors: dict[str, torch.Tensor] = {}
        for filename, path in zip(filenames, fetch_files(self._place, filenames), strict=True):
            if path is None:
                raise FileNotFoundError(f"{filename} is missing")
            everything = _tensors_in(path)
            tensors |= {name: everything[name] for name in names if self.files[name] == filename}
        return tensors

    def _file(self, filename: str) -> Path | None:
        return model_file(self._place, filename, download=self._download)


def quantised(name: str, sign: str) -> UserError:
    """The error for a quantised model. `sign` says what shows it."""
    return UserError(
        f"{name} is quantised ({sign}), so it cannot be trained. Use the model that it was made from."
    )


def _tensors_in(path: Path) -> dict[str, torch.Tensor]:
    """Map a file's tensors, which take memory only as they are used."""
    if path.suffix == ".safetensors":
        return load_file(path)
    try:
        return torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except UnpicklingError:  # torch's message advises running it as code
        raise ValueError(f"{path.name} is damaged, or holds more than tensors") from None


def outline_of(config: PretrainedConfig, name: str) -> PreTrainedModel:
    """Build the model without its weights, to look up the names of its modules and parameters."""
    try:
        with suppress(NotImplementedError):  # version 4's Apertus reads a tensor while it is built
            return empty_model(config, "meta")
        return empty_model(config, "cpu")
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise UserError(
            f"{name}: transformers cannot build the model that its config describes ({error!r}). "
            "Check config.json and `model.config_overrides`."
        ) from error


class TextWeights(NamedTuple):
    """Where a causal language model lies among stored names, which a multimodal model gives other prefixes."""

    prefix: str  # of the decoder's weights
    plain_prefix: str  # the same in the model itself
    embeddings: str | None
    head: str | None

    def plain_name(self, name: str) -> str:
        """The name in the model itself of a stored tensor that has the `prefix`."""
        return self.plain_prefix + name.removeprefix(self.prefix)


def find_text_weights(names: Collection[str], model: PreTrainedModel) -> TextWeights:
    """Find the decoder, embeddings and head among stored names. The prefix that matches most weights wins."""
    # Not `base_model`, which version 4's Gemma 3 gets wrong.
    decoder, _, embeddings = name_in(model, model.get_input_embeddings()).partition(".")
    wanted = model.get_submodule(decoder).state_dict()
    prefixes = [name.removesuffix(embeddings) for name in names if f".{name}".endswith(f".{embeddings}")]

    def matches(prefix: str) -> int:
        return sum(prefix + name in names for name in wanted)

    prefix = max(sorted(prefixes), key=matches, default=f"{decoder}.")
    # The head lies beside the decoder, or further out.
    endings = (name_in(model, model.get_output_embeddings()), *_HEAD_NAMES)
    parts = prefix.split(".")
    heads = (".".join([*parts[:depth], end]) for depth in reversed(range(len(parts))) for end in endings)
    head = next((name for name in heads if name in names), None)
    return TextWeights(prefix, f"{decoder}.", prefix + embeddings if prefixes else None, head)


def name_in(model: torch.nn.Module, part: torch.nn.Module | None) -> str:
    """The name of a part's weight within the model."""
    return next((name for name, module in model.named_modules() if module is part), "") + ".weight"


def has_own_head(name_or_path: str, config: PretrainedConfig, *, download: bool) -> bool:
    """Whether a head is stored that differs from the embeddings. Under a tied config, version 4 would drop it."""
    with explained(name_or_path, "weights", *DAMAGED):
        stored = StoredWeights(name_or_path, download=False)
        online = download and is_online(name_or_path)
        if not stored.files and not online:
            return False
        model = outline_of(config, name_or_path)
        if online:
            names = stored.files
            # The files' headers may spare a download. Pickles have none, and some mirrors serve no ranges.
            errors = huggingface_hub.errors
            with suppress(*NETWORK_ERRORS, errors.NotASafetensorsRepoError, errors.SafetensorsParsingError):
                read_headers = huggingface_hub.HfApi().get_safetensors_metadata
                names = names or read_headers(name_or_path, revision=revision_of(name_or_path)).weight_map
            if names and not find_text_weights(names, model).head:
                return False
            stored = StoredWeights(name_or_path)
        found = find_text_weights(stored.files, model)
        pair = [name for name in (found.head, found.embeddings) if name]
        if len(pair) < 2 or not all(map(stored.is_available, pair)):
            return False
        head, embeddings = map(stored.read, pair)
        return not torch.equal(head.to(embeddings.dtype), embeddings)
