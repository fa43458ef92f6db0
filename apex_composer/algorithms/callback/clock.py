"""A `Trainer`'s steps, epochs, rows and tokens as the times of APEX's stages."""

import math
from fractions import Fraction
from typing import Any

from transformers.trainer_utils import has_length

from apex_composer.algorithms.schedule import Clock, Stages
from apex_composer.times import Time, read_time


def parse_time(value: Any, name: str) -> Time:
    """Parse a number of optimizer steps, or a time as Composer writes it."""
    if isinstance(value, int) and not isinstance(value, bool):
        return Time(Fraction(value), "ba")
    if time := read_time(str(value)):
        return time
    raise ValueError(
        f"{name} is {value!r}, but must be a whole number of steps, or a time such as '1ep', '5000sp' (rows), "
        "'3e9tok' or '0.5dur' (of the run)."
    )


def read_clock(trainer: Any, loader: Any) -> Clock:
    state = trainer.state
    rows = trainer.get_total_train_batch_size(trainer.args)
    passed = {"ba": state.global_step, "sp": state.global_step * rows, "tok": state.num_input_tokens_seen}
    per_epoch = None
    if has_length(loader) and len(loader):
        per_epoch = math.ceil(len(loader) / trainer.args.gradient_accumulation_steps)
        passed["ep"] = Fraction(state.global_step, per_epoch)
    return Clock(passed, Time(Fraction(state.max_steps), "ba"), per_epoch, rows)


def check_units(stages: Stages, clock: Clock, args: Any) -> None:
    """Refuse a time in a unit that this `Trainer` does not count."""
    for time in stages.times():
        if time.unit == "ep" and not clock.batches_per_epoch:
            raise ValueError(
                f"APEX cannot tell when {time} is, since the training set has no length. Give it in steps."
            )
        if time.unit == "tok" and args.include_num_input_tokens_seen in ("no", False):
            raise ValueError(
                f"APEX cannot tell when {time} is, since the Trainer is not counting tokens. "
                "Set include_num_input_tokens_seen=True, or give it in steps."
            )
