"""The command line. Commands import their work when they run, so that `--help` needs no torch."""

from collections.abc import Sequence

import typer

from apex_composer.cli import comparison, data, evaluation, training
from apex_composer.cli.reporting import reported

app = typer.Typer(
    help="Continued pretraining of language models with APEX, on MosaicML Composer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    training.quickstart,
    data.convert,
    data.inspect,
    data.extend_vocab,
    training.plan,
    training.train,
    training.status,
    training.export,
    data.perplexity,
    evaluation.evaluate,
    evaluation.analyze,
    evaluation.report,
    comparison.compare,
):
    app.command("eval" if command is evaluation.evaluate else None)(command)


def main(arguments: Sequence[str] | None = None) -> None:
    with reported():
        app(arguments, prog_name="apex-composer")
