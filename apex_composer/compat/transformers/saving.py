"""Writing a model's folder that both versions of transformers load."""

import copy
import re
from pathlib import Path
from typing import Any

import torch
from transformers import (
    AutoModelForCausalLM,
    GenerationConfig,
    PretrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerFast,
)

from apex_composer.compat.transformers.configs import save_configs
from apex_composer.compat.transformers.running import no_init_weights
from apex_composer.compat.transformers.tokenizers import save_tokenizer
from apex_composer.compat.transformers.untrained import Untrained
from apex_composer.compat.transformers.versions import VERSION_5, quietly, with_os_errors


def save_model(
    model: PreTrainedModel,
    generation: GenerationConfig,
    tokenizer: PreTrainedTokenizerFast,
    untrained: Untrained,
    folder: Path,
    *,
    weights: bool = True,
) -> None:
    """Write a whole model, with the weights under the names that the family has on the hub.

    Without `weights` one stand-in takes their place, so the model may be an outline.
    """
    model.generation_config = GenerationConfig()
    if not VERSION_5:
        # It would move these into the generation config, and then refuse a temperature without sampling.
        for key in model.config._get_non_default_generation_parameters():
            setattr(model.config, key, None)
    options: dict[str, Any] = {}
    if not weights:
        options["state_dict"] = {"stand_in": torch.zeros(1)}
    elif untrained.tensors or untrained.outer:
        options["state_dict"] = untrained.beside(model)
        if VERSION_5:
            options["save_original_format"] = False  # They are in that format already.
    with quietly(), with_os_errors():
        model.save_pretrained(folder, **options)
    save_configs(model.config, generation, folder)
    save_tokenizer(tokenizer, folder)
    untrained.complete(folder, model.config)
    share_weights(folder)


def share_weights(folder: Path) -> None:
    """Give the weights the mode of the generation config. safetensors makes its files readable by their owner alone."""
    for weights in folder.glob("*.safetensors"):
        weights.chmod((folder / "generation_config.json").stat().st_mode)


def parameter_dtypes(config: PretrainedConfig, dtype: torch.dtype) -> dict[str, torch.dtype]:
    """The parameters that transformers gives another dtype when it loads the model in `dtype`, such as routers.

    Some are built in a dtype of their own, and the others are named in two private lists.
    """
    if dtype == torch.float32:
        return {}
    with torch.device("cpu"), no_init_weights():
        model = AutoModelForCausalLM.from_config(copy.deepcopy(config), dtype=dtype)
    patterns = [*(model._keep_in_fp32_modules_strict or ())]
    if dtype == torch.float16:
        patterns += model._keep_in_fp32_modules or ()
    if VERSION_5:
        patterns = [pattern.replace("*", ".*") for pattern in patterns]
    else:
        patterns = [rf"(^|\.){pattern}($|\.)" for pattern in patterns]
    dtypes = {}
    for name, parameter in model.named_parameters():
        if parameter.dtype != dtype:
            dtypes[name] = parameter.dtype
        elif any(re.search(pattern, name) for pattern in patterns):
            dtypes[name] = torch.float32
    return dtypes
