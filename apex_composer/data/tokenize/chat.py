"""Conversations to ids, and which of those carry loss.

At inference a prompt is rendered and then tokenised as one string, and tokens do span the joints between
messages. So conversations are tokenised whole here too, and answers are found by their characters.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
from tokenizers import Tokenizer, normalizers

from apex_composer.data.read.bookkeeping import check_is_harmless
from apex_composer.data.read.conversations import ChatOptions, conversation_of
from apex_composer.data.read.fields import BadRecord, as_string
from apex_composer.data.read.markup import Markup, is_printed_value
from apex_composer.data.read.turns import Turn
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.data.tokenize.answers import row_texts
from apex_composer.data.tokenize.omissions import omissions
from apex_composer.data.tokenize.rendering import Template
from apex_composer.data.tokenize.templates import SHOW_TOOLS, choose_template
from apex_composer.data.tokenize.text import Encoder, Piece, Tokens, match_specials_as_written
from apex_composer.errors import UserError

# The kinds of remarks on a conversation. The first two are followed by a name or a description.
UNUSED = "unused:"
MARKUP = "markup:"
SPLIT = "split"
UNLEARNT = "unlearnt"
REJECTED = "rejected"
PRINTED = "printed"

CONVERSATION_CHARS = 4 << 20
# Stands between the ids of a conversation's texts. No token has this id.
NEXT_ROW = 2**31 - 1

# Unicode keeps these code points for a program's own use. In a rendered text, an edge stands where loss
# starts or ends, and a gap between two texts. A break hides a special token's spelling from the tokenizer,
# whose normaliser drops it.
_MARK = "\ufdd0\ufdef"
_EDGE = _MARK + "\ufdd1"
_BREAK = _MARK + "\ufdd2"
_GAP = _MARK + "\ufdd3"


class ChatEncoder(Encoder):
    """Encodes the texts that `read` renders. A token that carries loss comes out as `~id`, which is negative."""

    def __init__(self, tokenizer: Any, options: ChatOptions, special_tokens: bool, uses_tools: bool) -> None:
        super().__init__(tokenizer, special_tokens)
        self.options = options

        edited = Tokenizer.from_str(self.backend.to_str())
        match_specials_as_written(edited)
        # Without a post-processor, which may trim the spaces off a token's offsets.
        self.row_backend = Tokenizer.from_str(
            json.dumps({**json.loads(edited.to_str()), "post_processor": None})
        )
        steps = [normalizers.Replace(_BREAK, ""), self.row_backend.normalizer]
        self.row_backend.normalizer = normalizers.Sequence([step for step in steps if step is not None])

        needs_tools = uses_tools or options.show_tools
        name, source = choose_template(tokenizer, options.template, bool(self.bos), needs_tools)
        try:
            self.template = Template(tokenizer, name, source, self.special)
            # A template that the user names is followed to the letter, unless they ask for more.
            wanted = options.show_tools or (uses_tools and options.template in (None, "tulu"))
            if wanted and not self.template.shows_calls:
                name += ", extended to show tools"
                self.template = Template(tokenizer, name, SHOW_TOOLS + source, self.special)
        except BadRecord as error:
            raise UserError(f"{name}: {error}.") from None
        endings = {tokenizer.eos_token, self.template.end_of_turn, self.template.end_of_call}
        self.markup = Markup(endings, meant=tokenizer.get_added_vocab() if special_tokens else ())

    def chat_record(self) -> ChatRecord:
        """Describe the template for a manifest."""
        end_of_turn = self.vocab[self.template.end_of_turn]
        end_of_call = self.vocab[self.template.end_of_call]
        record = ChatRecord(
            template_name=self.template.name,
            template=self.template.source,
            end_of_turn=end_of_turn,
            packed=self.options.pack,
        )
        if end_of_call != end_of_turn:
            record.end_of_call = end_of_call
        for number, token in sorted(self.backend.get_added_tokens_decoder().items()):
            is_written = token.content.strip() and token.content in self.template.source
            if is_written or number in (end_of_turn, end_of_call):
                keys = ("content", "lstrip", "rstrip", "normalized", "special")
                record.markers.append({key: getattr(token, key) for key in keys})
        return record

    def read(self, record: Any, domain_field: str | None = None) -> tuple[str, Counter[str]]:
        """Render a row with the template, and mark where its loss starts and ends. Also return remarks on it."""
        try:
            return self._read(record, domain_field)
        except RecursionError:
            raise BadRecord("the row is nested too deeply") from None

    def _read(self, record: Any, domain_field: str | None) -> tuple[str, Counter[str]]:
        remarks: Counter[str] = Counter()
        conversation = conversation_of(record, self.options, domain_field)
        if not conversation.turns:
            return "", remarks
        _check_size(sum(len(turn.content) + len(turn.reasoning) for turn in conversation.turns))
        turns, variables = self._guarded([conversation.turns, conversation.variables], remarks)
        template = self.template.given(variables)
        whole = template.render(turns)
        _check_size(len(whole))
        # A row that is left out has no loss, so it is counted and then dropped.
        if conversation.is_rejected:
            return whole, Counter([REJECTED])
        for number, turn in enumerate(conversation.turns, 1):
            # A tool may return any text, and it is not learnt.
            if self.options.as_written or turn.role == "tool":
                continue
            if found := self.markup.found_in(turn.content) or self.markup.found_in(turn.reasoning):
                return whole, Counter([f"{MARKUP}message {number} {found}"])
        rows = row_texts(template, turns, whole)
        trained = "".join(row.text for row in rows)
        unused = [*conversation.unused, *omissions(template, turns, whole, trained)]
        check_is_harmless(unused, conversation, self.options.ignored_fields)
        names = {name.replace(_BREAK, "")[:100] for name, value in unused if value not in ("", [], {})}
        remarks.update(sorted({UNUSED + name.encode(errors="replace").decode() for name in names}))
        if len(rows) > 1:
            remarks[SPLIT] = 1
        remarks.update(UNLEARNT for turn in turns if turn.role == "assistant" and not turn.is_learnt_whole)
        if turns[-1].role == "assistant" and is_printed_value(turns[-1].content):
            remarks[PRINTED] = 1
        marked = []
        for row in rows:
            edges = [0, *chain.from_iterable(row.spans), len(row.text)]
            marked.append(_EDGE.join(row.text[start:end] for start, end in pairwise(edges)))
        # A template may have written a break as JSON or Python escapes it.
        return _GAP.join(marked).replace(ascii(_BREAK)[1:-1], _BREAK), remarks

    def without_own_marks(self, tokens: Tokens) -> Tokens:
        return tokens

    def text_bytes(self, data: bytes) -> int:
        return len(data) - data.count(_MARK.encode()) * len(_EDGE.encode())

    def _guarded(self, value: Any, remarks: Counter[str]) -> Any:
        """Return a copy of a row's data in which no text, at any depth, can pass for a special token or a mark."""
        if isinstance(value, str | BadRecord):
            text = as_string(value, "content")
            if _MARK in text:
                raise BadRecord("the text has U+FDD0 and U+FDEF, which are not characters")
            spelled = self.spelled_in(text)
            if not spelled:
                return text
            remarks.update(spelled)
            return self.special.sub(lambda found: _BREAK.join([*found[0], ""]), text)
        if isinstance(value, Turn):
            return replace(value, **self._guarded(vars(value), remarks))
        if isinstance(value, dict):
            return {self._guarded(key, remarks): self._guarded(each, remarks) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [self._guarded(each, remarks) for each in value]
        return value

    def _pieces(self, text: str) -> Iterator[tuple[str, int, bool]]:
        yield text, 0, True

    def _encode_pieces(self, pieces: Sequence[Piece[Any]]) -> list[Tokens]:
        return [joined_rows(map(self._signed, piece.text.split(_GAP))) for piece in pieces]

    def _signed(self, marked: str) -> Tokens:
        """Tokenise a row's text without its edges, and give `~id` for each token that reaches between two."""
        parts = marked.split(_EDGE)
        # Unlike `encode`, this releases the GIL.
        [encoding] = self.row_backend.encode_batch(["".join(parts)], add_special_tokens=False)
        ids = np.array(encoding.ids, np.int32)
        starts, ends = np.array(encoding.offsets, np.int64).reshape(-1, 2).T
        edges = np.cumsum([len(part) for part in parts[:-1]], dtype=np.int64)
        span_starts = np.append(edges[::2], len(marked))
        span_ends = edges[1::2]
        # For each token, the first span with loss that is not over before the token starts.
        next_span = np.searchsorted(span_ends, starts, side="right")
        learnt = span_starts[next_span] < ends
        learnt[:1] = False  # nothing predicts it
        return np.where(learnt, ~ids, ids)


def joined_rows(rows: Iterable[Tokens]) -> Tokens:
    """Join the ids of a conversation's rows, with `NEXT_ROW` between them."""
    return np.concatenate([np.append(row, np.int32(NEXT_ROW)) for row in rows])[:-1]


def _check_size(chars: int) -> None:
    if chars > CONVERSATION_CHARS:
        raise BadRecord(f"a conversation of more than {CONVERSATION_CHARS:,} characters. Shorten it")
