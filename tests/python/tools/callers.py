"""Tools that call other listeners."""

import asyncio

from xmlpump import Context, Huh, tool


def note(text: str) -> None:
    with open("notes", "a") as file:
        print(text, file=file)


@tool
def total(context: Context, times: int) -> int:
    """More calls in a row than max_hops allows, and many of them equal."""
    return sum(context.call("calculator", a=n % 2, b=1) for n in range(times))


@tool
async def together(context: Context) -> list[int]:
    doubles = [context.acall("own.double", number=n) for n in (1, 2, 2)]
    return await asyncio.gather(*doubles)


@tool
def double(number: int) -> int:
    return 2 * number


@tool
def refused(context: Context) -> list[str]:
    codes = []
    for listener, value in [("hidden", {}), ("calculator", {"a": "x"}), ("fails", "")]:
        try:
            context.call(listener, value)
        except Huh as huh:
            codes.append(huh.code)
    return codes


@tool
def pay(context: Context) -> str:
    note(f"began {context.delivery} {context.sender}")
    try:
        return context.call("count", "a") + context.call("guarded", "b")
    finally:
        note("ended")


@tool
async def forever() -> None:
    try:
        note("asleep")
        await asyncio.Event().wait()
    finally:
        note("woken")
