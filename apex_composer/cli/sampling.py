"""The `sample` command."""

from typing import Annotated

from typer import Argument, Option

from apex_composer.cli.data import Pack, SeqLen


def sample(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A hub name, a model folder, a run or a checkpoint.")
    ],
    tokens: Annotated[int, Option(min=1, help="How many tokens to write for training.")],
    seq_len: SeqLen,
    out: Annotated[str, Option(metavar="SHARDS", help="A new folder, or an unfinished one to resume.")],
    val_tokens: Annotated[
        int | None, Option(min=0, help="Further tokens to hold out.  [default: 2%, at most 500,000]")
    ] = None,
    batch_size: Annotated[int, Option(min=1, help="Rows that each GPU, or the server, writes at once.")] = 32,
    seed: Annotated[int, Option(min=0, help="Another seed gives other text.")] = 0,
    chat: Annotated[
        bool | None,
        Option(
            "--chat/--no-chat",
            help="Write conversations, or text.  [default: conversations, if the model stops where its template does]",
        ),
    ] = None,
    pack: Pack = False,
    server: Annotated[
        str | None,
        Option(metavar="URL", help="Write through this OpenAI-compatible server, which must serve MODEL."),
    ] = None,
) -> None:
    """Write a model's own text as shards, to replay in `data.mix` or to measure in `data.watch`."""
    from apex_composer.workflows import summary
    from apex_composer.workflows.sample import run

    run.sample(
        model,
        tokens=tokens,
        seq_len=seq_len,
        out=out,
        val_tokens=val_tokens,
        batch_size=batch_size,
        seed=seed,
        chat=chat,
        pack=pack,
        server=server,
    )
    print(summary.render(summary.describe(out)))
