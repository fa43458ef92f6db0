"""HFT (Hui et al., 2025): the embeddings, the head and a fixed random share of each layer's modules train."""

import random
from typing import Any

from torch import nn

from apex_composer.model.budgets import count, freeze_all_but, outer_weights
from apex_composer.model.decoder import find_decoder, layers_of
from apex_composer.model.layout import layout_of, sites_of
from apex_composer.training.methods.base import Method


class Hft(Method):
    needs_sites = True

    def attach(self, model: nn.Module, *, fresh: bool) -> None:
        """Freeze the rest. The share holds for attention, FFN and norms separately.

        What one layer cannot spend on whole matrices passes to the next, so at a half the layers alternate between two
        FFN matrices and one.
        """
        decoder = find_decoder(model)
        outer = outer_weights(model)
        total = count(model)
        layers = list(layers_of(decoder).values())
        sites_of(decoder)  # refuses a model in which neither attention nor an FFN is found
        share = (self.keys.trainable * total - count(outer)) / sum(map(count, layers))
        if share <= 0:
            raise ValueError(
                f"trainable is {self.keys.trainable:g}, but HFT trains the embeddings and the head, which take "
                f"{count(outer) / total:.2g} of this model. Raise it."
            )
        rng = random.Random(self.seed)
        kept = list(outer)
        credit = [0.0, 0.0, 0.0]
        for number, layer in enumerate(layers):
            norms = [module for module in layer.modules() if type(module).__name__.endswith("Norm")]
            categories = [_matrices(decoder, number, ffn=False), _matrices(decoder, number, ffn=True), norms]
            for category, modules in enumerate(categories):
                credit[category] += share * sum(map(count, modules))
                for module in rng.sample(modules, len(modules)):
                    if credit[category] >= count(module) / 2:
                        credit[category] -= count(module)
                        kept += module.parameters()
        freeze_all_but(model, kept)


def _matrices(decoder: Any, layer: int, *, ffn: bool) -> list[nn.Module]:
    """Return the projections of a layer's FFN or of its attention, if that has a site."""
    for site in layout_of(decoder).sites:
        if site.layer == layer and (site.kind == "ffn") == ffn:
            block = decoder.get_submodule(site.block)
            return [module for module in block.children() if isinstance(module, nn.Linear)]
    return []
