"""The training methods, each a class in a file of its own. One training path serves them all.

None imports Composer, which takes long and which `plan` and `export` do without. To add a method:

1. Give it a `MethodSection` with its `name` and keys in runs/recipe/method_keys.py, and add that to `MethodKeys`. The
   keys lie there because recipes are read without torch. Describe them in docs/methods.md.
2. Write a subclass of `Method` in this folder, and add it to `METHODS` below.
3. Add it to `VARIANTS` in tests/training/test_methods.py, which checks that it learns, resumes, exports and shards.
"""

from torch import nn

from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.methods.act_regu import ActRegu
from apex_composer.training.methods.apex import Apex
from apex_composer.training.methods.base import Method
from apex_composer.training.methods.embeddings import EmbeddingsOnly
from apex_composer.training.methods.hft import Hft
from apex_composer.training.methods.lora import Lora
from apex_composer.training.methods.masking import Gmt, Rmt
from apex_composer.training.methods.relora import Relora
from apex_composer.training.methods.s2ft import S2ft

METHODS: dict[str, type[Method]] = {
    "apex": Apex,
    "full": Method,
    "lora": Lora,
    "dora": Lora,
    "pissa": Lora,
    "relora": Relora,
    "s2ft": S2ft,
    "hft": Hft,
    "rmt": Rmt,
    "gmt": Gmt,
    "act_regu": ActRegu,
}


def method_of(recipe: Recipe) -> Method:
    if recipe.train_only:
        return EmbeddingsOnly(recipe.method, recipe.seed)
    return METHODS[recipe.method.name](recipe.method, recipe.seed)


def attach(recipe: Recipe, model: nn.Module, *, fresh: bool = False) -> str | None:
    return method_of(recipe).attach(model, fresh=fresh)
