"""Conversion's speed against the tokenizer's own, and its peak memory at two sizes of input.

    python benchmarks/convert.py TEXT... [--tokenizer T] [--megabytes 50 500]

Documents of 1 to 40 paragraphs are drawn from TEXT, in any form that `convert` reads. Each measurement
has a fresh process, and its clock starts before the tokenizer loads. The tokenizer alone is given the
smaller input already parsed, in batches of 1,000, on all cores. Exits with 1 if a target is missed.
"""

import argparse
import json
import multiprocessing
import os
import random
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

LEAST_SPEED = 0.85
MOST_MEMORY = 1.3


def write_corpora(texts: list[str], paths: dict[int, Path]) -> None:
    from apex_composer.data.read.documents import Document, ReadOptions, read_documents
    from apex_composer.data.read.inputs import find_inputs

    records = (
        each for source in find_inputs(texts).sources for each in read_documents(source, ReadOptions())
    )
    paragraphs = [line for each in records if isinstance(each, Document) for line in each.text.split("\n\n")]
    for megabytes, path in paths.items():
        chance, size = random.Random(0), 0
        with path.open("wb") as file:
            while size < megabytes * 1e6:
                start = chance.randrange(len(paragraphs))
                text = "\n\n".join(paragraphs[start : start + chance.randint(1, 40)])
                size += file.write(json.dumps({"text": text}, ensure_ascii=False).encode() + b"\n")


def stopwatch() -> Callable[[int], tuple[float, float]]:
    """Gives tokens a second, and a second of CPU time, which other jobs on the machine disturb less."""
    wall, cpu = time.perf_counter(), time.process_time()
    return lambda tokens: (tokens / (time.perf_counter() - wall), tokens / (time.process_time() - cpu))


def tokenizer_alone(path: Path, tokenizer: str) -> tuple[float, float]:
    """The speeds of the library's fastest call."""
    from apex_composer.compat.transformers import load_tokenizer

    os.environ["TOKENIZERS_PARALLELISM"] = "true"
    with path.open("rb") as file:
        texts = [json.loads(line)["text"] for line in file]
    speeds, tokens = stopwatch(), 0
    backend = load_tokenizer(tokenizer).backend_tokenizer
    for first in range(0, len(texts), 1000):
        tokens += sum(
            map(len, backend.encode_batch_fast(texts[first : first + 1000], add_special_tokens=False))
        )
    return speeds(tokens)


def conversion(path: Path, tokenizer: str) -> tuple[float, float, float, float]:
    """Both speeds, and peak megabytes before and after."""
    from apex_composer.data.convert.pipeline import convert

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 1e6 / 1024
        )

    before, speeds = peak(), stopwatch()
    manifest = convert([str(path)], tokenizer=tokenizer, seq_len=2048, out=path.with_suffix(""))
    return *speeds(manifest.domains["text"].tokens_read), before, peak()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("texts", nargs="+", metavar="TEXT")
    parser.add_argument("--tokenizer", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--megabytes", type=int, nargs="+", default=[50, 500])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        paths = {size: Path(scratch, f"{size}.jsonl") for size in sorted(arguments.megabytes)}
        in_new_process(write_corpora, arguments.texts, paths)
        alone, alone_cpu = in_new_process(tokenizer_alone, paths[min(paths)], arguments.tokenizer)
        print(f"tokenizer alone: {alone:,.0f} tokens a second, {alone_cpu:,.0f} a CPU second", flush=True)
        speeds, peaks = [], []
        for size, path in paths.items():
            speed, cpu, imports, peak = in_new_process(conversion, path, arguments.tokenizer)
            speeds.append(speed / alone)
            peaks.append(peak)
            print(
                f"convert, {size} MB: {speed:,.0f} tokens a second ({speed / alone:.0%}), "
                f"{cpu:,.0f} a CPU second ({cpu / alone_cpu:.0%}); "
                f"peak memory {peak:,.0f} MB, of which imports {imports:,.0f}",
                flush=True,
            )
    print(f"memory, largest input over smallest: {peaks[-1] / peaks[0]:.2f}")
    sys.exit(min(speeds) < LEAST_SPEED or peaks[-1] > MOST_MEMORY * peaks[0])


if __name__ == "__main__":
    main()
