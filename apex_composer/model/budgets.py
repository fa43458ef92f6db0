"""Counting a model's parameters, and fitting those that train into a budget, which is a share of them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from apex_composer.model.sites import Site
from apex_composer.model.slices import tensors_of


def count(parameters: Sequence[nn.Parameter] | nn.Module) -> int:
    if isinstance(parameters, nn.Module):
        parameters = list(parameters.parameters())
    return sum(p.numel() for p in parameters)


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

    def widened(site: Site, share: float, kinds: Sequence[str]) -> Site:
        if site.kind not in kinds:
            return site
        return replace(site, trained=max(site.trained or 0, int(share * site.units)))

    def spent_on(start: Sequence[Site], kinds: Sequence[str]) -> list[Site]:
        share = largest(1.0, lambda share: cost([widened(site, share, kinds) for site in start]) <= allowed)
        return [widened(site, share, kinds) for site in start]

    sites = spent_on(sites, [site.kind for site in sites])
    sites = spent_on(sites, ["ffn"])
    return [site for site in sites if site.trained]


def largest(limit: float, fits: Callable[[float], bool]) -> float:
    """Find by bisection the largest number up to `limit` that `fits`, or 0."""
    if fits(limit):
        return limit
    low = 0.0
    high = limit
    for _ in range(24):
        middle = (low + high) / 2
        if fits(middle):
            low = middle
        else:
            high = middle
    return low


def freeze_all_but(model: nn.Module, kept: Sequence[nn.Parameter]) -> list[str]:
    """Freeze every parameter except `kept`, and return the frozen ones' names."""
    spared = {id(parameter) for parameter in kept}
    frozen = {name: p for name, p in model.named_parameters() if p.requires_grad and id(p) not in spared}
    for parameter in frozen.values():
        parameter.requires_grad_(False)
    return list(frozen)
