"""Writing through a server with OpenAI's completions API, such as vLLM's or llama.cpp's."""

import json
import os
import re
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from random import Random
from typing import Any

from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import MissingFileError, UserError, login_of, printable
from apex_composer.evaluation.prompts import ids_of, with_specials
from apex_composer.files import web
from apex_composer.files.retries import READ_SECONDS, retried

KEY_VARIABLE = "APEX_SERVER_KEY"
_WRITING_SECONDS = 1800  # A busy server may queue a request for long.
# Servers cut off the distribution by default, or as the model's files say. Each ignores the other's keys.
_AS_THE_MODEL_WRITES = {
    "temperature": 1.0,
    "top_p": 1.0,
    "top_k": -1,
    "min_p": 0.0,
    "repetition_penalty": 1.0,
    "repeat_penalty": 1.0,
    "skip_special_tokens": False,
    "spaces_between_special_tokens": False,
}


class ServerWriter:
    """Continues each prompt in a request of its own, all at once. Prompts go as ids, and text comes back."""

    def __init__(self, url: str, model: str, encoder: Encoder, eos_ids: Sequence[int]) -> None:
        if not re.match(r"https?://[^/\s]", url) or login_of(url):
            raise UserError(
                f"--server {url}: give an address such as http://HOST:8000, and any key in {KEY_VARIABLE}."
            )
        self._url = url.rstrip("/").removesuffix("/v1") + "/v1"
        self._encoder = encoder
        self._tokenizer = with_specials(encoder)
        self._eos_ids = eos_ids
        self.model = self._served_name(model)

    def complete(
        self, prompts: Sequence[list[int]], length: int, stops: Collection[int], seed: int
    ) -> list[list[int]]:
        pool = ThreadPoolExecutor(len(prompts))
        try:
            randoms = (Random(f"{seed} {row}") for row in count())
            return list(
                pool.map(lambda prompt, random: self._row(prompt, length, stops, random), prompts, randoms)
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _row(self, prompt: list[int], length: int, stops: Collection[int], random: Random) -> list[int]:
        """A row may take several requests: a server stops at each EOS, and its text may encode to fewer tokens."""
        room = length - len(prompt)
        # The API does not say on which token the model stopped.
        eos = next((each for each in self._eos_ids if each in stops), self._encoder.eos)
        written: list[int] = []
        while len(written) < room:
            text, has_stopped = self._ask(
                prompt + written, room - len(written), stops, random.getrandbits(31)
            )
            ids = self._continuation(text)
            # A reply with no text holds only tokens that the server hides, which are special.
            if has_stopped or not ids:
                ids.append(eos)
            for token in ids[: room - len(written)]:
                written.append(token)
                if token in stops:
                    return written
        return written

    def _continuation(self, text: str) -> list[int]:
        """Encode a text as it would be in the middle of a row, where SentencePiece puts no space before it."""
        before = ids_of(self._tokenizer, "\n")
        ids = ids_of(self._tokenizer, "\n" + text)
        if ids[: len(before)] == before:
            return ids[len(before) :]
        return ids_of(self._tokenizer, text)

    def _ask(self, prompt: list[int], most: int, stops: Collection[int], seed: int) -> tuple[str, bool]:
        spellings = [self._tokenizer.id_to_token(each) for each in sorted(stops)]
        body = {
            "model": self.model,
            "prompt": prompt,
            "max_tokens": most,
            "seed": seed,
            **_AS_THE_MODEL_WRITES,
        }
        if spellings:
            body |= {
                "stop": spellings,
                "preserved_tokens": spellings,
            }  # llama.cpp would not spell them otherwise
        match self._call("completions", body, _WRITING_SECONDS):
            case {"choices": [{"text": str(text), "finish_reason": "stop" | "length" as reason}]}:
                return text.encode(errors="replace").decode(), reason == "stop"
        raise self._not_the_api("completions")

    def _served_name(self, model: str) -> str:
        match self._call("models", None, READ_SECONDS):
            case {"data": [{"id": str(only)}]}:
                return only
            case {"data": [{"id": str()}, *_] as served}:
                names = [each.get("id") for each in served if isinstance(each, dict)]
                if model in names:
                    return model
                raise UserError(
                    f"--server {self._url} has several models ({printable(', '.join(map(str, names)))}), and none is "
                    f"{model}. Serve it under that name."
                )
        raise self._not_the_api("models")

    def _call(self, path: str, body: Any, seconds: float) -> Any:
        address = f"{self._url}/{path}"
        key = os.environ.get(KEY_VARIABLE, "").strip()
        try:
            reply = retried(address, lambda: web.call(address, body, key=key, seconds=seconds), action="used")
        except MissingFileError:
            raise self._not_the_api(path) from None
        try:
            return json.loads(reply)
        except ValueError:
            raise self._not_the_api(path) from None

    def _not_the_api(self, path: str) -> UserError:
        return UserError(f"{self._url}/{path} does not answer as OpenAI's API does. Check --server.")
