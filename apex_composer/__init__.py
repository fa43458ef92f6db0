"""APEX (arXiv 2505.24241) on MosaicML Composer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from apex_composer.algorithms.apex import APEX
    from apex_composer.method.handle import apply_apex
    from apex_composer.method.surgery import fuse_apex

__all__ = ["APEX", "apply_apex", "fuse_apex"]

# Imported on first use: the command line starts without torch, and the two functions need no Composer.
_HOMES = {"APEX": "algorithms.apex", "apply_apex": "method.handle", "fuse_apex": "method.surgery"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
