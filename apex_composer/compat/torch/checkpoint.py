"""A workaround for torch's distributed checkpoints when they are written from a thread."""

import warnings


def hide_save_warnings() -> None:
    """Hide the warnings that `dcp.save` gives of its own use of TypedStorage, and of being in a single process.

    A thread cannot hide these for itself, as `warnings.catch_warnings` swaps the filters of all threads.
    """
    warnings.filterwarnings(
        "ignore", "torch.distributed is (disabled|unavailable)|TypedStorage is deprecated"
    )
