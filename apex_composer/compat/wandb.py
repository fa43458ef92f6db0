"""Remedies for wandb, which has moved on since Composer's logger was written."""


def restore_get_url() -> None:
    """Composer's logger calls it as the run starts; newer versions have only the property."""
    from wandb.sdk.wandb_run import Run

    if not hasattr(Run, "get_url"):
        Run.get_url = lambda run: run.url  # type: ignore[attr-defined]
