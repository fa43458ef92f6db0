"""Set up .venv with the tested versions, then run a command in it. It needs Python and nothing else.

python3 run.py quickstart         or any other apex-composer command
python3 run.py test [ARGUMENTS]   the tests; arguments go to pytest
python3 run.py lint               ruff, mypy and the import floors
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / "bin"
# Only the tests use it, to show that model folders pass between the two major versions.
TRANSFORMERS_5 = "transformers==5.27.1"
LINTERS = (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"])


def call(*command: object) -> None:
    if status := subprocess.run([str(part) for part in command], cwd=ROOT, check=False).returncode:
        sys.exit(status)


def make_venv() -> None:
    if not (3, 11) <= sys.version_info[:2] <= (3, 12):
        sys.exit(f"error: this is Python {sys.version.split()[0]}. Run it with python3.11 or python3.12.")
    try:
        venv.create(VENV, with_pip=True, symlinks=True)
    except (subprocess.CalledProcessError, SystemExit):
        sys.exit("error: this Python cannot make a virtual environment. On Debian: apt install python3-venv")
    call(BIN / "python", "-m", "pip", "install", "--quiet", "uv")


def set_up(*, for_development: bool) -> None:
    inputs = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt", "run.py"))
    digest = hashlib.sha256(inputs).hexdigest()
    stamp = VENV / ("installed-dev" if for_development else "installed")
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {VENV} (several GB, most of it torch) ...", file=sys.stderr, flush=True)
    if not (BIN / "uv").exists():
        make_venv()
    # uv does not read pip's settings, and a cluster often has a mirror there.
    settings = subprocess.run(
        [BIN / "python", "-m", "pip", "config", "get", "global.index-url"], capture_output=True, check=False
    )
    if mirror := os.environ.get("PIP_INDEX_URL") or settings.stdout.decode().strip():
        os.environ.setdefault("UV_DEFAULT_INDEX", mirror)
    install = (BIN / "uv", "pip", "install", "--quiet", "--python", BIN / "python")
    call(*install, "--constraint", "constraints.txt", "--editable", ".[dev]" if for_development else ".")
    if for_development:
        call(*install, "--target", VENV / "transformers5", TRANSFORMERS_5, "numpy<2.2")
    stamp.write_text(digest)


def main(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__)
        return
    set_up(for_development=arguments[0] in ("test", "lint"))
    os.environ["PATH"] = f"{BIN}{os.pathsep}{os.environ.get('PATH', '')}"
    # uv installs no bytecode, and without any, every new process would compile torch and transformers again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if arguments[0] == "lint":
        for linter in LINTERS:
            call(*linter)
    elif arguments[0] == "test":
        call("pytest", "--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal", *arguments[1:])
    else:
        os.execv(BIN / "apex-composer", [str(BIN / "apex-composer"), *arguments])


if __name__ == "__main__":
    main(sys.argv[1:])
