"""The description of a decoder: its sites, and the blocks that have none."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from apex_composer.model.decoder import layers_of, other_kind
from apex_composer.model.sites import DOWN, GATE, KEY, OUTPUT, QUERY, UP, VALUE, Site, Span
from apex_composer.model.stand_in import StandIn, undisturbed
from apex_composer.model.wiring import UnknownWiring, attention_sites, read_block


@dataclass(frozen=True)
class Layout:
    sites: tuple[Site, ...]
    others: Counter[tuple[str, str]]  # the blocks with no site, counted by their name and the reason


_described: dict[tuple[type, str], Layout] = {}


def sites_of(decoder: Any, ratio: float = 0.5) -> list[Site]:
    """Return a decoder's sites, with their `k` set by `ratio`, the paper's K. Raise an error if it has none."""
    layout = layout_of(decoder)
    if not layout.sites:
        reasons = "; ".join(f"`{name}`, since {reason}" for name, reason in layout.others)
        raise ValueError(
            f"This `{decoder.config.model_type}` model has no attention heads or FFN channels that can be told "
            f"apart. Left out: {reasons or 'nothing, as its layers hold no projections'}."
        )
    return [
        replace(site, k=min(max(1, round(ratio * site.units)), site.units // 2))
        for site in layout.sites
        if ratio > 0 and site.units >= 2
    ]


def sites_without_kv(decoder: Any, ratio: float = 0.5) -> list[Site]:
    """Return one site for each activation that can be measured. A KV site shares its query site's."""
    return [site for site in sites_of(decoder, ratio) if site.kind != "kv"]


def layout_of(decoder: Any) -> Layout:
    """Return the layout, which follows from the decoder's class and config. No weight is read or changed."""
    key = type(decoder), repr(decoder.config.to_dict())
    if key not in _described:
        with undisturbed():
            _described[key] = _describe(decoder)
    return _described[key]


def _describe(decoder: Any) -> Layout:
    stand_in = failure = None
    try:
        stand_in = StandIn(decoder)
        decoder = stand_in.model
        stand_in.run()
    except Exception as error:  # the model's own code ran, and may raise anything
        failure = error

    def read(block: nn.Module, top: nn.Module) -> list[Site] | str:
        """Return a block's sites, or the reason that it has none. `top` is the layer's child that it lies in."""
        if stand_in is None or top in stand_in.failures or (failure and top not in stand_in.calls):
            error = (stand_in and stand_in.failures.get(top)) or failure
            first_line = str(error).strip().partition("\n")[0]
            cause = f"{type(error).__name__}: {first_line[:200]}"
            return _by_llamas_names(block) or f"a trial pass through it on the CPU failed ({cause})"
        try:
            return read_block(stand_in, block)
        except UnknownWiring as reason:
            return str(reason)

    sites: list[Site] = []
    others: Counter[tuple[str, str]] = Counter()
    known: dict[tuple, list[Site] | str] = {}
    for number, (path, layer) in enumerate(layers_of(decoder).items()):
        found, reasons = _read_layer(layer, read, known)
        sites += [replace(site, layer=number, block=f"{path}.{site.block}".rstrip(".")) for site in found]
        others.update(reasons.items())
    return Layout(tuple(sites), others)


def _read_layer(layer: nn.Module, read: Callable, known: dict) -> tuple[list[Site], dict[str, str]]:
    """Return the layer's sites, attention first, and by name the reason for each of its blocks that has none."""
    reasons = {}
    for name, child in layer.named_children():
        holders = [m for m in child.modules() if any(p.ndim >= 2 for p in m.parameters(recurse=False))]
        if odd := [type(m).__name__ for m in holders if not isinstance(m, nn.Linear)]:
            reasons[name] = other_kind(child) or f"its projections are {odd[0]}, and not nn.Linear"
        elif holders:
            reasons[name] = other_kind(child) or "it is not the layer's attention or its main FFN"
    found: dict[bool, list[Site]] = {}
    for path, block in layer.named_modules():
        top = path.partition(".")[0]
        linears = {n: m.weight.shape for n, m in block.named_children() if isinstance(m, nn.Linear)}
        if len(linears) < 2 or (top and other_kind(getattr(layer, top))):
            continue
        key = (
            type(block),
            *linears.items(),
        )  # Blocks of one class with projections of the same sizes are wired alike.
        if key not in known:
            known[key] = read(block, layer.get_submodule(top))
        result = known[key]
        if isinstance(result, str):  # Without a `top`, the layer holds these projections itself.
            reasons |= dict.fromkeys([top] if top else linears, result)
            continue
        # A layer has one attention and one FFN. Small look-alikes, such as a low-rank branch, give way.
        is_ffn = result[0].kind == "ffn"
        if is_ffn not in found or found[is_ffn][0].units < result[0].units:
            found[is_ffn] = [replace(site, block=path) for site in result]
    sites = [site for is_ffn in sorted(found) for site in found[is_ffn]]
    owned = {(site.block or span.module).partition(".")[0] for site in sites for span in site.spans}
    return sites, {name: reason for name, reason in reasons.items() if name not in owned}


def _by_llamas_names(block: Any) -> list[Site]:
    """Return the sites of a block that cannot run on a CPU, as after Liger's patches, if it is named as Llama's are."""
    sizes = {name: m.weight.shape for name, m in block.named_children() if isinstance(m, nn.Linear)}
    spans = {name: Span(name, name, shape[int(name in (OUTPUT, DOWN))]) for name, shape in sizes.items()}
    if set(spans) == {GATE, UP, DOWN} and spans[GATE].side == spans[UP].side == spans[DOWN].side:
        activation = "act_fn" if isinstance(getattr(block, "act_fn", None), nn.Module) else None
        gate, up, down = (spans[role] for role in (GATE, UP, DOWN))
        return [Site(0, "ffn", down.side, 1, "", (gate, up, down), DOWN, activation)]
    if set(spans) == {QUERY, KEY, VALUE, OUTPUT} and (width := getattr(block, "head_dim", None)):
        query, key, value, output = (spans[role] for role in (QUERY, KEY, VALUE, OUTPUT))
        if query.side == output.side and key.side == value.side:
            return attention_sites((query,), (key, value), output, key.side // width, width)
    return []
