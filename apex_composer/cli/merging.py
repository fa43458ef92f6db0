"""The `merge` command."""

import json
from typing import Annotated

from typer import Argument, Option

from apex_composer.cli.data import AsJson
from apex_composer.errors import UserError


def merge(
    models: Annotated[
        list[str],
        Argument(
            metavar="MODEL...",
            help="A hub name, a model folder, a run or a checkpoint. Several are averaged.",
        ),
    ],
    out: Annotated[str | None, Option(metavar="DIR", help="A new folder for the model.")] = None,
    keep: Annotated[
        list[str] | None,
        Option(
            metavar="SHARE,...",
            help="Keep this share of what training changed, from 0 to 1. Several values are measured on the run's "
            "data, and need no --out.",
        ),
    ] = None,
    chat: Annotated[
        str | None,
        Option(
            metavar="INSTRUCT", help="Add this model's difference from the base, and take its chat template."
        ),
    ] = None,
    base: Annotated[str | None, Option(metavar="MODEL", help="The base, where no run names it.")] = None,
    as_json: AsJson = False,
) -> None:
    """Average models, step back toward their base, or give them an instruct model's manners, with no training."""
    shares = _shares(keep or [])
    if len(models) == 1 and not shares and chat is None:
        raise UserError(f"Say what to merge {models[0]} with: more models, --keep 0.5 or --chat INSTRUCT.")
    if not out and len(shares) < 2:
        raise UserError("Give --out DIR, a new folder for the model.")

    from apex_composer.workflows.merge import run

    result = run.merge(models, out=out, keep=shares, chat=chat, base=base)
    print(json.dumps(result) if as_json else run.render(result))


def _shares(flags: list[str]) -> list[float]:
    shares = set()
    for flag in flags:
        problem = f"--keep {flag}: give numbers from 0 to 1, such as 0.5 or 0.25,0.5,0.75."
        try:
            numbers = [float(each) for each in flag.split(",")]
        except ValueError:
            raise UserError(problem) from None
        if not all(0 <= each <= 1 for each in numbers):
            raise UserError(problem)
        shares.update(numbers)
    return sorted(shares)
