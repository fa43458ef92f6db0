"""`run.py` with the real pip and uv, on a folder of tiny wheels that have the real ones' names and pins."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import run
from tests.stacks import ROOT

UV = shutil.which("uv", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
BROKEN_ON_CPU = "import importlib.metadata as m\nassert '+cpu' not in m.version('torch')"
VISION = {"torchvision/__init__.py": "from . import _meta_registrations"}
VISION["torchvision/_meta_registrations.py"] = BROKEN_ON_CPU
WHEELS = {
    "torch-2.7.0": ["cuda12"],
    "torch-2.9.0+cpu": [],
    "torch-2.13.0+cpu": [],
    "torch-2.13.0": ["cuda13"],
    "torch-2.16.0": ["cuda13"],
    "torch-2.99.0+cpu": [],
    "torchvision-0.22.0": ["torch==2.7.0"],
    "torchvision-0.28.0": ["torch==2.13.0"],
    "torchvision-0.29.2": ["torch>=2.14"],
    "mosaicml-0.32.1": ["torch<2.7.1", "torchvision<0.22.1", "transformers<5"],
    **{f"transformers-{version}": [] for version in ("4.57.6", "5.17.0", "5.27.1", "5.99.0")},
    **{name: [] for name in ("cuda12-1", "cuda13-1", "trl-1.20.0", "ruff-0.1", "ruff-0.2")},
}
PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
[project]
name = "project"
version = "1"
dependencies = ["mosaicml"]
optional-dependencies = {dev = ["ruff"]}
[dependency-groups]
current = ["trl"]
"""
BACKEND = """
import os, shutil
def build_editable(folder, *arguments, **options):
    return os.path.basename(shutil.copy("project-1-py3-none-any.whl", folder))
"""


def write_wheel(folder, name, needs=(), files=None):
    project, version = name.split("-")
    metadata = [f"Name: {project}", f"Version: {version}", *(f"Requires-Dist: {need}" for need in needs)]
    files = {
        **(files or {}),
        f"{name}.dist-info/METADATA": "\n".join(["Metadata-Version: 2.1", *metadata, ""]),
        f"{name}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{name}.dist-info/RECORD"] = "".join(
        f"{path},,\n" for path in (*files, f"{name}.dist-info/RECORD")
    )
    with zipfile.ZipFile(folder / f"{name}-py3-none-any.whl", "w") as wheel:
        for path, text in files.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o100755 << 16
            wheel.writestr(entry, text)


@pytest.fixture
def clone(tmp_path):
    if UV is None or run.has_gpu():
        pytest.skip("needs uv, and a machine without a GPU")
    (wheels := tmp_path / "wheels").mkdir()
    for name, needs in WHEELS.items():
        write_wheel(wheels, name, needs, VISION if "vision" in name else None)
    write_wheel(wheels, "uv-0.99", files={"uv-0.99.data/scripts/uv": f'#!/bin/sh\nexec {UV} "$@"\n'})
    command = {"project-1.data/scripts/apex-composer": '#!/bin/sh\necho ran "$@"\n'}
    write_wheel(tmp_path, "project-1", ["mosaicml"], command)
    shutil.copy(ROOT / "run.py", tmp_path)
    for name, text in {
        "pyproject.toml": PROJECT,
        "backend.py": BACKEND,
        "constraints.txt": "torch==2.7.0\ntransformers==4.57.6\ntorchao==0.11.0\nruff==0.1\n",
        "constraints-current.txt": "torch==2.16.0\ntransformers==5.27.1\ntorchao==0.18.0\nruff==0.1\n",
    }.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "gpu").mkdir()
    (tmp_path / "gpu" / "nvidia-smi").touch(0o755)
    return tmp_path


def run_py(clone, *arguments, gpu=False, status=0):
    environment = {
        "PATH": f"{clone / 'gpu'}:/usr/bin:/bin" if gpu else "/usr/bin:/bin",
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(clone / "wheels"),
        "UV_CACHE_DIR": str(clone / "cache"),
    }
    command = [sys.executable, clone / "run.py", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def installed(folder):
    names = {path.stem for path in folder.glob("lib/*/site-packages/*.dist-info")}
    return {
        name for name in names if not name.startswith(("pip-", "setuptools-", "uv-", "project-", "mosaicml-"))
    }


def test_a_cpu_build_gives_way_to_a_cuda_build_once_there_is_a_gpu_and_never_comes_back(clone):
    venv = clone / ".venv"
    assert run_py(clone, "train", "a.yaml", "--cuda").stdout == "ran train a.yaml --cuda\n"
    assert installed(venv) == {"torch-2.13.0+cpu", "torchvision-0.28.0", "transformers-5.27.1"}
    subprocess.run([venv / "bin/python", "-c", "import torchvision"], check=True)
    (venv / run.MARK).unlink()  # the stamp is enough
    assert run_py(clone, "plan").stderr == ""

    assert "cannot use this machine's GPU" in run_py(clone, "plan", gpu=True).stderr
    for_cuda = {"torch-2.16.0", "cuda13-1", "torchvision-0.29.2", "transformers-5.27.1"}
    assert installed(venv) == for_cuda
    run_py(clone, "install")  # as on a cluster's login node
    assert installed(venv) == for_cuda | {"ruff-0.1", "trl-1.20.0"}


def test_the_pinned_stack_has_its_own_folder_and_a_change_of_torch_replaces_all_but_keeps_the_extras(clone):
    run_py(clone, "--stack", "pinned", "install")
    pinned = {"torch-2.7.0", "cuda12-1", "torchvision-0.22.0", "transformers-4.57.6", "ruff-0.1"}
    assert installed(clone / ".venv-pinned") == pinned

    venv = (clone / ".venv-pinned").rename(clone / ".venv")
    run_py(clone, "plan")
    for_cuda = {"torch-2.16.0", "cuda13-1", "torchvision-0.29.2", "transformers-5.27.1"}
    assert installed(venv) == for_cuda | {"ruff-0.1", "trl-1.20.0"}


def test_chosen_versions_get_their_own_folder_and_cuda_passes_over_their_cpu_build(clone):
    run_py(clone, "--torch", "2.13", "--transformers=5.17", "--cuda", "plan")
    chosen = {"torch-2.13.0", "cuda13-1", "torchvision-0.28.0", "transformers-5.17.0"}
    assert installed(clone / ".venv-torch2.13-transformers5.17") == chosen


@pytest.mark.parametrize("inside", ["pyvenv.cfg", "bin/uv", "installed.json", "installed", "notes.txt"])
@pytest.mark.parametrize("linked", [False, True])
def test_a_folder_that_it_did_not_make_is_left_as_it_is(clone, inside, linked):
    mine = clone / ("mine" if linked else ".venv")
    (mine / inside).parent.mkdir(parents=True)
    (mine / inside).write_text('{"mine": true}')
    if linked:
        (clone / ".venv").symlink_to(mine)
    before = sorted(mine.rglob("*"))
    assert "was not made by run.py" in run_py(clone, "install", status=1).stderr
    assert sorted(mine.rglob("*")) == before and (mine / inside).read_text() == '{"mine": true}'


def test_an_install_that_was_cut_short_is_still_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "ROOT", tmp_path)
    monkeypatch.setattr(run.venv, "create", lambda folder, **_: (folder / "bin").mkdir() or sys.exit())
    environment = run.Environment(run.parse(["install"]))
    with pytest.raises(SystemExit):
        environment.create()
    environment.require_ours()
    assert (tmp_path / ".venv/bin").is_dir()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--torch 2.7 test", "from 2.11 on. For an older one, use --stack pinned"),
        ("--transformers latest test", "from 5.17 on"),
        ("--stack pinned --torch 2.16 test", "Leave out --torch or --stack"),
        ("install --cuda", "Put the options before it"),
    ],
)
def test_options_that_cannot_work_are_refused_before_anything_is_installed(capsys, arguments, message):
    with pytest.raises(SystemExit) as ending:
        run.parse(arguments.split())
    assert ending.value.code == 2 and message in capsys.readouterr().err
