"""RedPajama-1T, its sample or SlimPajama to MDS shards, drawn by the published domain shares.

python data_prep/redpajama.py @urls.txt --tokenizer MODEL --seq-len 4096 --tokens 10e9 --out shards
"""

from typing import Annotated

import typer

from apex_composer.cli.data import (
    Decontaminate,
    Dedup,
    Out,
    Scheduler,
    SeqLen,
    SkipBad,
    Tokenizer,
    ValTokens,
    Workers,
    run_conversion,
)
from apex_composer.cli.reporting import reported

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def count(text: str) -> int:
    """Parse a count such as 10e9, 10_000_000_000 or 10B."""
    scale = {"K": 1e3, "M": 1e6, "B": 1e9, "T": 1e12}.get(text[-1:].upper())
    try:
        if scale:
            return round(float(text[:-1]) * scale)
        return round(float(text))
    except (ValueError, OverflowError):
        raise typer.BadParameter(f"{text!r} is not a count such as 10e9 or 10B.") from None


@app.command()
def redpajama(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...", help="Folders, globs, addresses in a bucket, @urls.txt or hf:NAME."
        ),
    ],
    tokenizer: Tokenizer,
    seq_len: SeqLen,
    out: Out,
    tokens: Annotated[
        int | None, typer.Option(parser=count, metavar="N", help="Training tokens to draw.  [default: all]")
    ] = None,
    without: Annotated[list[str] | None, typer.Option(metavar="DOMAIN", help="Leave out a domain.")] = None,
    val_tokens: ValTokens = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dedup: Dedup = False,
    decontaminate: Decontaminate = None,
    skip_bad: SkipBad = False,
) -> None:
    """Convert RedPajama or SlimPajama. Training on the folder follows the published domain shares."""
    from apex_composer.data.convert.redpajama import convert_redpajama

    run_conversion(
        convert_redpajama,
        inputs,
        out,
        decontaminate,
        tokenizer=tokenizer,
        seq_len=seq_len,
        tokens=tokens,
        without=without or [],
        val_tokens=val_tokens,
        workers=workers,
        scheduler=scheduler,
        dedup=dedup,
        skip_bad=skip_bad,
    )


if __name__ == "__main__":
    with reported():
        app()
