"""Clients of an organism's bus."""

import asyncio
import http.client
import json
import os
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterator, Generator, Iterator, Mapping
from contextlib import aclosing, asynccontextmanager, closing, contextmanager
from typing import Any
from urllib.parse import urlsplit

from ._events import PAUSE, Request, Stream, cancellation, decision, outcome, refusal
from ._events import Event as Event
from ._organism import File, Organism
from ._tool import Huh

# In seconds. The bus writes to a stream more often than this, even if nothing happens.
SILENCE = 120


class Address:
    def __init__(
        self,
        url: str = "http://127.0.0.1:8765",
        token: str | None = None,
        *,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        """`token` is by default that in XMLPUMP_TOKEN. `tls` says which certificates to trust."""
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https", "ws", "wss") or not parts.hostname:
            raise ValueError(f"expected a URL such as http://127.0.0.1:8765, found {url!r}")
        token = token or os.environ.get("XMLPUMP_TOKEN")
        if token and not (token.isascii() and token.isprintable()):
            raise ValueError("the token has a character that a header cannot hold")
        is_secure = parts.scheme in ("https", "wss")
        self.url = url
        self._tls = (tls or ssl.create_default_context()) if is_secure else None
        self._host, self._port = parts.hostname, parts.port or (443 if is_secure else 80)
        self._prefix = parts.path.rstrip("/")
        self._headers = {"Host": parts.netloc.rpartition("@")[2], "Connection": "close"}
        self._headers |= {"Authorization": f"Bearer {token}"} if token else {}


class Client(Address):
    """Each call has its own connection, so threads may share a client."""

    @classmethod
    @contextmanager
    def start(
        cls, file: File = "organism.yaml", *, env: Mapping[str, str] | None = None
    ) -> Iterator["Client"]:
        """Run an organism for the length of a `with` block. Its client may call and approve all."""
        organism = Organism(file, env)
        try:
            yield cls(organism.wait_until_ready(), organism.token)
        finally:
            organism.stop()

    def send(
        self, to: str, value: object = None, /, *, thread: str | None = None, **fields: object
    ) -> Any:
        """Send a value to the listener `to`, or send `to` as XML, and wait for the end.

        Gives the reply's value, a list if there are several, or None. Raises `Huh`.
        """
        events = self._follow(Stream(to, value, fields, thread))
        return outcome([event for event in events if event.type == "reply"])

    def stream(
        self, to: str, value: object = None, /, *, thread: str | None = None, **fields: object
    ) -> Generator[Event, None, None]:
        """The same, with each event as it happens. A lost connection is opened again."""
        return self._follow(Stream(to, value, fields, thread))

    def approve(self, event: Event) -> None:
        """Let the call of an `approval` event run."""
        self._ask(decision(event, approve=True))

    def deny(self, event: Event, reason: str = "no reason was given") -> None:
        """Refuse it. Its caller is told the reason."""
        self._ask(decision(event, approve=False, reason=reason))

    def answer(self, event: Event, text: str) -> None:
        """Answer a `question` event."""
        self._ask(decision(event, answer=text))

    def cancel(self, thread: str) -> bool:
        """Cancel a conversation, and say whether there was one."""
        return bool(json.loads(self._ask(cancellation(thread)))["cancelled"])

    def _follow(self, stream: Stream) -> Generator[Event, None, None]:
        while True:
            try:
                with closing(self._lines(stream.request)) as lines:
                    for line in lines:
                        if event := stream.take(line):
                            yield event
                        if stream.is_done:
                            return
            except (OSError, http.client.HTTPException, Huh) as error:
                stream.cut(error)
            else:
                stream.cut(None)
            time.sleep(PAUSE)

    def _ask(self, request: Request) -> bytes:
        return b"".join(self._lines(request))

    def _lines(self, request: Request) -> Generator[bytes, None, None]:
        host, port = self._host, self._port
        connection = (
            http.client.HTTPSConnection(host, port, timeout=SILENCE, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(host, port, timeout=SILENCE)
        )
        with closing(connection):
            path, headers = self._prefix + request.path, self._headers | request.headers
            connection.request("POST", path, request.body, headers)
            with connection.getresponse() as response:
                if response.status >= 300:
                    raise refusal(response.status, response.read())
                yield from response


class AsyncClient(Address):
    """`Client`, for asyncio."""

    @classmethod
    @asynccontextmanager
    async def start(
        cls, file: File = "organism.yaml", *, env: Mapping[str, str] | None = None
    ) -> AsyncIterator["AsyncClient"]:
        """Run an organism for the length of an `async with` block."""
        organism = Organism(file, env)
        try:
            yield cls(await asyncio.to_thread(organism.wait_until_ready), organism.token)
        finally:
            await asyncio.to_thread(organism.stop)

    async def send(
        self, to: str, value: object = None, /, *, thread: str | None = None, **fields: object
    ) -> Any:
        """See `Client.send`."""
        events = self._follow(Stream(to, value, fields, thread))
        return outcome([event async for event in events if event.type == "reply"])

    def stream(
        self, to: str, value: object = None, /, *, thread: str | None = None, **fields: object
    ) -> AsyncGenerator[Event, None]:
        """See `Client.stream`."""
        return self._follow(Stream(to, value, fields, thread))

    async def approve(self, event: Event) -> None:
        """Let the call of an `approval` event run."""
        await self._ask(decision(event, approve=True))

    async def deny(self, event: Event, reason: str = "no reason was given") -> None:
        """Refuse it. Its caller is told the reason."""
        await self._ask(decision(event, approve=False, reason=reason))

    async def answer(self, event: Event, text: str) -> None:
        """Answer a `question` event."""
        await self._ask(decision(event, answer=text))

    async def cancel(self, thread: str) -> bool:
        """Cancel a conversation, and say whether there was one."""
        return bool(json.loads(await self._ask(cancellation(thread)))["cancelled"])

    async def _follow(self, stream: Stream) -> AsyncGenerator[Event, None]:
        while True:
            try:
                rest = bytearray()
                async with aclosing(self._pieces(stream.request)) as pieces:
                    async for piece in pieces:
                        rest += piece
                        while b"\n" in piece and (end := rest.find(b"\n") + 1):
                            if event := stream.take(bytes(rest[:end])):
                                yield event
                            if stream.is_done:
                                return
                            del rest[:end]
            except (OSError, EOFError, asyncio.TimeoutError, Huh) as error:
                stream.cut(error)
            else:
                stream.cut(None)
            await asyncio.sleep(PAUSE)

    async def _ask(self, request: Request) -> bytes:
        return b"".join([piece async for piece in self._pieces(request)])

    async def _pieces(self, request: Request) -> AsyncGenerator[bytes, None]:
        opening = asyncio.open_connection(self._host, self._port, ssl=self._tls)
        reader, writer = await asyncio.wait_for(opening, SILENCE)
        with closing(writer):
            headers = self._headers | request.headers | {"Content-Length": str(len(request.body))}
            lines = [f"POST {self._prefix}{request.path} HTTP/1.1"]
            lines += [f"{name}: {value}" for name, value in headers.items()]
            writer.write("\r\n".join([*lines, "", ""]).encode() + request.body)
            head = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), SILENCE)
            status = int(head.split()[1])
            is_chunked = b"\ntransfer-encoding:chunked" in head.lower().replace(b" ", b"")
            refused = b""
            while piece := await asyncio.wait_for(read_piece(reader, is_chunked), SILENCE):
                if status < 300:
                    yield piece
                else:
                    refused += piece
            if status >= 300:
                raise refusal(status, refused)


async def read_piece(reader: asyncio.StreamReader, is_chunked: bool) -> bytes:
    """Empty at the end of the body."""
    if not is_chunked:
        return await reader.read(1 << 16)
    size = int((await reader.readuntil(b"\r\n")).partition(b";")[0], 16)
    return (await reader.readexactly(size + 2))[:-2] if size else b""
