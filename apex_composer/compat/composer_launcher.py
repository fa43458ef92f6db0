"""Composer's launcher, as a child process. This file does not import Composer."""

import os
import subprocess
import sys
from collections.abc import Sequence

# On one SIGTERM the launcher would kill its ranks 30 seconds later, and on a second abandon them as they save.
_DEAF = (
    "import signal, sys; from composer.cli.launcher import main; "
    "signal.signal(signal.SIGTERM, lambda *_: None); sys.exit(main())"
)


def start_launcher(arguments: Sequence[str]) -> subprocess.Popen[bytes]:
    """It prints to stderr, and leads a process group: a SIGTERM to that group reaches the ranks alone."""
    # It expands $NAME in its arguments, once. This gives it back each dollar as typed.
    escaped = [argument.replace("$", "${APEX_DOLLAR}") for argument in arguments]
    environment = {**os.environ, "APEX_DOLLAR": "$"}
    return subprocess.Popen(
        [sys.executable, "-c", _DEAF, *escaped], stdout=2, env=environment, process_group=0
    )
