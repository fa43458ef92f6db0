"""HumanEval pass@10, for which lm-eval has no task. Its pass@1 task fetches its scorer from the hub."""

import math
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from apex_composer.data.tokenize.text import usable_cores
from apex_composer.evaluation.suites import HUMANEVAL

SAMPLES = 20
CPU_SECONDS = 3  # not wall time, so that a busy machine fails no program
WALL_SECONDS = 30
MEMORY_BYTES = 4 << 30
FILE_BYTES = 16 << 20

# Success is a file that is made after the last test: a program may well call exit(0) before it.
_RUNNER = """
import resource, sys
from os import mkdir
cpu, memory, size, done = sys.argv[1:]
for kind, most in (("CPU", cpu), ("DATA", memory), ("FSIZE", size), ("CORE", 0)):
    try:
        resource.setrlimit(getattr(resource, "RLIMIT_" + kind), (int(most), int(most)))
    except ValueError:
        pass
exec(compile(sys.stdin.buffer.read(), "program", "exec"), {"__name__": "program"})
mkdir(done)
"""


def task_config() -> dict[str, Any]:
    return {
        "task": HUMANEVAL,
        "dataset_path": "openai/openai_humaneval",
        "test_split": "test",
        "unsafe_code": True,
        "output_type": "generate_until",
        "doc_to_text": "{{prompt}}",
        "doc_to_target": "{{canonical_solution}}",
        "repeats": SAMPLES,
        "generation_kwargs": {
            "until": ["\nclass", "\ndef", "\n#", "\nif", "\nprint"],
            "max_gen_toks": 512,
            "do_sample": True,
            "temperature": 0.8,
            "top_p": 0.95,
            "top_k": 0,  # transformers would otherwise keep 50
        },
        "filter_list": [{"name": "samples", "filter": [{"function": "take_first_k", "k": SAMPLES}]}],
        "process_results": score,
        "metric_list": [{"metric": "pass@10", "aggregation": "mean", "higher_is_better": True}],
    }


def score(problem: Mapping[str, str], results: Sequence[Sequence[str]]) -> dict[str, float]:
    # A SentencePiece tokenizer drops the first space of a continuation that it decodes alone.
    bodies = (re.sub(r"^ {3}(?=\S)", "    ", body) for body in results[0])
    programs = [
        f"{problem['prompt']}{body}\n{problem['test']}\ncheck({problem['entry_point']})\n" for body in bodies
    ]
    distinct = list(dict.fromkeys(programs))
    with ThreadPoolExecutor(usable_cores()) as pool:
        verdicts = dict(zip(distinct, pool.map(passes, distinct), strict=True))
    return {"pass@10": pass_at(10, len(programs), sum(verdicts[program] for program in programs))}


def pass_at(k: int, samples: int, correct: int) -> float:
    """The chance that `k` of the samples, drawn without replacement, hold a correct one."""
    return 1 - math.comb(samples - correct, k) / math.comb(samples, k)


def passes(program: str) -> bool:
    """Whether the program runs to its end in a subprocess. Its limits stop accidents, and are no sandbox."""
    try:
        source = program.encode()
    except UnicodeEncodeError:
        return False
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        done = Path(folder, ".done")
        limits = map(str, (CPU_SECONDS, MEMORY_BYTES, FILE_BYTES, done))
        # Some builds of Python find their own library through LD_LIBRARY_PATH.
        variables = {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}
        with subprocess.Popen(
            [sys.executable, "-I", "-c", _RUNNER, *limits],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            env={**variables, "HOME": folder, "OMP_NUM_THREADS": "1"},
            start_new_session=True,
        ) as process:
            try:
                process.communicate(source, timeout=WALL_SECONDS)
            except subprocess.TimeoutExpired:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        return done.exists()
