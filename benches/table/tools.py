"""The Python tool of the benchmark."""

from xmlpump import tool


@tool
def add(a: int, b: int) -> int:
    return a + b
