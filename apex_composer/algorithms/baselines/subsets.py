"""Baselines that train a fixed random part of the model: whole matrices (HFT), or units' slices (S²FT)."""

import random
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from apex_composer.method.budget import count, freeze_all_but, outer_weights, spend_remainder, unit_size
from apex_composer.method.expansion import Expansion, projections, seeded
from apex_composer.method.settings import LARGEST_K, Settings
from apex_composer.model.decoder import find_decoder, layers_of
from apex_composer.model.layout import layout_of, sites_of
from apex_composer.model.sites import COLUMNS, Site


def freeze_for_hft(model: nn.Module, trainable: float, seed: int) -> None:
    """Freeze all but the embeddings, the head and a share of each layer's modules, as HFT does (Hui et al., 2025).

    The share holds for attention, FFN and norms separately. What one layer cannot spend on whole matrices passes to
    the next, so at a half the layers alternate between two FFN matrices and one.
    """
    decoder, outer, total = find_decoder(model), outer_weights(model), count(model)
    layers = list(layers_of(decoder).values())
    sites_of(decoder, LARGEST_K)  # refuses a model in which neither attention nor an FFN is found
    blocks = {(site.layer, site.kind == "ffn"): site.block for site in layout_of(decoder).sites}
    share = (trainable * total - count(outer)) / sum(map(count, layers))
    if share <= 0:
        raise ValueError(
            f"trainable is {trainable:g}, but HFT trains the embeddings and the head, which take "
            f"{count(outer) / total:.2g} of this model. Raise it."
        )
    rng, kept, credit = random.Random(seed), list(outer), [0.0, 0.0, 0.0]
    for number, layer in enumerate(layers):
        norms = [m for m in layer.modules() if type(m).__name__.endswith("Norm")]
        matrices = (
            [m for m in decoder.get_submodule(blocks[number, is_ffn]).children() if isinstance(m, nn.Linear)]
            if (number, is_ffn) in blocks
            else []
            for is_ffn in (False, True)
        )
        categories: list[list[Any]] = [*matrices, norms]
        for category, modules in enumerate(categories):
            credit[category] += share * sum(map(count, modules))
            for module in rng.sample(modules, len(modules)):
                if credit[category] >= count(module) / 2:
                    credit[category] -= count(module)
                    kept += module.parameters()
    freeze_all_but(model, kept)


def attach_random_slices(model: nn.Module, trainable: float, seed: int, *, columns_only: bool) -> None:
    """Train random heads and FFN channels. S²FT (Yang et al., 2024) trains their columns of O and down alone."""
    decoder, total = find_decoder(model), count(model)
    sites = [
        replace(site, spans=tuple(s for s in site.spans if s.axis == COLUMNS or not columns_only), trained=0)
        for site in sites_of(decoder, LARGEST_K)
    ]
    sites = [site for site in sites if projections(decoder, site, sliced=True)]
    sizes = {site.name: unit_size(decoder, site) for site in sites}
    least = sum(sizes[site.name] for site in [s for s in sites if s.kind == "ffn"] or sites) / total

    def cost(chosen: Sequence[Site]) -> int:
        return sum((site.trained or 0) * sizes[site.name] for site in chosen)

    most = sum(site.units * sizes[site.name] for site in sites) / total
    sites = spend_remainder(sites, cost, int(trainable * total))
    if trainable > most or not sites:
        raise ValueError(
            f"trainable is {trainable:g}, but on this model the method's slices take from "
            f"{least:.2g} to {most:.2g}. Choose a share between."
        )
    freeze_all_but(model, [])
    for site in sites:
        expansion = Expansion(decoder.get_submodule(site.block), site, Settings(k=0))
        units = torch.randperm(site.units, generator=seeded(seed, site.name))[: site.trained]
        expansion.select_units(units.sort().values, seed, 1)
