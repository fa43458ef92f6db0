"""Telling a message's own text from one that still has a chat template's markers, or that spells out messages."""

import re
from collections.abc import Collection

from apex_composer.data.read.turns import ROLES

_CODE = re.compile(r"```.*?(?:```|\Z)|`[^`\n]+`", re.DOTALL)
_TOKEN_NAMES = (
    "im_start|im_end|im_sep|system|user|assistant|observation|start|end|message|channel|return|prompter"
    "|start_header_id|end_header_id|eot_id|eom_id|begin_of_text|end_of_text|startoftext|endoftext"
    "|begin▁of▁sentence|end▁of▁sentence|(?:start|end)_of_(?:turn|role)(?:_token)?|(?:user|chatbot)_token"
)
_MARKERS = (
    rf"<[|｜](?i:{_TOKEN_NAMES})[|｜]>|<(?:start|end)_of_turn>|<\|turn>|<turn\|>|\[/?INST\]|<</?SYS>>"
    r"|</?s>|<[be]os>|<image>"
)
# The labels of templates in plain text, such as Alpaca's, Guanaco's and Vicuna's, and the HTML of a chat's web page.
_OPENING_LABEL = re.compile(r'### ?(?:Instruction|Response):|(?:Assistant|ASSISTANT):|<div class="markdown')
_CLOSING_LABEL = re.compile(r"(?:### ?Response|Assistant|ASSISTANT):\Z")
_INNER_LABEL = re.compile(r"### ?(?:Human|Assistant):")

_QUOTE = r"""\\{0,7}["']"""
_ROLE = rf"{_QUOTE}(?i:{'|'.join(ROLES)}){_QUOTE}"
_STARTS_AS_DATA = re.compile(rf"""["']?(?:array)?[\[{{(][\[{{(\s]*(?:array\(\[)?{_QUOTE}""")
_MESSAGE = re.compile(
    rf"{_QUOTE}(?:role|from|speaker){_QUOTE}[:,]\s*(?:array\()?\[?\s*{_ROLE}"  # {"role": "user", ...}
    rf"|[\[(]\s*{_QUOTE}(?:user|human){_QUOTE},?\s*{_QUOTE}.{{1,4000}}?[\[(]\s*{_ROLE}"  # [("user", ...), ...]
    rf"|{_QUOTE}type{_QUOTE}:\s*{_QUOTE}(?:\w+_)?text{_QUOTE},\s*{_QUOTE}text{_QUOTE}:"  # a part of a message
    rf"|{_QUOTE},\s*{_QUOTE}type{_QUOTE}:\s*{_QUOTE}(?:\w+_)?text{_QUOTE}\s*\}}\s*\]?\Z",
    re.DOTALL,
)
_HAS_WORDS = re.compile(rf"{_QUOTE}(?:content|value|text|parts|assistant|gpt|ai){_QUOTE}")
# How Python prints the objects of LangChain and of the OpenAI and Anthropic clients.
_PRINTED_OBJECT = re.compile(
    r"\[?\w*(?:Message|Completion|TextBlock)\(\w+=|content=['\"].* additional_kwargs="
)
# A list, tuple or dict of texts as Python or NumPy prints it, or one text in a JSON list.
_PRINTED_VALUE = re.compile(r"""(?:array)?[\[{(]++'[^']*+'.*|\["[^"]*"\]""", re.DOTALL)


def is_printed_value(text: str) -> bool:
    """Whether a text is a printed list or dict, such as `['Paris']`. Few data sets mean their answers so."""
    text = text.strip()
    return text.endswith(("]", "}", ")")) and bool(_PRINTED_VALUE.fullmatch(text))


class Markup:
    """Finds markup in a text. A tokenizer's own `endings` count as markers, and its `meant` tokens do not."""

    def __init__(self, endings: Collection[str], meant: Collection[str]) -> None:
        self.markers = re.compile("|".join([*map(re.escape, sorted(endings)), _MARKERS]))
        self.meant = meant

    def found_in(self, text: str) -> str | None:
        """A description of the text's markup. Markers in code, or alone inside a sentence, are only mentioned."""
        text = text.strip()
        is_data = _STARTS_AS_DATA.match(text) and _HAS_WORDS.search(text) and _MESSAGE.search(text)
        if is_data or _PRINTED_OBJECT.match(text):
            return f"spells out a message, as `{text[:40]}`"
        prose = _CODE.sub("code", text)
        label = (
            _OPENING_LABEL.match(prose) or _CLOSING_LABEL.search(prose[-20:]) or _INNER_LABEL.search(prose)
        )
        if label:
            return f"has `{label[0]}`"
        for line in map(str.strip, prose.splitlines()):
            last_end = 0
            for found in self.markers.finditer(line):
                if found[0] in self.meant:
                    continue
                # It starts the line, follows another marker, or ends the line.
                if not line[last_end : found.start()].strip() or found.end() == len(line):
                    return f"has `{found[0]}`"
                last_end = found.end()
        return None
