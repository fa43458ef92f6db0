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
    return template, {n for n, token in added.items() if token.content.strip() and token.content in ending}


def instruct_template(tokenizer: Any, stops: Collection[int]) -> str | None:
    """The chat template of a model that stops where the template ends an answer, as a tuned model does."""
    template, ends = own_template(tokenizer)
    if ends and ends.isdisjoint(stops):
        return None
    return template


def encode_prompts(
    prompts: Sequence[str], tokenizer: Any, template: str | None, config: Any
) -> list[list[int]]:
    """Each prompt's ids: as a user's message if there is a chat template, and otherwise as the start of a document."""
    encoder, context, encoded = Encoder(tokenizer), _context(config), []
    with_specials = Tokenizer.from_str(encoder.backend.to_str())
    match_specials_as_written(with_specials)
    with_specials = Tokenizer.from_str(with_specials.to_str())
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
def greedy_answer(model: Any, prompt: list[int], stops: Collection[int], most: int) -> list[int]:
    """The likeliest token at each step, up to and including a stop. Every rank must call it, in eval mode.

    `generate` would follow the model's own settings, which may sample, and would let the ranks part ways.
    """
    ids, cache, name = list(prompt), None, cache_name(model)
    while len(ids) < min(len(prompt) + most, _context(model.config)):
        # A model that gives back no cache of this name gets the whole text each time.
        inputs = torch.tensor([ids if cache is None else ids[-1:]], device=model.device)
        output = model(input_ids=inputs, use_cache=True, **({} if cache is None else {name: cache}))
        token, cache = output.logits[0, -1].argmax(keepdim=True), getattr(output, name, None)
        if dist.is_initialized():
            dist.broadcast(token, 0)  # a rank that stopped alone would leave the others in FSDP's next gather
        ids.append(int(token))
        if ids[-1] in stops:
            break
    return ids[len(prompt) :]
