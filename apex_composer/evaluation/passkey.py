"""The passkey test: a number is hidden in a long dull text, at whose end the model must repeat it.

Nothing is generated. Greedy decoding writes the key exactly if each of its tokens is the likeliest in its place.
"""

import zlib
from bisect import bisect_right
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from apex_composer.data.load.batches import collate, rank_shares
from apex_composer.data.shards.rows import Row
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.perplexity import Predict, in_eval_mode
from apex_composer.parallel import Mesh

DEPTHS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the share of the filler that comes before the key
KEYS = 2  # for each length and depth
_FILLER = " The ferry left at dawn. Gulls followed it past the pier. By noon the harbour was quiet again."
_NEEDLE = " Note that the vault code is {key}."
_QUESTION = " As noted, the vault code is"


def passkey_lengths(context: int, length: int) -> list[int]:
    """Return half of `context`, its doublings, and last `length`."""
    doublings = (context * 2**power // 2 for power in range(length.bit_length() + 1))
    return [*(each for each in doublings if each < length), length]


def passkey_row(encoder: Encoder, length: int, depth: float, number: int) -> Row | None:
    """Return a prompt and its key, which alone has a loss, in `length` tokens, or None if they do not fit."""
    key = 10_000 + zlib.crc32(f"{length} {depth} {number}".encode()) % 90_000
    # The parts are cut from one text, since a tokenizer may treat the start of a text differently.
    texts = [_FILLER, _NEEDLE.format(key=key), _FILLER, _QUESTION, f" {key}"]
    whole = encoder.backend.encode("".join(texts), add_special_tokens=False)
    ends = [end for _, end in whole.offsets]
    cuts = [bisect_right(ends, characters) for characters in accumulate(map(len, texts))]
    needle, filler, question, answer = (whole.ids[start:end] for start, end in pairwise(cuts))
    room = length - sum(map(len, (encoder.bos, needle, question, answer)))
    if room < 0:
        return None

    def filling(tokens: int) -> list[int]:
        """So many tokens of filler, which end with a sentence."""
        return (filler * (tokens // len(filler) + 1))[len(filler) - tokens % len(filler) :]

    before = round(depth * room)
    ids = [*encoder.bos, *filling(before), *needle, *filling(room - before), *question, *answer]
    is_key = np.arange(length) >= length - len(answer)
    return Row(np.array(ids, np.int64), np.zeros(1, np.int64), is_key.astype(np.uint8))


@torch.no_grad()
def passkey_test(
    model: torch.nn.Module, encoder: Encoder, lengths: list[int], *, predict: Predict, mesh: Mesh
) -> list[dict[str, Any]]:
    """For each `length` and `depth`, return how many of its `keys` were `found`, and a whole key's mean `loss`.

    A length that is too short for a prompt is left out. Every rank must call this, and all get the same result.
    """
    device = next(model.parameters()).device
    cells = []
    for length in lengths:
        made = (passkey_row(encoder, length, *each) for each in product(DEPTHS, range(KEYS)))
        rows = [row for row in made if row]
        if len(rows) < len(DEPTHS) * KEYS:
            continue
        results = torch.zeros(len(rows), 2, dtype=torch.float64, device=device)
        for mine in rank_shares(len(rows), batch_size=1, rank=mesh.data_rank, world_size=mesh.data_ranks):
            row = rows[min(mine, default=0)]  # A rank with no row left still takes part in the forward pass.
            with in_eval_mode(model):
                nats, correct = predict(collate([row], mask_documents=False))
            if mine and mesh.context_rank == 0:
                results[mine[0], 0] = correct.sum() == int(row.has_loss().sum())
                results[mine[0], 1] = nats.sum(dtype=torch.float64)
        if dist.is_initialized():
            dist.all_reduce(results)
        for depth, (found, loss) in zip(DEPTHS, results.view(-1, KEYS, 2).sum(1).tolist(), strict=True):
            cells.append(
                {"length": length, "depth": depth, "keys": KEYS, "found": int(found), "loss": loss / KEYS}
            )
    return cells
