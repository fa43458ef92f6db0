"""The cheapest changes with which a run that is too large for its GPUs would fit them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from apex_composer.errors import UserError
from apex_composer.runs.recipe.method_keys import Adapters, Lora
from apex_composer.training.attention.degrees import working_degrees
from apex_composer.training.model.memory import Memory
from apex_composer.training.model.size import measure

_LORA_RANK = 16
_SHORTEST_ROW = 256
_MOST_GPUS = 1024


class _Option(NamedTuple):
    """Some changes to a run, and the memory that it then needs."""

    changes: tuple[str, ...]  # as the user would write them
    memory: Memory

    @property
    def needs(self) -> int:
        return sum(self.memory.on_device().values())

    def with_key(self, key: str, value: Any) -> "_Option":
        hardware = self.memory.hardware
        hardware = replace(hardware, recipe=hardware.recipe.model_copy(update={key: value}))
        change = f"`{key}={str(value).lower()}`"
        return _Option((*self.changes, change), replace(self.memory, hardware=hardware))


def ways_to_fit(memory: Memory, room: float, node_gpus: int, has_length: Callable[[int], bool]) -> str:
    """Say what brings a device's memory under `room` bytes. Changes that leave the trained model alone come first.

    `has_length` says whether the shards at hand can be read in rows of a given length.
    """
    present = _Option((), memory)
    if same_training := _first_of_each([[present]], room):
        return f"It fits with {_described(same_training[0])}."
    lora = _with_lora(present)
    shorter = partial(_with_shorter_rows, has_length=has_length)
    options = _first_of_each([_with_more_gpus(present, node_gpus), lora, shorter(present)], room)
    if not any(option.memory.hardware.ranks == memory.hardware.ranks for option in options):
        options += _first_of_each(map(shorter, lora), room)
    if not options:
        return "Neither more GPUs, LoRA nor shorter rows would fit. Use a smaller model or a larger GPU."
    return f"It fits with {'; or with '.join(map(_described, options))}."


def _described(option: _Option) -> str:
    return f"{' '.join(option.changes)} ({option.needs / 1e9:.1f} GB)"


def _first_of_each(families: Iterable[Iterable[_Option]], room: float) -> list[_Option]:
    """Return each family's first option that fits in `room` bytes, if need be in one of its thriftier forms."""
    found = []
    for family in families:
        for option in chain.from_iterable(map(_thriftier, family)):
            if option.needs <= room:
                found.append(option)
                break
    return found


def _thriftier(option: _Option) -> Iterator[_Option]:
    """Yield the same training in less memory, fastest first: fewer rows, sharding, checkpointing, shared rows."""
    hardware = option.memory.hardware
    layouts = [option]
    if hardware.shards < hardware.ranks:
        layouts.append(option.with_key("parallelism", "fsdp"))
    elif hardware.fsdp and hardware.ranks == 1:  # FSDP on one GPU only adds copies.
        layouts.append(option.with_key("parallelism", "auto"))
    if not hardware.recipe.activation_checkpointing:
        layouts += [each.with_key("activation_checkpointing", True) for each in layouts]
    thriftiest = layouts[-1]
    for degree in working_degrees(hardware, option.memory.size.config):
        if degree > hardware.context:
            layouts.append(thriftiest.with_key("context_parallel", degree))
    for layout in layouts:
        hardware = layout.memory.hardware
        if hardware.recipe.global_train_batch_size % hardware.mesh.data_ranks:
            continue
        if hardware.eval_batch > hardware.microbatch:
            layout = layout.with_key("device_eval_batch_size", 1)
        if hardware.device_batch % hardware.microbatch == 0:
            yield layout
        for rows in range(hardware.microbatch - 1, 0, -1):
            if hardware.device_batch % rows == 0:
                yield layout.with_key("device_train_microbatch_size", rows)


def _with_more_gpus(option: _Option, node_gpus: int) -> Iterator[_Option]:
    hardware = option.memory.hardware
    gpus = 2 * hardware.ranks
    while gpus <= _MOST_GPUS:
        more = replace(hardware, ranks=gpus, node_ranks=min(gpus, node_gpus))
        yield _Option((*option.changes, f"`--gpus {gpus}`"), replace(option.memory, hardware=more))
        gpus *= 2


def _with_lora(option: _Option) -> list[_Option]:
    """Return LoRA, and then LoRA over a 4-bit base, as far as the run lacks them and its model allows them."""
    memory = option.memory
    method = memory.hardware.recipe.method
    methods: dict[str, Any] = {}
    if not isinstance(method, Adapters):
        keys = f"name: lora, rank: {_LORA_RANK}"
        methods[f"'method={{{keys}}}'"] = Lora(name="lora", rank=_LORA_RANK)
        methods[f"'method={{{keys}, quantize: nf4}}'"] = Lora(name="lora", rank=_LORA_RANK, quantize="nf4")
    elif method.name == "lora" and not method.quantised:
        methods["method.quantize=nf4"] = method.model_copy(update={"quantize": "nf4"})
    options = []
    for change, other in methods.items():
        if other.quantised and memory.hardware.fp8:
            continue
        recipe = memory.hardware.recipe.model_copy(update={"method": other})
        try:
            size = measure(memory.size.config, recipe)
        except UserError:  # The model has nothing to adapt, or cannot be held in 4 bits.
            continue
        changed = replace(memory, size=size, hardware=replace(memory.hardware, recipe=recipe))
        options.append(_Option((*option.changes, f"`{change}`"), changed))
    return options


def _with_shorter_rows(option: _Option, has_length: Callable[[int], bool]) -> Iterator[_Option]:
    layout = option.memory.batch_format
    while layout.seq_len // 2 >= _SHORTEST_ROW:
        layout = replace(layout, seq_len=layout.seq_len // 2)
        change = f"`max_seq_len={layout.seq_len}`"
        if not has_length(layout.seq_len):
            change = f"shards converted with `--seq-len {layout.seq_len}`, and {change}"
        yield _Option((change, *option.changes), replace(option.memory, batch_format=layout))
