"""The recipe's schema. docs/recipes.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, ValidationInfo, field_validator, model_validator

from apex_composer.files.storage import in_bucket
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.runs.recipe.eval_keys import Benchmarks
from apex_composer.runs.recipe.method_keys import Apex, MethodKeys
from apex_composer.runs.recipe.section import Place, Section, requiring
from apex_composer.runs.recipe.times import Clock, Length, LengthOrClock, Time, parse_time

Name = Annotated[str, Field(min_length=1)]
Share = Annotated[float, Field(ge=0, le=1)]

_LOCAL = requiring(
    lambda path: "://" not in path, "must be a local folder; `save_folder` copies its checkpoints to a bucket"
)
_IN_BUCKET = requiring(
    in_bucket, "must be an s3://, gs:// or az:// address; local checkpoints are always in `out_dir`"
)
_ABSOLUTE = requiring(lambda time: parse_time(time)[1] != "dur", "must be in ba, ep, sp or tok")
_NOT_ZERO = requiring(lambda count: count != 0, "must be at least 1, or -1 to keep all")


class Model(Section):
    name_or_path: Place
    config_overrides: dict[str, Any] = Field(default_factory=dict)
    attn_implementation: Literal["auto", "flash_attention_2", "sdpa", "eager"] = "auto"


class Optimizer(Section):
    name: Literal["adamw", "muon", "soap"] = "adamw"
    lr: PositiveFloat | Literal["auto"] = "auto"
    embedding_lr_scale: PositiveFloat = 1.0
    betas: list[Annotated[float, Field(ge=0, lt=1)]] = Field(default=[0.9, 0.95], min_length=2, max_length=2)
    eps: PositiveFloat = 1e-8
    weight_decay: Annotated[float, Field(ge=0)] = 0.0
    clipping_threshold: PositiveFloat | None = 1.0


class Decay(Section):
    name: Literal["linear", "cosine"] = "linear"
    t_warmup: Time | Literal["auto"] = "auto"
    alpha_f: Share = 0.0


class Constant(Section):
    name: Literal["constant"]
    t_warmup: Time | Literal["auto"] = "auto"


class WarmupStableDecay(Section):
    name: Literal["wsd"]
    t_warmup: Time | Literal["auto"] = "auto"
    t_decay: Length = "0.1dur"
    alpha_f: Share = 0.0


class Piecewise(Section):
    name: Literal["piecewise"]
    t_warmup: Time | Literal["auto"] = "auto"
    milestones: Annotated[list[Length], Field(min_length=1)]
    alphas: list[Annotated[float, Field(ge=0)]]

    @model_validator(mode="after")
    def _one_alpha_for_each_milestone(self) -> Self:
        if len(self.alphas) != len(self.milestones):
            raise ValueError("needs one of `alphas` for each of `milestones`")
        return self


class Loggers(Section):
    """The experiment trackers to use. training/callbacks/tracker_clients.py has each one's keys."""

    wandb: dict[str, Any] | None = None
    tensorboard: dict[str, Any] | None = None
    mlflow: dict[str, Any] | None = None


class Recipe(Section):
    out_dir: Annotated[Place, _LOCAL]
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    model: Model
    data: DataConfig
    max_seq_len: Annotated[int, Field(ge=2)] | None = None
    max_duration: Annotated[Length, _ABSOLUTE]
    global_train_batch_size: PositiveInt
    device_train_microbatch_size: PositiveInt | Literal["auto"] | None = None
    optimizer: Optimizer = Optimizer()
    # In each union, the first variant is the default.
    scheduler: Decay | Constant | WarmupStableDecay | Piecewise = Field(default=Decay(), discriminator="name")
    method: MethodKeys = Field(default=Apex(), discriminator="name")
    train_only: list[Literal["embeddings"]] = Field(default_factory=list)

    parallelism: Literal["auto", "ddp", "fsdp", "hsdp"] = "auto"
    context_parallel: PositiveInt = 1
    precision: Literal["auto", "fp32", "amp_bf16", "fp8"] = "auto"
    activation_checkpointing: bool = False
    compile: bool | Literal["auto"] = "auto"
    dist_timeout: PositiveFloat = 1800.0

    eval_interval: Length = "0.1dur"
    eval_subset_num_batches: PositiveInt | None = None
    device_eval_batch_size: PositiveInt | None = None
    measure_drift: bool = True
    prompts: list[Name] = Field(default_factory=list)
    max_answer_tokens: PositiveInt = 64
    benchmarks: Benchmarks | None = None
    progress_bar: bool = True
    loggers: Loggers = Loggers()

    save_interval: LengthOrClock = "30m"
    save_num_checkpoints_to_keep: Annotated[int, Field(ge=-1), _NOT_ZERO] = 3
    save_folder: Annotated[Place, _IN_BUCKET] | None = None
    export_dtype: Literal["float32", "bfloat16", "float16"] = "float32"
    keep_weights: bool = True
    time_limit: Clock | None = None

    load_path: Place | None = None
    load_weights_only: bool = False
    skip_batches: list[PositiveInt] = Field(default_factory=list)
    max_bad_steps: PositiveInt = 5

    @field_validator("train_only")
    @classmethod
    def _no_method_needs_the_layers(cls, parts: list[str], info: ValidationInfo) -> list[str]:
        if parts and "method" in info.data and info.data["method"].name != "full":
            raise ValueError(f"`{info.data['method'].name}` trains the layers. Use `method.name: full`")
        return parts

    @field_validator("keep_weights")
    @classmethod
    def _nothing_needs_dropped_weights(cls, keep: bool, info: ValidationInfo) -> bool:
        if not keep and (needs := [key for key in ("benchmarks", "save_folder") if info.data.get(key)]):
            raise ValueError(f"`{needs[0]}` needs the weights. Remove one of the two")
        return keep
