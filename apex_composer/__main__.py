"""The `apex-composer` command and `python -m apex_composer`. This file imports even in the light install."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec

from apex_composer.errors import NotInstalled, UserError, needing_the_full_install


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        with needing_the_full_install("The `apex-composer` command"):
            for name in ("composer", "streaming"):  # Commands import these late, so look for them now.
                if find_spec(name) is None:
                    raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            from apex_composer import cli

            cli.main(arguments)
    except NotInstalled as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(UserError.exit_status)


if __name__ == "__main__":
    main()
