"""CI's script, with a stand-in for each program that it runs."""

import shutil
import subprocess
import sys

import pytest

from tests.stacks import ROOT

# It fails if its command line has $FAILING in it. As `python3 -m venv`, it puts itself into the new environment.
STAND_IN = """
import os, pathlib, signal, sys
line = " ".join(sys.argv)
assert signal.getsignal(signal.SIGINT) is not signal.SIG_IGN
if sys.argv[1:3] == ["-m", "venv"]:
    for folder in ("bin", "lib/python3/site-packages"):
        pathlib.Path(sys.argv[-1], folder).mkdir(parents=True)
    for program in ("python", "apex-composer"):
        pathlib.Path(sys.argv[-1], "bin", program).symlink_to(sys.argv[0])
if os.environ["FAILING"] in line:
    sys.exit(f"broken: {line}")
print(f"passed: {line}")
"""
STEPS = [
    "run.py lint",
    "pinned install",
    "--durations=15",
    "pip install",
    "plan",
    "--emulate-cuda",
    "pinned test",
]


def ci(folder, failing):
    if not (ROOT / ".ci").exists():
        pytest.skip("the Docker images leave CI's script out")
    shutil.copytree(ROOT / ".ci", folder / ".ci")
    (folder / ".venv-pinned/lib/python3/site-packages").mkdir(parents=True)
    for program in ("python3", "chromium", "shellcheck", "g++"):
        (folder / program).write_text(f"#!{sys.executable} -S{STAND_IN}")
        (folder / program).chmod(0o755)
    environment = {"PATH": f"{folder}:/usr/bin:/bin", "FAILING": failing}
    command = ["env", "--default-signal=INT", "bash", folder / ".ci/run"]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_when_nothing_fails_every_step_runs_and_is_shown(tmp_path):
    done = ci(tmp_path, "nothing at all")
    assert done.returncode == 0, done.stdout + done.stderr
    assert [step for step in STEPS if step not in done.stdout] == []


@pytest.mark.parametrize("step", STEPS)
def test_a_failure_in_any_step_fails_the_script_and_is_shown(tmp_path, step):
    done = ci(tmp_path, step)
    assert done.returncode == 1
    assert "broken: " in done.stdout + done.stderr
    assert done.stderr.splitlines()[-1].startswith("FAILED: ")
