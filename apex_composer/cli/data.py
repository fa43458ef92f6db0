"""The commands that read text or shards: `convert`, `inspect`, `extend-vocab` and `perplexity`."""

import json
from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Argument, Option

DATA_HELP = "A folder of shards, for its held-out rows; or text, as for convert."
Tokenizer = Annotated[str, Option(help="The model's hub name or folder.")]
SeqLen = Annotated[int, Option(min=2, help="Tokens in a row.")]
Out = Annotated[
    str, Option(help="A new folder or address in a bucket, or an unfinished conversion to resume.")
]
ValTokens = Annotated[
    int | None,
    Option(min=0, help="Tokens to hold out of each domain; 0 for none.  [default: 2%, at most 500,000]"),
]
Workers = Annotated[int | None, Option(min=1, help="The cores to use.  [default: all]")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask cluster, whose workers must see the inputs and OUT."),
]
Dedup = Annotated[
    bool,
    Option(
        "--dedup",
        help="Keep one of each set of near-copies, and one of each passage that many documents repeat.",
    ),
]
Decontaminate = Annotated[
    list[str] | None,
    Option(
        metavar="WHAT",
        help="Leave out what quotes a benchmark: a task, a suite or a file of items. Repeatable.",
    ),
]
SkipBad = Annotated[bool, Option("--skip-bad", help="Leave out bad records and count them.")]
TextField = Annotated[str, Option(help="The field or column with the text; a.b for a nested one.")]
TextOrChatField = Annotated[
    str | None, Option(help="The field or column with the text; a.b for a nested one.  [default: text]")
]
Format = Annotated[
    Literal["text", "jsonl", "json", "csv", "tsv", "parquet", "arrow", "html", "pdf", "docx", "warc", "code"]
    | None,
    Option(help="Read every file as this, whatever its extension."),
]
Encoding = Annotated[str | None, Option(help="The encoding of files that are not UTF-8, such as cp1252.")]
Quoting = Annotated[
    Literal["csv", "none"] | None,
    Option(help="Whether quotation marks in a table enclose cells, as in CSV, or are ordinary text."),
]
TokenType = Annotated[
    Literal["uint16", "int32", "uint32", "int64"] | None,
    Option(help="The width of a token in another tool's `bytes` column."),
]
MessagesField = Annotated[str | None, Option(help="Chat: the field with the list of messages.")]
PromptFields = Annotated[
    list[str] | None, Option(help="Chat: the field with the user's text. Repeat it to join several.")
]
ResponseField = Annotated[str | None, Option(help="Chat: the field with the answer.")]
SystemField = Annotated[str | None, Option(help="Chat: the field with the system message.")]
Roles = Annotated[
    list[str] | None,
    Option(metavar="NAME=ROLE", help="Chat: read a role as system, user, assistant, tool or function_call."),
]
Pack = Annotated[
    bool, Option("--pack", help="Chat: several conversations per row, with no attention between them.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def convert(
    inputs: Annotated[
        list[str],
        Argument(
            metavar="INPUT...",
            help="A file, folder, glob, URL, s3://, gs:// or az:// address, @list of these, "
            "or hf:NAME[:CONFIG[:SPLIT]]. "
            "DOMAIN=INPUT names its domain.",
        ),
    ],
    tokenizer: Tokenizer,
    seq_len: SeqLen,
    out: Out,
    val_tokens: ValTokens = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    exclude: Annotated[
        list[str] | None,
        Option(metavar="GLOB", help="Leave out the files and folders that match. Repeatable."),
    ] = None,
    dedup: Dedup = False,
    decontaminate: Decontaminate = None,
    text_field: TextOrChatField = None,
    domain_field: Annotated[str | None, Option(help="A field that names each record's domain.")] = None,
    format: Format = None,
    encoding: Encoding = None,
    quoting: Quoting = None,
    skip_bad: SkipBad = False,
    chat_template: Annotated[
        str | None,
        Option(
            metavar="tokenizer|tulu|MODEL|FILE",
            help="Chat: how to render it.  [default: the tokenizer's template if it has one, else Tulu's]",
        ),
    ] = None,
    show_tools: Annotated[
        bool,
        Option("--show-tools", help="Chat: extend a template that knows no tools, so that it shows them."),
    ] = False,
    special_tokens: Annotated[
        bool,
        Option("--special-tokens", help="Read a special token's spelling as that token, and not as text."),
    ] = False,
    pack: Pack = False,
    messages_field: MessagesField = None,
    prompt_field: PromptFields = None,
    response_field: ResponseField = None,
    system_field: SystemField = None,
    role: Roles = None,
    ignore_field: Annotated[
        list[str] | None,
        Option(help="Chat: a field of a row or a message that makes no difference. Repeatable."),
    ] = None,
    as_written: Annotated[
        bool, Option("--as-written", help="Chat: learn texts that spell messages or a template's markers.")
    ] = False,
    truncate: Annotated[
        bool, Option("--truncate", help="Chat: go on even if most of the answers do not fit --seq-len.")
    ] = False,
) -> None:
    """Tokenise text or chat into MDS shards, in OUT/train and OUT/val."""
    from apex_composer.data.convert import pipeline
    from apex_composer.data.read.conversations import ChatOptions

    chat = ChatOptions(
        messages_field,
        prompt_field or (),
        response_field,
        system_field,
        chat_template,
        pack,
        show_tools=show_tools,
        ignored_fields=ignore_field or (),
        as_written=as_written,
        truncate=truncate,
    )
    run_conversion(
        pipeline.convert,
        inputs,
        out,
        decontaminate,
        tokenizer=tokenizer,
        seq_len=seq_len,
        val_tokens=val_tokens,
        workers=workers,
        scheduler=scheduler,
        exclude=exclude or (),
        dedup=dedup,
        text_field=text_field,
        chat=chat.with_role_flags(role),
        special_tokens=special_tokens,
        domain_field=domain_field,
        format=format,
        encoding=encoding,
        quoting=quoting,
        skip_bad=skip_bad,
    )


def run_conversion(
    converter: Callable[..., object],
    inputs: list[str],
    out: str,
    decontaminate: list[str] | None,
    **options: Any,
) -> None:
    """Call `converter` under a progress bar, then print what the folder `out` holds."""
    from apex_composer.data.read.progress import progress_bar
    from apex_composer.workflows import summary

    if decontaminate:
        from apex_composer.workflows.benchmark_items import decontaminator_for

        options["decontaminator"] = decontaminator_for(decontaminate, encoding=options.get("encoding"))
    with progress_bar("Converting", "tokens") as report:
        converter(inputs, out=out, progress=report, **options)
    print(summary.render(summary.describe(out)))


def inspect(
    folder: Annotated[str, Argument(metavar="DIR", help="A folder of shards, on disk or in a bucket.")],
    samples: Annotated[int, Option(min=0, help="Rows to decode from each domain.")] = 2,
    tokenizer: Annotated[
        str | None, Option(help="Check the shards against this, and decode with it.")
    ] = None,
    token_encoding_type: TokenType = None,
    as_json: AsJson = False,
) -> None:
    """Show what a folder of shards holds, with decoded samples and examples of what cleaning removed."""
    from apex_composer.workflows import summary

    facts = summary.describe(folder, samples=samples, tokenizer=tokenizer, dtype=token_encoding_type)
    print(json.dumps(facts) if as_json else summary.render(facts))


def extend_vocab(
    model: Annotated[str, Argument(metavar="MODEL", help="A hub name or a folder.")],
    out: Annotated[str, Option(metavar="DIR", help="A new folder for the model.")],
    inputs: Annotated[
        list[str] | None, Argument(metavar="[INPUT]...", help="Text or chat, as for convert.")
    ] = None,
    tokens: Annotated[int | None, Option(min=1, help="How many tokens to learn from the text.")] = None,
    special: Annotated[
        list[str] | None, Option(metavar="TOKEN", help="A special token to add. Repeat it for several.")
    ] = None,
    max_chars: Annotated[
        int, Option(min=1, help="The most characters to read, shared equally by domains and their files.")
    ] = 20_000_000,
    llama_cpp: Annotated[
        bool, Option(help="Leave out the merges that would make llama.cpp's converter refuse the tokenizer.")
    ] = True,
    text_field: TextOrChatField = None,
    format: Format = None,
    encoding: Encoding = None,
    quoting: Quoting = None,
    skip_bad: SkipBad = False,
    messages_field: MessagesField = None,
    prompt_field: PromptFields = None,
    response_field: ResponseField = None,
    system_field: SystemField = None,
    role: Roles = None,
    as_json: AsJson = False,
) -> None:
    """Give a model more tokens: some learnt from your text, so that such text takes fewer, or special ones."""
    from apex_composer.data.read.conversations import ChatOptions
    from apex_composer.workflows import extend_vocab

    chat = ChatOptions(messages_field, prompt_field or (), response_field, system_field)
    result = extend_vocab.extend_vocab(
        model,
        inputs or (),
        tokens=tokens or 0,
        special=special or (),
        out=out,
        max_chars=max_chars,
        llama_cpp=llama_cpp,
        text_field=text_field,
        chat=chat.with_role_flags(role),
        format=format,
        encoding=encoding,
        quoting=quoting,
        skip_bad=skip_bad,
    )
    print(json.dumps(result) if as_json else extend_vocab.render(result))


def perplexity(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A hub name, a model folder, a run or a checkpoint.")
    ],
    data: Annotated[list[str], Argument(metavar="DATA...", help=DATA_HELP)],
    seq_len: Annotated[
        int | None,
        Option(min=2, help="Tokens in a row of text.  [default: the model's context, at most 2,048]"),
    ] = None,
    batch_size: Annotated[int, Option(min=1, help="Rows in a forward pass.")] = 1,
    max_rows: Annotated[int | None, Option(min=1, help="Measure only each domain's first rows.")] = None,
    mask_documents: Annotated[
        bool, Option("--mask-documents", help="No attention across documents.")
    ] = False,
    text_field: TextField = "text",
    encoding: Encoding = None,
    quoting: Quoting = None,
    token_encoding_type: TokenType = None,
    as_json: AsJson = False,
) -> None:
    """Measure a model's loss, perplexity and bits per byte."""
    from apex_composer.data.read.documents import ReadOptions
    from apex_composer.workflows import perplexity

    result = perplexity.measure(
        model,
        data,
        seq_len=seq_len,
        batch_size=batch_size,
        max_rows=max_rows,
        mask_documents=mask_documents,
        options=ReadOptions(text_field, encoding=encoding, quoting=quoting),
        dtype=token_encoding_type,
    )
    print(json.dumps(result) if as_json else perplexity.render(result))
