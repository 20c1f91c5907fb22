"""What a tool file imports."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar, overload

F = TypeVar("F", bound=Callable[..., Any])

MARK = "__xmlpump_tool__"


class Options(NamedTuple):
    name: str | None
    description: str | None


@overload
def tool(function: F, /) -> F: ...
@overload
def tool(*, name: str | None = None, description: str | None = None) -> Callable[[F], F]: ...
def tool(
    function: F | None = None, /, *, name: str | None = None, description: str | None = None
) -> F | Callable[[F], F]:
    """Make a function a listener. It stays an ordinary function, which tests can call."""

    def mark(function: F) -> F:
        if not callable(function) or isinstance(function, type):
            raise TypeError('@tool takes a function; to name it, write @tool(name="...")')
        setattr(function, MARK, Options(name, description))
        return function

    return mark if function is None else mark(function)


class Huh(Exception):
    """A call has failed. `code` is that of the `<huh>`, and `value` is all of it as JSON."""

    def __init__(self, value: Mapping[str, Any] | str) -> None:
        super().__init__(value)
        self.value: Mapping[str, Any] = {"error": value} if isinstance(value, str) else value
        self.code: str = self.value.get("code", "handler-failed")
        self.retry: bool = self.value.get("retry", False)

    def __str__(self) -> str:
        parts = (self.value.get(key) for key in ("code", "path", "error"))
        return ": ".join(part for part in parts if part)


class Caller(Protocol):
    def call(self, listener: str, value: object) -> object: ...
    async def acall(self, listener: str, value: object) -> object: ...


class Context:
    """A function gets this in the parameter that is annotated with it."""

    def __init__(self, delivery: str, sender: str, thread: str, caller: Caller) -> None:
        self.delivery = delivery
        """The delivery's id. It is the same if the function runs again after a crash."""
        self.sender = sender
        """The listener or client that made the call."""
        self.thread = thread
        """The thread's id."""
        self._caller = caller

    def call(self, listener: str, value: object = None, /, **fields: object) -> Any:
        """Call one of the listener's `tools`, and give its reply's value or raise `Huh`."""
        return self._caller.call(listener, payload(value, fields))

    async def acall(self, listener: str, value: object = None, /, **fields: object) -> Any:
        """The same, in an async function."""
        return await self._caller.acall(listener, payload(value, fields))


def payload(value: object, fields: dict[str, object]) -> object:
    if value is not None and fields:
        raise TypeError("give the payload as one value or as keywords, not both")
    return fields if value is None else value


def result(values: list[Any]) -> object:
    """One value for all the replies to a call."""
    return values[0] if len(values) == 1 else values or None
