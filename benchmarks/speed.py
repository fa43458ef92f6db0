"""What APEX and this stack cost, beside plain training, peft's LoRA, Hugging Face's Trainer and llm-foundry.

    python benchmarks/speed.py [MEASURE...] [--foundry PYTHON] [--rounds N] [--rows N]

It runs on a GPU if there is one. Every row of the data is the same, so all loaders give the same batches.
llm-foundry takes part if given the Python of its own environment: pip install llm-foundry 'setuptools<81'
"""

import argparse
import multiprocessing
import os
import platform
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any
from unittest import mock

import numpy as np
import torch
from contenders import GPU, peak_memory
from race import Steps, check_losses, median_seconds, race, time_ratio
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast

from apex_composer import apply_apex
from apex_composer.compat.transformers import keep_sdpa_fused
from apex_composer.runs.loading import Draft, read_draft
from apex_composer.training.costs import measure
from apex_composer.training.known_models import KNOWN_MODELS

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M"
TINYLLAMA = KNOWN_MODELS["TinyLlama/TinyLlama-1.1B-intermediate-step-1431k-3T"]
TOY = {**TINYLLAMA, "hidden_size": 64, "intermediate_size": 128, "num_attention_heads": 8}
TEXT = "\n\n".join(text for _, text in sorted(topics.items()))
TOLERANCE = 2e-2 if GPU else 1e-3
PLAIN = {"stack": "ours", "keys": {"method": {"name": "full"}}}


def apex(**keys: Any) -> dict[str, Any]:
    return {"stack": "ours", "keys": {"method": {"name": "apex", "assess_duration": "1ba", **keys}}}


def random_model(folder: Path, shape: dict[str, Any]) -> str:
    """Two layers of that shape, with a tokenizer of bytes."""
    vocabulary = {token: i for i, token in enumerate(["</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())])}
    backend = Tokenizer(models.BPE(vocabulary, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(), decoders.ByteLevel()
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>").save_pretrained(folder)
    changes = {"num_hidden_layers": 2, "vocab_size": 512, "max_position_embeddings": 4096}
    AutoModelForCausalLM.from_config(AutoConfig.for_model(**{**shape, **changes})).save_pretrained(folder)
    return str(folder)


def contest(
    jobs: dict[str, dict[str, Any]], model: str, length: int, rounds: int, options: Any, folder: Path
) -> dict[str, Steps]:
    from streaming import MDSWriter

    ids = AutoTokenizer.from_pretrained(model)(TEXT[: 8 * length]).input_ids[:length]
    with MDSWriter(out=str(folder / "shards"), columns={"tokens": "ndarray:int32"}) as writer:
        for _ in range(64 * options.rows):
            writer.write({"tokens": np.array(ids, np.int32)})
    common = {"model": model, "ids": ids, "rows": options.rows, "shards": str(folder / "shards")}
    steps = race({name: {**common, **job} for name, job in jobs.items()}, rounds, folder)
    flops = measure(AutoConfig.from_pretrained(model), read_draft("tinyllama-full").recipe()).flops_a_token(
        length
    )
    for name, each in steps.items():
        speed = options.rows * length / median_seconds(each)
        mfu = f", MFU {speed * flops / options.tflops / 1e12:.1%}" if GPU else ""
        print(f"  {name}: {speed:,.1f} tokens/s{mfu}, {each[-1]['memory'] / 2**30:.2f} GiB")
    return steps


def overhead(options: Any, folder: Path) -> None:
    model = random_model(folder / "model", TINYLLAMA)
    steps = contest({"apex": apex(), "plain": PLAIN}, model, 4096, options.rounds, options, folder)
    print(f"APEX step time over plain: {time_ratio(steps['apex'], steps['plain'])}")
    print(f"  {check_losses(steps, 1, TOLERANCE)}")


def overhead_profile(options: Any, folder: Path) -> None:
    """The same cost with less noise: the big products are the same work with APEX, so only the rest is compared."""
    shape = AutoConfig.for_model(**{**TINYLLAMA, "num_hidden_layers": 1, "vocab_size": 512})
    device, spent = "cuda" if GPU else "cpu", {0.0: Counter(), 0.1875: Counter()}
    keep_sdpa_fused()
    ids, built = torch.randint(512, (options.rows, 4096), device=device), {}
    for k in spent:
        built[k] = AutoModelForCausalLM.from_config(shape).to(device)
        apply_apex(built[k], k)
    for turn in range(3):  # the first warms up
        for k, model in built.items():
            with torch.profiler.profile() as profile:
                with torch.autocast(device, torch.bfloat16, enabled=GPU):
                    loss = model(ids, labels=ids).loss
                loss.backward()
            for event in profile.key_averages() if turn else ():
                if event.device_type == torch.autograd.DeviceType.CPU:
                    spent[k][event.key] += event.self_device_time_total if GPU else event.self_cpu_time_total
    plain, total = spent[0.0], spent[0.0].total()
    same = [key for key in plain if key == "aten::mm" or "attention" in key.lower()]
    added = {key: (spent[0.1875][key] - plain[key]) / total for key in {*plain, *spent[0.1875]} - set(same)}
    print(f"APEX adds {sum(added.values()):.2%} of a plain forward and backward pass, most of it in")
    for key in sorted(added, key=added.get, reverse=True)[:6]:
        print(f"  {key}: {added[key]:.2%}")


def flops(options: Any, folder: Path) -> None:
    def counted(k: float) -> int:
        # Autocast does not know the meta device; turning it off is all that this model asks of it.
        with (
            torch.device("meta"),
            mock.patch.multiple(torch, autocast=mock.MagicMock(), is_autocast_enabled=lambda _: False),
        ):
            model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**TINYLLAMA))
            apply_apex(model, k)
            with FlopCounterMode(display=False) as counter:
                model(torch.zeros(1, 4096, dtype=torch.long)).logits.sum().backward()
        return counter.get_total_flops()

    print(f"APEX's added FLOPs at TinyLlama's shape: {counted(0.1875) / counted(0) - 1:.3%}")


def _with_peers(options: Any) -> dict[str, dict[str, Any]]:
    foundry = {"llm-foundry": {"stack": "foundry", "python": options.foundry}} if options.foundry else {}
    return {"apex": apex(), "Trainer": {"stack": "trainer"}, **foundry}


def peers(options: Any, folder: Path) -> None:
    steps = contest(_with_peers(options), SMOLLM2, 1024, options.rounds, options, folder)
    best = min(set(steps) - {"apex"}, key=lambda name: median_seconds(steps[name]))
    print(f"Our APEX tokens a second over plain {best}: {time_ratio(steps[best], steps['apex'])}")
    print(f"  {check_losses(steps, 3, TOLERANCE)}")


def _memory(jobs: dict[str, dict[str, Any]], model: str, length: int, options: Any, folder: Path) -> None:
    steps: dict[str, Steps] = {}
    # glibc then returns each freed tensor, so that a CPU's figure follows the tensors as a GPU's does.
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_=str(2**20), THP_MEM_ALLOC_ENABLE="1"):
        for name, job in jobs.items():  # one at a time: together they might not fit
            steps |= contest({name: job}, model, length, 1, options, folder / name)
    peaks = {name: each[-1]["memory"] for name, each in steps.items()}
    best = min(set(steps) - {"apex"}, key=peaks.get)
    print(f"Our APEX peak memory over {best}: {peaks['apex'] / peaks[best]:.3f}")
    print(f"  {check_losses(steps, 2, TOLERANCE)}")


def overhead_memory(options: Any, folder: Path) -> None:
    _memory(
        {"apex": apex(), "plain": PLAIN}, random_model(folder / "model", TINYLLAMA), 4096, options, folder
    )


def peers_memory(options: Any, folder: Path) -> None:
    _memory(_with_peers(options), SMOLLM2, 2048, options, folder)


def budget(options: Any, folder: Path) -> None:
    lora = {"stack": "ours", "keys": {"method": {"name": "lora", "trainable": 0.025}}}  # rank 11, or 2.497%
    steps = contest(
        {"apex": apex(trainable=0.024), "lora": lora}, SMOLLM2, 1024, options.rounds, options, folder
    )
    print(f"APEX at 2.4% over LoRA, step time: {time_ratio(steps['apex'], steps['lora'])}")
    print(f"  {check_losses(steps, 1, TOLERANCE)}")


def _toy_run(folder: Path, length: int, rows: int, batches: int, idle: bool) -> tuple[float, float, int]:
    """A whole run's seconds, its batches' tokens a second, and the peak memory."""
    from apex_composer.data.convert import convert
    from apex_composer.training import trainer
    from apex_composer.workflows.train import train

    model = random_model(folder / "model", TOY)
    (folder / "text.txt").write_text(TEXT, encoding="utf-8")
    convert([str(folder / "text.txt")], tokenizer=model, seq_len=length, out=folder / "shards", val_tokens=0)
    if idle:
        trainer.CausalLM.forward = lambda wrapper, batch: wrapper.model.model.norm.weight.sum() * 0
    keys = {
        "out_dir": str(folder / "out"),
        "model": {"name_or_path": model},
        "data": {"path": str(folder / "shards")},
        "max_duration": f"{batches}ba",
        "global_train_batch_size": rows,
        "method": {"name": "full" if idle else "apex"},
        "save_interval": "50ba",
    }
    began = time.perf_counter()
    metrics = train(Draft((("benchmark", keys),))).read("metrics")
    seconds = time.perf_counter() - began
    return seconds, metrics[-1]["tokens"] / sum(line["seconds"] for line in metrics), peak_memory()


def _alone(*arguments: Any) -> tuple[float, float, int]:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_toy_run, *arguments).result()


def loader(options: Any, folder: Path) -> None:
    print(f"Tokens a second with a model that does nothing: {_alone(folder, 4096, 8, 300, True)[1]:,.0f}")


def growth(options: Any, folder: Path) -> None:
    short, long = (_alone(folder / str(batches), 64, 4, batches, False) for batches in (100, 1000))
    print(
        f"Ten times the batches: {long[0] / short[0]:.2f} times the time, {long[2] / short[2]:.3f} times the memory"
    )


MEASURES = {
    function.__name__: function
    for function in (
        overhead,
        overhead_profile,
        overhead_memory,
        flops,
        peers,
        peers_memory,
        budget,
        loader,
        growth,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "measures", nargs="*", metavar="MEASURE", help=f"of {', '.join(MEASURES)}; all by default"
    )
    parser.add_argument("--foundry", metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=50 if GPU else 8)
    parser.add_argument("--rows", type=int, default=1, help="rows in a batch")
    parser.add_argument("--tflops", type=float, default=989, help="the GPU's peak; an H100's by default")
    options = parser.parse_args()
    if unknown := set(options.measures) - set(MEASURES):
        parser.error(f"no such measure: {unknown.pop()}")
    # The same for every contender: some launchers would choose one thread.
    threads = os.environ.setdefault("OMP_NUM_THREADS", str(torch.get_num_threads()))
    device = torch.cuda.get_device_name() if GPU else f"{platform.machine()} CPU, {threads} threads"
    print(f"{device}, torch {torch.__version__}")
    for name in options.measures or MEASURES:
        with tempfile.TemporaryDirectory() as folder:
            MEASURES[name](options, Path(folder))


if __name__ == "__main__":
    main()
