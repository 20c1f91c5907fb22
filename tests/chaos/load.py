"""Clients that keep sending, send again whatever a fault cut off, and check each reply."""

import json
import random
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

TOKEN = "chaos"
IN_FLIGHT = 4
# A client that hears nothing for this long tries another node, as a real one would.
SILENCE = 15


@dataclass
class Message:
    id: str
    payload: str
    expected: object
    # These are values of `Ledger.era`: when it was first sent, and when its first receipt came.
    sent_in: int
    stored_in: int | None = None
    replies: list[object] = field(default_factory=list)
    is_done: bool = False


class Ledger:
    """What was sent, and what went wrong."""

    def __init__(self) -> None:
        self.messages: dict[str, Message] = {}
        self.failures: dict[str, list[str]] = defaultdict(list)
        self.done = 0
        # A restore takes back what came after its backup. This is odd while one is under way.
        self.era = 0
        # When each restore ended, in seconds since 1970.
        self.restored_at: list[float] = []

    def fail(self, kind: str, example: str) -> None:
        self.failures[kind].append(example)

    def is_current(self, era: int | None) -> bool:
        return era == self.era and self.era % 2 == 0


class Client:
    def __init__(self, number: int, seed: int, buses: list[int], ledger: Ledger) -> None:
        self.number, self.buses, self.ledger = number, buses, ledger
        self.random = random.Random(f"{seed} {number}")
        self.open: dict[str, Message] = {}
        self.sent = 0
        self.is_sending = True
        self.thread = threading.Thread(target=self.run, daemon=True)
        self.thread.start()

    def finish(self, deadline: float) -> None:
        self.thread.join(max(0, deadline - time.monotonic()))
        for name in list(self.open):
            self.ledger.fail("a message never ended", name)

    def run(self) -> None:
        attempt = self.number
        while self.is_sending or self.open:
            url = f"ws://127.0.0.1:{self.buses[attempt % len(self.buses)]}/?format=json"
            headers, attempt = {"Authorization": f"Bearer {TOKEN}"}, attempt + 1
            try:
                with connect(
                    url, additional_headers=headers, open_timeout=2, close_timeout=0, proxy=None
                ) as socket:
                    self.converse(socket)
            except (OSError, WebSocketException):
                pass
            time.sleep(0.1)

    def converse(self, socket: ClientConnection) -> None:
        """Goes on until all is done, or until the server says to try again."""
        era = self.ledger.era
        for message in self.open.values():
            message.replies.clear()
            socket.send(f'<message id="{message.id}">{message.payload}</message>')
        while self.is_sending or self.open:
            while self.is_sending and len(self.open) < IN_FLIGHT:
                message = self.new_message(era)
                self.open[message.id] = self.ledger.messages[message.id] = message
                socket.send(f'<message id="{message.id}">{message.payload}</message>')
                time.sleep(0.01)
            if self.open and not self.take(json.loads(socket.recv(SILENCE)), era):
                return
            if era != self.ledger.era:
                return

    def take(self, frame: dict[str, Any], era: int) -> bool:
        """Checks a frame from a connection that was made in `era`. Says whether to go on."""
        value = frame.get("value")
        if frame.get("root") == "huh" and frame["value"]["code"] == "cancelled":
            return False
        message = self.open.get(frame.get("stored") or frame.get("done") or frame.get("thread", ""))
        if message is None:
            self.ledger.fail("a frame for no open message", json.dumps(frame))
        elif "stored" in frame:
            if not frame["duplicate"] and self.ledger.is_current(message.stored_in):
                self.ledger.fail("a stored message was taken as new", message.id)
            message.stored_in = era
        elif "done" in frame:
            if len(message.replies) != 1:
                self.ledger.fail("not one reply", f"{message.id}: {message.replies}")
            message.is_done = True
            self.ledger.done += 1
            del self.open[message.id]
        else:
            message.replies.append(value)
            if value != message.expected:
                wrong = f"{message.id}: {value!r} in place of {message.expected!r}"
                self.ledger.fail("a wrong reply", wrong)
        return True

    def new_message(self, era: int) -> Message:
        self.sent += 1
        name, unique = f"m{self.number}-{self.sent}", self.number * 10**9 + self.sent
        kind = self.random.choices(["add", "relay", "sleep", "effect"], [5, 1, 1, 3])[0]
        if kind == "sleep":
            ms = self.random.randrange(300)
            return Message(name, f"<sleep><ms>{ms}</ms></sleep>", ms, era)
        if kind == "effect":
            # The large one is more than a pipe holds.
            filler = "x" * self.random.choices([1, 100_000], [5, 1])[0]
            return Message(name, f"<effect>{name} {filler} end</effect>", name, era)
        return Message(name, f"<{kind}><a>{unique}</a><b>1</b></{kind}>", unique + 1, era)
