"""The `perplexity` command: load a model, open the data, measure."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from apex_composer.compat.transformers import keeps_documents_apart, load_config, load_model, load_tokenizer
from apex_composer.data.read import progress
from apex_composer.data.read.documents import ReadOptions
from apex_composer.evaluation.held_out import open_held_out
from apex_composer.evaluation.perplexity import evaluate, logits_by_document
from apex_composer.files.terminal import printable

DEFAULT_SEQ_LEN = 2048


def measure(
    model: str,
    data: Sequence[str],
    *,
    seq_len: int | None = None,
    batch_size: int = 1,
    max_rows: int | None = None,
    mask_documents: bool = False,
    options: ReadOptions | None = None,
    dtype: str | None = None,
) -> dict[str, Any]:
    """In bf16 on a GPU that has it, else in fp32. The data is checked before the weights load."""
    config = load_config(model)
    held_out = open_held_out(
        data,
        load_tokenizer(model),
        seq_len=seq_len,
        default_seq_len=min(DEFAULT_SEQ_LEN, getattr(config, "max_position_embeddings", DEFAULT_SEQ_LEN)),
        max_rows=max_rows,
        mask_documents=mask_documents,
        options=options,
        dtype=dtype,
    )
    on_gpu = torch.cuda.is_available()
    precision = torch.bfloat16 if on_gpu and torch.cuda.is_bf16_supported() else torch.float32
    loaded = load_model(model, precision, config).to("cuda" if on_gpu else "cpu")
    logits_of = None if keeps_documents_apart(loaded) else partial(logits_by_document, loaded)
    total = sum(min(len(rows), max_rows or len(rows)) for rows in held_out.domains.values())
    done = 0
    with progress.shown("Measuring", "rows") as report:

        def on_rows(count: int) -> None:
            nonlocal done
            done += count
            report(done / total, done)

        return evaluate(
            loaded, held_out, batch_size=batch_size, max_rows=max_rows, on_rows=on_rows, logits_of=logits_of
        )


def render(result: dict[str, Any]) -> str:
    def line(figures: dict[str, Any]) -> str:
        if not figures["tokens"]:
            return "no tokens to predict"
        bits = "" if figures["bits_per_byte"] is None else f"  bits a byte {figures['bits_per_byte']:.4f}"
        return "loss {loss:.4f}  perplexity {perplexity:.2f}{0}  tokens {tokens:,}".format(bits, **figures)

    if len(result["domains"]) == 1:
        return line(result)
    named = [*((printable(name), each) for name, each in result["domains"].items()), ("overall", result)]
    width = max(len(name) for name, _ in named)
    return "\n".join(f"{name:{width}}  {line(each)}" for name, each in named)
