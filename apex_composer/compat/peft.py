"""Remedies for peft, which Composer imports on every run."""

import warnings


def hide_version_warning() -> None:
    """It asks for transformers 5, which mosaicml-streaming forbids, so no user can act on it."""
    warnings.filterwarnings("ignore", "Support for Transformers < .* is deprecated in PEFT")
