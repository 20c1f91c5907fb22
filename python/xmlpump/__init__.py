"""Tools for xmlpump, and clients of its bus."""

from typing import TYPE_CHECKING

from ._tool import Context, Huh, tool

__all__ = ["AsyncClient", "Client", "Context", "Event", "Huh", "tool"]

if TYPE_CHECKING:
    from ._client import AsyncClient, Client, Event
else:

    def __getattr__(name: str) -> object:
        # Most tool files need no client, and it imports asyncio and ssl.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import _client

        return getattr(_client, name)
