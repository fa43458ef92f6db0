"""The command line. Commands import their work when they run, so that `--help` needs no torch."""

from collections.abc import Callable, Sequence

import typer

from apex_composer.cli import comparison, data, evaluation, merging, sampling, training
from apex_composer.cli.reporting import reported

app = typer.Typer(
    help="Continued pretraining of language models with APEX, on MosaicML Composer.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "quickstart": training.quickstart,
    "convert": data.convert,
    "sample": sampling.sample,
    "inspect": data.inspect,
    "extend-vocab": data.extend_vocab,
    "plan": training.plan,
    "train": training.train,
    "status": training.status,
    "export": training.export,
    "merge": merging.merge,
    "perplexity": data.perplexity,
    "eval": evaluation.evaluate,
    "analyze": evaluation.analyze,
    "report": evaluation.report,
    "compare": comparison.compare,
}
for name, command in _COMMANDS.items():
    app.command(name)(command)


def main(arguments: Sequence[str] | None = None) -> None:
    with reported():
        app(arguments, prog_name="apex-composer")
