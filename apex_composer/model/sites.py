"""Sites: the sets of heads or FFN channels that compete, and the rows of the projections that they own."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

ROWS, COLUMNS = 0, 1

# What a span does in its block. These are Llama's names for its projections, and keys of APEX's stored state.
QUERY = "q_proj"
KEY = "k_proj"
VALUE = "v_proj"
OUTPUT = "o_proj"
GATE = "gate_proj"
UP = "up_proj"
DOWN = "down_proj"
OUTPUT_GATE = "q_gate"  # in gated attention, what multiplies a head's output


class Span(NamedTuple):
    """The rows, or the columns, that a site's units own in one projection.

    In a separate projection they are all of its rows. In a fused one, such as QKV, they begin at `start`; if it is
    also interleaved, they come in runs of `run` rows, one run every `stride` rows.
    """

    role: str
    module: str  # the name of the nn.Linear in its block
    side: int  # how many rows, or columns, the projection has in all
    start: int = 0
    run: int = 1
    stride: int = 1

    @property
    def axis(self) -> int:
        if self.role in (OUTPUT, DOWN):
            return COLUMNS
        return ROWS

    def place(self, index: Tensor) -> Tensor:
        """Convert row numbers that are counted within the span, unit by unit, to the projection's own."""
        if self.stride != self.run:
            index = index + index // self.run * (self.stride - self.run)
        if self.start:
            index = index + self.start
        return index


@dataclass(frozen=True)
class Site:
    """Units that share one operator: in Q, K, V and O (Eq. 9 and 10), or in up, gate and down (Eq. 11 to 13)."""

    layer: int
    kind: str  # "ffn" or "heads"; grouped-query attention has a "query" and a "kv" site, each with its own M
    units: int
    width: int  # how many rows of a span one unit owns: a head's size, or 1
    block: str  # the path, from the decoder, of the module that holds the projections
    spans: tuple[Span, ...]
    last: str  # the block's projection that takes in the units' outputs
    activation: str | None = None  # an FFN's activation function, where that is a module of the block
    k: int = 0  # the number of units in each of P and N, where `Settings.k` is their share
    trained: int | None = None  # under a budget, the units that train, P and N among them

    @property
    def name(self) -> str:
        return f"layers.{self.layer}.{self.kind}"

    @property
    def size(self) -> int:
        """The side of the operator M, which is the number of rows that P owns, and that N owns."""
        return self.k * self.width
