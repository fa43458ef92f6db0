"""A copy of a model that has its wiring and none of its weights, so that it runs in a moment at any size."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from apex_composer.model.decoder import decoder_layers, other_kind

TOKENS = 3
_EMBEDDED = 16  # rows enough for those tokens and their positions
_SMALL = 2**16  # larger tensors, and the projections' unused weights, are views of a single number


@contextmanager
def undisturbed() -> Iterator[None]:
    """Work on the CPU with gradients, whatever the caller has set, and leave the caller's random state alone."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.device("cpu"),
        torch.autocast("cpu", enabled=False),
        torch.random.fork_rng(devices=[]),
    ):
        torch.default_generator.manual_seed(0)
        yield


class StandIn:
    """A model that is rebuilt from its class and config, without weights. Make it and run it inside `undisturbed`.

    Each nn.Linear gives out new random numbers, so autograd tells what the code between two of them connects.
    Norms pass their input on, as one across all heads would connect everything. Experts, recurrent blocks and
    blocks that fail are stepped over.

    Attributes:
        calls: Each module's first input and its output, from its last call.
        counts: How often each module was called in the last pass.
        failures: The error of each block that raised one.
    """

    def __init__(self, model: Any) -> None:
        config = type(model.config).from_dict(model.config.to_dict(), attn_implementation="eager")
        if getattr(config, "output_router_logits", False):
            config.output_router_logits = False  # no router will run
        with torch.device("meta"):
            self.model = type(model)(config).eval()
        self.calls: dict[nn.Module, tuple[Any, Any]] = {}
        self.counts: Counter[nn.Module] = Counter()
        self.failures: dict[nn.Module, Exception] = {}
        self._in_pairs = False
        for module in self.model.modules():
            _fill(module)
            if isinstance(module, nn.Linear):
                vars(module)["forward"] = partial(_random_output, module.out_features)
            elif _is_norm(module):
                vars(module)["forward"] = _first_tensor
            module.register_forward_hook(self._note)
        for block in (block for layer in decoder_layers(self.model) for block in layer.children()):
            if other_kind(block):
                vars(block)["forward"] = self._stepped_over
            elif any(block.children()):
                vars(block)["forward"] = partial(self._attempted, block, block.forward)

    def run(self) -> Any:
        """Run three tokens through the copy and return its output. If that raises, `calls` has what ran until then."""
        ids = torch.arange(TOKENS)[None]
        try:
            return self.model(input_ids=ids, use_cache=False)
        except Exception:  # perhaps a block that was stepped over should have given a pair
            self._in_pairs = True
            self.counts.clear()
            return self.model(input_ids=ids, use_cache=False)

    def _note(self, module: nn.Module, args: tuple, output: Any) -> None:
        self.calls[module] = (args[0] if args else None, output)
        self.counts[module] += 1

    def _stepped_over(self, *args: Any, **kwargs: Any) -> Any:
        hidden = _first_tensor(*args, **kwargs)
        if self._in_pairs:
            return hidden, None
        return hidden

    def _attempted(self, block: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            return forward(*args, **kwargs)
        except Exception as error:  # a kernel that needs a GPU, say; the layer's other blocks may still run
            self.failures[block] = error
            return self._stepped_over(*args, **kwargs)


def _fill(module: nn.Module) -> None:
    """Put constants in place of the module's own tensors, which are on the meta device."""
    if isinstance(module, nn.Embedding):
        module.weight = nn.Parameter(torch.empty(_EMBEDDED, module.embedding_dim))
        module.padding_idx = None
    own = dict(vars(module))
    own.update(module.named_buffers(recurse=False, remove_duplicate=False))
    own.update(module.named_parameters(recurse=False, remove_duplicate=False))
    for name, old in own.items():
        if not isinstance(old, Tensor):
            continue
        new = torch.tensor(0.5, dtype=torch.float32)
        if not old.is_floating_point():
            new = new.to(old.dtype)
        new = new.expand(old.shape)
        if new.numel() <= _SMALL and not isinstance(module, nn.Linear):
            new = new.contiguous()
        if isinstance(old, nn.Parameter):
            new = nn.Parameter(new, requires_grad=False)
        setattr(module, name, new)


def _is_norm(module: nn.Module) -> bool:
    if any(isinstance(inner, nn.Linear) for inner in module.modules()):
        return False
    scales = not any(module.children()) and any(p.ndim == 1 and p.numel() > 1 for p in module.parameters())
    return "Norm" in type(module).__name__ or (scales and all(p.ndim == 1 for p in module.parameters()))


def _first_tensor(*args: Any, **kwargs: Any) -> Tensor:
    return next(value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))


def _random_output(features: int, input: Tensor) -> Tensor:
    # Positive, so that a ReLU hides no connection, and small, so that no softmax saturates.
    values = torch.empty(*input.shape[:-1], features, dtype=torch.float32).uniform_(0.05, 0.35)
    return values.requires_grad_().clone()  # a leaf could not be changed in place
