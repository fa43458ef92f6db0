"""Set up a virtual environment, then run a command in it. It needs Python and nothing else.

python3 run.py [OPTIONS] quickstart         or any other apex-composer command
python3 run.py [OPTIONS] test [ARGUMENTS]   the tests; arguments go to pytest
python3 run.py [OPTIONS] lint               ruff, mypy and the import floors
python3 run.py [OPTIONS] install            only install, with lm-eval, torchao, the trackers and the test tools

Without options, it installs the current stack into .venv: recent torch, and transformers 5.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
LOCKS = {"current": ROOT / "constraints-current.txt", "pinned": ROOT / "constraints.txt"}
OLDEST = {"torch": "2.11", "transformers": "5.17"}  # of the current stack
MARK = "apex-composer-made-this"
LINTERS = (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"])


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def call(*command: object) -> None:
    done = subprocess.run([str(part) for part in command], cwd=ROOT, check=False)
    if done.returncode:
        sys.exit(done.returncode)


def output(*command: object) -> str | None:
    """Return what a command prints, or None if it fails."""
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, check=False)
    if done.returncode:
        return None
    return done.stdout


def numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")))


def pins(file: Path) -> dict[str, str]:
    return dict(re.findall(r"^([\w.-]+)==(\S+)", file.read_text(), re.MULTILINE))


def has_gpu() -> bool:
    return Path("/dev/nvidiactl").exists() or shutil.which("nvidia-smi") is not None


class Environment:
    """The virtual environment for the command line's options. Each choice of versions has its own folder."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.stack = options.stack
        self.lock = LOCKS[options.stack]
        self.chosen = {name: getattr(options, name) for name in OLDEST if getattr(options, name)}
        self.cuda = options.cuda or has_gpu()
        suffixes = [name + version for name, version in self.chosen.items()]
        if self.stack == "pinned":
            suffixes = ["pinned"]
        self.folder = ROOT / "-".join([".venv", *suffixes])
        self.stamp = self.folder / "installed.json"
        self.bin = self.folder / "bin"
        self.python = self.bin / "python"
        self.pip = (self.python, "-m", "pip")

    def set_up(self, *, everything: bool) -> None:
        """Install what is missing. A folder never loses its extras, nor goes back from CUDA to a CPU build."""
        self.require_ours()
        had = self.stamped()
        inputs = b"".join(file.read_bytes() for file in (ROOT / "pyproject.toml", self.lock, ROOT / "run.py"))
        wanted = {
            "inputs": hashlib.sha256(inputs).hexdigest(),
            "everything": everything or had.get("everything", False),
            "cuda": self.cuda or had.get("cuda", False),
        }
        if wanted.items() <= had.items():
            return
        say(f"Installing the {self.stack} stack into {self.folder} ...")
        self.create()
        self.follow_pips_settings()
        with tempfile.TemporaryDirectory() as scratch:
            offered = self.cpu_builds()
            cpu_build = None
            if not wanted["cuda"]:
                cpu_build = self.fetch_cpu_torch(offered, Path(scratch))
            if cpu_build:
                build = f"=={cpu_build}+cpu"
                news = "This machine has no GPU, so it gets torch {} (under 3 GB in all). --cuda gives a CUDA build."
            else:
                # `==2.13.0` alone would also take 2.13.0+cpu, and even prefer it.
                build = ",".join([self.version_of("torch"), *(f"!={version}+cpu" for version in offered)])
                news = "It gets torch {}, built for CUDA (about 7 GB in all)."
            versions = self.resolve(Path(scratch), f"torch{build}", everything=wanted["everything"])
            torch = pins(versions)["torch"]
            say(news.format(torch))
            self.install(versions, Path(scratch), afresh=torch != had.get("torch"))
        if cpu_build:
            self.mend_torchvision()
        elif has_gpu() and output(self.python, "-c", "import torch; torch.cuda.init()") is None:
            say(
                f"warning: torch {torch} cannot use this machine's GPU. Look at `nvidia-smi`: the current stack "
                "needs a driver for CUDA 13, and `python3 run.py --stack pinned` one for CUDA 12."
            )
        self.stamp.write_text(json.dumps({**wanted, "cuda": not cpu_build, "torch": torch}))

    def stamped(self) -> dict:
        """Return what this script noted of its last install, or nothing if there is no such note."""
        try:
            noted = json.loads(self.stamp.read_text())
        except (OSError, ValueError):
            return {}
        if isinstance(noted, dict) and {"inputs", "everything", "cuda"} <= noted.keys():
            return noted
        return {}

    def require_ours(self) -> None:
        """Refuse a folder that this script did not make, since an install replaces and removes packages."""
        if self.stamped() or (self.folder / MARK).is_file():
            return
        is_empty = self.folder.is_dir() and not any(self.folder.iterdir())
        if os.path.lexists(self.folder) and not is_empty:
            sys.exit(
                f"error: {self.folder} was not made by run.py, which leaves it as it is. Move it away or delete "
                "it, and run.py makes its own. docs/install.md shows how to install into yours."
            )

    def create(self) -> None:
        if not (self.bin / "uv").exists():
            if not (3, 11) <= sys.version_info[:2] <= (3, 12):
                version = sys.version.split()[0]
                sys.exit(f"error: this is Python {version}. Run it with python3.11 or python3.12.")
            self.folder.mkdir(exist_ok=True)
            (self.folder / MARK).touch()  # first, so that an install that is cut short can go on
            try:
                venv.create(self.folder, with_pip=True, symlinks=True)
            except (subprocess.CalledProcessError, SystemExit):
                sys.exit(
                    "error: this Python cannot make a virtual environment. On Debian: apt install python3-venv"
                )
        call(*self.pip, "install", "--quiet", "uv>=0.10,<1")

    def follow_pips_settings(self) -> None:
        """Hand pip's settings to uv, which does not read them. A cluster often has a mirror or its wheels there."""
        listed = dict(re.findall(r"^(\S+)='(.*)'$", output(*self.pip, "config", "list") or "", re.MULTILINE))
        settings = {}
        for section in ("global.", "install.", ":env:."):  # the later ones win
            for key, value in listed.items():
                if key.startswith(section):
                    settings[key.removeprefix(section)] = value
        for key, variable in (("index-url", "UV_DEFAULT_INDEX"), ("cert", "SSL_CERT_FILE")):
            if key in settings:
                os.environ.setdefault(variable, settings[key])
        self.sources = []
        if settings.get("no-index", "").lower() in ("1", "true", "yes", "on"):
            places = settings.get("find-links", "").replace("\\n", " ").split()
            self.sources = ["--no-index", *(f"--find-links={place}" for place in places)]

    def uv_pip(self, verb: str, *arguments: object) -> None:
        call(self.bin / "uv", "pip", verb, "--quiet", "--python", self.python, *self.sources, *arguments)

    def version_of(self, name: str) -> str:
        if name in self.chosen:
            return f"=={self.chosen[name]}.*"
        return f"=={pins(self.lock)[name]}"

    def cpu_builds(self) -> list[str]:
        """Return the versions of torch that pip's sources offer as `+cpu` builds, newest first. PyPI has none."""
        listed = output(*self.pip, "index", "versions", "torch") or ""
        return sorted(set(re.findall(r" ([\d.]+)\+cpu\b(?!\.)", listed)), key=numbers, reverse=True)

    def fetch_cpu_torch(self, offered: list[str], scratch: Path) -> str | None:
        """Download the first offered build that fits the stack and the options, and return its version."""
        locked = pins(self.lock)["torch"]
        oldest = OLDEST["torch"] if self.stack == "current" else locked
        for version in offered:
            if "torch" in self.chosen:
                fits = f"{version}.".startswith(f"{self.chosen['torch']}.")
            else:
                fits = numbers(oldest) <= numbers(version) <= numbers(locked)
            download = ("download", "--no-deps", "--dest", scratch, f"torch=={version}+cpu")
            if fits and output(*self.pip, *download) is not None:
                return version
        return None

    def resolve(self, scratch: Path, torch: str, *, everything: bool) -> Path:
        """Write the version of every package: the lock's, unless the chosen torch or transformers needs another."""
        result = scratch / "versions.txt"

        def compile_(*arguments: object) -> None:
            shutil.copy(self.lock, result)  # uv keeps the versions that it finds there wherever it can
            self.uv_pip("compile", *arguments, "--find-links", scratch, "--output-file", result)

        # An override also lifts torchvision's own pin on torch, so the two are matched first.
        (scratch / "pair.txt").write_text(f"{torch}\ntorchvision\n")
        compile_(scratch / "pair.txt")
        overrides = [
            torch,
            f"torchvision=={pins(result)['torchvision']}",
            *(name + self.version_of(name) for name in ("transformers", "torchao")),
        ]
        (scratch / "overrides.txt").write_text("\n".join(overrides))
        extras = []
        if everything:
            extras.append("--extra=dev")
            if self.stack == "current":
                extras.append("--group=current")
        compile_("pyproject.toml", "--overrides", scratch / "overrides.txt", *extras)
        return result

    def install(self, versions: Path, scratch: Path, *, afresh: bool) -> None:
        """Install the listed versions. `afresh` removes all else, as what was built for another torch would fail."""
        options = ["--no-deps", "--find-links", scratch, "--requirements", versions, "--editable", "."]
        options += ["--constraints", scratch / "pair.txt"]  # for the choice between the builds of one version
        if afresh:
            options += [
                "--exact",
                "--reinstall-package=torch",
                "--reinstall-package=torchvision",
                "pip",
                "uv",
            ]
        self.uv_pip("install", *options)

    def mend_torchvision(self) -> None:
        """Let torchvision, which Composer imports, load beside a CPU build of torch.

        Its operators are built for CUDA. Nothing here calls them, so the modules that register them are emptied.
        """
        if output(self.python, "-c", "import torchvision") is None:
            for module in self.folder.glob("lib/python*/site-packages/torchvision/_*_registrations.py"):
                module.unlink()  # it is a hard link into uv's cache
                module.touch()
            call(self.python, "-c", "import torchvision")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        usage=argparse.SUPPRESS,
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    pinned = "pinned is torch 2.7 with transformers 4.57, as Composer asks, in .venv-pinned"
    parser.add_argument("--stack", choices=LOCKS, default="current", help=pinned)
    for name, oldest in OLDEST.items():
        parser.add_argument(f"--{name}", metavar="VERSION", help=f"{oldest} or later, in a folder of its own")
    parser.add_argument("--cuda", action="store_true", help="a CUDA build of torch, even without a GPU")
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if not options.command:
        parser.print_help()
        parser.exit()
    for name, oldest in OLDEST.items():
        version = getattr(options, name)
        if not version:
            continue
        if options.stack == "pinned":
            parser.error(f"the pinned stack has one version of {name}. Leave out --{name} or --stack.")
        if not re.fullmatch(r"\d+(\.\d+){1,2}", version) or numbers(version) < numbers(oldest):
            parser.error(f"--{name} takes a version from {oldest} on. For an older one, use --stack pinned.")
    if options.command[0] in ("install", "lint") and options.command[1:]:
        parser.error(f"`{options.command[0]}` takes no arguments. Put the options before it.")
    return options


def main(arguments: list[str]) -> None:
    options = parse(arguments)
    environment = Environment(options)
    verb, *rest = options.command
    # uv installs no bytecode, and without any, every new process would compile torch and transformers again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    environment.set_up(everything=verb in ("test", "lint", "install"))
    os.environ["PATH"] = f"{environment.bin}{os.pathsep}{os.environ.get('PATH', '')}"
    if verb == "install":
        say(f"To use it: source {environment.bin / 'activate'}")
    elif verb == "lint":
        for linter in LINTERS:
            call(*linter)
    elif verb == "test":
        call("pytest", "--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal", *rest)
    else:
        program = str(environment.bin / "apex-composer")
        os.execv(program, [program, verb, *rest])


if __name__ == "__main__":
    main(sys.argv[1:])
