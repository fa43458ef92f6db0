"""Real ranks for a test: fresh processes, forked from a server that has made the slow imports."""

import faulthandler
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import socket
import tempfile
import time
import traceback
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preload"])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _rank_main(function, arguments, environment, result):
    import torch
    import torch.distributed as dist

    faulthandler.register(signal.SIGUSR2, os.open(result.with_suffix(".stacks"), os.O_WRONLY | os.O_CREAT))
    os.environ.clear()
    os.environ.update(environment)
    torch.set_num_threads(1)
    if environment.get("APEX_TESTS_EMULATE_CUDA"):
        from tests.gpu.emulator import take_own_gpu

        take_own_gpu()
    if hasattr(os, "SCHED_BATCH"):
        # On a busy machine gloo's thread would displace the one whose lock it then spins on.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        if environment["WORLD_SIZE"] != "1":
            gpu = environment.get("CUDA_VISIBLE_DEVICES") != "" and torch.cuda.is_available()
            dist.init_process_group("nccl" if gpu else "gloo")
        outcome = (True, function(*arguments))
    except BaseException:
        outcome = (False, traceback.format_exc())
    result.with_suffix(".new").write_bytes(pickle.dumps(outcome))
    result.with_suffix(".new").rename(result)
    if not outcome[0]:
        raise SystemExit(1)
    if dist.is_initialized() and environment["WORLD_SIZE"] != "1":
        dist.barrier()
        dist.destroy_process_group()


class Job:
    """`function(*arguments)` under way on `world` ranks, which take themselves to be on `nodes` nodes."""

    def __init__(self, function, *arguments, world=2, nodes=1):
        self._folder = tempfile.TemporaryDirectory()
        self._results = [Path(self._folder.name, f"{rank}.pickle") for rank in range(world)]
        common = {"WORLD_SIZE": world, "LOCAL_WORLD_SIZE": world // nodes}
        common |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
        self.processes = []
        for rank, result in enumerate(self._results):
            node, local = divmod(rank, world // nodes)
            own = {**common, "RANK": rank, "NODE_RANK": node, "LOCAL_RANK": local}
            own = {name: str(value) for name, value in own.items()}
            job = (function, arguments, {**os.environ, **own}, result)
            self.processes.append(_CONTEXT.Process(target=_rank_main, args=job))
            self.processes[-1].start()

    def kill(self):
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.join()

    def wait(self, timeout=300):
        """The ranks' exit codes. As under a launcher, the first failure ends the others."""
        deadline = time.monotonic() + timeout
        while (alive := [p for p in self.processes if p.is_alive()]) and time.monotonic() < deadline:
            if any(process.exitcode for process in self.processes):
                break
            multiprocessing.connection.wait([process.sentinel for process in alive], timeout=1)
        if timeout and alive and time.monotonic() >= deadline:
            for process in filter(_CONTEXT.Process.is_alive, alive):
                os.kill(process.pid, signal.SIGUSR2)  # each writes down where its threads are
            time.sleep(1)
        self.kill()
        return [process.exitcode for process in self.processes]

    def results(self, timeout=300):
        codes = self.wait(timeout)
        outcomes = [pickle.loads(path.read_bytes()) for path in self._results if path.exists()]
        failures = [value for succeeded, value in outcomes if not succeeded]
        assert not failures, "\n".join(failures)
        stacks = "\n".join(path.read_text() for path in sorted(Path(self._folder.name).glob("*.stacks")))
        assert len(outcomes) == len(codes), f"ranks died or timed out, with exit codes {codes}\n{stacks}"
        return [value for _, value in outcomes]


def run(function, *arguments, world=2, nodes=1):
    """Each rank's result of a module-level function, with torch.distributed initialised."""
    return Job(function, *arguments, world=world, nodes=nodes).results()
