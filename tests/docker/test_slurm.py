"""The real job script, between stand-ins for Slurm's commands."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.times import parse_clock
from tests.ranks import free_port

SCRIPT = Path(__file__).parents[2] / "docker" / "train.sbatch"
PAUSED, BAD_INPUT, FAILED = RunPaused.exit_status, UserError.exit_status, RunFailed.exit_status
KILLED = 256 - signal.SIGKILL  # what the launcher makes of a rank's death

# Composer's launcher in small: importing it sets a handler, and it expands variables in its arguments.
# $ENDINGS has each node's exit status; with "@" before it, the node's rank first waits for SIGTERM.
LAUNCHER = """
import json, os, signal, subprocess, sys
signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
RANK = '''
import signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
open(sys.argv[1], "w").close()
assert signal.sigtimedwait([signal.SIGTERM], 20)
time.sleep(0.1)
open(sys.argv[1] + ".saved", "w").close()
'''
def main():
    node = int(os.environ["SLURM_NODEID"])
    ending, place = os.environ["ENDINGS"].split()[node], f"{os.environ['CLUSTER']}/node{node}"
    with open(place + ".json", "w") as file:
        json.dump([os.path.expandvars(argument) for argument in sys.argv[1:]], file)
    if ending[0] == "@":
        subprocess.run([sys.executable, "-S", "-c", RANK, place + ".waiting"], check=True)
    return int(ending.lstrip("@"))
"""


class Cluster:
    """Job 4711 on two nodes."""

    def __init__(self, folder):
        self.folder, self.work = folder, folder / "shared folder"
        self.work.mkdir()
        (folder / "bin").mkdir()
        source = Path(__file__).with_name("stand_ins.py").read_text()
        for name in ("srun", "squeue", "scontrol", "sleep"):
            self.program(name, f"#!{sys.executable} -S\n{source}")
        self.program("python3", f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
        self.job = {"end": int(time.time()) + 3600, "state": "RUNNING", "timeouts": 0}
        self.environment = {
            **{
                name: value for name, value in os.environ.items() if not name.startswith(("APEX_", "MASTER_"))
            },
            "BASH_ENV": "",
            "PATH": f"{folder / 'bin'}:{os.environ['PATH']}",
            "CLUSTER": str(folder),
            "SLURM_JOB_ID": "4711",
            "SLURM_JOB_NUM_NODES": "2",
            "SLURM_JOB_NODELIST": "127.0.0.1,localhost",
            "SLURM_GPUS_PER_NODE": "8",
        }
        self.script = None

    def program(self, name, text):
        (self.folder / "bin" / name).write_text(text)
        (self.folder / "bin" / name).chmod(0o755)

    def set(self, **job):
        self.job |= job
        (self.folder / "job.new").write_text(json.dumps(self.job))
        (self.folder / "job.new").rename(self.folder / "job.json")

    def start(self, *arguments, **variables):
        self.set()
        (self.folder / "calls.jsonl").write_text("")
        with (self.folder / "log").open("w") as log:
            self.script = subprocess.Popen(
                [SCRIPT, *arguments], cwd=self.work, env=self.environment | variables, stdout=log, stderr=log
            )
        return self

    def until(self, condition):
        while not condition():
            assert self.script.poll() is None, self.log
            time.sleep(0.01)

    def until_training(self):
        self.until(lambda: len([*self.folder.glob("*.waiting")]) == 2)

    def signal_tasks(self, number=signal.SIGTERM):
        for task in (self.folder / "tasks").read_text().split():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(int(task), number)

    def end_job(self):
        """What pre-emption without a grace time does, and `scancel`."""
        self.set(state="COMPLETING")
        self.script.terminate()
        self.signal_tasks()
        time.sleep(0.02)
        self.signal_tasks()

    def outcome(self):
        """The script's exit status, and whether it requeued the job."""
        status = self.script.wait(timeout=900)
        assert not [*self.work.glob(".job-*")]
        return status, ["requeue", "4711"] in self.calls("scontrol")

    def calls(self, name):
        calls = map(json.loads, (self.folder / "calls.jsonl").read_text().splitlines())
        return [call[1:] for call in calls if call[0] == name]

    def launched(self, node):
        return json.loads((self.folder / f"node{node}.json").read_text())

    @property
    def log(self):
        return (self.folder / "log").read_text()


@pytest.fixture
def real_launcher(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    if cluster.script.poll() is None:
        cluster.signal_tasks(signal.SIGKILL)
        cluster.script.wait()


@pytest.fixture
def cluster(real_launcher, tmp_path):
    package = tmp_path / "packages" / "composer"
    (package / "cli").mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "cli" / "launcher.py").write_text(LAUNCHER)
    real_launcher.environment |= {"PYTHONPATH": f"{package.parent}:{SCRIPT.parents[1]}", "ENDINGS": "0 0"}
    return real_launcher


def test_each_node_launches_its_share_with_the_arguments_as_typed(cluster):
    typed = ["my recipe.yaml", "out_dir=a $HOME ${PATH} `id` * & \\", "skip_batches=[1, 2]"]
    assert cluster.start(*typed, SLURM_GPUS_PER_NODE="h100:4").outcome() == (0, False)
    for node in (0, 1):
        line = f"-n 4 --world_size 8 --node_rank {node} --master_addr 127.0.0.1 --master_port 24711"
        assert cluster.launched(node)[:-1] == [*line.split(), "-m", "apex_composer.train", *typed]
    assert "--wait=0" in cluster.calls("srun")[0]
    assert not any(option.startswith("--container") for option in cluster.calls("srun")[0])


@pytest.mark.parametrize(("variables", "margin"), [({}, 600), ({"APEX_MARGIN": "1500"}, 1500)])
def test_the_time_limit_is_what_the_job_has_left_less_the_margin(cluster, variables, margin):
    most = cluster.job["end"] - margin - int(time.time())
    cluster.start("cpu", "time_limit=99h", **variables).outcome()
    least = cluster.job["end"] - margin - time.time()
    assert least <= parse_clock(read_draft("cpu", cluster.launched(1)[-2:]).recipe().time_limit) <= most


def test_a_job_without_an_end_clears_the_limit_that_an_earlier_job_stored(cluster):
    cluster.set(end="NONE")
    assert cluster.start("cpu").outcome() == (0, False)
    assert read_draft("cpu", cluster.launched(0)[-1:]).recipe({"time_limit": "5m"}).time_limit is None


def test_a_container_gets_the_current_folder_and_the_further_mounts(cluster):
    cluster.start("cpu", APEX_IMAGE="/images/apex.sqsh", APEX_MOUNTS="/data:/data").outcome()
    assert {option for option in cluster.calls("srun")[0] if option.startswith("--container")} == {
        "--container-image=/images/apex.sqsh",
        f"--container-workdir={cluster.work}",
        f"--container-mounts={cluster.work}:{cluster.work},/data:/data",
        "--container-mount-home",
        "--container-writable",
    }


@pytest.mark.parametrize(
    ("endings", "expected"),
    [
        ((PAUSED, PAUSED), (PAUSED, True)),
        ((FAILED, FAILED), (FAILED, False)),
        ((BAD_INPUT, BAD_INPUT), (BAD_INPUT, False)),
        ((PAUSED, FAILED), (FAILED, False)),  # srun alone would report the pause
        ((KILLED, 0), (FAILED, False)),
    ],
)
def test_only_a_pause_is_requeued(cluster, endings, expected):
    assert cluster.start("cpu", ENDINGS=" ".join(map(str, endings))).outcome() == expected


def test_bad_input_on_one_node_ends_the_others_at_once(cluster):
    assert cluster.start("cpu", ENDINGS=f"@{KILLED} {BAD_INPUT}").outcome() == (BAD_INPUT, False)
    assert "AssertionError" not in cluster.log  # from a rank that waited in vain


@pytest.mark.parametrize(
    ("ending", "expected"), [(PAUSED, (PAUSED, True)), (KILLED, (PAUSED, True)), (FAILED, (FAILED, False))]
)
def test_a_signal_to_a_running_job_requeues_it_unless_the_save_fails(cluster, ending, expected):
    cluster.start("cpu", ENDINGS=f"@{ending} @{ending}").until_training()
    cluster.signal_tasks()
    assert cluster.outcome() == expected


def test_a_job_that_slurm_ends_gets_to_save_and_is_not_brought_back(cluster):
    cluster.start("cpu", ENDINGS=f"@{PAUSED} @{PAUSED}").until_training()
    cluster.end_job()
    assert cluster.outcome() == (PAUSED, False)
    assert len([*cluster.folder.glob("*.saved")]) == 2


def test_a_controller_that_times_out_is_asked_again(cluster):
    cluster.set(timeouts=2)
    assert cluster.start("cpu", ENDINGS=f"{PAUSED} {PAUSED}").outcome() == (PAUSED, True)
    assert cluster.calls("scontrol").count(["requeue", "4711"]) == 3
    assert "error: Slurm refused" not in cluster.log


@pytest.mark.parametrize(
    ("arguments", "variables", "remedy"),
    [
        ((), {}, "Usage: sbatch"),
        (("cpu",), {"SLURM_JOB_ID": ""}, "Usage: sbatch"),
        (("cpu",), {"APEX_MARGIN": "10m"}, "number of seconds"),
        (("cpu",), {"APEX_MARGIN": "3600"}, "Raise --time"),
        (("cpu",), {"SLURM_GPUS_PER_NODE": ""}, "--gpus-per-node"),
    ],
)
def test_a_bad_submission_is_refused_before_anything_starts(cluster, arguments, variables, remedy):
    assert cluster.start(*arguments, **variables).outcome() == (BAD_INPUT, False)
    assert remedy in cluster.log
    assert not cluster.calls("srun")


@pytest.mark.long
def test_two_nodes_paused_by_the_clock_and_then_pre_empted_end_as_an_uninterrupted_run(
    real_launcher, recipes
):
    from tests.runner import assert_identical

    cluster, keys = real_launcher, ("parallelism=fsdp", "max_duration=60ba", "eval_interval=20ba")
    run = recipes.new(*keys)
    cluster.environment |= {
        "SLURM_GPUS_PER_NODE": "1",
        "MASTER_PORT": str(free_port()),
        "OMP_NUM_THREADS": "1",
    }

    cluster.set(end=int(time.time()) + 603)  # the imports alone outlast the time limit
    assert cluster.start(run.recipe, *keys).outcome() == (PAUSED, True), cluster.log
    assert "at `time_limit`" in cluster.log

    cluster.set(end=int(time.time()) + 3600)
    cluster.start(run.recipe, *keys)
    cluster.until(lambda: (run.out / "metrics.jsonl").read_text().count("\n") > 22)
    cluster.end_job()
    assert cluster.outcome() == (PAUSED, False), cluster.log
    assert 22 < run.saved()[-1] == run.column("batch")[-1] < 60
    seconds = run.column("seconds")

    cluster.set(state="RUNNING")
    assert cluster.start(run.recipe, *keys).outcome() == (0, False), cluster.log
    assert run.column("seconds")[: len(seconds)] == seconds  # so no batch was trained twice
    assert_identical(run, recipes.finished(*keys, world=2))


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_the_shell_scripts_pass_shellcheck():
    scripts = ["docker/install.sh", "docker/train.sbatch", ".ci/run"]
    root = Path(__file__).parents[2]
    assert (
        subprocess.run(["shellcheck", *(s for s in scripts if (root / s).exists())], cwd=root).returncode == 0
    )
