"""Tools and calls of them, from their usual spellings to the one that chat templates expect."""

import re
from typing import Any

from apex_composer.data.read.fields import BadRecord, as_list, kind_of, parsed

Call = dict[str, Any]

_ARGUMENTS = ("arguments", "parameters", "input", "args")
_SCHEMA_KEYS = {"input_schema": "parameters"}  # Anthropic's, and OpenAI's


def tools_in(value: Any) -> list[dict[str, Any]] | None:
    """A row's tools, each as {"type": "function", "function": ...}. None if `value` is no list of schemas."""
    tools = []
    for schema in map(parsed, as_list(parsed(value))):
        if not isinstance(schema, dict):
            return None
        if "name" in schema and "function" not in schema:
            function = {_SCHEMA_KEYS.get(key, key): each for key, each in schema.items() if key != "type"}
            schema = {"type": "function", "function": function}
        tools.append(schema)
    return tools


def calls_in(value: Any) -> list[Call]:
    """One call or several, each as {"type": "function", "function": {"name": ..., "arguments": {...}}}."""
    if isinstance(value, str) and value.lstrip().startswith("<tool_call>"):
        value = re.findall(r"<tool_call>(.*?)</tool_call>", value, re.DOTALL) or value
    return [_call(each) for each in map(parsed, as_list(parsed(value))) if not _is_padding(each)]


def _is_padding(call: Any) -> bool:
    """Whether a call is an object of nulls, which a table has where a message makes no call."""
    return isinstance(call, dict) and all(each in (None, "") or _is_padding(each) for each in call.values())


def _call(given: Any) -> Call:
    if not isinstance(given, dict):
        raise BadRecord(
            f"a tool call is {kind_of(given)}, and not an object in JSON with `name` and `arguments`"
        )
    outer = {key: each for key, each in given.items() if each is not None}
    if isinstance(inner := parsed(outer.pop("function", None)), dict):
        function = dict(inner)
    else:
        function = {key: outer.pop(key) for key in ("name", *_ARGUMENTS) if key in outer}
    if not isinstance(function.get("name"), str):
        raise BadRecord("a tool call has no `name`")
    spelling = next((key for key in _ARGUMENTS if key in function), "")
    arguments = parsed(function.pop(spelling, None))
    if isinstance(arguments, str) and arguments.lstrip().startswith("{'"):
        raise BadRecord("a tool call's arguments are written as Python prints them. Save them as JSON")
    function["arguments"] = {} if arguments in (None, "") else arguments
    return {**outer, "type": "function", "function": function}
