"""Encoding prompts, and answering them with a model that may be in training."""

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


class PromptEncoder:
    """Encodes a text as a user's message if there is a chat template, and otherwise as the start of a document."""

    def __init__(self, tokenizer: Any, template: str | None, encoder: Encoder) -> None:
        self._tokenizer = tokenizer
        self._template = template
        self._encoder = encoder
        self._with_specials = with_specials(encoder)

    def around(self) -> tuple[str, str]:
        """Return what the template writes before a user's message, and between that and the answer."""
        before, _, after = self._rendered(_PLACE).partition(_PLACE)
        return before, after

    def as_written(self, text: str) -> list[int]:
        """Encode a text in which a special token's spelling means that token."""
        return ids_of(self._with_specials, text)

    def encode(self, prompt: str) -> list[int]:
        ids = ids_of(self._encoder.backend, prompt)
        if self._template is None:
            return self._encoder.bos + ids
        if ids == self.as_written(prompt):
            return self.as_written(self._rendered(prompt))
        # It spells a special token, which stays text, as it does in the data.
        before, after = self.around()
        return self.as_written(before) + ids + self.as_written(after)

    def _rendered(self, prompt: str) -> str:
        messages = [{"role": "user", "content": prompt}]
        try:
            return self._tokenizer.apply_chat_template(
                messages, chat_template=self._template, tokenize=False, add_generation_prompt=True
            )
        except Exception as error:  # a template is a program, and can raise anything
            raise UserError(f"the chat template fails on a user's message alone ({error})") from None


def encode_prompts(
    prompts: Sequence[str], tokenizer: Any, template: str | None, config: Any
) -> list[list[int]]:
    """Return the ids of a recipe's `prompts`, and refuse any that the model cannot answer."""
    encoder = PromptEncoder(tokenizer, template, Encoder(tokenizer))
    context = context_of(config)
    try:
        encoded = [encoder.encode(prompt) for prompt in prompts]
    except UserError as error:
        raise UserError(f"`prompts`: {error}. Remove `prompts`.") from None
    for number, ids in enumerate(encoded, 1):
        if not 0 < len(ids) < context:
            raise UserError(
                f"`prompts`: prompt {number} has {len(ids):,} tokens, and the model can answer from 1 to "
                f"{context - 1:,}. Change it."
            )
    return encoded


def context_of(config: Any) -> int:
    """Return the most tokens that a model takes."""
    return getattr(config, "max_position_embeddings", None) or 2**31


def with_specials(encoder: Encoder) -> Tokenizer:
    """Return a copy of the encoder's tokenizer that reads a special token's spelling as that token."""
    copy = Tokenizer.from_str(encoder.backend.to_str())
    match_specials_as_written(copy)
    return Tokenizer.from_str(copy.to_str())


def ids_of(backend: Tokenizer, text: str) -> list[int]:
    return backend.encode(text, add_special_tokens=False).ids


class Decoding:
    """Runs a model on rows that grow a token at a time and all have one length, so that none needs padding."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._cache_name = cache_name(model)
        self._cache = None

    def next_logits(self, ids: torch.Tensor) -> torch.Tensor:
        """Return the logits that follow each row of `ids`, which have one more column at each call."""
        # A model that gives back no cache of this name gets the whole text each time.
        if self._cache is None:
            output = self._model(input_ids=ids, use_cache=True)
        else:
            last = ids[:, -1:].contiguous()
            output = self._model(input_ids=last, use_cache=True, **{self._cache_name: self._cache})
        self._cache = getattr(output, self._cache_name, None)
        return output.logits[:, -1]


@torch.no_grad()
def greedy_answer(model: Any, prompt: list[int], eos_ids: Collection[int], most: int) -> list[int]:
    """Generate the likeliest token at each step, up to and including an EOS. Every rank must call it, in eval mode.

    `generate` would follow the model's own settings, which may sample, and would let the ranks part ways.
    """
    ids = list(prompt)
    decoding = Decoding(model)
    while len(ids) < min(len(prompt) + most, context_of(model.config)):
        token = decoding.next_logits(torch.tensor([ids], device=model.device)).argmax(-1)
        if dist.is_initialized():
            dist.broadcast(token, 0)  # a rank that stopped alone would leave the others in FSDP's next gather
        ids.append(int(token))
        if ids[-1] in eos_ids:
            break
    return ids[len(prompt) :]
