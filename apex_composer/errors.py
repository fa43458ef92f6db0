"""The errors that end a command with one message and no traceback, and what makes a text safe to show."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import distributions

# What stands before the host. A password may have a slash in it, so a port is told apart by its digits.
_LOGIN = re.compile(r"(?<=://)(?:[^\s/:@]+:(?!\d+[/?])[^\s@]*@)?(?:[^\s/?]*@)?")
_FROM_AN_ADDRESS_ON = re.compile(r"https?://.*", re.IGNORECASE)
_PARAMETER = re.compile(r"(?<=[?&])([\w.-]+=)?[^\s&]*[^\s&.,:;)'\"`\]}]")
_FILE_PARAMETER = re.compile(r"(file|filename|name|path)=[\w./-]+")


def login_of(address: str) -> str:
    """The `user:password@` of an address, or an empty string."""
    login = _LOGIN.search(address)
    return login[0] if login else ""


def redacted(text: str) -> str:
    """Hide the secrets of each address in a text: its login, and every value in its query but a file's name."""

    def without_value(parameter: re.Match[str]) -> str:
        if _FILE_PARAMETER.fullmatch(parameter[0]):
            return parameter[0]
        return f"{parameter[1] or ''}***"

    text = _LOGIN.sub(lambda login: "***@" if login[0] else "", text)
    # An address may have spaces, so the rest of its line is searched.
    return _FROM_AN_ADDRESS_ON.sub(lambda rest: _PARAMETER.sub(without_value, rest[0]), text)


class _Redacted(Exception):
    def __str__(self) -> str:
        return redacted(super().__str__())


class UserError(_Redacted, ValueError):
    """Bad input. The message names the place, the cause and the remedy; commands print it and exit 2."""

    exit_status = 2


class MissingFileError(UserError):
    """No file exists at the given location."""


class RunFailed(_Redacted):
    """A run that cannot go on until someone looks at it: a full disk, or bad steps in a row."""

    exit_status = 1


class RunPaused(_Redacted):
    """A run that saved and stopped on a signal or at its time limit. The same command resumes it."""

    exit_status = 75  # EX_TEMPFAIL: a job script requeues on it


class Outage(RunPaused):
    """A server that kept failing for longer than APEX_PATIENCE allows. The same command goes on when it is back."""


class NotInstalled(ImportError):
    """The light install lacks a package that the full one has."""


def printable(text: str) -> str:
    """Escape the control characters in a user's text or file name, so that they cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def full_disk_in(error: BaseException | None) -> str | None:
    """The system's words for a lack of room, if that caused `error`. Libraries quote them in errors of their own."""
    while error is not None:
        for reason in map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
            if reason in str(error):
                return reason
        error = error.__cause__ or error.__context__
    return None


@contextmanager
def explaining_os_errors(problem: str, remedy: str, kind: type[Exception] = UserError) -> Iterator[None]:
    """Turn an OSError into an error of `kind` that gives the problem, the system's reason and the remedy."""
    try:
        yield
    except OSError as error:
        raise kind(f"{problem}: {error.strerror or error}. {remedy}") from None


@contextmanager
def needing_the_full_install(user: str) -> Iterator[None]:
    """Wrap the imports of the feature named `user`, so that the light install says what it lacks."""
    try:
        yield
    except ModuleNotFoundError as error:
        if any(distributions(name="apex-composer")):
            raise
        raise NotInstalled(
            f"{user} needs `{error.name}`, which the light install leaves out. For the full install, run "
            "`pip uninstall apex-composer-light` and then `pip install .` in a clone of the repository, or use "
            "`python3 run.py` there."
        ) from None
