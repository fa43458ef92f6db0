"""The `extend-vocab` command."""

import json
from typing import Annotated

from typer import Argument, Option

from apex_composer.cli import data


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
    text_field: data.TextOrChatField = None,
    format: data.Format = None,
    encoding: data.Encoding = None,
    skip_bad: data.SkipBad = False,
    messages_field: data.MessagesField = None,
    prompt_field: data.PromptFields = None,
    response_field: data.ResponseField = None,
    system_field: data.SystemField = None,
    role: data.Roles = None,
    as_json: data.AsJson = False,
) -> None:
    """Add tokens learnt from your text to a model, so that such text takes fewer."""
    from apex_composer.data.read.conversations import ChatOptions
    from apex_composer.workflows import extend_vocab

    chat = ChatOptions(messages_field, prompt_field or (), response_field, system_field)
    result = extend_vocab.extend_vocab(
        model,
        inputs,
        tokens=tokens,
        out=out,
        max_chars=max_chars,
        llama_cpp=llama_cpp,
        text_field=text_field,
        chat=chat.with_role_flags(role),
        format=format,
        encoding=encoding,
        skip_bad=skip_bad,
    )
    print(json.dumps(result) if as_json else extend_vocab.render(result))
