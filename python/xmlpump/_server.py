"""Serves one tool file to xmlpump.

A request is a JSON array on one line, and its answer is an object with the same id:

    [id, FUNCTION, arguments, context]    "value", "error", or "calls" to be made first
    [id, "/resume", [run, answers]]       the same; `run` is the id of the first request
    [run, "/cancel", null]                no answer
    [id, "/describe", null]               "value": the contracts
    [id, "/edited", null]                 "value": whether an imported file has changed

One thread, the reader, takes all the requests that have come, and writes their answers together.
It runs a function itself if that was quick the last time. If one blocks all the same, the main
thread starts another reader, and the first ends with the function.
"""

from __future__ import annotations

import io
import json
import os
import sys
import threading
from collections import deque
from collections.abc import Coroutine
from functools import partial
from time import perf_counter, sleep
from types import CoroutineType
from typing import TYPE_CHECKING, Any

from . import _loader
from ._functions import Function, find_functions
from ._threads import Loop, Pool
from ._tool import Context
from ._values import WHOLE, encode, plain

if TYPE_CHECKING:
    from ._calls import Run

# In seconds: a function that took longer gets a thread, and how often the reader is looked at.
QUICK, TICK = 0.0002, 0.002
# After this many ticks with nothing to see, the main thread waits to be woken.
IDLE_TICKS = 50


def serve(file: str, requests: io.BufferedReader, answers: io.BufferedWriter, most: int) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding="utf-8",
                errors="backslashreplace",
                line_buffering=True,
                write_through=False,
            )
    server = Server(requests, answers, most)
    try:
        server.functions = find_functions(_loader.load(file), file)
    except _loader.Unusable as error:
        # It then ends, so that a later call imports the file again.
        server.read()
        for request in server.requests:
            server.send(request[0], failure(str(error)))
        return
    if any(function.is_async for function in server.functions.values()):
        server.event_loop()
    # Something may have printed part of a line before the pipe was moved.
    server.lines.append('\n{"id":0}\n')
    server.watch()


class Server:
    def __init__(self, source: io.BufferedReader, sink: io.BufferedWriter, most: int) -> None:
        self.source, self.sink, self.max_bytes = source, sink, most
        self.functions: dict[str, Function] = {}
        self.requests: deque[list[Any]] = deque()
        self.partial: list[bytes] = []
        self.lines: deque[str] = deque()
        self.writing = threading.Lock()
        # The function that the reader is in, by request. Whoever takes it out decides who reads on.
        self.inline: dict[int, Function] = {}
        self.is_busy = threading.Event()
        self.has_ended = False
        self.pool = Pool()
        self.loop: Loop | None = None
        self.starting = threading.Lock()
        self.is_flush_due = False
        self.runs: dict[int, Run] = {}

    def watch(self) -> None:
        """Returns at the end of the input."""
        self.pool.submit(self.lead)
        seen: list[int] = []
        idle = 0
        while not self.has_ended:
            sleep(TICK)
            before, seen = seen, list(self.inline)
            if seen and seen == before and (function := self.inline.pop(seen[0], None)):
                function.is_quick = False
                self.pool.submit(self.lead)
            idle = 0 if seen or self.requests else idle + 1
            if idle > IDLE_TICKS:
                self.is_busy.clear()
                if not (self.inline or self.has_ended):
                    self.is_busy.wait()
                idle = 0

    def lead(self) -> None:
        try:
            self.flush()
            while self.requests or self.read():
                is_reader = self.take_requests()
                self.flush()
                if not is_reader:
                    return
        except BaseException as error:
            _loader.log_traceback(error)
            os._exit(1)
        self.has_ended = True
        self.is_busy.set()

    def read(self) -> bool:
        """Waits for requests. False at the end of the input."""
        while chunk := self.source.read1(1 << 16):
            head, newline, rest = chunk.rpartition(b"\n")
            if newline:
                lines, self.partial = b"".join([*self.partial, head]), [rest]
                self.requests += json.loads(b"[%b]" % lines.replace(b"\n", b","))
                return True
            self.partial.append(rest)
        return False

    def take_requests(self) -> bool:
        """Says whether this thread is still the reader."""
        requests, inline = self.requests, self.inline
        batch: list[tuple[int, Coroutine[Any, Any, None]]] = []
        while requests:
            request = requests.popleft()
            number, function = request[0], self.functions.get(request[1])
            if function and function.is_async:
                batch.append((number, self.run_async(function, request, self.new_run(request))))
                continue
            if batch:
                self.event_loop().start(batch)
                batch = []
            if function is None:
                self.control(*request[:3])
            elif function.is_quick:
                run = request[3] and self.new_run(request)
                inline[number] = function
                if not self.is_busy.is_set():
                    self.is_busy.set()
                self.run(function, request, run)
                if inline.pop(number, None) is None:
                    return False
            else:
                self.pool.submit(partial(self.run_alone, function, request, self.new_run(request)))
        if batch:
            self.event_loop().start(batch)
        return True

    def control(self, number: int, name: str, argument: Any) -> None:
        if name == "/describe":
            self.send(number, success([own.description for own in self.functions.values()]))
        elif name == "/edited":
            self.send(number, success(_loader.is_edited()))
        elif name == "/resume" and (run := self.runs.get(argument[0])):
            run.resume(number, argument[1])
        elif name == "/cancel":
            if self.loop:
                self.loop.cancel(number)
            if run := self.runs.get(number):
                run.close()
        else:
            self.send(number, failure(f"{name} is no longer in its file; reload the organism"))

    def new_run(self, request: list[Any]) -> Run | None:
        if not request[3]:
            return None
        from ._calls import Run

        number = request[0]
        run = self.runs[number] = Run(number, self.send, lambda: self.runs.pop(number, None))
        return run

    def arguments(self, function: Function, request: list[Any], run: Run | None) -> dict[str, Any]:
        try:
            arguments: dict[str, Any] = function.convert(request[2] or {})
        except ValueError as error:
            raise Invalid(str(error)) from None
        if function.defaults:
            for name in function.defaults.keys() - arguments.keys():
                arguments[name] = function.defaults[name].get_default(call_default_factory=True)
        if run and function.context:
            delivery, sender, thread = request[3]
            arguments[function.context] = Context(delivery, sender, thread, run)
        return arguments

    def run(self, function: Function, request: list[Any], run: Run | None) -> None:
        began = perf_counter()
        try:
            value = function.call(**self.arguments(function, request, run))
            if type(value) is CoroutineType:
                # A decorator has hidden that it is async.
                awaiting = self.run_async(function, request, run, value)
                return self.event_loop().start([(request[0], awaiting)])
            answer = success(value)
        except BaseException as error:
            answer = self.explain(error, run)
        function.is_quick = perf_counter() - began < QUICK
        self.end(request[0], answer, run)

    def run_alone(self, function: Function, request: list[Any], run: Run | None) -> None:
        self.run(function, request, run)
        self.flush()

    async def run_async(
        self, function: Function, request: list[Any], run: Run | None, begun: Any = None
    ) -> None:
        loop = self.event_loop()
        try:
            awaited = begun or function.call(**self.arguments(function, request, run))
            answer = success(await awaited)
        except BaseException as error:
            if request[0] not in loop.tasks:
                return
            answer = self.explain(error, run)
        loop.tasks.pop(request[0], None)
        self.end(request[0], answer, run)
        if not self.is_flush_due:
            self.is_flush_due = True
            loop.loop.call_soon(self.flush_from_loop)

    def explain(self, error: BaseException, run: Run | None) -> str:
        if isinstance(error, Invalid):
            return failure(str(error), "invalid-payload")
        if not (run and run.is_over):
            _loader.log_traceback(error)
        return failure(_loader.summary(error))

    def end(self, number: int, answer: str, run: Run | None) -> None:
        if run is None:
            self.queue(number, answer)
        else:
            run.end(answer)

    def queue(self, number: int, answer: str) -> None:
        most = self.max_bytes - 64
        if len(answer) > most // 4 and len(answer.encode(errors="replace")) > most:
            answer = failure("the function's output is too large (max_message_bytes)", "limit")
        self.lines.append(f'{{"id":{number},{answer}}}\n')

    def send(self, number: int, answer: str) -> None:
        self.queue(number, answer)
        self.flush()

    def flush(self) -> None:
        with self.writing:
            if self.lines:
                text = "".join([self.lines.popleft() for _ in range(len(self.lines))])
                try:
                    self.sink.write(text.encode(errors="replace"))
                    self.sink.flush()
                except BrokenPipeError:
                    pass

    def flush_from_loop(self) -> None:
        self.is_flush_due = False
        self.flush()

    def event_loop(self) -> Loop:
        if self.loop is None:
            with self.starting:
                self.loop = self.loop or Loop()
        return self.loop


class Invalid(Exception):
    """The contract let through what a parameter's type does not take."""


def success(value: object) -> str:
    if type(value) is int and value in WHOLE:
        return f'"value":{value}'
    return '"value":' + encode(plain(value))


def failure(error: str, code: str = "handler-failed") -> str:
    return f'"error":{encode(error)},"code":"{code}"'
