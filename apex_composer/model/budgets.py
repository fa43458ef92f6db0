"""Counting a model's parameters, and fitting those that train into a budget, which is a share of them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from apex_composer.model.sites import Site
from apex_composer.model.slices import tensors_of


def count(parameters: Sequence[nn.Parameter] | nn.Module) -> int:
    tensors = parameters.parameters() if isinstance(parameters, nn.Module) else parameters
    return sum(p.numel() for p in tensors)


def outer_weights(model: Any) -> list[nn.Parameter]:
    """Return the parameters of the embeddings and the head. Tied ones appear once."""
    ends = (model.get_input_embeddings(), model.get_output_embeddings())
    return list(dict.fromkeys(p for end in ends if end is not None for p in end.parameters()))


def unit_size(decoder: nn.Module, site: Site) -> int:
    """Count the parameters that one of the site's units owns."""
    block = decoder.get_submodule(site.block)
    rows = (tensor.numel() // span.side for span in site.spans for tensor in tensors_of(block, span).values())
    return site.width * sum(rows)


def spend_remainder(sites: Sequence[Site], cost: Callable[[Sequence[Site]], int], allowed: int) -> list[Site]:
    """Train more units until `allowed` is spent: an equal share of each site, then FFN channels, which are smallest."""

    def widened(start: Sequence[Site], share: float, kinds: Sequence[str]) -> list[Site]:
        return [
            replace(s, trained=max(s.trained or 0, int(share * s.units))) if s.kind in kinds else s
            for s in start
        ]

    for kinds in ([site.kind for site in sites], ["ffn"]):
        share = largest(1.0, lambda share: cost(widened(sites, share, kinds)) <= allowed)  # noqa: B023
        sites = widened(sites, share, kinds)
    return [site for site in sites if site.trained]


def largest(limit: float, fits: Callable[[float], bool]) -> float:
    """Find by bisection the largest number up to `limit` that `fits`, or 0."""
    if fits(limit):
        return limit
    low, high = 0.0, limit
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def freeze_all_but(model: nn.Module, kept: Sequence[nn.Parameter]) -> list[str]:
    """Freeze every parameter except `kept`, and return the frozen ones' names."""
    spared = {id(parameter) for parameter in kept}
    frozen = {name: p for name, p in model.named_parameters() if p.requires_grad and id(p) not in spared}
    for parameter in frozen.values():
        parameter.requires_grad_(False)
    return list(frozen)
