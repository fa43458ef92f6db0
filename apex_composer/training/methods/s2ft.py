"""S²FT (Yang et al., 2024): the columns of O and down that belong to random heads and FFN channels train."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import nn

from apex_composer.model.budgets import count, freeze_all_but, spend_remainder, unit_size
from apex_composer.model.decoder import find_decoder
from apex_composer.model.layout import sites_of
from apex_composer.model.seeds import seeded
from apex_composer.model.sites import COLUMNS, Site
from apex_composer.model.slices import ChosenUnits, projections, write_slices
from apex_composer.training.methods.base import Method, WhenSliced


class S2ft(Method):
    needs_sites = True
    trains_slices: ClassVar[WhenSliced] = "always"
    axes: tuple[int, ...] = (COLUMNS,)  # along which a unit's slices train

    def freezes_embeddings(self) -> bool:
        return True

    def attach(self, model: nn.Module, *, fresh: bool) -> None:
        decoder = find_decoder(model)
        total = count(model)
        trainable = self.keys.trainable
        sites = []
        for site in sites_of(decoder):
            spans = tuple(span for span in site.spans if span.axis in self.axes)
            narrowed = replace(site, spans=spans, trained=0)
            if projections(decoder, narrowed, sliced=True):
                sites.append(narrowed)
        sizes = {site.name: unit_size(decoder, site) for site in sites}
        smallest = [site for site in sites if site.kind == "ffn"] or sites
        least = sum(sizes[site.name] for site in smallest) / total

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
            units = torch.randperm(site.units, generator=seeded(self.seed, site.name))[: site.trained]
            chosen = ChosenUnits(decoder.get_submodule(site.block), site, len(units))
            chosen.attach()
            chosen.choose(units.sort().values)

    @staticmethod
    def merge(part: nn.Module) -> None:
        found = [module for module in part.modules() if isinstance(module, ChosenUnits)]
        write_slices(found)
        for chosen in found:
            chosen.detach()
