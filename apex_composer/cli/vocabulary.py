"""The `extend-vocab` command."""

import json
from dataclasses import asdict
from typing import Annotated, Literal

from typer import Argument, Option

from apex_composer.cli.data import (
    AsJson,
    Encoding,
    MessagesField,
    PromptFields,
    ResponseField,
    Roles,
    SkipBad,
    SystemField,
)


def extend_vocab(
    model: Annotated[str, Argument(metavar="MODEL", help="A hub name or a folder.")],
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Text or chat, as for convert.")],
    tokens: Annotated[int, Option(min=1, help="How many tokens to add.")],
    out: Annotated[str, Option(metavar="DIR", help="A new folder for the model.")],
    max_chars: Annotated[
        int, Option(min=1, help="The most characters to read, shared equally by domains and their files.")
    ] = 20_000_000,
    llama_cpp: Annotated[
        bool, Option(help="Leave out the merges that would make llama.cpp's converter refuse the tokenizer.")
    ] = True,
    text_field: Annotated[
        str | None, Option(help="The field or column with the text; a.b for a nested one.  [default: text]")
    ] = None,
    format: Annotated[
        Literal["text", "jsonl", "json", "csv", "tsv", "parquet", "arrow"] | None,
        Option(help="Read every file as this, whatever its extension."),
    ] = None,
    encoding: Encoding = None,
    skip_bad: SkipBad = False,
    messages_field: MessagesField = None,
    prompt_field: PromptFields = None,
    response_field: ResponseField = None,
    system_field: SystemField = None,
    role: Roles = None,
    as_json: AsJson = False,
) -> None:
    """Add tokens learnt from your text to a model, so that such text takes fewer."""
    from apex_composer.data.read.conversations import ChatOptions
    from apex_composer.workflows import extend_vocab

    chat = ChatOptions(
        messages_field=messages_field,
        prompt_fields=tuple(prompt_field or ()),
        response_field=response_field,
        system_field=system_field,
        roles={name: meant for each in role or () for name, _, meant in [each.partition("=")]},
    )
    result = extend_vocab.extend_vocab(
        model,
        inputs,
        tokens=tokens,
        out=out,
        max_chars=max_chars,
        llama_cpp=llama_cpp,
        text_field=text_field,
        chat=None if chat == ChatOptions() else chat,
        format=format,
        encoding=encoding,
        skip_bad=skip_bad,
    )
    print(json.dumps(asdict(result)) if as_json else extend_vocab.render(result))
