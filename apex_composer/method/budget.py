"""Spending a budget of trainable parameters (Section 4.1): which sites are expanded, and how many units train."""

import math
import random
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from apex_composer.method.expansion import factor_shapes
from apex_composer.method.gains import gain_names
from apex_composer.method.settings import LARGE_BUDGET, Settings, default_k
from apex_composer.model import budgets
from apex_composer.model.layout import sites_of
from apex_composer.model.sites import Site


def apply_budget(wrapper: nn.Module, decoder: Any, settings: Settings, seed: int) -> tuple[list[Site], float]:
    """Freeze all but `settings.trainable` of a model. Return the sites and their trained units, and the K in use."""
    # The share is of the innermost module that holds the decoder and its head, or of the nearest thing to that.
    around: list[Any] = [
        m for m in wrapper.modules() if hasattr(m, "get_output_embeddings") and decoder in m.modules()
    ]
    around = [module for module in around if module is not decoder] or [decoder]
    model = ([module for module in around if module.get_output_embeddings() is not None] or around)[-1]
    total = budgets.count(model)
    possible = sites_of(decoder)
    outer = budgets.outer_weights(model) if settings.trainable >= LARGE_BUDGET else []
    allowed = int(settings.trainable * total) - budgets.count(outer)
    sizes = {site.name: budgets.unit_size(decoder, site) for site in possible}
    heads = {site.layer: site.units for site in possible if site.kind in ("heads", "query")}
    layers = list(heads)
    has_ffn = any(site.kind == "ffn" for site in possible)
    random.Random(seed).shuffle(layers)

    def minimal_sites(k: float) -> list[Site]:
        """Return the sites with P and N alone training. If K is under one head a layer, some layers get none."""
        heads_in_p = round(k * max(heads.values(), default=0) * len(layers))
        attending = layers[: max(heads_in_p, int(not has_ffn))]
        sites = (s for s in sites_of(decoder, k) if s.kind == "ffn" or s.layer in attending)
        return [replace(site, trained=2 * site.k) for site in sites]

    def cost(sites: Sequence[Site]) -> int:
        factors = sum(math.prod(shape) for site in sites for shape in factor_shapes(site, settings))
        gains = sum(site.size * len(gain_names(site, settings)) for site in sites)
        return factors + gains + sum((site.trained or 0) * sizes[site.name] for site in sites)

    wanted = settings.k or default_k(settings.trainable)
    k = budgets.largest(wanted, lambda k: cost(minimal_sites(k)) <= allowed)
    if k == 0:
        needed = (cost(minimal_sites(1e-9)) + budgets.count(outer)) / total
        least = "two FFN channels a layer" if has_ffn else "two heads"
        advice = f"{least}. Raise it"
        if outer:
            advice = f"its embeddings, its head and {advice}, or go below 0.5 to freeze the embeddings"
        raise ValueError(
            f"trainable is {settings.trainable:g}, but this model needs {needed:.2g} for {advice}."
        )
    vars(model)["apex_frozen"] = budgets.freeze_all_but(model, outer)  # for `fuse_apex` to unfreeze
    return budgets.spend_remainder(minimal_sites(k), cost, allowed), min(k, settings.k)
