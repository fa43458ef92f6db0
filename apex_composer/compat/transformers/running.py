"""Building a model without its weights, and steering its forward pass."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoModelForCausalLM, PretrainedConfig, PreTrainedModel
from transformers.integrations import sdpa_attention

from apex_composer.compat.transformers.versions import VERSION_5

if VERSION_5:
    from transformers.initialization import no_init_weights
else:
    from transformers.modeling_utils import no_init_weights


def empty_model(config: PretrainedConfig, device: str, **options: Any) -> PreTrainedModel:
    """An fp32 model whose weights are yet to be filled in. It has its own copy of the config."""
    keep_sdpa_fused()
    with torch.device(device), no_init_weights():
        model = AutoModelForCausalLM.from_config(copy.deepcopy(config), dtype=torch.float32, **options)
    model.tie_weights()  # skipped together with the initialisation
    return model


def with_fast_causal_mask(inputs: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Add a mask of ones to plain inputs, so that SDPA can use `is_causal` and its flash kernel.

    With no cache and no mask, transformers suspects packed rows and builds a length-squared mask.
    """
    if "attention_mask" in inputs or "position_ids" in inputs:
        return inputs
    return {**inputs, "attention_mask": torch.ones_like(inputs["input_ids"])}


def keeps_documents_apart(
    model: PreTrainedModel, logits_of: Callable[[Any], torch.Tensor] | None = None, tolerance: float = 1e-5
) -> bool:
    """Whether a row's documents, marked by `position_ids`, are hidden from each other. The model is in eval mode.

    Linear attention and convolutions run on across them, and some older families' masks ignore them. Two rows
    differ in their first document only. Their second documents' logits may differ by `tolerance` times as much as
    the first ones', since an expert's rounding depends on its other tokens. `logits_of` runs a batch on the host.
    """
    ids = torch.tensor([[1, 2, 3, 4, 0], [5, 6, 3, 4, 0]], device="cpu" if logits_of else model.device)
    batch = {"input_ids": ids, "position_ids": ids.new_tensor([[0, 1, 0, 1, 2]] * 2)}
    with torch.no_grad():
        if logits_of:  # The last token is padding, since a mask for that can displace the documents' own.
            logits = logits_of({**batch, "real_tokens": ids.new_tensor([[1, 1, 1, 1, 0]] * 2)})
        else:
            logits = model(**batch, use_cache=False).logits
    one, other = logits[:, :4].float()
    first, second = (one - other).abs().chunk(2)
    return bool(second.max() <= tolerance * first.max())


@cache
def keep_sdpa_fused() -> None:
    """Make transformers pass grouped KV heads to SDPA only for CUDA's 16-bit kernels, which alone take them.

    Elsewhere torch silently falls back to length-squared scores for each head, kept for the backward pass.
    """
    original = sdpa_attention.use_gqa_in_sdpa

    def where_it_is_fused(mask: torch.Tensor | None, key: torch.Tensor, *more: Any) -> bool:
        return (
            key.is_cuda
            and (key.dtype != torch.float32 or torch.is_autocast_enabled())
            and original(mask, key, *more)
        )

    sdpa_attention.use_gqa_in_sdpa = where_it_is_fused


@cache
def autocast_the_experts() -> None:
    """Make a mixture's experts multiply in autocast's dtype. Version 4's are Linears, which do so already.

    Autocast has no rule for the grouped product, and transformers widens its input to the fp32 weights' dtype.
    """
    if not VERSION_5:
        return
    from transformers.integrations import moe

    original = moe._grouped_linear

    def narrowed(input: torch.Tensor, weight: torch.Tensor, *more: Any, **options: Any) -> torch.Tensor:
        if torch.is_autocast_enabled(input.device.type):
            weight = weight.to(torch.get_autocast_dtype(input.device.type))
        return original(input, weight, *more, **options)

    moe._grouped_linear = narrowed


@contextmanager
def rope_by_document(
    model: PreTrainedModel,
    batch: Mapping[str, Any],
    part_of: Callable[[torch.Tensor], torch.Tensor] = lambda rows: rows,
) -> Iterator[None]:
    """During the block, each document of the batch gets the RoPE frequencies that it would get alone.

    LongRoPE and dynamic scaling choose theirs by length. transformers takes that of the whole padded batch, and
    under dynamic scaling that of the longest batch so far. Finding the documents' lengths waits for the device.
    If the model is given only some of each row's tokens, `part_of` picks those.
    """
    config = model.config
    scaling = str(getattr(config, "rope_parameters", None) or getattr(config, "rope_scaling", None))
    if "longrope" not in scaling and "dynamic" not in scaling:
        yield
        return
    ids = batch["input_ids"]
    positions = batch.get("position_ids", torch.arange(ids.shape[1]).expand(ids.shape)).cpu()
    real = batch.get("attention_mask", batch.get("real_tokens", torch.ones(ids.shape))).cpu()
    starts = (positions.flatten() == 0).nonzero()[1:, 0]
    # Each document's length with its padding, and without.
    documents = [(len(each), int(each.sum())) for each in real.flatten().tensor_split(starts)]

    def by_document(rope: Any, args: tuple, kwargs: dict[str, Any], output: Any) -> Any:
        call = inspect.signature(rope.forward).bind(*args, **kwargs)
        if "position_ids" not in call.arguments:  # version 4's PhiMoE, which has one table for all rows
            return output
        pieces = []
        for with_padding, length in documents:
            for tokens in (1, length):  # The first call makes dynamic scaling forget longer sequences.
                call.arguments["position_ids"] = torch.arange(tokens, device=ids.device)[None]
                tables = rope.forward(*call.args, **call.kwargs)
            if isinstance(
                output, torch.Tensor
            ):  # Llama 4 has complex numbers in place of a cosine and a sine
                tables = [tables]
            pieces.append([F.pad(each[0], (0, 0, 0, with_padding - length)) for each in tables])
        joined = tuple(part_of(torch.cat(each).unflatten(0, ids.shape)) for each in zip(*pieces, strict=True))
        return joined[0] if isinstance(output, torch.Tensor) else joined

    with ExitStack() as hooks:
        for module in model.modules():
            if hasattr(module, "rope_type"):
                hooks.enter_context(module.register_forward_hook(by_document, with_kwargs=True))
        yield


def supports(config: Any, attention: str) -> bool:
    """Whether the family supports `sdpa` or `flash_attn`. The only public test is to build it and catch the error."""
    return bool(getattr(MODEL_FOR_CAUSAL_LM_MAPPING[type(config)], f"_supports_{attention}"))


def attention_of(model: PreTrainedModel) -> str:
    """The model's `attn_implementation`, which transformers has no public way to read."""
    return model.config._attn_implementation


@contextmanager
def attending_with(model: PreTrainedModel, attention: str) -> Iterator[None]:
    """Give the model another `attn_implementation` for the block. The public setter reads the model's source file."""
    before = attention_of(model)
    model.config._attn_implementation = attention
    try:
        yield
    finally:
        model.config._attn_implementation = before


def cache_name(model: PreTrainedModel) -> str:
    """The name of the cache among the model's arguments and outputs. Recent transformers warns of the old one."""
    if "cache" in inspect.signature(model.forward).parameters:
        return "cache"
    return "past_key_values"


def decoder_given(model: PreTrainedModel, arguments: Mapping[str, Any]) -> AbstractContextManager[Any]:
    """A context in which the decoder's forward pass gets these keyword arguments, overriding its caller's.

    They arrive after other hooks have seen the call, so APEX's votes still read which tokens are real from the
    `attention_mask`. They also arrive where the model round the decoder would not hand them on.
    """
    decoder = model.base_model
    if decoder is model:  # Version 4's Gemma 3 takes itself for its base model.
        decoder = model.get_decoder()
    decoder = getattr(decoder, "decoder", decoder)  # OPT calls this one, and passes over its base model
    return decoder.register_forward_pre_hook(
        lambda _, args, kwargs: (args, {**kwargs, **arguments}), with_kwargs=True
    )


def mend_rope_after_meta(model: PreTrainedModel) -> None:
    """Fill in the constants that version 4 keeps in plain attributes, which stay on the meta device.

    They are a rope's first frequencies, to which `dynamic` and `longrope` go back, and GPT-J's table of positions.
    In version 5 they are buffers, and come from rank 0 like the others.
    """
    rebuilt = None  # on the CPU, where weights that are never filled in take no memory
    for name, module in model.named_modules():
        if "original_inv_freq" in vars(module):
            module.original_inv_freq = module.inv_freq
        for key, value in list(vars(module).items()):
            if isinstance(value, torch.Tensor) and value.is_meta:
                rebuilt = rebuilt or empty_model(model.config, "cpu")
                setattr(module, key, getattr(rebuilt.get_submodule(name), key))
