"""Stands in for `srun`, `squeue`, `scontrol` and `sleep`, by the name that it is called under.

They behave as Slurm 22.05 does, with every node on this machine. $CLUSTER is a folder with the job's
state in job.json, where each call is also logged.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from itertools import takewhile
from pathlib import Path

CLUSTER = Path(os.environ["CLUSTER"])
JOB = json.loads((CLUSTER / "job.json").read_text())


def srun(arguments):
    options = dict(each.split("=", 1) for each in takewhile(lambda each: each.startswith("--"), arguments))
    signal.signal(signal.SIGTERM, lambda *_: None)
    tasks = [
        subprocess.Popen(
            arguments[len(options) :],
            env={**os.environ, "SLURM_NODEID": str(node)},
            process_group=0,
        )
        for node in range(int(options["--ntasks"]))
    ]
    (CLUSTER / "tasks").write_text(" ".join(str(task.pid) for task in tasks))
    running, ending = list(tasks), False
    while running:
        time.sleep(0.01)
        for task in [task for task in running if task.poll() is not None]:
            running.remove(task)
            send(task, signal.SIGKILL)  # whatever a task leaves behind
            if task.returncode and options.get("--kill-on-bad-exit") == "1" and not ending:
                ending = True
                for other in running:
                    send(other, signal.SIGTERM)
    return max(code if code >= 0 else 128 - code for code in (task.returncode for task in tasks))


def send(task, number):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(task.pid, number)


def squeue(arguments):
    end = JOB["end"] if os.environ.get("SLURM_TIME_FORMAT") == "%s" else "2030-01-01T00:00:00"
    print({"--format=%e": end, "--format=%T": JOB["state"]}[arguments[-1]])


def scontrol(arguments):
    if arguments[:2] == ["show", "hostnames"]:
        print(*arguments[2].split(","), sep="\n")


def main():
    name, arguments = Path(sys.argv[0]).name, sys.argv[1:]
    with (CLUSTER / "calls.jsonl").open("a+") as log:
        print(json.dumps([name, *arguments]), file=log)
        log.seek(0)
        times = [json.loads(line) for line in log].count([name, *arguments])
    if (name == "squeue" or "requeue" in arguments) and times <= JOB["timeouts"]:
        return "slurm_load_jobs error: Socket timed out on send/recv operation"
    return {"srun": srun, "squeue": squeue, "scontrol": scontrol, "sleep": lambda _: None}[name](arguments)


sys.exit(main())
