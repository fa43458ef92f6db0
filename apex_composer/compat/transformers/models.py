"""A model's weights, loaded as they were saved or refused."""

import logging
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from transformers import AutoModelForCausalLM, PretrainedConfig, PreTrainedModel

from apex_composer.compat.huggingface_hub import explained, model_stamp, require_source, require_stamp
from apex_composer.compat.transformers.configs import (
    config_values,
    load_config,
    load_generation_config,
    outline_as_saved,
)
from apex_composer.compat.transformers.running import keep_sdpa_fused
from apex_composer.compat.transformers.stored import (
    CONSTANTS,
    DAMAGED,
    StoredWeights,
    find_text_weights,
    name_in,
    outline_of,
)
from apex_composer.compat.transformers.versions import GET_VERSION_5, VERSION_5, quietly
from apex_composer.errors import UserError

log = logging.getLogger(__name__)


def load_model(
    name_or_path: str,
    dtype: torch.dtype = torch.float32,
    config: PretrainedConfig | None = None,
    **options: Any,
) -> PreTrainedModel:
    """A causal language model with every one of its weights read from `name_or_path`.

    Of a multimodal model, it is the text model. A `config` comes from `load_config`, and decides what is tied.
    """
    keep_sdpa_fused()
    stamp = model_stamp(name_or_path)
    config = config or load_config(name_or_path)
    is_multimodal = config.model_type != config_values(name_or_path)["model_type"]
    as_saved = outline_as_saved(name_or_path, config)
    with explained(name_or_path, "weights", *DAMAGED), quietly("modeling_utils"):
        stored = StoredWeights(name_or_path)
        generation = load_generation_config(name_or_path, config)
        tensors = stored.read_all(stored.files)
        stored.require_plain()
        if plain_names := _plain_names(tensors, as_saved, is_multimodal):
            # Version 4's `key_mapping` comes too late for its guess at whether a head is stored.
            options["state_dict"] = {plain: tensors[name] for name, plain in plain_names.items()}
            loader = type(as_saved)
            folder = None
        else:
            loader = AutoModelForCausalLM
            folder = require_source(name_or_path, "config.json")
        model, report = loader.from_pretrained(
            folder,
            config=config,
            dtype=dtype,
            output_loading_info=True,
            ignore_mismatched_sizes=True,
            # Given none, version 4 runs a folder's custom_generate/generate.py.
            generation_config=generation,
            use_kernels=False,  # version 5 would fetch code from the hub, which a resumed run would not have
            **options,
        )
    # Weights that are stored in `dtype` are still a map of their file, and would change with it.
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.data = tensor.data.clone()
    require_stamp(name_or_path, stamp)
    model.generation_config = generation  # version 4 keeps a copy that lacks what its `generate` needs
    model.tie_weights()  # version 5 leaves a stored head untied, whatever the config says
    _check_report(name_or_path, report, as_saved)
    _check_apex(name_or_path, tensors)
    return model


@contextmanager
def weight_reader(name_or_path: str, config: PretrainedConfig) -> Iterator[Callable[[str], torch.Tensor]]:
    """Make the checks of `load_model`, and yield a function that maps one tensor, by its name in that model.

    It cannot serve a family whose layers transformers renames or regroups as it loads them.
    """
    stamp = model_stamp(name_or_path)
    model = outline_of(config, name_or_path)
    with explained(name_or_path, "weights", *DAMAGED):
        stored = StoredWeights(name_or_path)
        tensors = stored.read_all(stored.files)
        stored.require_plain()
    found = find_text_weights(tensors, model)
    others = tensors.keys() - {found.head}
    names = {found.plain_name(name): name for name in others if name.startswith(found.prefix)}
    if config.model_type == config_values(name_or_path)["model_type"]:  # If not, the rest are other towers.
        names |= {name: name for name in others if not name.startswith(found.prefix)}
    if found.head:
        names[name_in(model, model.get_output_embeddings())] = found.head
        if getattr(config, "tie_word_embeddings", False):
            names.setdefault(name_in(model, model.get_input_embeddings()), found.head)
    own = model.state_dict(keep_vars=True)
    first_names = {id(tensor): name for name, tensor in reversed(own.items())}  # A tied weight is read once.
    for name in sorted(first_names.values()):
        if name not in names or tensors[names[name]].shape != own[name].shape:
            raise UserError(
                f"{name_or_path} stores no {name} of shape {tuple(own[name].shape)}. Check the folder and "
                "`model.config_overrides`. If the family stores it under another name, use `method.quantize=null`."
            )
    ignored = model._keys_to_ignore_on_load_unexpected or ()
    unused = [
        name for name in names.keys() - own.keys() if not any(re.search(each, name) for each in ignored)
    ]
    report = {"unexpected_keys": unused, "missing_keys": [], "mismatched_keys": []}
    _check_report(name_or_path, report, outline_as_saved(name_or_path, config))
    _check_apex(name_or_path, tensors)
    del tensors

    def read(name: str) -> torch.Tensor:
        with explained(name_or_path, "weights", *DAMAGED):
            return stored.read(names[name])

    yield read
    require_stamp(name_or_path, stamp)


def _check_apex(name: str, tensors: dict[str, torch.Tensor]) -> None:
    if not _apex_is_folded_in(tensors):
        raise UserError(
            f"{name} was saved with APEX operators attached, which would be lost. "
            "Call `fuse_apex(model)` before `save_pretrained`."
        )


def _plain_names(names: Collection[str], model: PreTrainedModel, multimodal: bool) -> dict[str, str]:
    """The text model's stored names, each with its name in a plain folder. Empty if they are the same."""
    found = find_text_weights(names, model)
    # safetensors' own `save_model` keeps a tied weight under the head's name alone, where version 4 misses it.
    head_only = found.head and not found.embeddings and getattr(model.config, "tie_word_embeddings", False)
    if not multimodal and not head_only:
        return {}
    plain = {name: name for name in names if not multimodal}
    plain |= {name: found.plain_name(name) for name in names if name.startswith(found.prefix)}
    if found.head and head_only:
        plain[found.head] = name_in(model, model.get_input_embeddings())
    elif found.head:
        plain[found.head] = name_in(model, model.get_output_embeddings())
    return plain


def _check_report(name: str, report: dict[str, Any], as_saved: PreTrainedModel) -> None:
    """Refuse missing or misshapen weights, which transformers has filled in at random, and those that it has lost."""
    unused = sorted(
        key for key in report["unexpected_keys"] if not CONSTANTS.search(key) and ".apex_" not in key
    )
    # Version 5 gives each name together with the two shapes.
    mismatched = [key if isinstance(key, str) else key[0] for key in report["mismatched_keys"]]
    if absent := sorted([*report["missing_keys"], *mismatched]):
        if not VERSION_5 and any(key.endswith(".experts.down_proj") for key in unused):
            raise UserError(
                f"{name} has each layer's experts in one tensor, which only transformers 5 reads. {GET_VERSION_5}"
            )
        raise UserError(
            f"{name}: {len(absent)} weights that the config asks for are missing or have another "
            f"shape, such as {absent[0]}. Check the folder and `model.config_overrides`."
        )
    # A value head or multi-token prediction is no part of the model, and not lost: `find_untrained` takes those.
    placed = as_saved.state_dict()
    parts = {part for part, _ in (*as_saved.named_children(), *as_saved.base_model.named_children())}
    layers = getattr(as_saved.config, "num_hidden_layers", 0)
    ahead = getattr(as_saved.config, "num_nextn_predict_layers", None) or 0
    predictors = tuple(f"{as_saved.base_model_prefix}.layers.{layers + each}." for each in range(ahead))
    lost = [
        key
        for key in unused
        if key not in placed and key.partition(".")[0] in parts and not key.startswith(predictors)
    ]
    if lost:
        raise UserError(
            f"{name}: its config has no place for {len(lost)} of the stored weights, such as {lost[0]}, so the "
            "model would not be the one that was saved. Mend its config.json."
        )
    if cut := [key for key in unused if key in placed]:
        log.warning(
            "%s: `model.config_overrides` removes %d stored weights, such as %s.", name, len(cut), cut[0]
        )


def _apex_is_folded_in(tensors: dict[str, torch.Tensor]) -> bool:
    """Whether a model that was saved in the middle of a stage is whole without APEX's own tensors.

    It is not if `active` is 1, as in version 1 of APEX's state, or if trained slices differ from the weights.
    """
    plain = {name: tensor for name, tensor in tensors.items() if ".apex_" not in name}
    for key, tensor in tensors.items():
        if key not in plain and key.endswith(".active") and tensor == 1:
            return False
        if found := re.fullmatch(r"(.+\.)apex_\w+\.slices\.(\w+)_(weight|bias)", key):
            block, role, part = found.groups()
            # A slice is named after its role, and its projection may have any name and be fused with others.
            weights = [plain[name] for name in plain if name.startswith(block) and name.endswith(part)]
            if role in ("o_proj", "down_proj"):
                weights = [weight.t() for weight in weights]
            if not any(_rows_of(tensor.to(weight.dtype)) <= _rows_of(weight) for weight in weights):
                return False
    return True


def _rows_of(tensor: torch.Tensor) -> set[bytes]:
    rows = tensor.reshape(len(tensor), tensor.shape[1:].numel()).contiguous()
    return {row.tobytes() for row in rows.view(torch.uint8).numpy()}
