"""Source code, which keeps its bytes, and the cells of a notebook."""

import json

from apex_composer.data.read.decoding import HEAD_BYTES, BadFile, NoText
from apex_composer.data.read.secrets import line_of_secret

_MOST_MEAN_LINE_BYTES = 300
_FEWEST_MINIFIED_BYTES = 1000


def require_handwritten(head: bytes) -> None:
    """Refuse what a program wrote: a bundle, a dump or minified code."""
    if len(head) >= HEAD_BYTES:
        raise NoText(
            f"it has {HEAD_BYTES >> 20} MiB or more, too much for handwritten code. To read it, name it"
        )
    if len(head) > max(_FEWEST_MINIFIED_BYTES, _MOST_MEAN_LINE_BYTES * (1 + head.count(b"\n"))):
        raise NoText("it is minified or binary. To read it, name it")


def require_no_secret(text: str, is_code: bool) -> None:
    if line := line_of_secret(text, is_code):
        raise NoText(
            f"line {line} seems to hold a key or a password. Remove that, or name the file and pass --format text"
        )


def text_of_notebook(content: str) -> str:
    """A Jupyter notebook's prose and code, without the outputs."""
    try:
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(content)["cells"]]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise BadFile("this is not a notebook of format 4. Open it in Jupyter, and save it again") from None
    parts = []
    for kind, source in cells:
        if kind == "code" and source.strip():
            parts.append(f"```\n{source}\n```")
        elif source.strip():
            parts.append(source)
    return "\n\n".join(parts)
