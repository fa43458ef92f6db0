"""A workaround for wandb, which has changed since Composer's logger was written."""


def restore_get_url() -> None:
    """Give wandb's `Run` back its `get_url`, which Composer's logger calls and newer versions have dropped."""
    from wandb.sdk.wandb_run import Run

    if not hasattr(Run, "get_url"):
        Run.get_url = lambda run: run.url  # type: ignore[attr-defined]
