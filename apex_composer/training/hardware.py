"""What the recipe's `auto` values mean on given hardware."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from apex_composer.errors import UserError
from apex_composer.parallel import Mesh
from apex_composer.runs.recipe.keys import Recipe


@dataclass(frozen=True)
class Hardware:
    recipe: Recipe
    ranks: int
    gpu: bool
    node_ranks: int | None = None  # the ranks on one node; by default all of them
    memory: float = math.inf  # the bytes that one rank has to itself

    @property
    def auto_microbatch(self) -> bool:
        return self.recipe.device_train_microbatch_size == "auto"

    @property
    def fsdp(self) -> bool:
        chosen = self.recipe.parallelism
        auto = self.gpu and self.ranks > 1 and not self.auto_microbatch
        return chosen in ("fsdp", "hsdp") or (chosen == "auto" and auto)

    @property
    def shards(self) -> int:
        """The number of ranks that share one copy of the model."""
        if self.recipe.parallelism == "hsdp":
            return self.node_ranks or self.ranks
        if self.fsdp:
            return self.ranks
        return 1

    @property
    def context(self) -> int:
        """The number of ranks that share each row."""
        return self.recipe.context_parallel

    @property
    def mesh(self) -> Mesh:
        return Mesh(replicas=self.ranks // self.shards, shards=self.shards, context=self.context)

    @property
    def bf16(self) -> bool:
        return self.recipe.precision in ("amp_bf16", "fp8") or (self.recipe.precision == "auto" and self.gpu)

    @property
    def number_bytes(self) -> int:
        """The size of a number in the model's activations and gathered weights."""
        if self.bf16:
            return 2
        return 4

    @property
    def fp8(self) -> bool:
        """Whether the layers' products are in float8. All else is then as in bf16."""
        return self.recipe.precision == "fp8"

    @property
    def compile(self) -> bool:
        """Whether the recipe wants compilation here. A run tests at its start whether the compiler works."""
        if self.recipe.compile == "auto":
            return self.gpu
        return self.recipe.compile

    @property
    def device_batch(self) -> int:
        return self.recipe.global_train_batch_size // self.mesh.data_ranks

    @property
    def microbatch(self) -> int:
        """The most rows in one forward pass."""
        size = self.recipe.device_train_microbatch_size
        if isinstance(size, int):
            return min(size, self.device_batch)
        return self.device_batch

    @property
    def eval_batch(self) -> int:
        if self.recipe.device_eval_batch_size:
            return self.recipe.device_eval_batch_size
        if self.auto_microbatch:
            return 1
        return self.microbatch

    def describe(self) -> str:
        """Return a few words for the log, such as "8 GPUs, FSDP, bf16"."""
        devices = "GPU" if self.gpu else "CPU rank"
        if self.ranks > 1:
            devices += "s"
        parts = [f"{self.ranks} {devices}"]
        if self.fsdp and self.mesh.replicas > 1:
            parts.append(f"HSDP with {self.mesh.replicas} replicas")
        elif self.fsdp:
            parts.append("FSDP")
        elif self.ranks > 1:
            parts.append("DDP")
        if self.context > 1:
            parts.append(f"{self.context} ranks to a row")
        if self.fp8:
            parts.append("fp8")
        elif self.bf16:
            parts.append("bf16")
        else:
            parts.append("fp32")
        return ", ".join(parts)

    def check(self, degrees: Sequence[int] = ()) -> None:
        """Refuse batch sizes or a precision that cannot run here. `degrees` are the usable `context_parallel`s."""
        batch = self.recipe.global_train_batch_size
        size = self.recipe.device_train_microbatch_size
        parts = self.mesh.data_ranks
        if batch % parts:
            among = f"{parts} ranks"
            if self.context > 1:
                among = (
                    f"the {parts} groups that `context_parallel: {self.context}` makes of {self.ranks} ranks"
                )
            remedy = f"Use a multiple of {parts}, or a number of ranks that divides {batch * self.context}."
            if dividing := [degree for degree in degrees if batch * degree % self.ranks == 0]:
                remedy += (
                    f" For long rows, `context_parallel: {dividing[0]}` lets these ranks share this batch."
                )
            raise UserError(
                f"`global_train_batch_size` is {batch}, which does not divide among {among}. {remedy}"
            )
        if self.device_batch % self.microbatch:
            fitting = max(n for n in range(1, self.microbatch) if self.device_batch % n == 0)
            raise UserError(
                f"`device_train_microbatch_size` is {size}, which does not divide each rank's "
                f"{self.device_batch} rows of a batch. Use {fitting}."
            )
        if self.auto_microbatch and (self.fsdp or not self.gpu):
            raise UserError(
                "`device_train_microbatch_size: auto` needs a GPU and cannot be used with FSDP. "
                "Give a number; `apex-composer plan` estimates the memory that it takes."
            )
        if self.bf16 and not self.gpu and not self.fsdp:
            raise UserError(
                f"`precision: {self.recipe.precision}` needs a GPU or `parallelism: fsdp`, and no GPU is visible. "
                "Use `precision: auto`."
            )
