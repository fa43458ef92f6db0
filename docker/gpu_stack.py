"""The base image's packages that were built for one another, which an install must leave in place.

Run it with the virtual environment's Python. `list` names them. `check` fails if the environment hides one
of them behind its own copy, or if any package needs other versions than it gets.
"""

import re
import sys
import sysconfig
from collections.abc import Iterator
from importlib.metadata import Distribution, distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

Packages = dict[str, Distribution]

REQUIRED = ("torch", "torchvision", "flash-attn")
STACK = re.compile(r"torch|torchvision|torchaudio|flash-attn|(pytorch-)?triton|nvidia-.+-cu\d+")


def packages_in(paths: list[str]) -> Packages:
    """Return the packages in those folders by name. As in an import, the first on the path wins."""
    found = reversed([*distributions(path=paths)])
    return {canonicalize_name(package.name): package for package in found if package.name}


def faults(own: Packages, base: Packages) -> Iterator[str]:
    for name in filter(STACK.fullmatch, own):
        yield f"{name} {own[name].version} was installed over the base image's GPU packages"
    stack = {name: package for name, package in base.items() if STACK.fullmatch(name)}
    visible = base | own
    for name, package in (stack | own).items():
        for need in map(Requirement, package.requires or []):
            needed = canonicalize_name(need.name)
            # uv has settled what the environment's packages need of one another.
            if name not in stack and needed not in stack:
                continue
            if need.marker and not need.marker.evaluate({"extra": ""}):
                continue
            # Image builders do swap a library under torch, such as NCCL: that is theirs to judge.
            if name in stack and needed not in own:
                continue
            if not need.specifier.contains(visible[needed].version, prereleases=True):
                yield f"{name} needs {need.name}{need.specifier}, and the image has {visible[needed].version}"


def main(action: str) -> None:
    folder = sysconfig.get_path("purelib")
    own = packages_in([folder])
    base = packages_in([path for path in sys.path if path != folder])
    found = [f"the base image has no {name}" for name in REQUIRED if name not in base]
    if action == "check":
        found += faults(own, base)
    if found:
        sys.exit("\n".join(f"error: {fault}." for fault in found))
    for name in sorted(filter(STACK.fullmatch, base)):
        if action == "list":
            print(name)
        else:
            print(f"kept {name} {base[name].version}")


if __name__ == "__main__":
    if sys.argv[1:] not in (["list"], ["check"]):
        sys.exit("error: Usage: gpu_stack.py list|check")
    main(sys.argv[1])
