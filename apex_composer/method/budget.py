"""Spending a budget of trainable parameters (Section 4.1): which sites are expanded, and how many units train."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from apex_composer.method.expansion import operator_shapes, tensors_of
from apex_composer.method.settings import LARGE_BUDGET, LARGEST_K, Settings, default_k
from apex_composer.model.layout import sites_of
from apex_composer.model.sites import Site


@dataclass(frozen=True)
class Budget:
    sites: list[Site]
    k: float  # below the one asked for, where that did not fit
    outer: list[nn.Parameter]  # the embeddings and the head, where they train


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


def plan_budget(model: nn.Module, decoder: Any, settings: Settings, seed: int) -> Budget:
    """Choose K and each site's number of trained units, so that `settings.trainable` of `model` trains."""
    total, possible = count(model), sites_of(decoder, LARGEST_K)
    outer = outer_weights(model) if settings.trainable >= LARGE_BUDGET else []
    allowed = int(settings.trainable * total) - count(outer)
    sizes = {site.name: unit_size(decoder, site) for site in possible}
    heads = {site.layer: site.units for site in possible if site.kind in ("heads", "query")}
    layers, has_ffn = list(heads), any(site.kind == "ffn" for site in possible)
    random.Random(seed).shuffle(layers)

    def minimal_sites(k: float) -> list[Site]:
        """Return the sites with P and N alone training. If K is under one head a layer, some layers get none."""
        attending = layers[: max(round(k * max(heads.values(), default=0) * len(layers)), not has_ffn)]
        sites = (s for s in sites_of(decoder, k) if s.kind == "ffn" or s.layer in attending)
        return [replace(site, trained=2 * site.k) for site in sites]

    def cost(sites: Sequence[Site]) -> int:
        added = (math.prod(shape) for site in sites for shape in operator_shapes(site, settings).values())
        return sum(added) + sum((site.trained or 0) * sizes[site.name] for site in sites)

    wanted = settings.k or default_k(settings.trainable)
    k = _largest(wanted, lambda k: cost(minimal_sites(k)) <= allowed)
    if k == 0:
        needed = (cost(minimal_sites(1e-9)) + count(outer)) / total
        raise ValueError(
            f"trainable is {settings.trainable:g}, but this model needs {needed:.2g} for "
            f"{'its embeddings, its head and ' if outer else ''}"
            f"{'two FFN channels a layer' if has_ffn else 'two heads'}. "
            f"Raise it{', or go below 0.5, where the embeddings are frozen' if outer else ''}."
        )
    return Budget(spend_remainder(minimal_sites(k), cost, allowed), k, outer)


def spend_remainder(sites: Sequence[Site], cost: Callable[[Sequence[Site]], int], allowed: int) -> list[Site]:
    """Train more units until `allowed` is spent: an equal share of each site, then FFN channels, which are smallest."""

    def widened(start: Sequence[Site], share: float, kinds: Sequence[str]) -> list[Site]:
        return [
            replace(s, trained=max(s.trained or 0, int(share * s.units))) if s.kind in kinds else s
            for s in start
        ]

    for kinds in ([site.kind for site in sites], ["ffn"]):
        share = _largest(1.0, lambda share: cost(widened(sites, share, kinds)) <= allowed)  # noqa: B023
        sites = widened(sites, share, kinds)
    return [site for site in sites if site.trained]


def _largest(limit: float, fits: Callable[[float], bool]) -> float:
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
