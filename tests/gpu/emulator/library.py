"""Building device.cpp against the installed torch, loading it, and reaching its settings."""

import ctypes
import hashlib
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock


def _built():
    torch = Path(find_spec("torch").origin).parent
    if (torch / "lib" / "libtorch_cuda.so").exists():
        raise ImportError("The emulated GPU needs a CPU build of torch. See docs/install.md#without-a-gpu.")
    source = Path(__file__).with_name("device.cpp")
    key = hashlib.sha256(source.read_bytes() + f"{torch} {version('torch')}".encode()).hexdigest()[:16]
    built = source.parent / "__pycache__" / f"device-{key}.so"
    built.parent.mkdir(exist_ok=True)
    with FileLock(built.with_suffix(".lock")):
        if not built.exists():
            unfinished = built.with_suffix(".new")
            options = ["-std=c++20", "-O1", "-w", "-shared", "-fPIC", f"-I{torch}/include"]
            links = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-lc10", "-ltorch_cpu"]
            subprocess.run(["g++", *options, source, *links, "-o", unfinished], check=True)
            unfinished.replace(built)
    return built


if "torch" in sys.modules:
    raise ImportError("Import the emulated GPU before torch, which looks for its CUDA backend only once.")
library = ctypes.CDLL(str(_built()))


def setting(name):
    """One of device.cpp's numbers: gpus, own_gpu, capacity, held, peak or hollow_from."""
    return ctypes.c_int64.in_dll(library, name)
