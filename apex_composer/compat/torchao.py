"""Workarounds for the side effects of torchao, which transformers imports wherever it is installed."""

import logging
import warnings


def hide_torchao_noise() -> None:
    """Silence torchao's needless logs and warnings. Call this before transformers' models are imported.

    As it loads, torchao calls `logging.debug`, which gives the root logger a handler, and every line of our log
    would be printed twice. And peft warns that torchao is too old for quantised weights, which we never have.
    Newer versions log each kernel of their own that they cannot load, though fp8 training uses only torch's.
    """
    logging.debug = logging.root.debug
    warnings.filterwarnings("ignore", "Found an incompatible version of torchao")
    logging.getLogger("torchao").addFilter(_worth_showing)
    logging.getLogger("torch.utils._pytree").addFilter(_worth_showing)


def _worth_showing(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    return not message.startswith("Failed to load") and "register_constant() on Enum" not in message
