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
        decoder, outer, total = find_decoder(model), outer_weights(model), count(model)
        layers = list(layers_of(decoder).values())
        sites_of(decoder)  # refuses a model in which neither attention nor an FFN is found
        blocks = {(site.layer, site.kind == "ffn"): site.block for site in layout_of(decoder).sites}
        share = (self.keys.trainable * total - count(outer)) / sum(map(count, layers))
        if share <= 0:
            raise ValueError(
                f"trainable is {self.keys.trainable:g}, but HFT trains the embeddings and the head, which take "
                f"{count(outer) / total:.2g} of this model. Raise it."
            )
        rng, kept, credit = random.Random(self.seed), list(outer), [0.0, 0.0, 0.0]
        for number, layer in enumerate(layers):
            norms = [m for m in layer.modules() if type(m).__name__.endswith("Norm")]
            matrices = (
                [
                    m
                    for m in decoder.get_submodule(blocks[number, is_ffn]).children()
                    if isinstance(m, nn.Linear)
                ]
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
