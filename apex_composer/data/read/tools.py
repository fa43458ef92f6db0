"""Tools and calls of them, from their usual spellings to the one that chat templates expect."""

import re
from typing import Any

from apex_composer.data.read.fields import BadRecord, kind_of, parsed

Call = dict[str, Any]

_ARGUMENTS = ("arguments", "parameters", "input", "args")


def tools_in(value: Any) -> list[dict[str, Any]] | None:
    """A row's tools, each as {"type": "function", "function": ...}. None if `value` is no list of schemas."""
    tools = _listed(value)
    if not all(isinstance(each, dict) for each in tools):
        return None
    return [_wrapped(each) if "name" in each and "function" not in each else each for each in tools]


def calls_in(value: Any) -> list[Call]:
    """One call or several, each as {"type": "function", "function": {"name": ..., "arguments": {...}}}."""
    if isinstance(value, str) and value.lstrip().startswith("<tool_call>"):
        value = re.findall(r"<tool_call>(.*?)</tool_call>", value, re.DOTALL) or value
    return [_call(each) for each in _listed(value) if not _is_padding(each)]


def _is_padding(call: Any) -> bool:
    """A table has the same fields in every message, so a missing call may be an object of nulls."""
    return isinstance(call, dict) and all(each in (None, "") or _is_padding(each) for each in call.values())


def _listed(value: Any) -> list[Any]:
    value = parsed(value)
    return [parsed(each) for each in value] if isinstance(value, list) else [value]


def _wrapped(schema: dict[str, Any]) -> dict[str, Any]:
    renamed = {"parameters" if key == "input_schema" else key: each for key, each in schema.items()}
    return {"type": "function", "function": {key: each for key, each in renamed.items() if key != "type"}}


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
    arguments = parsed(function.pop(next((key for key in _ARGUMENTS if key in function), ""), None))
    if isinstance(arguments, str) and arguments.lstrip().startswith("{'"):
        raise BadRecord("a tool call's arguments are written as Python prints them. Save them as JSON")
    function["arguments"] = {} if arguments in (None, "") else arguments
    return {**outer, "type": "function", "function": function}
