"""Measure the CPU time and peak memory of `apex-composer convert`, at one size of input and at ten times that.

    python benchmarks/convert.py TEXT_FILE... [--tokenizer NAME]... [--megabytes 50] [--code DIR] [-- FLAG...]

A TEXT_FILE is plain text, or JSON Lines with a `text` field. Flags after `--`, such as `--dedup`, go to `convert`.
Start-up is the CPU time of converting a tiny input. It is shown apart, and taken off the other times. Linux only.
"""

import argparse
import ctypes
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

TINY_MEGABYTES = 0.1
PR_SET_CHILD_SUBREAPER = 36


@dataclass
class Usage:
    """What a conversion took, in all its processes."""

    cpu_seconds: float = 0
    wall_seconds: float = 0
    largest_process_bytes: int = 0
    all_processes_bytes: int = 0
    tokens: int = 0


def words_of(path: Path) -> list[str]:
    """Return a file's words, each with the spaces and newlines after it."""
    text = path.read_text(encoding="utf-8", errors="replace")
    if path.suffix == ".jsonl":
        text = "\n\n".join(json.loads(line)["text"] for line in text.split("\n") if line)
    return re.findall(r"\S+\s*", text + "\n")


def write_corpora(texts: list[Path], corpora: dict[float, Path]) -> None:
    """Write JSON Lines of each size in megabytes, in which no passage repeats and new words never run out.

    A document draws words from one file at random, so that `--dedup` keeps it. A word that the files have only once
    gets the ending of another. So a tokenizer's cache meets new words as often as at the end of the real text.
    """
    files = [words for words in map(words_of, texts) if words]
    counts = Counter(word.rstrip() for words in files for word in words)
    common = [np.array(words, object) for words in files]
    is_rare = [np.array([counts[word.rstrip()] == 1 for word in words]) for words in files]
    shares = np.array([len(words) for words in files]) / counts.total()
    rare = [word for words in files for word in words if counts[word.rstrip()] == 1]
    endings = np.array([word[len(word.rstrip()) // 2 :] for word in rare], object)
    for megabytes, path in corpora.items():
        chance = np.random.default_rng(0)
        with path.open("wb") as file:
            while file.tell() < megabytes * 1e6:
                source = chance.choice(len(files), p=shares)
                length = 1 + int(chance.lognormal(6, 1.2))  # Half of the documents have under 400 words.
                drawn = chance.integers(len(files[source]), size=length)
                words = common[source][drawn]
                new = is_rare[source][drawn]
                starts = np.array([word[: len(word.rstrip()) // 2] for word in words[new]], object)
                words[new] = starts + chance.choice(endings, len(starts))
                file.write(json.dumps({"text": "".join(words.tolist())}, ensure_ascii=False).encode() + b"\n")


def resident_bytes() -> int:
    """Add up the memory of all descendants. Pages that they share count for each."""
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total


def measure(corpus: Path, tokenizer: str, code: Path, flags: list[str]) -> Usage:
    """Run `convert`, and wait for every process that it starts. The caller must have no other children."""
    # Workers that outlive their parent become ours, so that their time counts.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    out = corpus.with_name("shards")
    log = corpus.with_name("log.txt")
    command = [sys.executable, "-P", "-m", "apex_composer", "convert", str(corpus)]
    command += ["--tokenizer", tokenizer, "--seq-len", "2048", "--out", str(out), *flags]
    usage = Usage()
    began = time.perf_counter()
    with log.open("wb") as file:
        child = subprocess.Popen(
            command, env={**os.environ, "PYTHONPATH": str(code)}, stdout=file, stderr=file
        )
    with suppress(ChildProcessError):  # None is left.
        while True:
            pid, status, used = os.wait4(-1, os.WNOHANG)
            if not pid:
                usage.all_processes_bytes = max(usage.all_processes_bytes, resident_bytes())
                time.sleep(0.1)
                continue
            usage.cpu_seconds += used.ru_utime + used.ru_stime
            usage.largest_process_bytes = max(usage.largest_process_bytes, used.ru_maxrss * 1024)
            if pid == child.pid:
                child.returncode = os.waitstatus_to_exitcode(status)
    usage.wall_seconds = time.perf_counter() - began
    if child.returncode:
        sys.exit(log.read_text())
    domains = json.loads((out / "manifest.json").read_bytes())["domains"]
    usage.tokens = sum(domain["tokens_read"] for domain in domains.values())
    shutil.rmtree(out)
    return usage


def report(corpora: dict[float, Path], tokenizer: str, code: Path, flags: list[str]) -> None:
    """Print a table for one tokenizer. The first of `corpora` is the tiny one."""
    [(_, tiny), *sized] = corpora.items()
    # The first run may download, compile and read from a cold disk.
    tries = [measure(tiny, tokenizer, code, flags) for _ in range(2)]
    start_up = min(tries, key=lambda usage: usage.cpu_seconds)
    print("\n" + " ".join([tokenizer, *flags]))
    print(
        f"Start-up: {start_up.cpu_seconds:.1f} CPU-seconds, {start_up.wall_seconds:.1f} on the clock, "
        f"{start_up.largest_process_bytes / 1e6:,.0f} MB\n"
    )
    print("| MB | Tokens | CPU-seconds | Tokens a CPU-second | Seconds | Largest process, MB | All, MB |")
    print("|---|---|---|---|---|---|---|", flush=True)
    for megabytes, corpus in sized:
        usage = measure(corpus, tokenizer, code, flags)
        cpu_seconds = usage.cpu_seconds - start_up.cpu_seconds
        speed = "too quick to tell"
        if cpu_seconds > start_up.cpu_seconds / 10:  # Start-up varies by about this much.
            speed = f"{usage.tokens / cpu_seconds:,.0f}"
        print(
            f"| {megabytes:g} | {usage.tokens:,} | {cpu_seconds:.1f} | {speed} "
            f"| {usage.wall_seconds - start_up.wall_seconds:.1f} | {usage.largest_process_bytes / 1e6:,.0f} "
            f"| {usage.all_processes_bytes / 1e6:,.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("texts", nargs="+", type=Path, metavar="TEXT_FILE")
    parser.add_argument("--tokenizer", action="append", help="repeatable; by default SmolLM2's")
    parser.add_argument("--megabytes", type=float, default=50, help="the smaller size")
    parser.add_argument(
        "--code", type=Path, default=Path(__file__).parents[1], help="the checkout to measure"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the inputs here, as for another tool")
    arguments = [*sys.argv[1:], "--"]
    end = arguments.index("--")
    options = parser.parse_args(arguments[:end])
    flags = arguments[end + 1 : -1]
    if not (options.code / "apex_composer").is_dir():
        parser.error(f"--code {options.code} has no folder apex_composer")
    if options.megabytes <= TINY_MEGABYTES:
        parser.error(f"--megabytes must be more than {TINY_MEGABYTES}")

    with tempfile.TemporaryDirectory() as scratch:
        sizes = [TINY_MEGABYTES, options.megabytes, 10 * options.megabytes]
        corpora = {size: Path(scratch, f"{size:g}MB.jsonl") for size in sizes}
        # In a process of its own, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as writer:
            writer.submit(write_corpora, options.texts, corpora).result()
        if options.keep:
            shutil.copytree(scratch, options.keep, dirs_exist_ok=True)
        for tokenizer in options.tokenizer or ["HuggingFaceTB/SmolLM2-135M"]:
            report(corpora, tokenizer, options.code.resolve(), flags)


if __name__ == "__main__":
    main()
