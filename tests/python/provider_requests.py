"""Checks recorded requests, given as JSON on stdin, against the types in each provider's SDK.

An SDK does not check its own TypedDicts, and pydantic would pass over unknown keys and lazy
iterables in them, so this walks the annotations itself.
"""

import collections.abc
import copy
import json
import sys
import types
import typing
from typing import Any

import anthropic.types
import ollama._types
import openai.types.chat.completion_create_params as chat
import openai.types.responses.response_create_params as responses
import typing_extensions
from google.genai import types as genai

Json = dict[str, Any]
TRANSPARENT = (typing.Required, typing.NotRequired, typing.Annotated)
REQUIRED: object = typing.Required
LITERALS: tuple[object, ...] = (typing.Literal, typing_extensions.Literal)
LISTS = (list, collections.abc.Iterable, collections.abc.Sequence)


def check(value: object, kind: object, path: str) -> None:
    """Raises ValueError unless the value is of this type."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in TRANSPARENT:
        check(value, arguments[0], path)
    elif isinstance(kind, typing_extensions.TypeAliasType):
        check(value, kind.__value__, path)
    elif origin in (typing.Union, types.UnionType):
        faults = []
        for member in arguments:
            try:
                return check(value, member, path)
            except ValueError as fault:
                faults.append(str(fault))
        raise ValueError(max(faults, key=lambda fault: len(fault.split(":")[0])))
    elif origin in LITERALS:
        require(value in arguments, path, f"{value!r} is none of {arguments}")
    elif origin in LISTS and isinstance(value, list):
        for at, item in enumerate(value):
            check(item, arguments[0], f"{path}[{at}]")
    elif origin is dict:
        require(isinstance(value, dict), path, "it is no object")
    elif typing_extensions.is_typeddict(kind) and isinstance(value, dict):
        hints = typing_extensions.get_type_hints(kind, include_extras=True)
        require(value.keys() <= hints.keys(), path, f"unknown keys {value.keys() - hints.keys()}")
        for key, hint in hints.items():
            if key in value:
                check(value[key], hint, f"{path}.{key}")
            else:
                require(typing.get_origin(hint) is not REQUIRED, path, f"it lacks {key}")
    else:
        is_number = kind is float and type(value) is int
        require(kind in (object, Any, type(value)) or is_number, path, f"it is no {kind}")


def require(holds: bool, path: str, fault: str) -> None:
    if not holds:
        raise ValueError(f"{path}: {fault}")


def check_gemini(body: Json) -> None:
    """These models refuse unknown keys themselves."""
    for content in [*body.pop("contents"), body.pop("systemInstruction", {})]:
        genai.Content.model_validate_json(json.dumps(content))
    for tool in body.pop("tools", []):
        genai.Tool.model_validate(tool)
    genai.GenerationConfig.model_validate(body.pop("generationConfig"))
    require(not body, "body", f"unknown keys {list(body)}")


def check_ollama(body: Json) -> None:
    """These models drop unknown keys, so all that was sent must come out of them again."""
    # The server's api/types.go has these two, and the SDK does not.
    require([body.pop("truncate"), body.pop("shift")] == [False, False], "body", "it may truncate")
    request = ollama._types.ChatRequest
    require(body.keys() <= request.model_fields.keys(), "body", f"unknown keys in {list(body)}")
    request.model_validate(body)
    for tool in body.get("tools", []):
        # The SDK names only some keywords of JSON Schema.
        ollama._types.Tool.Function.Parameters.model_validate(tool["function"].pop("parameters"))
    parts: list[tuple[Any, Json]] = [(ollama._types.Options, body["options"])]
    parts += [(ollama._types.Tool, tool) for tool in body.get("tools", [])]
    for message in body["messages"]:
        images = [ollama._types.Image(value=image) for image in message.get("images", [])]
        kept = ollama._types.Message.model_validate({**message, "images": images or None})
        require(kept.model_dump(exclude_none=True) == message, "message", f"{message} changed")
    for model, part in parts:
        kept = model.model_validate(part)
        require(kept.model_dump(exclude_none=True) == part, "body", f"{part} changed")


def check_chat(path: str, body: Json) -> None:
    """OpenRouter and xAI add keys to OpenAI's types. No other provider may be sent those."""
    if path.startswith("/api/v1/"):
        for key in ("cache_control", "reasoning"):
            body.pop(key, None)
        for message in body["messages"]:
            message.pop("reasoning_details", None)
    elif body["model"].startswith("grok"):
        for message in body["messages"]:
            message.pop("reasoning_content", None)
    check(body, chat.CompletionCreateParamsStreaming, "body")


def check_request(path: str, body: Json) -> None:
    body = copy.deepcopy(body)
    if path == "/v1/messages":
        require(
            body["model"] in typing.get_args(typing.get_args(anthropic.types.Model)[0]),
            "model",
            "unknown",
        )
        check(body, anthropic.types.message_create_params.MessageCreateParamsStreaming, "body")
    elif path.endswith("/responses"):
        check(body, responses.ResponseCreateParamsStreaming, "body")
    elif ":streamGenerateContent" in path:
        check_gemini(body)
    elif path == "/api/chat":
        check_ollama(body)
    else:
        check_chat(path, body)


def is_refused(path: str, body: Json) -> bool:
    try:
        check_request(path, body)
    except ValueError:
        return True
    return False


requests = json.load(sys.stdin)
for request in requests:
    path, body = request["path"], request["body"]
    try:
        check_request(path, body)
    except ValueError as fault:
        sys.exit(f"{path}: {fault}\n{json.dumps(body)}")
    # The check is of use only if it sees a stray key, at the top and in the history.
    key = next(key for key in ("messages", "input", "contents") if key in body)
    for spoilt in ({**body, "stray": 1}, {**body, key: [{**body[key][-1], "stray": 1}]}):
        if not is_refused(path, spoilt):
            sys.exit(f"{path}: a stray key was not noticed")
print(f"{len(requests)} requests are valid")
