"""Python values as JSON."""

import base64
import dataclasses
import datetime
import decimal
import enum
import json
import math
import pathlib
import uuid
from collections.abc import Collection, Mapping
from typing import Any

# xmlpump would read a longer integer as a float, so that one is sent as text.
WHOLE = range(-(2**63), 2**64)
# Less than xmlpump's JSON parser takes. It also ends a value that holds itself.
MAX_DEPTH = 100

encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False).encode


def plain(value: Any, depth: int = 0) -> Any:
    """The value with only JSON's types in it."""
    if value is None or type(value) in (str, bool):
        return value
    if depth > MAX_DEPTH:
        raise ValueError("the value is nested too deeply, or holds itself")
    depth += 1
    if isinstance(value, enum.Enum):
        return plain(value.value, depth)
    if isinstance(value, int):
        return int(value) if int(value) in WHOLE else str(value)
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return "NaN" if math.isnan(value) else "INF" if value > 0 else "-INF"
    if isinstance(value, Mapping):
        return {key(name): plain(item, depth) for name, item in value.items()}
    if isinstance(value, decimal.Decimal):
        return format(value, "f")
    if isinstance(value, (str, uuid.UUID, pathlib.PurePath)):
        return str(value)
    if isinstance(value, (bytes, bytearray)):
        return base64.b64encode(value).decode()
    if isinstance(value, (datetime.date, datetime.time)):
        return value.isoformat()
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        return {name: plain(getattr(value, name), depth) for name in names}
    if hasattr(value, "model_dump"):
        return plain(value.model_dump(mode="json", by_alias=True), depth)
    # NumPy's arrays and scalars.
    if hasattr(value, "tolist"):
        return plain(value.tolist(), depth)
    if isinstance(value, Collection):
        return [plain(item, depth) for item in value]
    raise TypeError(f"a value of type {type(value).__name__} cannot be sent")


def key(name: object) -> str:
    text = plain(name)
    return text if isinstance(text, str) else encode(text)
