"""APEX for transformers' `Trainer` and its subclasses. It needs neither Composer nor the rest of the full install.

events       `APEXCallback`, and what it does at each of the `Trainer`'s events
attachment   putting APEX on a `Trainer`'s model and optimizer, and taking it off
passes       the pre-assessment's random state, and the sequences in packed rows
refusals     the set-ups in which APEX cannot work
"""

from apex_composer.algorithms.callback.events import APEXCallback

__all__ = ["APEXCallback"]
