"""`apex.json`, which holds what a `Trainer`'s checkpoint lacks for APEX to go on in the middle of a stage.

The operators are among the model's tensors, and their moments in the optimizer's state.
"""

import json
from pathlib import Path
from typing import Any

from apex_composer.method.upgrade import FILE_VERSION, state_in_file

FILE_NAME = "apex.json"


def write_state(checkpoint: Path, state: dict[str, Any]) -> None:
    checkpoint.mkdir(parents=True, exist_ok=True)
    (checkpoint / FILE_NAME).write_text(
        json.dumps({"version": FILE_VERSION, "state": state}), encoding="utf-8"
    )


def read_state(checkpoint: Path) -> dict[str, Any]:
    path = checkpoint / FILE_NAME
    if not checkpoint.is_dir():
        raise ValueError(f"There is no checkpoint at {checkpoint}. Give a folder such as `checkpoint-500`.")
    if not path.exists():
        raise ValueError(
            f"{checkpoint} has no {FILE_NAME}, so it was not saved with APEXCallback and cannot be resumed with it. "
            "Load its model with from_pretrained and start a new run, or resume without the callback."
        )
    try:
        state = state_in_file(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged. Resume from an earlier checkpoint.") from None
    if state is None:
        raise ValueError(f"{path} is from a newer apex-composer. Upgrade to resume it.")
    return state
