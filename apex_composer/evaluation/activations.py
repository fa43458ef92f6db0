"""The paper's studies of a plain model: how uneven its units are, what masking them costs, how alike its heads are."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.model.decoder import find_decoder
from apex_composer.model.energy import by_unit, energy, probe, watch
from apex_composer.model.layout import sites_without_kv
from apex_composer.model.sites import Site

SHARE = 0.1
RANDOM_SEEDS = (0, 1, 2)
PASSES = 3 + len(RANDOM_SEEDS)
_CURVE_POINTS = 101

Read = Callable[[Site, nn.Module, Tensor], Tensor | None]


def studied_sites(config: Any) -> list[Site]:
    """Return the sites of each layer's query heads and FFN channels, with a tenth of the units as `k`."""
    return sites_without_kv(find_decoder(empty_model(config, "meta")), SHARE)


def _energies(measure: Callable[[Read], dict[str, Any]]) -> tuple[dict[str, Any], dict[Site, Tensor]]:
    """Make one pass, and return its evaluation and each site's mean energy per token, (units,)."""
    sums: dict[Site, Tensor] = {}
    seen: dict[Site, int] = {}

    def add(site: Site, module: nn.Module, activation: Tensor) -> None:
        sums[site] = by_unit(energy(activation), site.units).sum(0).double() + sums.get(site, 0)
        seen[site] = activation.shape[1] + seen.get(site, 0)

    plain = measure(add)
    if not plain["tokens"]:
        raise UserError("The data has no token to predict. Give a longer text.")
    means = {site: total.cpu() / seen[site] for site, total in sums.items()}
    if not all(each.isfinite().all() for each in means.values()):
        raise UserError("The model's activations are not finite, so its weights are damaged. Use another.")
    return plain, means


def study(
    model: nn.Module, held_out: HeldOut, max_rows: int, on_rows: Callable[[int], None] = lambda _: None
) -> dict[str, Any]:
    """Measure the units' energies, and the loss with the top, bottom or random tenth masked, in `PASSES` passes."""
    decoder = find_decoder(model)

    def measure(read: Read) -> dict[str, Any]:
        """Evaluate while `read` gets each site's activation, (1, tokens, features), and may return a replacement."""
        with ExitStack() as hooks:
            for site in sites_without_kv(decoder, SHARE):
                hooks.enter_context(watch(probe(decoder, site), partial(read, site)))
            # One row at a time: no padding is counted as activation.
            return evaluate(model, held_out, batch_size=1, max_rows=max_rows, on_rows=on_rows)

    plain, means = _energies(measure)

    def masked_loss(choose: Callable[[Site], Tensor]) -> float:
        units = {site: choose(site).to(next(model.parameters()).device) for site in means}

        def mask(site: Site, module: nn.Module, activation: Tensor) -> Tensor:
            return activation.unflatten(-1, (site.units, -1)).index_fill(2, units[site], 0).flatten(-2)

        return measure(mask)["loss"]

    def at_random(seed: int) -> float:
        generator = torch.Generator().manual_seed(seed)
        return masked_loss(lambda site: torch.randperm(site.units, generator=generator)[: site.k])

    order = {site: each.argsort(descending=True, stable=True) for site, each in means.items()}
    return {
        "tokens": plain["tokens"],
        "masking": {
            "none": plain["loss"],
            "top": masked_loss(lambda site: order[site][: site.k]),
            "bottom": masked_loss(lambda site: order[site][-site.k :]),
            "random": [at_random(seed) for seed in RANDOM_SEEDS],
        },
        "heads": [_distribution(site, means[site]) for site in means if site.kind != "ffn"],
        "channels": [_distribution(site, means[site]) for site in means if site.kind == "ffn"],
        "head_cosine": [head_cosine(model, site) for site in means if site.kind != "ffn"],
    }


def _distribution(site: Site, means: Tensor) -> dict[str, Any]:
    """Describe how unevenly a site's units share its energy, given each one's mean, (units,)."""
    mean = means.mean().item()
    # A site whose units are never active is perfectly even.
    relative = means.sort(descending=True).values / mean if mean else torch.ones_like(means)
    ranks = torch.linspace(0, site.units - 1, min(site.units, _CURVE_POINTS)).round().long()
    return {
        "layer": site.layer,
        "units": site.units,
        "masked": site.k,
        "mean": mean,
        "spread": relative.std(correction=0).item(),
        "top_share": relative[: site.k].sum().item() / site.units,
        "sorted": [float(f"{value:.5g}") for value in relative[ranks].tolist()],
    }


def head_cosine(model: nn.Module, site: Site) -> float:
    """Return the mean cosine between the columns of W_O that two different heads of a layer own."""
    weight = find_decoder(model).get_parameter(f"{site.block}.{site.last}.weight").detach().double()
    heads = nn.functional.normalize(weight.T.reshape(site.units, -1), dim=1)
    cosines = heads @ heads.T
    return ((cosines.sum() - cosines.trace()) / (site.units * (site.units - 1))).item()
