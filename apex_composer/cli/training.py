"""The commands `quickstart`, `plan`, `train`, `status` and `export`."""

import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from apex_composer.cli.data import AsJson

RecipeArgument = Annotated[str, Argument(help="A YAML file, or the name of a shipped recipe.")]
Dtype = Literal["float32", "bfloat16", "float16"]
Overrides = Annotated[
    list[str] | None,
    Argument(help="Changes to the recipe, such as optimizer.lr=3e-5.", metavar="[a.b=c ...]"),
]


def quickstart(
    out: Annotated[Path, Option(help="Where the shards, the recipe and the run go.")] = Path(
        "runs/quickstart"
    ),
    data: Annotated[
        list[str] | None,
        Option(help="Your text: a file or a folder; repeat for more. The default is Python's help topics."),
    ] = None,
    model: Annotated[str, Option(help="A hub name or a folder.")] = "HuggingFaceTB/SmolLM2-135M",
) -> None:
    """Continue pretraining a small model with APEX, in minutes on a CPU."""
    from apex_composer.workflows.quickstart import quickstart

    quickstart(out, data or [], model)


def plan(
    recipe: RecipeArgument,
    overrides: Overrides = None,
    gpus: Annotated[
        int | None, Option(min=0, help="GPUs in all; 0 is one CPU. The default is this machine's.")
    ] = None,
    mfu: Annotated[float, Option(min=0.001, max=1, help="The share of peak FLOPs to assume.")] = 0.4,
    tflops: Annotated[
        float, Option(min=0.001, help="A GPU's peak; the default is an H100's in bf16.")
    ] = 989.0,
    gpu_memory: Annotated[float, Option(min=0.001, help="A GPU's memory in GB.")] = 80.0,
    gpus_per_node: Annotated[int, Option(min=1, help="The GPUs that `hsdp` shards over.")] = 8,
    as_json: AsJson = False,
) -> None:
    """Check a recipe, and say what it will do and need, without loading weights."""
    from apex_composer.runs.project import Project
    from apex_composer.runs.recipe.loading import read_draft
    from apex_composer.runs.recipe.phases import read_phases
    from apex_composer.runs.start import find_start, resolve

    draft = read_draft(recipe, overrides or [])
    phases = read_phases(draft)
    if phases:
        start = Project(phases).find_start(lock=None)
    else:
        start = find_start(resolve(draft), fetch=False)

    from apex_composer.planning.plan import Assumptions, make_plan, plan_phases
    from apex_composer.planning.plan_text import as_text
    from apex_composer.workflows.benchmarks import check_benchmarks

    assumed = Assumptions(gpus, mfu, tflops, gpu_memory, gpus_per_node)
    if phases:
        planned = plan_phases(Project(phases), start, assumed)
        check_benchmarks(phases[-1].recipe())
    else:
        planned = make_plan(start, assumed)
        check_benchmarks(start.recipe)
    print(json.dumps(planned, indent=2) if as_json else as_text(planned))


def train(recipe: RecipeArgument, overrides: Overrides = None) -> None:
    """Train, or resume. On several ranks: composer -n N -m apex_composer.train RECIPE [a.b=c ...]"""
    from apex_composer.runs.recipe.loading import read_draft
    from apex_composer.workflows.train import train

    train(read_draft(recipe, overrides or []))


def status(run: Annotated[str, Argument(help="A run's `out_dir`.")], as_json: AsJson = False) -> None:
    """Say whether a run is running, paused, dead or finished, with its progress, its losses and the time left."""
    from apex_composer.errors import printable
    from apex_composer.files.atomic import user_path
    from apex_composer.runs.folder import RunFolder
    from apex_composer.runs.status import run_status, status_as_text

    found = run_status(RunFolder(user_path(run)))
    text = json.dumps(found) if as_json else status_as_text(found)
    for line in text.split("\n"):
        print(printable(line))


def export(
    checkpoint: Annotated[str, Argument(help="A checkpoint, or a run for its newest; local or in a bucket.")],
    out: Annotated[Path, Option(help="A new folder for the model.")],
    dtype: Annotated[Dtype | None, Option(help="The default is the run's `export_dtype`.")] = None,
    adapter: Annotated[
        bool,
        Option(
            "--adapter", help="For LoRA and its kin: only the adapter, which peft loads over the base model."
        ),
    ] = False,
) -> None:
    """Turn any checkpoint into a plain Hugging Face folder."""
    from apex_composer.export.model_folder import export

    batch = export(checkpoint, out, dtype, adapter=adapter).batch
    what = "adapter" if adapter else "model"
    print(f"The {what} after batch {batch} is in {out}")
