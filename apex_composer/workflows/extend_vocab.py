"""The `extend-vocab` command: learn tokens from text or take special ones, and write a model that has them."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from transformers import AddedToken, PretrainedConfig, PreTrainedModel, PreTrainedTokenizerFast

from apex_composer.compat.huggingface_hub import explained, model_identity
from apex_composer.compat.transformers.configs import load_config, load_generation_config
from apex_composer.compat.transformers.models import load_model
from apex_composer.compat.transformers.saving import save_model
from apex_composer.compat.transformers.stored import CONSTANTS, DAMAGED, StoredWeights
from apex_composer.compat.transformers.tokenizers import load_tokenizer
from apex_composer.compat.transformers.untrained import find_untrained
from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.read.kinds import choose_chat
from apex_composer.data.tokenize.text import Encoder, largest_id
from apex_composer.data.tokenize.vocabulary import merges
from apex_composer.data.tokenize.vocabulary.additions import add_marked_tokens, check_special, starting_blends
from apex_composer.data.tokenize.vocabulary.pieces import pieces_in, with_pieces
from apex_composer.data.tokenize.vocabulary.rows import add_rows, require_rows
from apex_composer.data.tokenize.vocabulary.sample import Sample, draw_sample
from apex_composer.errors import UserError, printable
from apex_composer.export.destination import vacant_folder, writing_model
from apex_composer.files.atomic import user_path
from apex_composer.training.model.extension import Extension, read_extension

log = logging.getLogger(__name__)

NOTABLE_SHARE_KEPT_APART = 0.01


def extend_vocab(
    model: str,
    inputs: Sequence[str],
    *,
    tokens: int,
    out: str,
    max_chars: int,
    special: Sequence[str] = (),
    llama_cpp: bool = True,
    text_field: str | None = None,
    chat: ChatOptions | None = None,
    format: str | None = None,
    encoding: str | None = None,
    quoting: str | None = None,
    skip_bad: bool = False,
) -> dict[str, Any]:
    """Write `model` to `out` with `tokens` more from the inputs, and then the `special` ones.

    The weights load only after every check has passed. Return what was added, and how many tokens the held-out
    text takes without and with it.
    """
    _check_request(inputs, tokens, special)
    destination = vacant_folder(out)
    options = ReadOptions(text_field or "text", encoding=encoding, quoting=quoting)
    if tokens:
        found = find_inputs(inputs, format=format)
        chat = choose_chat(found.sources, options, chat, text_field)
        for note in found.notes():
            log.warning("%s", note)
    if model.startswith("~"):
        model = str(user_path(model))
    config = load_config(model)
    tokenizer = load_tokenizer(model)
    old = Encoder(tokenizer).backend  # splits text as `convert` does
    first = merges.first_free_id(old)
    merges.require_bpe(old, model)
    require_rows(config, largest_id(tokenizer) + 1, model)
    check_special(old, special, llama_cpp=llama_cpp)
    if not pieces_in(tokenizer.sentencepiece_bytes, old):
        tokenizer.sentencepiece_bytes = None
        if not merges.is_byte_level(old):
            log.warning(
                "%s has no tokenizer.model that matches its tokenizer.json. Without one, llama.cpp splits words "
                "differently from transformers.",
                model,
            )

    learnt: list[merges.NewToken] = []
    measured: dict[str, Any] = {}
    if tokens:
        sample = draw_sample(found.sources, options, chat, max_chars, skip_bad)
        learnt, measured = _learn(tokenizer, sample, tokens, special, llama_cpp)
    blends = starting_blends(tokenizer.backend_tokenizer, special)
    add_marked_tokens(tokenizer, [AddedToken(each, special=True, normalized=False) for each in special])

    # A second extension keeps the first one's record, as the tokens of both are untrained.
    extension = read_extension(model)
    if not extension:
        extension = Extension(model=model, identity=model_identity(model), first_new_id=first)
    generation = load_generation_config(model, config)
    weights = _load_as_stored(model, config)
    parameters = weights.num_parameters()
    untrained = find_untrained(model, config)
    add_rows(weights, untrained.tensors, first, [*(each.pieces for each in learnt), *blends])
    with writing_model(destination) as folder:
        save_model(weights, generation, tokenizer, untrained, folder)
        extension.write(folder)
        if not tokenizer.sentencepiece_bytes:  # transformers 4 copies the old one
            (folder / "tokenizer.model").unlink(missing_ok=True)
    return {
        "out": out,
        "first_new_id": first,
        "new_tokens": len(learnt) + len(special),
        "special_tokens": {each: index for index, each in enumerate(special, first + len(learnt))},
        "new_parameters": weights.num_parameters() - parameters,
        **measured,
    }


def _check_request(inputs: Sequence[str], tokens: int, special: Sequence[str]) -> None:
    if inputs and not tokens:
        raise UserError(
            f"Say with --tokens how many tokens to learn from {inputs[0]}. For special tokens, repeat --special."
        )
    if tokens and not inputs:
        raise UserError(f"--tokens {tokens} needs text to learn them from. Name some files after the model.")
    if not tokens and not special:
        raise UserError("Say what to add: --tokens N with text to learn them from, or --special TOKEN.")


def _learn(
    tokenizer: PreTrainedTokenizerFast, sample: Sample, count: int, special: Sequence[str], llama_cpp: bool
) -> tuple[list[merges.NewToken], dict[str, Any]]:
    """Add `count` tokens to the tokenizer. Return them, and the figures of the sample."""
    old = Encoder(tokenizer).backend
    pieces = pieces_in(tokenizer.sentencepiece_bytes, old)
    chars = sum(map(len, sample.learn))
    log.info("Learning %s tokens from %s characters.", f"{count:,}", f"{chars:,}")
    learnt = merges.learn_tokens(
        old, sample.learn, count, llama_cpp=llama_cpp, pieces=pieces, reserved=special
    )
    _check_learnt(learnt, count, sample)
    new = merges.with_tokens(old, learnt.tokens)
    tokenizer.backend_tokenizer.model = new.model
    if pieces:
        tokenizer.sentencepiece_bytes = with_pieces(tokenizer.sentencepiece_bytes, old, learnt.tokens)
    return learnt.tokens, {
        "learnt_from_chars": chars,
        "capped": sample.capped,
        "bad_records": sample.bad_records,
        "held_out_chars": sum(map(len, sample.held_out)),
        "held_out_tokens_before": merges.count_tokens(old, sample.held_out),
        "held_out_tokens_after": merges.count_tokens(new, sample.held_out),
    }


def _check_learnt(learnt: merges.Learnt, wanted: int, sample: Sample) -> None:
    count = len(learnt.tokens)
    if count < wanted:
        remedy = "Raise --max-chars" if sample.capped else "Give more text"
        if count:
            remedy += ", or ask for fewer"
        raise UserError(
            f"--tokens {wanted}: the text has only {count:,} new tokens that occur at least twice. {remedy}."
        )
    if learnt.kept_apart >= NOTABLE_SHARE_KEPT_APART:
        log.warning(
            "%.0f%% of the text's tokens were kept from merging, so that llama.cpp's converter still knows the "
            "tokenizer. If you do not need llama.cpp, --no-llama-cpp saves more tokens.",
            100 * learnt.kept_apart,
        )


def _load_as_stored(name: str, config: PretrainedConfig) -> PreTrainedModel:
    """Load the model in the dtype of its files, which config.json may misstate, so that no weight is rounded."""
    sizes = Counter[torch.dtype]()
    with explained(name, "weights", *DAMAGED):
        stored = StoredWeights(name)
        # Older models also store constants, in dtypes of their own.
        for tensor in stored.read_all([key for key in stored.files if not CONSTANTS.search(key)]).values():
            if tensor.is_floating_point() and tensor.ndim:
                sizes[tensor.dtype] += tensor.numel()
    usual = max(sizes, key=lambda dtype: sizes[dtype], default=torch.float32)
    model = load_model(name, usual if len(sizes) == 1 else torch.float32, config)
    for parameter in model.parameters():
        narrow = parameter.data.to(usual)
        if parameter.dtype != usual and torch.equal(narrow.to(parameter.dtype), parameter):
            parameter.data = narrow
    return model


def render(result: dict[str, Any]) -> str:
    """Describe the result of `extend_vocab` for the user."""
    lines = [
        f"Wrote {printable(result['out'])}, with {result['new_tokens']:,} new tokens from id "
        f"{result['first_new_id']:,} on and {result['new_parameters']:,} more parameters."
    ]
    if "learnt_from_chars" in result:
        lines += _saving(result)
    for token, index in result["special_tokens"].items():
        lines.append(f"The special token {printable(token)} has the id {index:,}.")
    lines.append(
        "The model is worse until it has been trained on the new tokens. Convert your text with this folder as "
        "--tokenizer, and train from it."
    )
    return "\n".join(lines)


def _saving(result: dict[str, Any]) -> list[str]:
    before = result["held_out_tokens_before"]
    after = result["held_out_tokens_after"]
    learnt_from = f"They were learnt from {result['learnt_from_chars']:,} characters"
    if result["capped"]:
        learnt_from += "; the inputs have more, which a higher --max-chars would read"
    lines = [f"{learnt_from}."]
    if result["bad_records"]:
        lines.append(f"{result['bad_records']:,} bad records were left out.")
    lines.append(
        f"{result['held_out_chars']:,} other characters take {after:,} tokens in place of {before:,}: "
        f"{1 - after / max(1, before):.1%} fewer."
    )
    return lines
