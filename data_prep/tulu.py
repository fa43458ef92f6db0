"""The Tulu v2 mixture to MDS shards, rendered with Tulu's template whatever the tokenizer has.

python data_prep/tulu.py hf:allenai/tulu-v2-sft-mixture --tokenizer MODEL --seq-len 2048 --out shards
"""

from typing import Annotated

import typer

from apex_composer.cli.data import Out, Pack, SeqLen, SkipBad, Tokenizer, ValTokens, Workers
from apex_composer.cli.reporting import reported

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def tulu(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="hf:allenai/tulu-v2-sft-mixture, or its downloaded files."),
    ],
    tokenizer: Tokenizer,
    seq_len: SeqLen,
    out: Out,
    pack: Pack = False,
    val_tokens: ValTokens = None,
    workers: Workers = None,
    skip_bad: SkipBad = False,
) -> None:
    """Convert Tulu v2. Loss falls on the assistant's text and the EOS after it."""
    from apex_composer.data.convert import pipeline as convert
    from apex_composer.data.load import summary
    from apex_composer.data.read import progress
    from apex_composer.data.read.conversations import ChatOptions

    with progress.shown("Converting", "tokens") as report:
        convert.convert(
            inputs,
            tokenizer=tokenizer,
            seq_len=seq_len,
            out=out,
            chat=ChatOptions(template="tulu", pack=pack, messages_field="messages"),
            val_tokens=val_tokens,
            workers=workers,
            skip_bad=skip_bad,
            progress=report,
        )
    print(summary.render(summary.describe(out)))


if __name__ == "__main__":
    with reported():
        app()
