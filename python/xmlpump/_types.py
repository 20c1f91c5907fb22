"""Annotations as JSON Schema, each with the function that makes its values from JSON."""

import base64
import collections.abc as abc
import dataclasses
import datetime
import decimal
import enum
import pathlib
import re
import types
import typing
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ._values import plain

Schema = dict[str, Any]
Convert = Callable[[Any], Any]

REQUIRED: Any = dataclasses.MISSING


class Type(NamedTuple):
    schema: Schema
    convert: Convert


class Field(NamedTuple):
    name: str
    annotation: Any
    is_required: bool
    default: Any = REQUIRED
    description: str | None = None


class Types:
    """The types of one schema. Classes are defined once, under `$defs`, so they may recur."""

    def __init__(self, mode: str) -> None:
        self.mode = mode
        self.definitions: dict[str, Schema] = {}
        self.classes: dict[type, Type] = {}

    def whole(self, schema: Schema) -> Schema:
        return {**schema, "$defs": self.definitions} if self.definitions else schema

    def of(self, annotation: Any) -> Type:
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin is typing.Annotated:
            schema, convert = self.of(arguments[0])
            return Type({**schema, **keywords(arguments[1:], schema)}, convert)
        if getattr(origin, "_name", None) in ("Required", "NotRequired", "ReadOnly"):
            return self.of(arguments[0])
        if origin is typing.Literal:
            return choice(arguments)
        if origin in (typing.Union, types.UnionType):
            return self.union([self.of(argument) for argument in arguments])
        if annotation in (Any, object) or isinstance(annotation, typing.TypeVar):
            return Type({}, same)
        # NewType, and the `type` statement.
        for alias in ("__supertype__", "__value__"):
            if hasattr(annotation, alias):
                return self.of(getattr(annotation, alias))
        kind = type(None) if annotation is None else origin or annotation
        if kind in SCALARS:
            return SCALARS[kind]
        if kind is tuple and arguments and arguments[-1] is not ...:
            return self.fixed([self.of(argument) for argument in arguments])
        if kind in LISTS:
            (items, each), make = self.of(arguments[0] if arguments else Any), LISTS[kind]
            return Type({"type": "array", "items": items}, lambda all: make(map(each, all)))
        if kind in (dict, abc.Mapping, abc.MutableMapping):
            name, (values, each) = (self.of(argument) for argument in arguments or (Any, Any))
            return Type(
                {"type": "object", "additionalProperties": values},
                lambda all: {name.convert(key): each(value) for key, value in all.items()},
            )
        if isinstance(kind, type):
            if issubclass(kind, enum.Enum):
                return choice(list(kind))
            if kind in self.classes or self.define(kind):
                return self.classes[kind]
        shown = getattr(annotation, "__name__", annotation)
        raise TypeError(f"{shown} has no contract; use a dataclass, a TypedDict or a basic type")

    def record(self, fields: Iterable[Field]) -> Type:
        """An object. Its `convert` gives a dict of the fields that were sent."""
        properties, required, converters = {}, [], {}
        for field in fields:
            try:
                schema, converters[field.name] = self.of(field.annotation)
            except TypeError as error:
                raise TypeError(f"{field.name}: {error}") from None
            properties[field.name] = described(schema, field)
            required += [field.name] if field.is_required else []
        schema = {"type": "object", "properties": properties, "required": required}

        def convert(sent: dict[str, Any]) -> dict[str, Any]:
            values = {}
            for name, value in sent.items():
                try:
                    values[name] = converters[name](value)
                except (ValueError, TypeError, ArithmeticError) as error:
                    raise ValueError(f"{name}: {error}") from None
                except KeyError:
                    raise ValueError(f"{name} is not a field") from None
            return values

        return Type({**schema, "additionalProperties": False}, convert)

    def define(self, kind: Any) -> bool:
        name = f"{kind.__name__}{len(self.classes) or ''}"
        reference = {"$ref": f"#/$defs/{name}"}
        if hasattr(kind, "model_json_schema"):
            schema = kind.model_json_schema(
                ref_template=f"#/$defs/{name}.{{model}}", mode=self.mode
            )
            for inner, definition in schema.pop("$defs", {}).items():
                self.definitions[f"{name}.{inner}"] = definition
            self.definitions[name] = schema
            self.classes[kind] = Type(reference, kind.model_validate)
            return True
        if not dataclasses.is_dataclass(kind) and not hasattr(kind, "__required_keys__"):
            return False
        make: Any = kind
        self.classes[make] = Type(reference, lambda sent: make(**record.convert(sent)))
        record = self.record(self.fields(make))
        self.definitions[name] = record.schema
        return True

    def fields(self, kind: Any) -> Iterable[Field]:
        hints = typing.get_type_hints(kind, include_extras=True)
        if not dataclasses.is_dataclass(kind):
            for name, hint in hints.items():
                # With postponed annotations, __required_keys__ does not see these two.
                mark = getattr(typing.get_origin(hint), "_name", None)
                is_listed = name in kind.__required_keys__ and mark != "NotRequired"
                yield Field(name, hint, is_listed or mark == "Required")
            return
        for own in dataclasses.fields(kind):
            if self.mode == "serialization":
                yield Field(own.name, hints[own.name], True)
            elif own.init:
                hint, default = hints[own.name], own.default
                factory: Any = own.default_factory
                # A factory may have effects, so only a list's is asked: its contract depends on it.
                if factory is not REQUIRED and (typing.get_origin(hint) or hint) in LISTS:
                    default = factory()
                yield Field(own.name, hint, default is REQUIRED and factory is REQUIRED, default)

    def fixed(self, parts: list[Type]) -> Type:
        schemas = [part.schema for part in parts]
        alike = all(schema == schemas[0] for schema in schemas)
        items = {"items": schemas[0]} if alike else {"prefixItems": schemas}
        return Type(
            {"type": "array", **items, "minItems": len(parts), "maxItems": len(parts)},
            lambda all: tuple(part.convert(own) for part, own in zip(parts, all, strict=True)),
        )

    def union(self, members: list[Type]) -> Type:
        others = [member for member in members if member.schema.get("type") != "null"]

        def convert(value: Any) -> Any:
            if value is None:
                return None
            if len(others) == 1:
                return others[0].convert(value)
            problem: Exception = ValueError(f"{value!r} is none of its types")
            for kind in JSON_TYPES[type(value)]:
                for member in others:
                    if member.schema.get("type") == kind:
                        try:
                            return member.convert(value)
                        except (ValueError, TypeError) as error:
                            problem = error
            raise problem

        return Type({"anyOf": [member.schema for member in members]}, convert)


def is_plain(schema: Any, is_result: bool, is_optional: bool = False) -> bool:
    """Whether elements alone can say each of its values. They cannot tell a missing field from
    null or an empty list, nor a number from a string if it may be either."""
    if not isinstance(schema, dict):
        return False
    default = schema.get("default")
    alternatives = schema.get("anyOf") or schema.get("oneOf")
    if alternatives:
        others = [own for own in alternatives if own.get("type") != "null"]
        may_be_absent = is_optional and default is None and not is_result
        if len(others) != 1 or not may_be_absent or others[0].get("type") == "array":
            return False
        return is_plain(others[0], is_result)
    inner = [(own, False) for own in schema.get("$defs", {}).values()]
    if "properties" in schema:
        required = schema.get("required", ())
        inner += [(own, name not in required) for name, own in schema["properties"].items()]
        if schema.get("additionalProperties"):
            return False
    elif schema.get("type") == "object":
        # As a result, a dict reads better with its keys as tags.
        inner += [(None if is_result else schema.get("additionalProperties"), False)]
    elif schema.get("type") == "array":
        if is_optional and (default or is_result):
            return False
        inner += [(schema.get("items"), False)]
    elif "$ref" not in schema and schema.get("type") in (None, "null"):
        return False
    return all(is_plain(own, is_result, optional) for own, optional in inner)


def described(schema: Schema, field: Field) -> Schema:
    """A contract has no place for a default but its description."""
    schema, words = dict(schema), [schema.get("description") or field.description]
    try:
        if field.default is not REQUIRED:
            schema["default"] = default = plain(field.default)
            words += [] if default in (None, []) else [f"Default: {default!r}."]
    except (TypeError, ValueError):
        pass
    if any(words):
        schema["description"] = " ".join(word for word in words if word)
    return schema


def keywords(notes: Iterable[Any], schema: Schema) -> Schema:
    """What `Annotated` adds: a description, or the limits of pydantic and annotated-types."""
    is_list = any(own.get("type") == "array" for own in schema.get("anyOf", [schema]))
    size = "Items" if is_list else "Length"
    names = {**KEYWORDS, "min_length": f"min{size}", "max_length": f"max{size}"}
    found: Schema = {}
    for note in notes:
        if isinstance(note, str):
            found["description"] = note
        for attribute, keyword in names.items():
            if isinstance(value := getattr(note, attribute, None), (str, int, float)):
                found[keyword] = value
        found.update(keywords(getattr(note, "metadata", ()), schema))
    return found


def choice(values: Iterable[Any]) -> Type:
    by_json = {plain(value): value for value in values}
    kinds = {JSON_TYPES[type(value)][0] for value in by_json}

    def convert(sent: Any) -> Any:
        if sent not in by_json:
            raise ValueError(f"{sent!r} is not one of {', '.join(map(repr, by_json))}")
        return by_json[sent]

    kind = {"type": kinds.pop()} if len(kinds) == 1 else {}
    return Type({**kind, "enum": list(by_json)}, convert)


def same(value: Any) -> Any:
    return value


def iso(parse: Convert) -> Convert:
    """Python 3.10 reads neither a Z nor most lengths of a fraction."""

    def convert(text: str) -> Any:
        text = re.sub(r"\.(\d+)", lambda found: "." + found[1][:6].ljust(6, "0"), text)
        return parse(text.replace("Z", "+00:00"))

    return convert


def text(convert: Convert, **more: str) -> Type:
    return Type({"type": "string", **more}, convert)


def boolean(value: Any) -> bool:
    """The key of a dict arrives as text."""
    if value not in (True, False, "true", "false"):
        raise ValueError(f"{value!r} is not true or false")
    return value in (True, "true")


# A number that JSON cannot hold, such as INF or one of 30 digits, arrives as text.
SCALARS: dict[Any, Type] = {
    type(None): Type({"type": "null"}, same),
    bool: Type({"type": "boolean"}, boolean),
    int: Type({"type": "integer"}, int),
    float: Type({"type": "number"}, float),
    decimal.Decimal: Type(
        {"type": "number", "format": "decimal"}, lambda number: decimal.Decimal(str(number))
    ),
    str: text(str),
    bytes: text(base64.b64decode, format="byte"),
    datetime.datetime: text(iso(datetime.datetime.fromisoformat), format="date-time"),
    datetime.date: text(datetime.date.fromisoformat, format="date"),
    datetime.time: text(iso(datetime.time.fromisoformat), format="time"),
    uuid.UUID: text(uuid.UUID, format="uuid"),
    pathlib.Path: text(pathlib.Path),
}
LISTS: dict[Any, Convert] = {
    **dict.fromkeys((list, abc.Sequence, abc.MutableSequence, abc.Collection, abc.Iterable), list),
    **dict.fromkeys((set, abc.Set, abc.MutableSet), set),
    tuple: tuple,
    frozenset: frozenset,
}
# The schemas that may stand for each type of value, the best first. A class's schema has no type.
JSON_TYPES: dict[type, list[str | None]] = {
    type(None): ["null"],
    bool: ["boolean", None],
    int: ["integer", "number", None],
    float: ["number", None],
    str: ["string", None],
    list: ["array", None],
    dict: [None, "object"],
}
KEYWORDS = {
    "description": "description",
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "pattern": "pattern",
}
