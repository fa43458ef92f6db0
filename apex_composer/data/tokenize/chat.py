"""Conversations to ids, and which of those carry loss.

At inference a prompt is rendered and then tokenised as one string, and tokens do span the joints between
messages. So conversations are tokenised whole here too, and answers are found by their characters.
"""

import json
import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
from tokenizers import Tokenizer, normalizers

from apex_composer.data.read.conversations import ChatOptions, Message, messages_of
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.data.tokenize.templates import OTHER_TEMPLATE, choose_template
from apex_composer.data.tokenize.text import Encoder, Tokens, match_specials_as_written
from apex_composer.errors import UserError

CONVERSATION_CHARS = 4 << 20

# Unicode keeps these code points for a program's own use. In a rendered text, an edge stands where loss
# starts or stops. A break hides a special token's spelling from the tokenizer, whose normaliser drops it.
_MARK = "\ufdd0\ufdef"
_EDGE, _BREAK = _MARK + "\ufdd1", _MARK + "\ufdd2"


class ChatEncoder(Encoder):
    """Encodes the texts that `read` renders. A token that carries loss comes out as `~id`, which is negative."""

    def __init__(self, tokenizer: Any, options: ChatOptions) -> None:
        super().__init__(tokenizer)
        self.tokenizer, self.options = tokenizer, options
        self.template_name, self.template = choose_template(tokenizer, options.template, bool(self.bos))

        edited = Tokenizer.from_str(self.backend.to_str())
        match_specials_as_written(edited)
        # Without a post-processor, which may trim the spaces off a token's offsets.
        self.whole = Tokenizer.from_str(json.dumps({**json.loads(edited.to_str()), "post_processor": None}))
        steps = [normalizers.Replace(_BREAK, ""), self.whole.normalizer]
        self.whole.normalizer = normalizers.Sequence([step for step in steps if step is not None])
        added = self.whole.get_added_tokens_decoder().values()
        spellings = sorted((each.content for each in added if each.special), key=len, reverse=True)
        self.special = re.compile("|".join(map(re.escape, spellings)))
        self.turn_end = re.compile(rf"\s*?({self.special.pattern})")

        try:
            probe = self._marked(
                [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}]
            )
        except BadRecord as error:
            raise UserError(f"{self.template_name}: {error}.") from None
        self.end_of_turn = self.vocab[self.special.findall(probe.split(_EDGE)[1])[-1]]

    def chat_record(self) -> ChatRecord:
        return ChatRecord(
            template_name=self.template_name,
            template=self.template,
            end_of_turn=self.end_of_turn,
            packed=self.options.pack,
        )

    def read(self, record: Any) -> str:
        """Render a row with the template, and mark where its loss starts and stops."""
        messages = messages_of(record, self.options)
        if sum(len(each["content"]) for each in messages) > CONVERSATION_CHARS:
            raise BadRecord(f"a conversation of more than {CONVERSATION_CHARS:,} characters. Shorten it")
        if any(_MARK in each["content"] for each in messages):
            raise BadRecord("the text has U+FDD0 and U+FDEF, which are not characters")
        return self._marked(messages) if messages else ""

    def text_bytes(self, data: bytes) -> int:
        return len(data) - data.count(_MARK.encode()) * len(_EDGE.encode())

    def _marked(self, given: list[Message]) -> str:
        messages = [
            {**each, "content": self.special.sub(lambda found: _BREAK.join([*found[0], ""]), each["content"])}
            for each in given
        ]
        # A blank answer would teach the model to say nothing.
        answers = [
            n for n, each in enumerate(messages) if each["role"] == "assistant" and each["content"].strip()
        ]
        flagged = [dict(each) for each in messages]
        for number in answers:
            content = messages[number]["content"]
            words = content.rstrip()  # inside the spaces, which a template may trim
            flagged[number]["content"] = words + _EDGE + content[len(words) :]
        pieces = self._render(flagged).split(_EDGE)
        text = "".join(pieces)
        lost = [
            each["role"]
            for each in messages
            if each["role"] != "assistant" and each["content"].strip() not in text
        ]
        if lost or len(pieces) != len(answers) + 1:
            role = lost[0] if lost else "assistant"
            raise BadRecord(f"the chat template drops or rewrites the {role} message. {OTHER_TEMPLATE}")

        edges = [0]
        for number, end in zip(answers, accumulate(map(len, pieces)), strict=False):
            if not (closing := self.turn_end.match(text, end)):
                raise BadRecord(
                    f"the chat template ends an answer with no special token to stop on. {OTHER_TEMPLATE}"
                )
            edges += [self._start(messages, number, text[:end], edges[-1]), closing.end()]
        return _EDGE.join(text[start:end] for start, end in zip(edges, [*edges[1:], None], strict=True))

    def _start(self, messages: list[Message], number: int, through: str, earliest: int) -> int:
        """Where an answer's loss starts: after the prompt for it, or at its words if the two renderings differ."""
        prompt = self._render(messages[:number], prompt=True) if number else ""
        if len(prompt) > earliest and through.startswith(prompt):
            return len(prompt)
        words = messages[number]["content"].strip()
        if not through.endswith(words):
            raise BadRecord(f"the chat template rewrites the assistant message. {OTHER_TEMPLATE}")
        return len(through) - len(words)

    def _render(self, messages: list[Message], prompt: bool = False) -> str:
        try:
            return self.tokenizer.apply_chat_template(
                messages, chat_template=self.template, tokenize=False, add_generation_prompt=prompt
            )
        except Exception as error:  # a template is a program, and can raise anything
            raise BadRecord(f"the chat template fails ({error}). {OTHER_TEMPLATE}") from error

    def _pieces(self, text: str) -> Iterator[tuple[str, int, bool]]:
        yield text, 0, True

    def _encode_pieces(self, pieces: list[tuple[str, int]]) -> list[Tokens]:
        stretches = [text.split(_EDGE) for text, _ in pieces]
        encodings = self.whole.encode_batch(["".join(each) for each in stretches], add_special_tokens=False)
        signed = []
        for parts, encoding in zip(stretches, encodings, strict=True):
            ids = np.array(encoding.ids, np.int32)
            starts, ends = np.array(encoding.offsets, np.int64).reshape(-1, 2).T
            edges = list(accumulate(map(len, parts)))
            learnt = np.zeros(len(ids), bool)
            for first, last in zip(edges[::2], edges[1::2], strict=False):
                learnt |= (ends > first) & (starts < last)
            learnt[:1] = False  # nothing predicts it
            signed.append(np.where(learnt, ~ids, ids))
        return signed
