"""Which changes to a recipe a resume allows, and which a branch."""

import json
from collections.abc import Iterable

from apex_composer.runs.recipe import data_keys
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import flattened

# A resumed run may change these keys, since they affect the weights by rounding at most.
_HARMLESS = (
    "out_dir",
    "model.attn_implementation",
    "max_seq_len",  # only ever a check on the shards
    "device_train_microbatch_size",
    "parallelism",
    "activation_checkpointing",
    "compile",
    "dist_timeout",
    "eval_interval",
    "device_eval_batch_size",
    "prompts",
    "max_answer_tokens",
    "benchmarks",
    "progress_bar",
    "loggers",
    "save_interval",
    "save_num_checkpoints_to_keep",
    "save_folder",
    "export_dtype",
    "keep_weights",
    "time_limit",
    "max_bad_steps",
    *(f"data.{key}" for key in data_keys.HARMLESS),
)

# A branch may not change these, since the optimizer state, the operators and the data position depend on them.
_FIXED_IN_A_BRANCH = (
    "seed",
    "data",
    "global_train_batch_size",
    "optimizer.name",
    *(
        f"method.{key}"
        for key in ("name", "trainable", "rank", "k", "operator", "selection", "attention", "gains", "alpha")
    ),
)


def _is_under(key: str, prefixes: Iterable[str]) -> bool:
    return any(key == prefix or key.startswith(f"{prefix}.") for prefix in prefixes)


def resume_conflicts(stored: Recipe, given: Recipe) -> dict[str, str]:
    """Each key whose change would alter the run, with a line that describes the change."""
    before, after = (dict(flattened(recipe.model_dump(), Recipe)) for recipe in (stored, given))
    return {
        key: f"`{key}` was {_as_json(before[key])} and is now {_as_json(after[key])}"
        for key in before
        # If one side lacks a key, the section's `name` differs too, and is reported.
        if key in after and before[key] != after[key] and not _is_under(key, _HARMLESS)
    }


def branch_conflicts(parent: Recipe, given: Recipe) -> dict[str, str]:
    """Each changed key that keeps a new run from starting at `parent`'s checkpoint, with a line that describes it."""
    fixed = ["model.name_or_path", *(() if given.load_weights_only else _FIXED_IN_A_BRANCH)]
    if not set(parent.model.config_overrides) <= set(given.model.config_overrides):
        fixed.append("model.config_overrides")
    return {key: line for key, line in resume_conflicts(parent, given).items() if _is_under(key, fixed)}


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
