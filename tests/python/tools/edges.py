import os
from typing import Annotated

from pydantic import Field
from xmlpump import tool


@tool
def charge(card: str) -> str:
    print("charging", card, flush=True)
    return "paid"


@tool
def crash() -> None:
    os._exit(3)


@tool
def half(x: int) -> int:
    return x / 2


@tool
def tagged(tags: list[str] = Field(default_factory=lambda: ["new"])) -> str:  # noqa: B008
    return repr(tags)


@tool
def keyed(table: dict[bool, str]) -> str:
    return repr(table)


@tool
def short(items: Annotated[list[int] | None, Field(max_length=2)]) -> str:
    return repr(items)
