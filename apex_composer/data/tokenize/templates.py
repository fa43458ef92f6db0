"""Choosing the Jinja source that conversations are rendered with."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.read.fields import lookup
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
# Put before a template that knows no tools, this turns them, their calls and their results into plain messages.
# The export carries it, so that inference sees the same text. The tags are those that servers parse as `hermes`.
SHOW_TOOLS = r"""{%- set plain = namespace(tools=tools, messages=[], text='', last='', after_result=false) -%}
{%- for message in messages -%}
  {%- set plain.text = '' -%}
  {%- if loop.first and plain.tools -%}
    {%- set plain.text = 'These tools can be called:\n' -%}
    {%- for tool in plain.tools -%}{%- set plain.text = plain.text + (tool | tojson) + '\n' -%}{%- endfor -%}
    {%- set plain.text = plain.text + '\n' -%}
  {%- endif -%}
  {%- set has_parts = message['content'] and message['content'] is not string -%}
  {%- set words = message['content'] | map(attribute='text') | join if has_parts else message['content'] or '' -%}
  {%- set is_result = message['role'] == 'tool' -%}
  {%- if is_result and plain.after_result -%}
    {%- set plain.text = plain.last + '\n' -%}
    {%- set plain.messages = plain.messages[:-1] -%}
  {%- endif -%}
  {%- set plain.text = plain.text + ('<tool_response>\n' + words + '\n</tool_response>' if is_result else words) -%}
  {%- for call in message['tool_calls'] or [] -%}
    {%- set given = call['function']['arguments'] -%}
    {%- set plain.text = plain.text + ('\n' if plain.text else '') + '<tool_call>\n{"name": '
      + (call['function']['name'] | tojson) + ', "arguments": '
      + (given if given is string else given | tojson) + '}\n</tool_call>' -%}
  {%- endfor -%}
  {%- set content = [{'type': 'text', 'text': plain.text}] if has_parts else plain.text -%}
  {%- set rewritten = {'role': 'user' if is_result else message['role'], 'content': content} -%}
  {%- set plain.messages = plain.messages + [message if plain.text == words else rewritten] -%}
  {%- set plain.last = plain.text -%}
  {%- set plain.after_result = is_result -%}
{%- endfor -%}
{%- set messages = plain.messages -%}
{%- set tools = none %}
"""
OTHER_TEMPLATE = "Pass --chat-template tulu, another model's name, or a Jinja file"
_FILE_SUFFIXES = (".jinja", ".jinja2", ".j2", ".txt", ".json")


def choose_template(tokenizer: Any, asked: str | None, has_bos: bool, uses_tools: bool) -> tuple[str, str]:
    """Return the chosen template's name, for use in messages, and its Jinja source."""
    if asked == "tulu" or (asked is None and not tokenizer.chat_template):
        bos = "{{ bos_token }}" if has_bos else ""  # `apply_chat_template` adds none of its own.
        return "Tulu's template", bos + TULU
    if asked is None or asked == "tokenizer":
        return f"the template of {tokenizer.name_or_path}", _source_in(tokenizer, uses_tools)
    path = user_path(asked)
    is_hub_name = asked.count("/") == 1 and not path.exists() and path.suffix not in _FILE_SUFFIXES
    if is_hub_name or path.is_dir():
        model = asked if is_hub_name else str(path)
        return f"the template of {asked}", _borrowed(model, tokenizer, uses_tools)
    try:
        text = path.read_text("utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise UserError(
            f"--chat-template {asked}: give `tokenizer`, `tulu`, a model's name or folder, or a Jinja file in "
            f"UTF-8 ({getattr(error, 'strerror', error)})."
        ) from None
    if path.suffix.lower() in (".json", ".yaml", ".yml") or text.lstrip("{[ \t\n").startswith('"'):
        source = None
        with suppress(ValueError, RecursionError):  # a chat_template.json or a tokenizer_config.json
            source = lookup(json.loads(text), "chat_template")
        if not isinstance(source, str):
            raise UserError(
                f"--chat-template {asked}: this is neither Jinja nor valid JSON with one `chat_template`. "
                "Name the model's folder, or save the template alone in a .jinja file."
            )
        text = source
    return f"the template in {Path(asked).name}", text


def _source_in(tokenizer: Any, uses_tools: bool) -> str:
    try:
        default = tokenizer.get_chat_template()
        for_tools = tokenizer.get_chat_template(tools=[])
    except ValueError:
        raise UserError(f"{tokenizer.name_or_path} has no default chat template. {OTHER_TEMPLATE}.") from None
    if not uses_tools or for_tools == default:
        return default
    # A model with two templates takes one or the other, and a folder of shards has room for one.
    for_tools = for_tools.removesuffix("\n")
    default = default.removesuffix("\n")
    return "{% if tools %}\n" + for_tools + "{% else %}\n" + default + "{% endif %}"


def _borrowed(model: str, tokenizer: Any, uses_tools: bool) -> str:
    """Return another model's template, made to write the same tokens when `tokenizer` renders it."""
    owner = load_tokenizer(model)
    source = with_own_tokens(_source_in(owner, uses_tools), named_tokens(owner), named_tokens(tokenizer))
    known = tokenizer.get_vocab()
    specials = [each.content for each in owner.added_tokens_decoder.values() if each.special]
    written = [each for each in specials if each in source]
    if missing := [each for each in written if each not in known]:
        raise UserError(
            f"--chat-template {owner.name_or_path}: it writes {', '.join(missing[:3])}, for which "
            f"{tokenizer.name_or_path} has no token. {OTHER_TEMPLATE}."
        )
    if unmarked := [each for each in written if each not in tokenizer.get_added_vocab()]:
        raise UserError(
            f"--chat-template {owner.name_or_path}: it writes {', '.join(unmarked[:3])}, which "
            f"{tokenizer.name_or_path} would split as text. Pass --tokenizer {owner.name_or_path} instead; "
            "those shards train either model."
        )
    return source
