"""Drives the organism in the current folder with both clients."""

import asyncio
import socket
import threading
from urllib.parse import urlsplit

from xmlpump import AsyncClient, Client, Huh

ODD = "é <&> \u2028\n" * 30_000


def refusal(call):
    try:
        call()
    except Huh as huh:
        return huh.code
    raise AssertionError("it was not refused")


def cutting_proxy(url):
    """Cuts the first connection in the middle of its approval event."""
    listener, target = socket.create_server(("127.0.0.1", 0)), urlsplit(url)

    def copy(source, sink, cuts):
        try:
            while piece := source.recv(1 << 16):
                if cuts and b"event: approval" in piece:
                    sink.sendall(piece[: piece.index(b"event: approval") + 30])
                    break
                sink.sendall(piece)
            sink.shutdown(socket.SHUT_RDWR)
        except OSError:
            pass

    def serve():
        cuts = True
        while True:
            near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", target.port))
            for ends in (near, far, False), (far, near, cuts):
                threading.Thread(target=copy, args=ends, daemon=True).start()
            cuts = False

    threading.Thread(target=serve, daemon=True).start()
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def token_of(client):
    return client._headers["Authorization"].removeprefix("Bearer ")


def check_chat(events):
    types = [event.type for event in events]
    order = [types.index(own) for own in ("call", "approval", "result", "reply")]
    assert order == sorted(order), types
    assert [types.count(own) for own in ("sent", "call", "approval", "reply")] == [1] * 4, types
    assert "".join(event.text for event in events if event.type == "text").endswith("It is 8.")
    assert events[-1].value == "It is 8." and events[-1].sender == "helper"


def synchronous():
    with Client.start() as client:
        assert client.send("shapes.area", width=4) == 8
        assert client.send("shapes.area", {"width": 1.5, "height": 3}) == 4.5
        assert client.send("<area><width>4</width></area>" * 2) == [8, 8]
        assert client.send("shapes.echo", text=ODD)["text"] == ODD
        assert refusal(lambda: client.send("shapes.area", width="wide")) == "invalid-payload"
        assert refusal(lambda: client.send("absent")) == "no-route"
        assert refusal(lambda: Client(client.url, "wrong").send("shapes.greet")) == "denied"

        events = []
        for event in Client(cutting_proxy(client.url), token_of(client)).stream("helper", "Go"):
            events.append(event)
            if event.type == "approval":
                assert (event.to, event.value) == ("guarded", {"a": 3, "b": 5})
                client.approve(event)
        check_chat(events)

        for event in client.stream("shapes.greet"):
            if event.type == "question":
                assert event.text == "Who?", event
                client.answer(event, "Ada")
        assert event.value == "Hi Ada", event

        for decide, code in [
            (lambda event: client.deny(event, "not now"), "denied"),
            (lambda event: client.cancel("a b/c"), "cancelled"),
        ]:
            for event in client.stream("guarded", a=1, b=2, thread="a b/c"):
                if event.type == "approval":
                    decide(event)
            assert event.huh.code == code, event
    try:
        client.send("shapes.greet")
        raise AssertionError("it still runs")
    except ConnectionError:
        pass


async def asynchronous():
    async with AsyncClient.start() as client:
        areas = [client.send("shapes.area", width=n) for n in range(5)]
        assert await asyncio.gather(*areas) == [0, 2, 4, 6, 8]
        assert (await client.send("shapes.echo", text=ODD))["text"] == ODD
        failure = (await asyncio.gather(client.send("absent"), return_exceptions=True))[0]
        assert failure.code == "no-route"
        assert not await client.cancel("none")

        events, far = [], AsyncClient(cutting_proxy(client.url), token_of(client))
        async for event in far.stream("helper", "Go"):
            events.append(event)
            if event.type == "approval":
                await client.approve(event)
        check_chat(events)


synchronous()
asyncio.run(asynchronous())
try:
    with Client.start("absent.yaml"):
        raise AssertionError("it started")
except RuntimeError as error:
    print(error)
