"""Remedies for torch's distributed checkpoints, where they are written from a thread."""

import warnings


def hide_save_warnings() -> None:
    """`dcp.save` warns of its own use of TypedStorage, and of being in a single process.

    A thread cannot hide these for itself, as `warnings.catch_warnings` swaps the filters of all threads.
    """
    warnings.filterwarnings(
        "ignore", "torch.distributed is (disabled|unavailable)|TypedStorage is deprecated"
    )
