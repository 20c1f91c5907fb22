"""Tools with every kind of annotation. Most reply with the repr of what they were given."""

from __future__ import annotations

import datetime
import enum
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Annotated, Any, Literal, Optional, TypedDict

from pydantic import BaseModel, Field
from xmlpump import tool


class Colour(enum.Enum):
    RED = "red"
    GREEN = "green"


@dataclass
class Tree:
    size: float
    label: str | None = None
    children: list[Tree] = field(default_factory=list)


@dataclass
class Point:
    x: int
    y: int


class Movie(TypedDict, total=False):
    title: str
    year: int


class Line(BaseModel):
    sku: str = Field(pattern="^[A-Z]+$")
    count: int = Field(1, ge=1)


class Order(BaseModel):
    lines: list[Line]
    due: datetime.date | None = None


@tool
def area(width: float, height: float = 2) -> float:
    """The area of a rectangle.

    Args:
        width: How wide it is,
            in metres.
        height (float): How high.
    """
    return width * height


@tool
def paint(
    colour: Colour,
    sizes: list[int],
    mode: Literal["a", "b"] = "a",
    note: Optional[str] = None,  # noqa: UP045
) -> str:
    """Paints.

    Parameters
    ----------
    colour : Colour
        Which paint.
    """
    return repr((colour, sizes, mode, note))


@tool
def grow(tree: Tree, movie: Movie) -> str:
    """Grows.

    :param tree: What grows.
    """
    return repr((tree, movie))


@tool(name="place-order", description="Orders.")
def order(order: Order, rush: Annotated[int, Field(le=3), "How soon."] = 0) -> Order:
    return order


@tool
def odd(key: int | str, limit: int | None = 5, scores: dict[str, float] | None = None) -> str:
    return repr((key, limit, scores))


@tool
def exact(big: int, price: Decimal, at: datetime.datetime, raw: bytes, pair: tuple[int, int]):
    return [big + 1, price * 2, at.year, raw.decode(), pair, float("inf"), None]


@tool
def flip(point: Point) -> Point:
    return Point(point.y, point.x)


@tool
def nothing(size: int = Field(3, ge=1)) -> None:
    assert size == 3


@tool
def liar() -> int:
    return "many"


@tool
def echo(text: str) -> dict[str, Any]:
    return {"text": text, "none": None, "empty": []}


def helper() -> None:
    pass
