"""What a run takes from the checkpoint that it goes on from. A later phase may train other parameters than that did."""

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import PreTrainedModel

from apex_composer.compat.transformers.running import empty_model
from apex_composer.model.decoder import decoder_layers
from apex_composer.parallel import overwrite
from apex_composer.runs.start import Start
from apex_composer.training.checkpoints.tensors import StoredTensors
from apex_composer.training.model.token_vectors import TokenVectors, read_tokens


def load_tensors(start: Start, stored: StoredTensors, model: PreTrainedModel, optimizer: Optimizer) -> None:
    """Load the weights, and the optimizer's state for each parameter that the checkpoint trained in the same way."""
    assert start.resumed
    fresh: set[Tensor] = set()
    if start.restored:
        fresh |= _load_weights(stored, model, read_tokens(start.restored.model))
    else:
        # The model was built from the merged weights. What its method adds may have an earlier parameter's name.
        plain = dict(empty_model(model.config, "meta").named_parameters())
        fresh |= {parameter for name, parameter in model.named_parameters() if name not in plain}
    if start.stored and start.stored.recipe.optimizer.name != start.recipe.optimizer.name:
        # Each optimizer has a state of its own for the layers' matrices, and leaves the rest to AdamW.
        fresh |= {each for layer in decoder_layers(model) for each in layer.parameters() if each.ndim == 2}
    stored.load_optimizer(model, optimizer, fresh)


def _load_weights(stored: StoredTensors, model: nn.Module, earlier: tuple[int, ...]) -> set[Tensor]:
    """Load the weights, and return the vectors of unlearnt tokens if new data has added some to the `earlier` ones."""
    grown = {
        f"model.{name}": module
        for name, module in model.named_modules()
        if isinstance(module, TokenVectors) and len(module.index) > len(earlier)
    }
    stored.load_weights(model, without=tuple(grown))
    for key, vectors in grown.items():
        table_key = f"{key.rpartition('.')[0]}.weight"
        table = torch.empty(model.get_parameter(table_key.removeprefix("model.")).shape)
        stored.read_into({table_key: table})
        if earlier:
            values = torch.empty(len(earlier) * table.shape[1])
            stored.read_into({f"{key}.values": values})
            table[list(earlier)] = values.view(len(earlier), -1)
        overwrite(vectors.values, table[vectors.index.cpu()].flatten())
    return {vectors.values for vectors in grown.values()}
