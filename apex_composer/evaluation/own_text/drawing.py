"""Drawing tokens from a loaded model's own distribution, with no temperature and no cut-off."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from apex_composer.errors import UserError
from apex_composer.evaluation.prompts import Decoding


@dataclass(frozen=True)
class ModelWriter:
    """Continues prompts with a model in eval mode. Under torch.distributed, every rank must make the same calls.

    `generate` would follow the model's own settings, pad the prompts, and use torch's global random numbers.
    """

    model: Any
    vocab_size: int  # Only lower ids are drawn, since a head may have spare or untrained rows.

    @torch.no_grad()
    def complete(
        self, prompts: Sequence[list[int]], length: int, stops: Collection[int], seed: int
    ) -> list[list[int]]:
        device = self.model.device
        generator = torch.Generator(device).manual_seed(seed)
        decoding = Decoding(self.model)
        written: list[list[int]] = [[] for _ in prompts]
        ended: set[int] = set()
        # The rows move in step from the end of the shortest prompt. A longer one is fed its own tokens meanwhile.
        shortest = min(map(len, prompts))
        ids = torch.tensor([prompt[:shortest] for prompt in prompts], device=device)
        for place in range(shortest, length):
            tokens = _draw(decoding.next_logits(ids)[:, : self.vocab_size], generator)
            for row, prompt in enumerate(prompts):
                if place < len(prompt):
                    tokens[row] = prompt[place]
                elif row not in ended:
                    written[row].append(tokens[row])
                    if tokens[row] in stops:
                        ended.add(row)
            if len(ended) == len(prompts):
                break
            ids = torch.cat([ids, torch.tensor(tokens, device=device)[:, None]], dim=1)
        return written


def _draw(logits: torch.Tensor, generator: torch.Generator) -> list[int]:
    """Draw a token for each row: the one whose chance is largest when divided by an exponential variate.

    `torch.multinomial` does the same, but a NaN makes it fail in a way that leaves a GPU unusable.
    """
    chances = logits.float().softmax(-1)
    variates = torch.empty_like(chances).exponential_(generator=generator).clamp_(min=1e-30)
    best, tokens = (chances / variates).max(-1)
    tokens.masked_fill_(best.isnan(), -1)
    if dist.is_initialized():
        dist.broadcast(tokens, 0)  # A rank that stopped alone would leave the others in FSDP's next gather.
    drawn = tokens.tolist()
    if -1 in drawn:
        raise UserError("The model's outputs are not numbers. Check its weights.")
    return drawn
