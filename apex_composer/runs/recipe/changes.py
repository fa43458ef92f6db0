"""Which changes to a recipe a resume allows, and which a branch."""

import json
from collections.abc import Iterable
from typing import Any

from apex_composer.runs.recipe import data_keys
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import Keys, flattened

# A resumed run may change these keys, since they affect the weights by rounding at most.
_HARMLESS = (
    "out_dir",
    "model.attn_implementation",
    "max_seq_len",  # the data's fingerprint checks it
    "device_train_microbatch_size",
    "parallelism",
    "context_parallel",
    "activation_checkpointing",
    "compile",
    "dist_timeout",
    "eval_interval",
    "device_eval_batch_size",
    "measure_drift",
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

# A branch does not inherit these. They say where a run writes, what it sends and what code it runs.
_NOT_INHERITED: dict[str, Any] = {
    "out_dir": True,
    "load_path": True,
    "load_weights_only": True,
    "save_folder": True,
    "keep_weights": True,
    "time_limit": True,
    "loggers": True,
    "benchmarks": True,
    "data": {"cache_dir", "seen_file"},
}

# A branch may not change these, since the optimizer state, the operators, the data position and the logs
# depend on them.
_FIXED_IN_A_BRANCH = ("seed", "optimizer.name", "train_only", "eval_subset_num_batches", "data.reserve")


def _is_under(key: str, prefixes: Iterable[str]) -> bool:
    return any(key == prefix or key.startswith(f"{prefix}.") for prefix in prefixes)


def resume_conflicts(stored: Recipe, given: Recipe) -> dict[str, str]:
    """Return each changed key that would alter the run, with a line that describes the change."""
    before = dict(flattened(stored.model_dump(), Recipe))
    after = dict(flattened(given.model_dump(), Recipe))
    conflicts = {}
    for key in before:
        # If one side lacks a key, the section's `name` differs too, and is reported.
        if key in after and before[key] != after[key] and not _is_under(key, _HARMLESS):
            conflicts[key] = f"`{key}` was {_as_json(before[key])} and is now {_as_json(after[key])}"
    return conflicts


def inherited_keys(parent: Recipe, *, weights_only: bool) -> Keys:
    """Return the keys that a branch has unless its recipe gives others. Weights alone bring only the model's."""
    if weights_only:
        return parent.model_dump(include={"model": {"config_overrides"}})
    return parent.model_dump(exclude=_NOT_INHERITED)


def branch_conflicts(parent: Recipe, given: Recipe, *, phase: bool = False) -> dict[str, str]:
    """Return each changed key that keeps a run from starting at `parent`'s checkpoint, with a line on the change."""
    fixed = ["model.name_or_path"]
    if phase and not given.load_weights_only:
        fixed.append("seed")
    elif not given.load_weights_only:
        fixed += _FIXED_IN_A_BRANCH
        fixed += [f"method.{key}" for key in parent.method.fixed_in_a_branch]
    if not phase and not set(parent.model.config_overrides) <= set(given.model.config_overrides):
        fixed.append("model.config_overrides")
    return {key: line for key, line in resume_conflicts(parent, given).items() if _is_under(key, fixed)}


def rows_named(recipe: Recipe) -> tuple[Any, ...]:
    """Return the keys that say which rows a recipe trains on."""
    return recipe.data.path, recipe.data.weights, recipe.data.mix, recipe.max_seq_len


def trains_the_same(earlier: Recipe, later: Recipe) -> bool:
    """Tell whether two recipes train the same parameters, so that the later can take over the method's state."""
    keys = ["train_only", *(f"method.{key}" for key in earlier.method.fixed_in_a_branch)]
    return not any(_is_under(key, keys) for key in resume_conflicts(earlier, later))


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
