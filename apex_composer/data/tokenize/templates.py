"""Choosing the Jinja source that conversations are rendered with."""

from pathlib import Path
from typing import Any

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.shards.manifest import with_own_tokens
from apex_composer.data.tokenize.text import named_tokens
from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path

TULU = (
    "{% for message in messages %}"
    "{{ '<|' + message['role'] + '|>\\n' + message['content'] }}"
    "{% if message['role'] == 'assistant' %}{{ eos_token }}{% endif %}{{ '\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|assistant|>\\n' }}{% endif %}"
)
OTHER_TEMPLATE = "Pass --chat-template tulu, another model's name, or a Jinja file"
_FILE_SUFFIXES = (".jinja", ".jinja2", ".j2", ".txt")


def choose_template(tokenizer: Any, asked: str | None, has_bos: bool) -> tuple[str, str]:
    """The chosen template's name, for use in messages, and its Jinja source."""
    if asked == "tulu" or (asked is None and not tokenizer.chat_template):
        # `apply_chat_template` adds no BOS of its own.
        return "Tulu's template", "{{ bos_token }}" * has_bos + TULU
    if asked is None or asked == "tokenizer":
        return f"the template of {tokenizer.name_or_path}", _source_in(tokenizer)
    path = user_path(asked)
    is_hub_name = asked.count("/") == 1 and not path.exists() and path.suffix not in _FILE_SUFFIXES
    if path.is_dir() or is_hub_name:
        return f"the template of {asked}", _borrowed(
            load_tokenizer(asked if is_hub_name else str(path)), tokenizer
        )
    try:
        return f"the template in {Path(asked).name}", path.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise UserError(
            f"--chat-template {asked}: give `tokenizer`, `tulu`, a model's name or folder, or a Jinja file in "
            f"UTF-8 ({getattr(error, 'strerror', error)})."
        ) from None


def _source_in(tokenizer: Any) -> str:
    try:
        return tokenizer.get_chat_template()
    except ValueError:
        raise UserError(f"{tokenizer.name_or_path} has no default chat template. {OTHER_TEMPLATE}.") from None


def _borrowed(owner: Any, tokenizer: Any) -> str:
    """The template of the model `owner`, writing the same tokens when `tokenizer` renders it."""
    source = with_own_tokens(_source_in(owner), named_tokens(owner), named_tokens(tokenizer))
    known = tokenizer.get_vocab()
    specials = [each.content for each in owner.added_tokens_decoder.values() if each.special]
    if missing := [each for each in specials if each in source and each not in known]:
        raise UserError(
            f"--chat-template {owner.name_or_path}: it writes {', '.join(missing[:3])}, for which "
            f"{tokenizer.name_or_path} has no token. {OTHER_TEMPLATE}."
        )
    return source
