"""What a model's folder holds beside its causal language model, which training leaves alone and an export keeps.

That is a multimodal model's other towers with its outer config and its processor, multi-token prediction layers,
and further heads. transformers would drop them all, so they are carried as they were stored.
"""

import json
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.huggingface_hub import (
    PROCESSOR_FILES,
    HubUnreachable,
    explained,
    fetch_files,
    is_unknown,
    model_file,
)
from apex_composer.compat.transformers.configs import (
    config_from,
    config_values,
    outline_as_saved,
    read_json,
    write_json,
)
from apex_composer.compat.transformers.stored import (
    CONSTANTS,
    DAMAGED,
    StoredWeights,
    find_text_weights,
    name_in,
)
from apex_composer.compat.transformers.versions import VERSION_5, with_os_errors

_TENSORS = "tensors.safetensors"
_OUTER = "outer.json"
_PROCESSOR_TEMPLATE = "chat_template.json"


@dataclass(frozen=True)
class Outer:
    """The multimodal model round a text model."""

    config: dict[str, Any]  # its config.json
    prefix: str  # of the text decoder's stored weights
    head: str | None  # the head's stored name
    converted: bool  # whether transformers regroups the text model's tensors as it loads them


@dataclass(frozen=True)
class Untrained:
    """The tensors and files that are carried from a base model to its export."""

    tensors: dict[str, Tensor] = field(default_factory=dict)  # with their stored names and dtypes
    files: dict[str, bytes] = field(default_factory=dict)  # the processor's
    outer: Outer | None = None

    def save(self, folder: Path) -> None:
        """Write a new folder that `read_untrained` reads, unless there is nothing to keep."""
        if not (self.tensors or self.files or self.outer):
            return
        folder.mkdir()
        outer = asdict(self.outer) if self.outer else None
        (folder / _OUTER).write_text(json.dumps(outer), encoding="utf-8")
        with with_os_errors():
            save_file(self.tensors, folder / _TENSORS)
        (folder / _TENSORS).chmod((folder / _OUTER).stat().st_mode)
        for name, content in self.files.items():
            (folder / name).write_bytes(content)

    def renumbered(self, as_saved: PretrainedConfig, config: PretrainedConfig) -> "Untrained":
        """A copy whose extra layers are numbered for `config`, since its overrides may remove layers.

        DeepSeek and GLM number their multi-token prediction layers on from the decoder's.
        """
        layers = "model.layers."
        if self.outer:
            layers = f"{self.outer.prefix}layers."
        tensors = {}
        for name, tensor in self.tensors.items():
            layer = re.fullmatch(rf"{re.escape(layers)}(\d+)\.(.+)", name)
            if not layer or int(layer[1]) < as_saved.num_hidden_layers:
                tensors[name] = tensor
                continue
            ahead = int(layer[1]) - as_saved.num_hidden_layers
            if ahead < getattr(config, "num_nextn_predict_layers", ahead + 1):
                tensors[f"{layers}{config.num_hidden_layers + ahead}.{layer[2]}"] = tensor
        return replace(self, tensors=tensors)

    def beside(self, model: PreTrainedModel) -> dict[str, Tensor]:
        """These tensors and the model's, under the names that they have in the model's folder."""
        first_names: dict[int, tuple[str, Tensor]] = {}
        for name, tensor in model.state_dict(keep_vars=True).items():
            first_names.setdefault(id(tensor), (name, tensor.detach()))  # A tied weight is stored once.
        own = dict(first_names.values())
        if not self.outer or self.outer.converted:
            own = _as_stored(model, own)
        if not self.outer:
            return self.tensors | own
        decoder = name_in(model, model.get_input_embeddings()).partition(".")[0] + "."
        head = name_in(model, model.get_output_embeddings())
        tensors = dict(self.tensors)
        for name, tensor in own.items():
            if name == head:
                tensors[self.outer.head or head] = tensor
            else:
                tensors[self.outer.prefix + name.removeprefix(decoder)] = tensor
        return tensors

    def complete(self, folder: Path, config: PretrainedConfig) -> None:
        """Add the processor and the outer config to a folder that has the text model's config and tokenizer."""
        for name, content in self.files.items():
            (folder / name).write_bytes(content)
        template = folder / "chat_template.jinja"
        if _PROCESSOR_TEMPLATE in self.files and template.exists():
            # The processor would take this file for its own template.
            saved = read_json(folder, "tokenizer_config.json")
            saved["chat_template"] = template.read_text(encoding="utf-8")
            write_json(folder / "tokenizer_config.json", saved)
            template.unlink()
        if self.outer:
            text = read_json(folder, "config.json")
            write_json(folder / "config.json", _outer_config(self.outer.config, text, config))


def read_untrained(folder: Path) -> Untrained:
    """Read what `Untrained.save` wrote into memory, since the folder's checkpoint may be gone by the next save."""
    if not folder.is_dir():
        return Untrained()
    tensors = {name: tensor.clone() for name, tensor in load_file(folder / _TENSORS).items()}
    names = (*PROCESSOR_FILES, _PROCESSOR_TEMPLATE)
    files = {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}
    return Untrained(tensors, files, read_outer(folder))


def read_outer(folder: Path) -> Outer | None:
    if not folder.is_dir():
        return None
    values = json.loads((folder / _OUTER).read_bytes())
    return Outer(**values) if values else None


def find_untrained(name_or_path: str, config: PretrainedConfig) -> Untrained:
    """Read into memory what a folder or a hub model has beside the model that `config`, from `load_config`, gives."""
    values = config_values(name_or_path)
    model = outline_as_saved(name_or_path, config)
    is_multimodal = config.model_type != values["model_type"]
    with explained(name_or_path, "weights", *DAMAGED):
        stored = StoredWeights(name_or_path)
        found = find_text_weights(stored.files, model)
        plain = {name: name for name in stored.files if not is_multimodal}
        plain |= {name: found.plain_name(name) for name in stored.files if name.startswith(found.prefix)}
        others = _not_the_models(stored.files.keys() - {found.head}, plain, model)
        # A family's own code may take a weight from an older name, as Mamba's does. A tensor of that shape which
        # was kept would replace the trained one when the export is loaded.
        parts = {*map(_part_of, plain.values()), _part_of(name_in(model, model.get_output_embeddings()))}
        renamed = {p.shape for name, p in model.named_parameters() if _part_of(name) not in parts}
        tensors = {}
        for name, tensor in stored.read_all(others).items():
            if not name.startswith(found.prefix) or tensor.shape not in renamed:
                tensors[name] = tensor.clone().contiguous()
    files = _processor_files(name_or_path)
    outer = None
    if is_multimodal:
        if not files and is_unknown(name_or_path, PROCESSOR_FILES[0]):
            raise HubUnreachable(
                f"{name_or_path}: its processor's files are not in the cache, and there is no network. "
                f"Run `hf download {name_or_path}` where there is one, or give a copy of the model's folder."
            )
        text = plain.keys() - others - {found.head}
        own = model.state_dict()
        converted = any(plain[name] not in own and not CONSTANTS.search(name) for name in text)
        outer = Outer(_without_places(values), found.prefix, found.head, converted)
    return Untrained(tensors, files, outer).renumbered(model.config, config)


def _not_the_models(names: Collection[str], plain: dict[str, str], model: PreTrainedModel) -> set[str]:
    """The stored names that transformers does not load into the model.

    `plain` maps stored names to those in a plain text model. transformers may rename or regroup a layer's tensors
    as it loads them, so all of a layer count as the model's, except those that the family says it ignores.
    """
    own = model.state_dict()
    others = {name for name in names if plain.get(name) not in own and not CONSTANTS.search(name)}
    if not others & plain.keys():
        return others
    known = own.keys() | _as_stored(model, own).keys()
    parts = {_part_of(name) for name in known}
    ignored = model._keys_to_ignore_on_load_unexpected or ()
    for name in others & plain.keys():
        spellings = {name, plain[name]}
        is_ignored = not spellings & known and any(re.search(each, plain[name]) for each in ignored)
        if parts & set(map(_part_of, spellings)) and not is_ignored:
            others.remove(name)
    return {name for name in others if ".apex_" not in name}


def _part_of(name: str) -> str:
    """The layer that a tensor lies in, or else its module."""
    if layer := re.match(r".*?\.\d+\.", name):
        return layer.group()
    return name.rpartition(".")[0]


def _as_stored(model: PreTrainedModel, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The model's tensors as `save_pretrained` stores them. Version 5 has no public way to get these."""
    if not VERSION_5:
        return tensors
    from transformers.core_model_loading import revert_weight_conversion

    return revert_weight_conversion(model, dict(tensors))


def _processor_files(name_or_path: str) -> dict[str, bytes]:
    """The processor's settings, and its chat template if that is not also the tokenizer's."""
    with explained(name_or_path, "processor"):
        paths = fetch_files(name_or_path, PROCESSOR_FILES)
        template = model_file(name_or_path, _PROCESSOR_TEMPLATE)
        if template and not model_file(name_or_path, "chat_template.jinja"):
            of_tokenizer = read_json(name_or_path, "tokenizer_config.json").get("chat_template")
            if of_tokenizer and of_tokenizer != json.loads(template.read_bytes()).get("chat_template"):
                paths.append(template)
        return {path.name: path.read_bytes() for path in paths if path}


def _outer_config(outer: dict[str, Any], text: dict[str, Any], config: PretrainedConfig) -> dict[str, Any]:
    """A multimodal config.json with the saved `text` as its `text_config`. Keys that both have are kept alike."""
    before = config_from(outer, {}, "the base model")
    outer = dict(outer)
    for key in ("bos_token_id", "eos_token_id", "pad_token_id", "vocab_size", "max_position_embeddings"):
        if key in outer and getattr(config, key, None) != getattr(before, key, None):
            outer[key] = getattr(config, key)
    # Version 4 ties by the text's config, and version 5 by the whole model's.
    shared = {
        "tie_word_embeddings": getattr(config, "tie_word_embeddings", False),
        "dtype": text.get("dtype"),
    }
    outer.pop("torch_dtype", None)
    inner = {
        key: value for key, value in text.items() if key not in ("architectures", "transformers_version")
    }
    return {**outer, **shared, "text_config": inner | shared}


def _without_places(values: dict[str, Any]) -> dict[str, Any]:
    """A config without the folders that it and its parts were loaded from, and the files of code there."""
    kept = {key: values[key] for key in values if key not in ("_name_or_path", "_commit_hash", "auto_map")}
    return kept | {key: _without_places(value) for key, value in kept.items() if isinstance(value, dict)}
