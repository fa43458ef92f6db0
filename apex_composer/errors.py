"""The error that is the user's to fix."""


class UserError(ValueError):
    """Bad input. The message names the place, the cause and the remedy; commands print it and exit 2."""
