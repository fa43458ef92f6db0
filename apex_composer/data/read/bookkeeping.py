"""The rule for a field that does not reach the model: it is refused, unless it is known to change nothing.

Any other field might hold a passage that the answer depends on, or say that the answer is bad.
"""

import datetime
import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import Any

from apex_composer.data.read.conversations import Conversation
from apex_composer.data.read.fields import BadRecord, is_empty, parsed
from apex_composer.data.read.turns import ROLES, Unused

# Each of these is matched against a whole name, in lower case and with underscores between its words.
_IDENTIFIER = r"(?!.*(image|img|video|audio|label|doc|passage|context|db_|table))(\w+_)?(id|uu?id|hash)"
_ORIGIN = (
    r"((data|dataset|task|sub|source|original|prompt|row)_?)?"
    r"(idx|index|source|origin|dataset|set|split|category|topic|subject|domain|type|task|tags?"
    r"|lang|language|model|generator|license|url|version|difficulty)(_name)?"
)
_SIZE_OR_TIME = (
    r"(n|num)_(tokens|turns)|(token|turn)_count|turns?|length|timestamp|date|time|created|\w+ed_at"
)
_TABLE_INDEX = r"unnamed_\d+|index_level_\d+"
_REQUEST = (
    r"parallel_tool_calls|temperature|enable_thinking|reasoning_effort|(finish|stop)_reason"
    r"|cache_control|signature|is_error"
)
_NAMES = re.compile("|".join([_IDENTIFIER, _ORIGIN, _SIZE_OR_TIME, _TABLE_INDEX, _REQUEST]))
_VERDICTS = ("rejected", "bad", "negative", "wrong", "incorrect", "length", "max_tokens")
_DATE_OR_NULL = re.compile(r"null|\d{4}-\d\d-\d\d([T ][\d:.+Z-]+)?")
MOST_NAMES = 30
LABEL_WORDS = 6
LABEL_CHARS = 200
# A shorter text may occur in a prompt by chance.
FEWEST_QUOTED_CHARS = 20


def check_is_harmless(unused: Unused, conversation: Conversation, ignored: Collection[str]) -> None:
    """Refuse a conversation if any of its `unused` fields could change what is learnt."""
    texts = {turn.content.strip() for turn in conversation.turns}
    prompts = "\n".join(turn.content for turn in conversation.turns if turn.role != "assistant")

    def not_understood(name: str, value: Any) -> Iterator[str]:
        """The names, such as `meta.rating`, of the parts of a field that are not known to be harmless."""
        key = name.rpartition(".")[2]
        value = parsed(value)
        if is_empty(value) or name in ignored or key in ignored or _is_bookkeeping(key, value):
            return
        if isinstance(value, dict):
            for inner, each in value.items():
                yield from not_understood(f"{name}.{inner}", each)
        elif isinstance(value, list):
            if any(any(not_understood(name, each)) for each in value):
                yield name
        elif not (isinstance(value, str) and _is_copy(key, value.strip(), texts, prompts)):
            yield name

    found = (each[:LABEL_CHARS] for name, value in unused for each in not_understood(name, value))
    names = list(dict.fromkeys(found))[:MOST_NAMES]
    if not names:
        return
    raise BadRecord(
        f"{', '.join(f'`{name}`' for name in names)} would not reach the model, but could change what should be "
        f"learnt. {_way_into_the_prompt(names, conversation)}. If a field rates the answers, remove the bad rows "
        f"from the data. For fields that make no difference, pass {_flags('--ignore-field', names)}"
    )


def _way_into_the_prompt(names: Sequence[str], conversation: Conversation) -> str:
    """The flags that would show the longest of these fields to the model, if any do."""
    layout = conversation.layout
    texts = {
        name: value
        for name, value in conversation.unused
        if name in names and isinstance(value, str) and not name.startswith("messages.")
    }
    if texts:
        name = max(texts, key=lambda each: len(texts[each]))
        if layout.prompts and all(turn.learn for turn in conversation.turns):  # the prompt is text
            flags = _flags("--prompt-field", [name, *layout.prompts])
            return f"If the answers depend on `{name}`, pass {flags}"
        if not layout.system:
            return f"If the answers depend on `{name}`, pass {_flags('--system-field', [name])}"
    return "If the answers depend on a field, write it into the prompt as text"


def _flags(flag: str, values: Sequence[str]) -> str:
    return " ".join(f"{flag} {shlex.quote(value)}" for value in dict.fromkeys(values))


def _is_copy(key: str, text: str, texts: Collection[str], prompts: str) -> bool:
    """Whether a text is a copy of a message or its role, of a part of a prompt, or of the whole conversation."""
    if key in ("role", "from"):
        return text.lower() in ROLES
    if text in texts or (
        (len(text) >= FEWEST_QUOTED_CHARS or key in ("input", "context")) and text in prompts
    ):
        return True
    # Alpaca's `text` is the row in its template, which puts a heading between the paragraphs of a prompt.
    paragraphs = (part.strip() for each in texts for part in each.split("\n\n"))
    return key in ("text", "prompt") and all(each in text for each in paragraphs)


def _is_bookkeeping(key: str, value: Any) -> bool:
    """Whether a value is a date, a null as text, or a short label under a name such as `id` or `source`."""
    if isinstance(value, datetime.date) or (isinstance(value, str) and _DATE_OR_NULL.fullmatch(value)):
        return True
    if isinstance(value, dict | list) or not _is_usual_name(key):
        return False
    label = str(value).strip().lower()
    if key.lower() == "split":
        return label.startswith("train")
    is_sentence = len(label.split()) > LABEL_WORDS or label.endswith(tuple(".?!。？！"))
    return len(label) <= LABEL_CHARS and not is_sentence and label not in _VERDICTS


@lru_cache(maxsize=1024)
def _is_usual_name(key: str) -> bool:
    snake_case = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key[:LABEL_CHARS]).lower()
    words = re.findall(r"[^\W_]+", snake_case)
    return not key or bool(_NAMES.fullmatch("_".join(words)))  # pandas gives its index no name
