"""The endings that get one message and no traceback."""


class UserError(ValueError):
    """Bad input. The message names the place, the cause and the remedy; commands print it and exit 2."""

    exit_status = 2


class RunFailed(Exception):
    """A run that cannot go on until someone looks at it: a full disk, or bad steps in a row."""

    exit_status = 1


class RunPaused(Exception):
    """A run that saved and stopped on a signal or at its time limit. The same command resumes it."""

    exit_status = 75  # EX_TEMPFAIL: a job script requeues on it
