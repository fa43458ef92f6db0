"""One site's state: its units, its operator and, under a budget, its trained slices."""

import hashlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from apex_composer.method.mechanics.rows import Part, SiteBatch, SiteParts, exact_products
from apex_composer.method.operator import OPERATORS, N, P, added_rows, added_rows_within, draw_factors
from apex_composer.method.settings import Settings
from apex_composer.model.sites import GATE, KEY, OUTPUT_GATE, QUERY, ROWS, UP, VALUE, Site, Span
from apex_composer.model.slices import SlicedLinear, rows_of, write_rows
from apex_composer.parallel import gathered, overwrite, sharded_like, to_device

# The values of the `active` buffer. Version 1 of APEX's state stored W, where the parameters now hold W̃.
IDLE, STORED_AS_W, FOLDED = 0, 1, 2

_GAIN_ON_N = "weak"  # its name in stored state
_WITH_GAIN_ON_P = (VALUE, GATE, UP)


def tensors_of(block: nn.Module, span: Span) -> dict[str, Tensor]:
    """Return the projection's weight, and its bias if the units own rows, since a bias has an entry for each row."""
    linear = getattr(block, span.module)
    has_bias = span.axis == ROWS and linear.bias is not None
    return {"weight": linear.weight, **({"bias": linear.bias} if has_bias else {})}


def projections(decoder: nn.Module, site: Site, *, sliced: bool = False) -> list[nn.Linear]:
    """Return each span's nn.Linear, or raise an error if APEX cannot expand it or, if `sliced`, train a part of it."""
    found = []
    for span in site.spans:
        path = f"{site.block}.{span.module}"
        try:
            linear = decoder.get_submodule(path)
        except AttributeError:
            linear = nn.Identity()
        if (
            not isinstance(linear, nn.Linear)
            or type(linear.weight) is not nn.Parameter
            or linear.weight.shape[span.axis] != span.side
        ):
            raise ValueError(
                f"{path} is not the plain nn.Linear that the model's config describes. "
                "APEX cannot expand quantised, pruned or adapter-wrapped projections: merge or undo that first."
            )
        if sliced and type(linear) is not nn.Linear:
            raise ValueError(
                f"{path} is a {type(linear).__name__}, and only a plain nn.Linear can train some of its rows. "
                "Train every weight, or use LoRA."
            )
        found.append(linear)
    return found


def operator_shapes(site: Site, settings: Settings) -> dict[str | int, tuple[int, ...]]:
    """Return the shapes of the site's factors by number, and of its gains by name."""
    shapes: dict[str | int, tuple[int, ...]] = {}
    if settings.expands:
        shapes.update(enumerate(OPERATORS[settings.operator](site.size)))
    if settings.gains:
        names = (_GAIN_ON_N, *(span.role for span in site.spans if span.role in _WITH_GAIN_ON_P))
        shapes.update(dict.fromkeys(names, (site.size,)))
    return shapes


def seeded(*place: object) -> torch.Generator:
    """Return a random generator that depends on the arguments alone, such as a seed, a stage and a site's name."""
    digest = hashlib.sha256("/".join(map(str, place)).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


class Expansion(nn.Module):
    """One site's operator γ, with its sets P and N. As a child of the attention or FFN, it is saved and trained.

    It has no forward pass. Its shapes never change, so a new stage rebuilds neither the optimizer nor FSDP.
    """

    index: Tensor  # the rows (or columns) of P, then of N, then of the other trained units; each ascending
    active: Tensor  # IDLE until the first selection

    def __init__(self, block: nn.Module, site: Site, settings: Settings) -> None:
        """Attach an idle operator to `block`, and under a budget the slices of its first units."""
        super().__init__()
        self.site, self.size = site, site.size if settings.expands else 0
        self._block, self._d_init = (block,), settings.d_init  # in a tuple, or it would become our child
        skipped = (QUERY, KEY, OUTPUT_GATE) if settings.attention == "value_output" else ()
        self._expanded = tuple(span for span in site.spans if span.role not in skipped and settings.expands)
        self._spans = site.spans if site.trained else self._expanded
        weight, shapes = tensors_of(block, site.spans[0])["weight"], operator_shapes(site, settings)
        self.factors = nn.ParameterList(
            weight.new_zeros(s) for key, s in shapes.items() if isinstance(key, int)
        )
        # Each is stored less 1: in bf16 a gain near 1 would round to 1.
        self.gains = nn.ParameterDict(
            {key: weight.new_zeros(s) for key, s in shapes.items() if isinstance(key, str)}
        )
        self._gain_names = tuple(self.gains)
        rows = (site.trained or 2 * site.k) * site.width
        self.register_buffer("index", torch.arange(rows, device=weight.device))
        self.register_buffer("active", torch.full((), IDLE, dtype=torch.long, device=weight.device))
        self.slices = nn.ParameterDict(
            {
                key: rows_of(base.detach(), span.axis, span.place(self.index))
                for key, base, span in self.owned_tensors()
                if site.trained
            }
        )
        block.add_module(f"apex_{site.kind}", self)
        self._loaded_completely = False
        self._hooks = [
            block.register_state_dict_pre_hook(self._write_slices_back),
            block.register_load_state_dict_pre_hook(self._before_load),
            block.register_load_state_dict_post_hook(self._after_load),
        ]
        for span in site.spans if site.trained else ():
            # The module stays the same object, so hooks and references to it stay good.
            linear = getattr(block, span.module)
            linear.__class__ = SlicedLinear
            linear.sliced_by = (*getattr(linear, "sliced_by", ()), (self, span))

    def detach(self) -> None:
        """Remove this module and its hooks from the block. Fuse first."""
        delattr(self._block[0], f"apex_{self.site.kind}")
        for hook in self._hooks:
            hook.remove()
        for name in {span.module for span in self._spans if self.slices}:
            linear = getattr(self._block[0], name)
            linear.sliced_by = tuple(each for each in linear.sliced_by if each[0] is not self)
            if not linear.sliced_by:
                del linear.sliced_by
                linear.__class__ = nn.Linear

    def is_intact(self) -> Tensor:
        """Whether `index` names distinct rows, which it does not after `to_empty`. The answer is on its device."""
        rows = self.index.sort().values
        return (rows[0] >= 0) & (rows[-1] < self.site.units * self.site.width) & (rows.diff() > 0).all()

    def owned_tensors(self) -> Iterator[tuple[str, Tensor, Span]]:
        """Yield (key in `slices`, tensor, span) for each of the model's weights and biases that the site changes."""
        # Looked up each time: FSDP replaces the parameter objects, and float8 the modules.
        for span in self._spans:
            for part, tensor in tensors_of(self._block[0], span).items():
                yield f"{span.role}_{part}", tensor, span

    def operator_parameters(self) -> list[Tensor]:
        """Return the factors and the gains, in a way that torch.compile can trace."""
        factors = [self.factors[number] for number in range(len(self.factors))]
        return factors + [self.gains[name] for name in self._gain_names]

    def parts(self) -> list[Part]:
        """Return the tensors that hold W̃. They are the model's own, or under a budget the slices."""
        found = []
        for key, base, span in self.owned_tensors():
            if span in self._expanded:
                gain = self.gains[span.role] if span.role in self._gain_names else None
                in_model = Part(base, span.axis, gain, span.place)
                found.append(Part(self.slices[key], ROWS, gain) if self.slices else in_model)
        return found

    def with_operator(self, parts: list[Part]) -> SiteParts:
        """Bundle some of this site's `parts` with its operator and its rows of P and N."""
        index = torch.arange(2 * self.size, device=self.index.device) if self.slices else self.index
        gain = self.gains[_GAIN_ON_N] if self.gains else None
        return SiteParts(parts, index.chunk(2), list(self.factors), gain, self.active)

    def unit_numbers(self) -> Tensor:
        """Return the numbers of P's units, then of N's, then of the others that a budget trains."""
        return self.index[:: self.site.width] // self.site.width

    def select_units(self, units: Tensor, seed: int, stage: int) -> None:
        """Begin a stage on `units`, as `votes.choose` orders them, with a new D and M at zero. Fuse first."""
        rows = units[:, None] * self.site.width + torch.arange(self.site.width, device=units.device)
        self.index.copy_(to_device(rows.flatten(), self.index.device))
        self.active.fill_(FOLDED)
        if shapes := [(factor.shape[0], factor.shape[1]) for factor in self.factors]:
            values = draw_factors(shapes, self._d_init, seeded(seed, stage, self.site.name))
            for factor, value in zip(self.factors, values, strict=True):
                overwrite(factor, value)
        for key, tensor, span in self.owned_tensors() if self.slices else ():
            overwrite(self.slices[key], rows_of(gathered(tensor), span.axis, span.place(self.index)))

    @torch.no_grad()
    def zero_operator(self) -> None:
        """Set M and the gains to zero and leave W̃ in the parameters, which makes it the new W."""
        for parameter in (*list(self.factors)[-1:], *self.gains.values()):
            parameter.zero_()

    def _gathered_batches(self) -> Iterator[tuple[Tensor, SiteBatch]]:
        """Yield each tensor that holds W̃, with a batch of its unsharded values. It is too slow for every step."""
        for part in self.parts():
            yield part.tensor, SiteBatch([self.with_operator([part._replace(tensor=gathered(part.tensor))])])

    @torch.no_grad()
    def squared_norms(self) -> Tensor:
        """Return ‖ΔW[N]‖² and ‖W[N]‖² for each tensor that the operator expands, as (tensors, 2)."""
        norms = []
        for _, batch in self._gathered_batches():
            expanded = batch.read((P, N))
            with exact_products(self.index.device):
                added = added_rows_within(batch.operator(), expanded)[N][:, : self.size]
            norms += [added.square().sum(), (expanded[N][:, : self.size] - added).square().sum()]
        if not norms:
            return torch.empty(0, 2)
        return torch.stack(norms).view(-1, 2)

    @torch.no_grad()
    def fold_stored_weights(self) -> None:
        """Turn the parameters into W̃ if they hold W, as they do when loaded from version 1 of APEX's state."""
        if self.active.is_meta or self.active != STORED_AS_W:
            return
        for tensor, batch in self._gathered_batches():
            with exact_products(self.index.device):
                added = added_rows(batch.operator(), batch.read((P, N)))
            for write in batch.additions(added):
                write()
            overwrite(tensor, batch.parts[0].tensor)
        self.active.fill_(FOLDED)

    @torch.no_grad()
    def _write_slices_back(self, *hook_arguments: object) -> None:
        """Write the slices into the weights before a state dict is made, so that its plain weights are the model.

        Sharded weights are left as they are: they would need a collective, and one rank may be asking alone.
        """
        if self.slices and not self.index.is_meta and self.is_intact():
            for key, base, span in self.owned_tensors():
                if not isinstance(base, DTensor):
                    write_rows(base.data, span.axis, span.place(self.index), self.slices[key])

    def _before_load(self, block: nn.Module, loaded: dict[str, Tensor], prefix: str, *rest: object) -> None:
        own = f"{prefix}apex_{self.site.kind}."
        names = {
            key: (f"{prefix}{span.module}.{key.rpartition('_')[2]}", span)
            for key, _, span in self.owned_tensors()
        }
        # When a plain model's weights are loaded, the slices must not go on standing in for the earlier ones.
        for key, (base, span) in names.items() if self.slices else ():
            if base in loaded and f"{own}slices.{key}" not in loaded:
                index = span.place(self.index.to(loaded[base].device))
                rows = rows_of(gathered(loaded[base]), span.axis, index)
                loaded[f"{own}slices.{key}"] = sharded_like(self.slices[key], rows)
        needed = [*(own + key for key in self.state_dict()), *(base for base, _ in names.values())]
        self._loaded_completely = all(key in loaded for key in needed)

    def _after_load(self, *hook_arguments: object) -> None:
        # A checkpoint that comes a file at a time is folded later, by the handle or the first forward pass.
        if self._loaded_completely:
            self.fold_stored_weights()
