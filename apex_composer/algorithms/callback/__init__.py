"""APEX for transformers' `Trainer` and its subclasses. It needs neither Composer nor the rest of the full install.

events       `APEXCallback`, and what it does at each of the `Trainer`'s events
attachment   putting APEX on a `Trainer`'s model and optimizer, and taking it off
clock        the `Trainer`'s steps as the stages' times
passes       the pre-assessment's forward passes, and the sequences in packed rows
stored       the file in each checkpoint
refusals     the set-ups in which APEX cannot work
"""

from apex_composer.algorithms.callback.events import APEXCallback

__all__ = ["APEXCallback"]
