"""Which transformers is installed, and how to keep either version quiet and its errors plain."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import transformers

VERSION_5 = int(transformers.__version__.partition(".")[0]) >= 5
GET_VERSION_5 = (
    "Use the current stack: in apex-composer's folder, `python3 run.py install` puts it into .venv."
)


@contextmanager
def with_os_errors() -> Iterator[None]:
    """Raise an OSError, as for a full disk, where safetensors and tokenizers give only its number in a message."""
    try:
        yield
    except Exception as error:
        if found := re.search(r"\(os error (\d+)\)|Os \{ code: (\d+)", str(error)):
            number = int(found[1] or found[2])
            raise OSError(number, os.strerror(number)) from None
        raise


@contextmanager
def quietly(*modules: str) -> Iterator[None]:
    """Hide the warnings of these modules of transformers, and the bars that version 5 draws for any weights.

    The hub's download bars stay, which `disable_progress_bar` would hide too.
    """

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    def hidden(bar: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        return bar(*arguments, **{**options, "disable": True})

    with ExitStack() as undo:
        for module in modules:
            logger = logging.getLogger(f"transformers.{module}")
            logger.addFilter(is_error)
            undo.callback(logger.removeFilter, is_error)
        if VERSION_5:
            undo.callback(transformers.logging.set_tqdm_hook, transformers.logging.set_tqdm_hook(hidden))
        yield
