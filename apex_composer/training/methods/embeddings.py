"""`train_only: [embeddings]`, which lets new tokens' vectors settle before the layers are trained on them."""

from torch import nn

from apex_composer.model.budgets import freeze_all_but, outer_weights
from apex_composer.training.methods.base import Method


class EmbeddingsOnly(Method):
    def attach(self, model: nn.Module, *, fresh: bool) -> str:
        freeze_all_but(model, outer_weights(model))
        return "the embeddings and the head alone"
