"""Answering a recipe's `prompts` with a model that is in training."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
import torch.distributed as dist
from tokenizers import Tokenizer

from apex_composer.compat.transformers.running import cache_name
from apex_composer.data.tokenize.text import Encoder, match_specials_as_written
from apex_composer.errors import UserError

_PLACE = "\ufdd0"  # stands for the prompt in a template; Unicode keeps it for a program's own use


def own_template(tokenizer: Any) -> tuple[str | None, set[int]]:
    """The tokenizer's chat template, if it has one that works, and the added tokens with which that ends an answer."""
    turns = [{"role": "user", "content": "a"}, {"role": "assistant", "content": _PLACE}]
    try:
        template = tokenizer.get_chat_template()
        ending = tokenizer.apply_chat_template(turns, tokenize=False).partition(_PLACE)[2]
    except Exception:  # there is none, or it cannot render the plainest conversation
        return None, set()
    added = tokenizer.added_tokens_decoder
    ends = {index for index, token in added.items() if token.content.strip() and token.content in ending}
    return template, ends


def instruct_template(tokenizer: Any, eos_ids: Collection[int]) -> str | None:
    """The tokenizer's chat template, unless it ends an answer with no EOS token of the model, as a base model's may."""
    template, ends = own_template(tokenizer)
    if ends and ends.isdisjoint(eos_ids):
        return None
    return template


def encode_prompts(
    prompts: Sequence[str], tokenizer: Any, template: str | None, config: Any
) -> list[list[int]]:
    """Each prompt's ids: as a user's message if there is a chat template, and otherwise as the start of a document."""
    encoder = Encoder(tokenizer)
    context = _context(config)
    with_specials = Tokenizer.from_str(encoder.backend.to_str())
    match_specials_as_written(with_specials)
    with_specials = Tokenizer.from_str(with_specials.to_str())
    encoded = []
    for number, prompt in enumerate(prompts, 1):
        ids = _ids(encoder.backend, prompt)
        if template is None:
            ids = encoder.bos + ids
        elif ids == _ids(with_specials, prompt):
            ids = _ids(with_specials, _rendered(prompt, tokenizer, template))
        else:  # it spells a special token, which stays text, as it does in the data
            before, _, after = _rendered(_PLACE, tokenizer, template).partition(_PLACE)
            ids = _ids(with_specials, before) + ids + _ids(with_specials, after)
        if not 0 < len(ids) < context:
            raise UserError(
                f"`prompts`: prompt {number} has {len(ids):,} tokens, and the model can answer from 1 to "
                f"{context - 1:,}. Change it."
            )
        encoded.append(ids)
    return encoded


def _context(config: Any) -> int:
    return getattr(config, "max_position_embeddings", None) or 2**31


def _ids(backend: Tokenizer, text: str) -> list[int]:
    return backend.encode(text, add_special_tokens=False).ids


def _rendered(prompt: str, tokenizer: Any, template: str) -> str:
    messages = [{"role": "user", "content": prompt}]
    try:
        return tokenizer.apply_chat_template(
            messages, chat_template=template, tokenize=False, add_generation_prompt=True
        )
    except Exception as error:  # a template is a program, and can raise anything
        raise UserError(
            f"`prompts`: the chat template fails on a user's message alone ({error}). Remove `prompts`."
        ) from None


@torch.no_grad()
def greedy_answer(model: Any, prompt: list[int], eos_ids: Collection[int], most: int) -> list[int]:
    """Generate the likeliest token at each step, up to and including an EOS. Every rank must call it, in eval mode.

    `generate` would follow the model's own settings, which may sample, and would let the ranks part ways.
    """
    ids = list(prompt)
    name = cache_name(model)
    cache = None
    while len(ids) < min(len(prompt) + most, _context(model.config)):
        # A model that gives back no cache of this name gets the whole text each time.
        if cache is None:
            output = model(input_ids=torch.tensor([ids], device=model.device), use_cache=True)
        else:
            last = torch.tensor([ids[-1:]], device=model.device)
            output = model(input_ids=last, use_cache=True, **{name: cache})
        cache = getattr(output, name, None)
        token = output.logits[0, -1].argmax(keepdim=True)
        if dist.is_initialized():
            dist.broadcast(token, 0)  # a rank that stopped alone would leave the others in FSDP's next gather
        ids.append(int(token))
        if ids[-1] in eos_ids:
            break
    return ids[len(prompt) :]
