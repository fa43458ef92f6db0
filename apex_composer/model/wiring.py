"""Which rows of which projections each head or FFN channel owns, read from the gradients of a stand-in's pass.

Take the input of a block's last projection at the last token, and see which outputs of the other projections it
depends on. In an FFN they are all of that token. In attention, those of earlier tokens are the keys and the values.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from apex_composer.model.sites import DOWN, GATE, KEY, OUTPUT, OUTPUT_GATE, QUERY, UP, VALUE, Site, Span
from apex_composer.model.stand_in import TOKENS, StandIn

_IRREGULAR = "its heads or channels do not each own rows of their own, as many in every projection"


class UnknownWiring(Exception):
    """A block is not an attention or an FFN of a known kind. The message says why, in a clause."""


def read_block(stand_in: StandIn, block: nn.Module) -> list[Site]:
    """Return the sites of a module whose children are projections. The caller fills in their `layer` and `block`."""
    called = {
        name: stand_in.calls[child] for name, child in block.named_children() if child in stand_in.calls
    }
    linears = [name for name in called if isinstance(getattr(block, name), nn.Linear)]
    outputs = {name: called[name][1] for name in linears}
    fed = [_Wiring(name, called[name][0], outputs) for name in linears]
    wiring = max(fed, key=lambda each: len(each.sources), default=None)
    if wiring is None or not wiring.sources:
        raise UnknownWiring("none of its projections takes in what another gives out")
    if wiring.activations.shape[:-1] != (1, TOKENS):
        raise UnknownWiring("it flattens the batch, so that a sequence's votes cannot be told from another's")
    if wiring.reached(torch.ones(wiring.features), earlier=True).any():
        return _attention(wiring)
    for name, (given, output) in called.items():
        if (
            name not in linears
            and stand_in.counts[getattr(block, name)] == 1  # and so is not shared between layers
            and output is not given  # as it is from dropout and norms here
            and getattr(output, "shape", None) == wiring.activations.shape
        ):
            return [_ffn(wiring, name, _Wiring(wiring.last, output, wiring.sources))]
    return [_ffn(wiring, None, None)]


class _Wiring:
    """How `activations`, the input of the projection `last`, depend on the other projections' outputs.

    The rows of all those that matter, the `sources`, are laid end to end in every result.
    """

    def __init__(self, last: str, activations: Tensor, outputs: Mapping[str, Tensor]) -> None:
        self.last = last
        self.activations = activations
        self.features = activations.shape[-1]
        self.sources: dict[str, Tensor] = {}
        if activations.requires_grad:
            grads = self._gradients(torch.ones(self.features), outputs)
            self.sources = {
                name: outputs[name] for name, g in zip(outputs, grads, strict=True) if g is not None
            }

    def _gradients(self, features: Tensor, outputs: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        weights = features * (1 + torch.rand(self.features, dtype=torch.float32))
        total = (self.activations.flatten(0, -2)[-1] * weights).sum()
        return torch.autograd.grad(total, list(outputs.values()), retain_graph=True, allow_unused=True)

    def reached(self, features: Tensor, *, earlier: bool = False) -> Tensor:
        """Return a mask of the rows that the masked `features` depend on: at any token, or only at `earlier` ones."""
        grads = torch.cat([grad.reshape(TOKENS, -1) for grad in self._gradients(features, self.sources)], 1)
        if earlier:
            grads = grads[:-1]
        return (grads != 0).any(0)

    def spans(self, rows: Tensor, units: int, width: int, roles: tuple[str, ...]) -> tuple[Span, ...]:
        """Split the masked `rows` into spans, which take `roles` in order. Each row must serve just one unit."""
        if self.features % units:
            raise UnknownWiring(_IRREGULAR)
        # Half of the units at a time, by the bits of their numbers: 14 rounds tell 16,384 channels apart.
        unit_of = torch.arange(self.features) // (self.features // units)
        owners = torch.zeros_like(rows, dtype=torch.long)
        for bit in range((units - 1).bit_length()):
            ones = (unit_of >> bit & 1).bool()
            with_bit = self.reached(ones)
            if (rows & with_bit & self.reached(~ones)).any():
                raise UnknownWiring(_IRREGULAR)
            owners |= with_bit.long() << bit
        found = []
        sides = [output.shape[-1] for output in self.sources.values()]
        for name, chosen, owner in zip(self.sources, rows.split(sides), owners.split(sides), strict=True):
            if not chosen.any():
                continue
            counts = owner[chosen].bincount(minlength=units)
            if (counts != counts[0]).any() or counts[0] % width:
                raise UnknownWiring(_IRREGULAR)
            by_unit = chosen.nonzero()[owner[chosen].argsort(stable=True)].view(units, -1, width)
            found += [(name, len(chosen), each.flatten()) for each in by_unit.unbind(1)]
        if not 0 < len(found) <= len(roles):
            raise UnknownWiring(_IRREGULAR)
        return tuple(_span(role, *each) for role, each in zip(roles, found, strict=False))


def _span(role: str, module: str, side: int, rows: Tensor) -> Span:
    span = Span(role, module, side, int(rows[0]))
    jumps = (rows.diff() != 1).nonzero()
    if len(jumps):
        run = int(jumps[0]) + 1
        span = span._replace(run=run, stride=int(rows[run] - rows[0]))
    if not torch.equal(span.place(torch.arange(len(rows))), rows):
        raise UnknownWiring(_IRREGULAR)
    return span


def _attention(wiring: _Wiring) -> list[Site]:
    number = torch.arange(wiring.features)
    # A feature of the output has one row of V to itself, and shares all of its head's rows of K.
    even, odd = (wiring.reached(number % 2 == parity, earlier=True) for parity in (0, 1))
    keys = even & odd
    values = even ^ odd
    width = int((wiring.reached(number == 0, earlier=True) & keys).sum())
    if not width or wiring.features % width or keys.sum() != values.sum():
        raise UnknownWiring("its keys and its values are not heads of one size, as in latent attention")
    heads = wiring.features // width
    kv_heads = int(keys.sum()) // width
    queries = wiring.spans(wiring.reached(number >= 0) & ~(even | odd), heads, width, (QUERY, OUTPUT_GATE))
    shared = wiring.spans(keys, kv_heads, width, (KEY,)) + wiring.spans(values, kv_heads, width, (VALUE,))
    return attention_sites(queries, shared, Span(OUTPUT, wiring.last, wiring.features), kv_heads, width)


def attention_sites(
    queries: tuple[Span, ...], shared: tuple[Span, ...], output: Span, kv_heads: int, width: int
) -> list[Site]:
    """Return one site of heads, or under grouped-query attention one of query heads and one of KV heads."""
    heads = output.side // width
    if kv_heads == heads:
        return [Site(0, "heads", heads, width, "", (*queries, *shared, output), output.module)]
    return [
        Site(0, "query", heads, width, "", (*queries, output), output.module),
        Site(0, "kv", kv_heads, width, "", shared, output.module),
    ]


def _ffn(wiring: _Wiring, activation: str | None, gates: _Wiring | None) -> Site:
    channels = wiring.features
    spans = wiring.spans(wiring.reached(torch.ones(channels)), channels, 1, (GATE, UP))
    if len(spans) == 1:
        spans = (spans[0]._replace(role=UP),)
    elif gates and gates.sources:
        gate = gates.spans(gates.reached(torch.ones(channels)), channels, 1, (GATE, UP))[0]
        if gate != spans[0]:
            spans = (gate, spans[0]._replace(role=UP))
    down = Span(DOWN, wiring.last, channels)
    return Site(0, "ffn", channels, 1, "", (*spans, down), wiring.last, activation)
