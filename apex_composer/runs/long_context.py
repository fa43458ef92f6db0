"""Whether training on rows beyond the base model's context took, from the `long_context` of a run's evaluations."""

import math
from typing import NamedTuple

from apex_composer.runs.verdict import Evals, Figures

KEY = "long_context"
# The loss at the new positions may be this many nats above that just within the base's context, as texts vary.
LOSS_MARGIN = 0.1
# The longest prompts must yield this part of the best share of passkeys, before or after, short or long.
KEPT_SHARE = 0.75
# If even that best share is below this, the passkeys say nothing about the context.
TELLING_SHARE = 0.5


class Stretch(NamedTuple):
    """Some training on long rows, with the figures at its ends. `after` is empty until it is measured again."""

    begin: int
    end: int
    before: Figures
    after: Figures


def stretches(evals: Evals) -> list[Stretch]:
    """Return a run's stretches. A phase or a branch with other rows or other overrides begins a new one."""
    found = []
    for line in evals:
        if KEY not in line:
            continue
        if line["batch"] == 0 or line.get("at_start"):
            found.append(Stretch(line["batch"], line["batch"], line[KEY], {}))
        elif found:
            found[-1] = found[-1]._replace(end=line["batch"], after=line[KEY])
    return found


def mean_loss(figures: Figures, start: int, end: float = math.inf) -> float | None:
    """Return the held-out loss at the positions from `start` to `end`, or None if no token is there."""
    bins = [each for each in figures["by_position"] if start <= each["start"] < end]
    if not bins:
        return None
    return sum(each["loss"] * each["tokens"] for each in bins) / sum(each["tokens"] for each in bins)


def keys_found(figures: Figures, shortest: int, longest: int) -> tuple[int, int]:
    """Count the passkeys that were found in prompts of these lengths, and those that were hidden."""
    cells = [each for each in figures.get("passkey", ()) if shortest <= each["length"] <= longest]
    return sum(each["found"] for each in cells), sum(each["keys"] for each in cells)


def for_trackers(figures: Figures) -> dict[str, float]:
    """Return the main figures of one evaluation, under the names that the trackers show."""
    context = figures["base_context"]
    named = {"loss_within": mean_loss(figures, 0, context), "loss_beyond": mean_loss(figures, context)}
    for length in {each["length"] for each in figures.get("passkey", ())}:
        found, hidden = keys_found(figures, length, length)
        named[f"passkey_{length}"] = found / hidden
    return {f"{KEY}/{name}": value for name, value in named.items() if value is not None}


def _by_loss(before: Figures, after: Figures) -> tuple[bool | None, str]:
    """Tell whether the loss shows success, or None if it cannot, and give its figures."""
    context = after["base_context"]
    first = mean_loss(before, context)
    last = mean_loss(after, context)
    if first is None or last is None:
        return None, f"no held-out document reaches beyond the base's {context:,} tokens"
    text = f"beyond the base's {context:,} tokens the held-out loss went from {first:.2f} to {last:.2f}"
    within = mean_loss(after, context // 2, context)
    if within is None:
        return None, text
    text += f" ({within:.2f} just within them)"
    short_first = mean_loss(before, 0, context)
    short_last = mean_loss(after, 0, context)
    if short_first and short_last and short_last > short_first + LOSS_MARGIN:
        return False, f"{text}, while at the old positions it rose from {short_first:.2f} to {short_last:.2f}"
    return last <= min(first, within) + LOSS_MARGIN, text


def _by_passkeys(before: Figures, after: Figures) -> tuple[bool | None, str]:
    """Tell whether the passkeys show success, or None if they cannot, and give their figures."""
    length = after["length"]
    first, _ = keys_found(before, length, length)
    last, hidden = keys_found(after, length, length)
    if not hidden:
        return None, "the rows are too short for a passkey"
    text = f"the passkeys found in {length:,} tokens went from {first} to {last} of {hidden}"
    short_before = keys_found(before, 0, after["base_context"])
    short_found, short_hidden = keys_found(after, 0, after["base_context"])
    counts = short_before, (short_found, short_hidden), (first, hidden), (last, hidden)
    best = max(found / keys for found, keys in counts if keys)
    if short_hidden:
        text += f" ({short_found} of {short_hidden} within the base's context)"
    if best < TELLING_SHARE:
        return None, text
    return last / hidden >= KEPT_SHARE * best, text


def verdict_of(stretch: Stretch) -> str | None:
    """Return a sentence on whether the longer context took, or None if the stretch has not ended."""
    if "passkey" not in stretch.after:
        return None
    by_loss, losses = _by_loss(stretch.before, stretch.after)
    by_keys, keys = _by_passkeys(stretch.before, stretch.after)
    opening = {
        (True, True): "The longer context took",
        (True, None): "The longer context took for the loss, but nothing shows that the model uses it",
        (None, True): "Going by the passkeys alone, the longer context took",
        (True, False): "The longer context took only in part",
        (False, True): "The longer context took only in part",
        (None, None): "Nothing shows whether the longer context took",
    }.get((by_loss, by_keys), "The longer context did not take")
    return f"{opening}: {losses}, and {keys}."


def closing_verdict(evals: Evals) -> list[str]:
    """Return the sentence on a finished run's last stretch, if it has one."""
    for stretch in reversed(stretches(evals)):
        if sentence := verdict_of(stretch):
            if stretch.end < evals[-1]["batch"]:
                sentence += f" That was at batch {stretch.end:,}, before the training on other rows."
            return [sentence]
    return []
