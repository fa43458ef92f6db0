"""Workarounds for peft, which Composer imports on every run."""

import warnings


def hide_version_warning() -> None:
    """Hide peft's request for transformers 5, which no user can act on while mosaicml-streaming forbids it."""
    warnings.filterwarnings("ignore", "Support for Transformers < .* is deprecated in PEFT")
