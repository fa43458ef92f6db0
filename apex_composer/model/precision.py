"""The precision in which torch multiplies."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Multiply in true fp32, whatever the caller has set: Composer allows TF32, with its 10 bits, on every GPU."""
    matmul: Any = torch.backends.cuda.matmul
    exact: object
    try:
        name = "allow_tf32"
        before = matmul.allow_tf32
        exact = False
    except RuntimeError:  # torch 2.9 added a second switch, and once that is set the first cannot be read
        name = "fp32_precision"
        before = matmul.fp32_precision
        exact = "ieee"
    setattr(matmul, name, exact)
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        setattr(matmul, name, before)
