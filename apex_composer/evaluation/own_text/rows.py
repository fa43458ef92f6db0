"""What a model is asked to write: text from nothing, or both sides of a conversation in its own template."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.prompts import PromptEncoder, instruct_template
from apex_composer.files.storage import digest_of


class Writer(Protocol):
    def complete(
        self, prompts: Sequence[list[int]], length: int, stops: Collection[int], seed: int
    ) -> list[list[int]]:
        """Return the ids that follow each prompt, until the two are `length` long, or up to and including a stop."""


def _seed(*names: object) -> int:
    return int(digest_of(names), 16) % 2**31


class Text:
    """Rows that begin where a document begins, and go on through each EOS, as in pretraining."""

    chat: ChatRecord | None = None

    def __init__(self, tokenizer: Any) -> None:
        self.encoder = Encoder(tokenizer)
        self.opening = self.encoder.bos or [self.encoder.eos]
        self.overhead = len(self.opening)  # the tokens of a row that the model does not write

    def rows(self, writer: Writer, count: int, length: int, seed: str) -> list[list[int]]:
        """Return `count` rows of `length` ids."""
        written = writer.complete([self.opening] * count, length, (), _seed(seed))
        return [self.opening + ids for ids in written]


class Conversations:
    """Rows of one question and its answer. The model writes the question where its template expects the user's."""

    def __init__(self, tokenizer: Any, eos_ids: Collection[int], *, pack: bool, cut_questions: bool) -> None:
        self.encoder = ChatEncoder(tokenizer, ChatOptions(template="tokenizer", pack=pack), False, False)
        self.chat = self.encoder.chat_record()
        self._cut_questions = cut_questions
        self._prompts = PromptEncoder(tokenizer, self.chat.template, self.encoder)
        before, after = self._prompts.around()
        # A space before the question belongs to its first token.
        self.opening = self._prompts.as_written(before.rstrip(" "))
        self.overhead = len(self.opening) + len(self._prompts.as_written(after))
        self._answer_stops = {*eos_ids, self.chat.end_of_turn}
        # A question ends with a token of its own in most templates, and with text such as `[/INST]` in some.
        self._closing = after.strip()
        closing_tokens = set(self._prompts.as_written(self._closing)[:1]) & set(
            tokenizer.added_tokens_decoder
        )
        self._question_stops = self._answer_stops | closing_tokens

    def rows(self, writer: Writer, count: int, length: int, seed: str) -> list[list[int]]:
        """Return the usable ones of `count` conversations, with `~id` for each token of an answer.

        A question may take half of the room. An answer that fills the rest has no end of turn.
        """
        longest = len(self.opening) + (length - self.overhead) // 2
        asked = writer.complete(
            [self.opening] * count, longest, self._question_stops, _seed(seed, "question")
        )
        questions = filter(None, map(self._question, asked))
        prompts = [prompt for prompt in map(self._prompts.encode, questions) if len(prompt) < length]
        if not prompts:
            return []
        answers = writer.complete(prompts, length, self._answer_stops, _seed(seed, "answer"))
        return [
            prompt + [~token for token in answer]
            for prompt, answer in zip(prompts, answers, strict=True)
            if set(answer) - self._answer_stops
        ]

    def _question(self, ids: list[int]) -> str:
        """Return the question that these tokens hold, or nothing if it is of no use."""
        has_ended = bool(ids) and ids[-1] in self._question_stops
        if has_ended:
            ids = ids[:-1]
        text = self.encoder.backend.decode(ids, skip_special_tokens=False)
        if self._closing and self._closing in text:
            text = text.partition(self._closing)[0]
            has_ended = True
        if self.encoder.special.search(text) or not (has_ended or self._cut_questions):
            return ""
        return text.strip()


def own_kind(
    tokenizer: Any,
    eos_ids: Collection[int],
    *,
    chat: bool | None = None,
    pack: bool = False,
    cut_questions: bool = False,
) -> Text | Conversations:
    """Return what a model writes. Unless `chat` says, that is conversations if it stops where its template does."""
    if chat is None:
        chat = instruct_template(tokenizer, eos_ids) is not None
    if not chat:
        return Text(tokenizer)
    try:
        return Conversations(tokenizer, eos_ids, pack=pack, cut_questions=cut_questions)
    except UserError as error:
        reason = str(error).partition(". Pass ")[0]  # The rest names the flags of `convert`.
        raise UserError(f"The model cannot write conversations: {reason}.") from None
