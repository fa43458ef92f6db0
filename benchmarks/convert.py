"""Measure conversion's speed against the tokenizer's own, and its peak memory at each size of input.

    python benchmarks/convert.py TEXT_FILE... [--tokenizer NAME] [--megabytes 50 500]

Each measurement has a fresh process, and its clock starts before the tokenizer loads.
"""

import argparse
import json
import multiprocessing
import os
import random
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def write_corpus(path: Path, paragraphs: list[str], megabytes: float) -> None:
    """Write JSON Lines of that size, whose documents are runs of 1 to 40 paragraphs."""
    chance = random.Random(0)
    with path.open("wb") as file:
        while file.tell() < megabytes * 1e6:
            start = chance.randrange(len(paragraphs))
            text = "\n\n".join(paragraphs[start : start + chance.randint(1, 40)])
            file.write(json.dumps({"text": text}, ensure_ascii=False).encode() + b"\n")


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def tokenizer_alone(path: Path, tokenizer: str) -> float:
    """Print and return the tokens a second of the tokenizer's fastest call, on parsed text and on all cores."""
    from apex_composer.compat.transformers import load_tokenizer

    os.environ["TOKENIZERS_PARALLELISM"] = "true"
    with path.open("rb") as file:
        texts = [json.loads(line)["text"] for line in file]
    began = time.perf_counter()
    backend = load_tokenizer(tokenizer).backend_tokenizer
    tokens = 0
    for first in range(0, len(texts), 1000):
        encodings = backend.encode_batch_fast(texts[first : first + 1000], add_special_tokens=False)
        tokens += sum(map(len, encodings))
    speed = tokens / (time.perf_counter() - began)
    print(f"The tokenizer alone: {speed:,.0f} tokens a second", flush=True)
    return speed


def conversion(path: Path, tokenizer: str, alone: float) -> None:
    """Print a conversion's speed, also as a share of the speed `alone`, and its peak memory."""
    from apex_composer.data.convert.pipeline import convert

    imports = peak_megabytes()
    began = time.perf_counter()
    manifest = convert(
        [str(path)], tokenizer=tokenizer, seq_len=2048, out=path.with_name(f"{path.stem}-shards")
    )
    speed = manifest.domains["text"].tokens_read / (time.perf_counter() - began)
    print(
        f"convert, {path.stem} MB: {speed:,.0f} tokens a second ({speed / alone:.0%}); "
        f"peak memory {peak_megabytes():,.0f} MB, of which imports {imports:,.0f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("texts", nargs="+", type=argparse.FileType(encoding="utf-8"), metavar="TEXT_FILE")
    parser.add_argument("--tokenizer", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--megabytes", type=float, nargs="+", default=[50, 500])
    options = parser.parse_args()
    paragraphs = "\n\n".join(file.read() for file in options.texts).split("\n\n")
    fresh_processes = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as scratch, fresh_processes:
        paths = {size: Path(scratch, f"{size:g}.jsonl") for size in sorted(options.megabytes)}
        for size, path in paths.items():
            write_corpus(path, paragraphs, size)
        alone = fresh_processes.submit(tokenizer_alone, paths[min(paths)], options.tokenizer).result()
        for path in paths.values():
            fresh_processes.submit(conversion, path, options.tokenizer, alone).result()


if __name__ == "__main__":
    main()
