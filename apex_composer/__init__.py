"""APEX (arXiv 2505.24241) for MosaicML Composer, transformers' `Trainer` and plain PyTorch loops."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from apex_composer import errors

if TYPE_CHECKING:
    from apex_composer.algorithms.apex import APEX
    from apex_composer.algorithms.callback import APEXCallback
    from apex_composer.method.own_loop import apply_apex
    from apex_composer.method.surgery import fuse_apex

__all__ = ["APEX", "APEXCallback", "apply_apex", "fuse_apex"]

# Imported on first use: the command line starts without torch, and only `APEX` needs Composer.
_HOMES = {
    "APEX": "algorithms.apex",
    "APEXCallback": "algorithms.callback",
    "apply_apex": "method.own_loop",
    "fuse_apex": "method.surgery",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with errors.needing_the_full_install(f"`{name}`"):
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
