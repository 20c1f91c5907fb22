"""The bus's streams of events, apart from how their bytes travel."""

import json
import time
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

from ._tool import Huh, payload, result
from ._values import encode, plain

# In seconds: for how long a stream that was cut is asked for again, and the pause between tries.
PATIENCE, PAUSE = 30.0, 0.25


@dataclass(frozen=True)
class Event:
    """One thing that has happened in a conversation."""

    type: str
    """`stored`, `sent`, `text`, `call`, `result`, `approval`, `question` or `reply`."""
    thread: str
    """The conversation's label. Send with it again to continue the conversation."""
    sender: str = ""
    to: str = ""
    text: str = ""
    """A piece of a model's text, or the question."""
    value: Any = None
    """The message's payload as JSON."""
    data: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The whole event as the bus wrote it."""

    @property
    def huh(self) -> Huh | None:
        """The failure, if this is a result or a reply that tells of one."""
        return Huh(self.value) if self.data.get("root") == "huh" else None


class Request(NamedTuple):
    path: str
    body: bytes
    headers: dict[str, str]


class Stream:
    """One message and its events, over as many connections as that takes."""

    def __init__(
        self, to: str, value: object, fields: dict[str, object], thread: str | None
    ) -> None:
        key = str(uuid.uuid4())
        headers = {"Accept": "text/event-stream", "Idempotency-Key": key}
        query = "?thread=" + quote(thread or key, safe="")
        if not to.lstrip().startswith("<"):
            path = f"/listeners/{quote(to, safe='')}{query}"
            self.request = post(path, plain(payload(value, fields)), headers)
        elif value is None and not fields:
            headers["Content-Type"] = "application/xml"
            self.request = Request("/messages" + query, to.encode(), headers)
        else:
            raise TypeError("give XML, or a listener's name and a value, not both")
        self.is_done = False
        self.last_heard: float | None = None
        self.id: str | None = None
        self.data: list[bytes] = []
        self.waiting: set[object] = set()

    def take(self, line: bytes) -> Event | None:
        self.last_heard = time.monotonic()
        if not line.endswith(b"\n"):
            return None
        name, _, text = line.rstrip(b"\r\n").partition(b":")
        if name == b"data":
            self.data.append(text)
        elif name == b"id":
            self.id = text.strip().decode()
        if line.strip() or not self.data:
            return None
        data, self.data = json.loads(b"\n".join(self.data)), []
        if self.id:
            self.request.headers["Last-Event-ID"] = self.id
        kind = data["event"]
        self.is_done = kind == "done"
        # The bus repeats these on each connection.
        if kind in ("approval", "question"):
            if data["call"] in self.waiting:
                return None
            self.waiting.add(data["call"])
        words = data.get("text") or data.get("question") or ""
        sender, to = data.get("from") or "", data.get("to") or ""
        event = Event(kind, data["thread"], sender, to, words, data.get("value"), data)
        return None if self.is_done else event

    def cut(self, error: Exception | None) -> None:
        """The connection has ended before the stream. Raises unless it should be tried again."""
        self.id, self.data = None, []
        is_final = isinstance(error, Huh) and not error.retry
        if is_final or self.last_heard is None or time.monotonic() > self.last_heard + PATIENCE:
            raise error or ConnectionError("the bus ended the stream before the conversation")


def post(path: str, value: object, headers: dict[str, str] | None = None) -> Request:
    headers = {**(headers or {}), "Content-Type": "application/json"}
    return Request(path, encode(value).encode(), headers)


def decision(event: Event, **body: object) -> Request:
    if event.type not in ("approval", "question"):
        raise ValueError(f"a {event.type} event waits for no decision")
    return post(f"/threads/{quote(event.thread, safe='')}/calls/{event.data['call']}", body)


def cancellation(thread: str) -> Request:
    return post(f"/threads/{quote(thread, safe='')}/cancel", {})


def refusal(status: int, body: bytes) -> Huh:
    try:
        value = json.loads(body)
    except ValueError:
        value = None
    if isinstance(value, dict) and "code" in value:
        return Huh(value)
    error = f"HTTP {status}: {body[:500].decode(errors='replace')}"
    code = "denied" if status in (401, 403) else "handler-failed"
    return Huh({"code": code, "error": error, "retry": status in (502, 503, 504)})


def outcome(replies: Iterable[Event]) -> object:
    values = []
    for reply in replies:
        if reply.huh:
            raise reply.huh
        values.append(reply.value)
    return result(values)
