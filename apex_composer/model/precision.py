"""The precision in which torch multiplies."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Multiply in true fp32, whatever the caller has set: Composer allows TF32, with its 10 bits, on every GPU."""
    matmul: Any = torch.backends.cuda.matmul
    try:
        name, before, exact = "allow_tf32", matmul.allow_tf32, cast(object, False)
    except RuntimeError:  # torch 2.9 added a second switch, and once that is set the first cannot be read
        name, before, exact = "fp32_precision", matmul.fp32_precision, "ieee"
    setattr(matmul, name, exact)
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        setattr(matmul, name, before)
