"""The `compare` command's flags."""

import json
import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from apex_composer.cli.data import AsJson
from apex_composer.cli.training import Overrides, RecipeArgument

log = logging.getLogger(__name__)


def compare(
    recipe: RecipeArgument,
    overrides: Overrides = None,
    method: Annotated[
        list[str] | None,
        Option(
            metavar="'NAME [key=value ...]'",
            help="Repeat for each method, the baseline first. One alone is tuned.  [default: full, and the recipe's]",
        ),
    ] = None,
    variant: Annotated[
        list[str] | None,
        Option(
            metavar="'KEY=VALUE ...'",
            help="The recipe with any keys changed. Repeat it. Without --method, the recipe itself is the baseline.",
        ),
    ] = None,
    lr: Annotated[
        list[str] | None,
        Option(
            metavar="RATE,...", help="Learning rates.  [default: the recipe's or `auto`'s, half and twice it]"
        ),
    ] = None,
    seeds: Annotated[str, Option(metavar="N | SEED,...", help="A count, or a list of seeds.")] = "3",
    budget: Annotated[
        list[str] | None,
        Option(
            metavar="TIME,...", help="Each run's length, such as 50e6tok or 0.01dur.  [default: the recipe's]"
        ),
    ] = None,
    shortlist: Annotated[
        bool, Option("--shortlist", help="After the first seed, try only the rates that won for some method.")
    ] = False,
    refine: Annotated[
        int | None,
        Option(
            min=0,
            max=100,
            metavar="N",
            help="The most rates that tuning may add for each method.  [default: 4, or this comparison's last]",
        ),
    ] = None,
    phase: Annotated[
        str | None, Option(metavar="NAME", help="For a recipe with phases: the one to compare on.")
    ] = None,
    held_out: Annotated[
        list[str] | None,
        Option(
            metavar="[DOMAIN=]FILE",
            help="Text to judge on, for variants with other shards or another tokenizer.",
        ),
    ] = None,
    confidence: Annotated[
        float, Option(min=0.5, max=0.9999, help="The chance that all of a table's intervals hold.")
    ] = 0.95,
    out: Annotated[Path | None, Option(help="[default: the recipe's `out_dir`, with -compare added]")] = None,
    ranks: Annotated[
        int | None, Option(min=1, help="Processes for each run.  [default: this machine's GPUs, or 1]")
    ] = None,
    commands: Annotated[
        bool, Option("--commands", help="Train nothing: print a command for each run that is missing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Tune methods equally on the same batches, and say whether they differ. The same command resumes."""
    from apex_composer.runs.recipe.loading import read_draft
    from apex_composer.workflows.compare.setup import open_comparison
    from apex_composer.workflows.report import REPORT

    comparison = open_comparison(
        read_draft(recipe, overrides or []),
        phase=phase,
        methods=method or [],
        variants=variant or [],
        rates=",".join(lr) if lr else None,
        seeds=seeds,
        lengths=",".join(budget) if budget else None,
        shortlist=shortlist,
        refine=refine,
        confidence=confidence,
        held_out=held_out or [],
        out=out,
        ranks=ranks,
        assume_gpus=commands,
    )
    if commands:
        with comparison.folder.locked():
            lines = comparison.commands()
        if as_json:
            print(json.dumps(lines))
        elif lines:
            print("\n".join(lines))
        return

    from apex_composer.report.comparison import as_text

    with comparison.folder.locked():
        comparison.train()
        findings = comparison.report()
    print(json.dumps(findings) if as_json else as_text(findings))
    for warning in findings["warnings"]:
        log.warning("%s", warning)
    log.info("The report is in %s", comparison.folder.path / REPORT)
