"""Composer's launcher, made safe for runs that save on SIGTERM. Run this module with the arguments of `composer`.

The launcher kills its ranks 30 seconds after one SIGTERM, and abandons them in the middle of a save after two.
Here it ignores that signal, so send it to the whole process group: the ranks save, and the launcher ends with them.
"""

import os
import signal
import sys

from apex_composer.compat.torchao import hide_torchao_noise

if __name__ == "__main__":
    hide_torchao_noise()
    from composer.cli.launcher import main

    signal.signal(signal.SIGTERM, lambda *_: None)
    # The launcher expands $NAME in its arguments, once. This makes it hand on each dollar as it was typed.
    os.environ["APEX_DOLLAR"] = "$"
    sys.argv[1:] = [argument.replace("$", "${APEX_DOLLAR}") for argument in sys.argv[1:]]
    sys.exit(main())
