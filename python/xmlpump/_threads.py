"""Where functions run, when they do not run on the thread that reads the requests."""

import threading
from collections.abc import Callable, Coroutine
from queue import SimpleQueue
from typing import Any

Job = Callable[[], object]

MAX_IDLE = 64


class Pool:
    """Never makes a job wait for another. xmlpump limits how many there are at once."""

    def __init__(self) -> None:
        self.idle: list[SimpleQueue[Job]] = []

    def submit(self, job: Job) -> None:
        try:
            self.idle.pop().put(job)
        except IndexError:
            threading.Thread(target=self.work, args=(job,), daemon=True).start()

    def work(self, job: Job) -> None:
        inbox: SimpleQueue[Job] = SimpleQueue()
        while True:
            job()
            if len(self.idle) >= MAX_IDLE:
                return
            self.idle.append(inbox)
            job = inbox.get()


class Loop:
    """The one event loop of all async functions, on a thread of its own."""

    def __init__(self) -> None:
        import asyncio

        self.loop = asyncio.new_event_loop()
        self.tasks: dict[int, asyncio.Task[None]] = {}
        threading.Thread(target=self.work, daemon=True).start()

    def start(self, batch: list[tuple[int, Coroutine[Any, Any, None]]]) -> None:
        def create() -> None:
            for number, coroutine in batch:
                self.tasks[number] = self.loop.create_task(coroutine)

        self.loop.call_soon_threadsafe(create)

    def cancel(self, number: int) -> None:
        def cancel() -> None:
            if task := self.tasks.pop(number, None):
                task.cancel()

        self.loop.call_soon_threadsafe(cancel)

    def work(self) -> None:
        while True:
            try:
                self.loop.run_forever()
            except (SystemExit, KeyboardInterrupt):
                # It came from a task that a function started, and whoever awaits that gets it.
                pass
