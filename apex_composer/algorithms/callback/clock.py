"""A `Trainer`'s steps, epochs, rows and tokens as the times of APEX's stages."""

import math
from fractions import Fraction
from functools import partial
from typing import Any

from transformers.trainer_utils import has_length

from apex_composer.method.stages import Clock, Stages, Time, read_time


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


def read_clock(trainer: Any, loader: Any, tokens_before: int) -> Clock:
    """Return the `Trainer`'s clock. `tokens_before` is how many tokens it had counted before its last step."""
    args, state = trainer.args, trainer.state
    per_epoch = math.ceil(len(loader) / args.gradient_accumulation_steps) if has_length(loader) else None
    rows = trainer.get_total_train_batch_size(args)

    def read(step: int, tokens: int, unit: str) -> Fraction:
        if unit == "ep":
            return Fraction(step, per_epoch)
        return Fraction({"ba": step, "sp": step * rows, "tok": tokens}[unit])

    return Clock(
        now=partial(read, state.global_step, state.num_input_tokens_seen),
        before=partial(read, state.global_step - 1, tokens_before),
        end=Time(Fraction(state.max_steps), "ba"),
        batches_per_epoch=per_epoch,
        rows_per_batch=rows,
    )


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
