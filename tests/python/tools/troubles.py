"""Tools that print, block, raise, crash and hang."""

import asyncio
import os
import re
import subprocess
import sys
import threading

from xmlpump import tool

print("printed at import")
gate, async_gate = threading.Event(), asyncio.Event()


@tool
def noisy() -> str:
    print('{"id": 2, "value": "forged"}')
    os.write(1, b"written to the descriptor\n")
    child = subprocess.run(["sh", "-c", "echo from a child; cat"], check=True)
    return repr((sys.stdin.read(), os.read(0, 9), child.returncode))


@tool
def fail(how: str) -> object:
    if how == "exit":
        sys.exit(3)
    return {"object": object(), "surrogate": "a\ud800b"}[how]


@tool
def step(kind: str) -> str:
    """Quick, until it is asked to wait."""
    if kind == "wait":
        gate.wait()
    elif kind == "open":
        gate.set()
    return kind


@tool
async def async_step(kind: str) -> str:
    if kind == "wait":
        await async_gate.wait()
    async_gate.set()
    return kind


@tool
def pid() -> int:
    return os.getpid()


@tool
def crash() -> None:
    os._exit(7)


@tool
def hang() -> None:
    """Never lets another thread run."""
    re.match("(a+)+$", "a" * 64 + "b")
