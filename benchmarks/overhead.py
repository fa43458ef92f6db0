"""What APEX adds to an optimizer step on a CPU, by profile, in FLOPs and in tensor operations.

Two copies of a model take the same step, one of them with APEX attached through its public interface.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AttentionInterface
from workload import TINYLLAMA_NAME, TOY, plan, random_model

from apex_composer import apply_apex
from apex_composer.runs.recipe.loading import Draft

K, MICROBATCHES = 0.1875, 2
# A profile does not record the shapes in a list of tensors, nor the Python that runs in the optimizer's hooks.
_OPAQUE = ("aten::_foreach", "aten::_fused", "aten::cat", "Optimizer.")

Calls = dict[tuple[str, str], tuple[int, float]]  # (operation, its shapes) -> (calls, seconds)


def _attention(
    module: Any, query: Tensor, key: Tensor, value: Tensor, *_: Any, **__: Any
) -> tuple[Tensor, None]:
    """Causal attention by the fused kernel. transformers' own takes a slower one, which would flatter APEX."""
    key, value = (each.repeat_interleave(module.num_key_value_groups, 1) for each in (key, value))
    return F.scaled_dot_product_attention(query, key, value, is_causal=True).transpose(1, 2), None


AttentionInterface.register("fused_causal", _attention)


class Loop:
    """A hand-written training loop, with or without APEX. It has already taken a short step, to warm up."""

    def __init__(self, shape: dict[str, Any], apex: bool) -> None:
        self._model = random_model(
            {**shape, "attn_implementation": "fused_causal", "use_cache": False}
        ).train()
        self._optimizer = torch.optim.AdamW(self._model.parameters(), lr=1e-5, weight_decay=0.0, fused=True)
        if apex:
            apply_apex(self._model, K, optimizer=self._optimizer).assess([self._row(16)])
        self.step(16)

    def _row(self, length: int) -> Tensor:
        return torch.randint(self._model.config.vocab_size, (1, length), generator=torch.manual_seed(length))

    def microbatch(self, length: int) -> None:
        ids = self._row(length)
        (self._model(ids, labels=ids).loss / MICROBATCHES).backward()

    def update(self) -> None:
        torch.nn.utils.clip_grad_norm_(self._model.parameters(), 1.0)
        self._optimizer.step()
        self._optimizer.zero_grad()

    def step(self, length: int) -> None:
        for _ in range(MICROBATCHES):
            self.microbatch(length)
        self.update()


class Tally(TorchDispatchMode):
    """Counts tensor operations, and the FLOPs of matrix products. torch's own counter misses those made in place."""

    operations = views = flops = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        self.operations += 1
        self.views += function.is_view or function.overloadpacket.__name__ == "_unsafe_view"
        if function.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm", "addbmm", "baddbmm"):
            left, right = arguments[-2:]
            self.flops += 2 * left.numel() * right.shape[-1]
        return function(*arguments, **(options or {}))


def tally(work: Callable[..., Any], *arguments: Any) -> Tally:
    with Tally() as counted:
        work(*arguments)
    return counted


def _profiled(loop: Loop, length: int) -> Calls:
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True
    ) as profile:
        loop.step(length)
    return {
        (event.key, str(event.input_shapes)): (event.count, event.self_cpu_time_total / 1e6)
        for event in profile.key_averages(group_by_input_shape=True)
    }


def added_shares(plain: Calls, apex: Calls) -> Counter[str]:
    """The time that APEX adds to each operation, as a share of a plain step.

    An operation that both call equally often on the same shapes is the same work, so any difference in its
    time is noise and is left out. That covers the model's big products, but not the operator's own.
    """
    total = sum(seconds for _, seconds in plain.values())
    added: Counter[str] = Counter()
    for key in {*plain, *apex}:
        (calls, seconds), (apex_calls, apex_seconds) = plain.get(key, (0, 0.0)), apex.get(key, (0, 0.0))
        if calls != apex_calls or key[0].startswith(_OPAQUE):
            added[key[0]] += (apex_seconds - seconds) / total
    return added


def print_profile(shape: dict[str, Any], length: int, rounds: int) -> None:
    """The head is shrunk, as beside a layer or two it would be far more of a step than it really is."""
    plain, apex = (Loop({**shape, "vocab_size": 512}, apex) for apex in (False, True))
    shares = [added_shares(_profiled(plain, length), _profiled(apex, length)) for _ in range(rounds)]
    mean = Counter({name: sum(each[name] for each in shares) / rounds for name in set().union(*shares)})
    each_round = ", ".join(f"{each.total():.2%}" for each in shares)
    print(f"By profile, APEX adds {mean.total():.2%} to a step (by round: {each_round}), most of it in")
    for name, share in mean.most_common(6):
        print(f"  {name}: {share:.2%}")


def print_flops(shape: dict[str, Any], length: int) -> None:
    """The added FLOPs are counted on one layer at two short lengths, and scaled up. `plan` gives the rest."""
    plain, apex = (Loop({**shape, "num_hidden_layers": 1, "vocab_size": 512}, apex) for apex in (False, True))
    at_8, at_16 = (tally(apex.step, short).flops - tally(plain.step, short).flops for short in (8, 16))
    added = shape["num_hidden_layers"] * (at_8 + (at_16 - at_8) * (length - 8) / 8)
    keys = {
        "out_dir": "unused",
        "model": {"name_or_path": TINYLLAMA_NAME, "config_overrides": shape},
        "data": {"path": "unused"},
        "max_seq_len": length,
        "max_duration": "100ba",
        "global_train_batch_size": MICROBATCHES,
        "method": {"name": "full"},
    }
    step = plan(Draft((("benchmark", keys),)), 0)["time"]["flops_a_token"] * MICROBATCHES * length
    print(f"APEX adds {added / step:.3%} to the FLOPs of a step of {MICROBATCHES} x {length:,} tokens")


def print_operations(layers: int) -> None:
    """The counts depend on the number of layers and not on their width, so the model is a narrow one."""
    loops = [Loop({**TOY, "num_hidden_layers": layers}, apex) for apex in (False, True)]
    parts = {
        "a microbatch": [tally(loop.microbatch, 16) for loop in loops],
        "clipping and the update": [tally(loop.update) for loop in loops],
    }
    for part, pair in parts.items():
        print(f"Tensor operations in {part}, {layers} layers:")
        for label, (plain, apex) in {
            "all": [each.operations for each in pair],
            "without views": [each.operations - each.views for each in pair],
        }.items():
            print(f"  {label}: {apex:,} with APEX, {plain:,} plain ({apex / plain:.3f} times)")
