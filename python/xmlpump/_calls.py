"""A function's calls to other listeners."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ._tool import Huh, result
from ._values import encode, plain


class Run:
    """One run of a function that has a context.

    Each request about it gets one answer: its next calls, or its end. Whatever happens while no
    request is open waits for the next.
    """

    def __init__(
        self, request: int, send: Callable[[int, str], None], forget: Callable[[], object]
    ) -> None:
        self.request: int | None = request
        self.send, self.forget = send, forget
        self.lock = threading.Lock()
        self.unsent: list[tuple[str, Any, Future[object]]] = []
        self.awaited: list[Future[object]] = []
        self.ending: str | None = None
        self.is_over = False

    def call(self, listener: str, value: object) -> object:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:
            raise RuntimeError("in an async function, write `await context.acall(...)`")
        future = self.add(listener, value)
        self.report()
        return future.result()

    async def acall(self, listener: str, value: object) -> object:
        future = self.add(listener, value)
        # The other tasks of a gather() run first, so that all their calls go out together.
        asyncio.get_running_loop().call_soon(self.report)
        return await asyncio.wrap_future(future)

    def add(self, listener: str, value: object) -> Future[object]:
        future: Future[object] = Future()
        future.set_running_or_notify_cancel()
        call = (str(listener), plain(value), future)
        with self.lock:
            if self.is_over:
                raise asyncio.CancelledError("the call that this context belongs to has ended")
            self.unsent.append(call)
        return future

    def report(self) -> None:
        with self.lock:
            if self.request is None or not (self.ending or self.unsent):
                return
            request, calls, self.request, self.unsent = self.request, self.unsent, None, []
            self.awaited = [future for _, _, future in calls]
            ending = self.ending
        self.send(request, ending or '"calls":' + encode([call[:2] for call in calls]))
        if ending:
            self.close()

    def resume(self, request: int, answers: list[dict[str, Any]]) -> None:
        with self.lock:
            self.request, awaited, self.awaited = request, self.awaited, []
        for future, answer in zip(awaited, answers, strict=False):
            if "huh" in answer:
                future.set_exception(Huh(answer["huh"]))
            else:
                future.set_result(result(answer["values"]))
        self.report()

    def end(self, answer: str) -> None:
        self.ending = answer
        self.report()

    def close(self) -> None:
        self.forget()
        with self.lock:
            futures = self.awaited + [future for _, _, future in self.unsent]
            self.is_over, self.awaited, self.unsent = True, [], []
        for future in futures:
            future.set_exception(asyncio.CancelledError())
