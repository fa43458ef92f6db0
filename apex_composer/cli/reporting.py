"""What a command prints besides its result: the log, and the one message with which it fails."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from apex_composer.compat.peft import hide_version_warning
from apex_composer.compat.torchao import hide_torchao_noise
from apex_composer.errors import RunFailed, RunPaused, UserError, full_disk_in, printable, redacted


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            _say(f"warning: {record.getMessage()}")
        else:
            _say(record.getMessage())


def _say(text: str) -> None:
    # sys.stderr is looked up each time, because a progress bar replaces it.
    print(*map(printable, redacted(text).split("\n")), sep="\n", file=sys.stderr, flush=True)


@contextmanager
def reported() -> Iterator[None]:
    """Print the package's log, and turn each of its errors into one message and an exit status."""
    first_rank = os.environ.get("RANK", "0") == "0"
    log = logging.getLogger("apex_composer")
    handler = _Stderr()
    log.setLevel(logging.INFO if first_rank else logging.ERROR)
    log.addHandler(handler)
    hide_version_warning()
    hide_torchao_noise()
    try:
        yield
    except RunPaused as pause:
        if first_rank:
            _say(str(pause))
        _wait_for_first_rank()
        sys.exit(pause.exit_status)
    except (UserError, RunFailed) as error:
        _wait_for_first_rank()
        _say(f"error: {error}")
        sys.exit(error.exit_status)
    except Exception as error:
        if not (reason := full_disk_in(error)):
            raise
        place = getattr(error, "filename", None) or "a file"
        _wait_for_first_rank()
        _say(f"error: Cannot write {place}: {reason}. Make room, and run the same command.")
        sys.exit(RunFailed.exit_status)
    finally:
        log.removeHandler(handler)


def _wait_for_first_rank() -> None:
    # The launcher ends every rank once one exits. Rank 0 usually has the same error, and needs time to print it.
    if os.environ.get("LOCAL_RANK", "0") != "0":
        time.sleep(10)
