#!/usr/bin/env python3
"""The round-trip workload on the PyPI peers.

A caller sends {a, b} to a listener `add`, which replies with the sum; every
sum is checked. Prints one JSON line per peer and in-flight level. Imports,
set-up and warm-up are not timed. CPU is user+sys, threads and children included.
No network is used.

Needs: pip install autogen-core langgraph langgraph-checkpoint-sqlite
"""

import argparse
import asyncio
import itertools
import json
import os
import resource
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypedDict

# Keep LangSmith tracing off, whatever the environment says.
for prefix in ("LANGSMITH", "LANGCHAIN"):
    os.environ[f"{prefix}_TRACING"] = os.environ[f"{prefix}_TRACING_V2"] = "false"


Call = Callable[[int, int], Awaitable[Any]]


@dataclass
class Add:
    a: int
    b: int


@dataclass
class Sum:
    value: int


class State(TypedDict, total=False):
    a: int
    b: int
    sum: int
    received: int


@asynccontextmanager
async def autogen_core() -> AsyncIterator[Call]:
    from autogen_core import (
        AgentId,
        MessageContext,
        RoutedAgent,
        SingleThreadedAgentRuntime,
        message_handler,
    )

    class Adder(RoutedAgent):
        @message_handler
        async def add(self, message: Add, ctx: MessageContext) -> Sum:
            return Sum(message.a + message.b)

    runtime = SingleThreadedAgentRuntime()
    await Adder.register(runtime, "add", lambda: Adder("adds two numbers"))
    adder = AgentId("add", "default")

    async def call(a: int, b: int) -> object:
        return (await runtime.send_message(Add(a, b), adder)).value

    runtime.start()
    try:
        yield call
    finally:
        await runtime.stop()


def graph_caller(checkpointer: object) -> Call:
    """START -> add -> caller -> END, with a new thread for every round trip."""
    from langgraph.graph import END, START, StateGraph

    async def add(state: State) -> State:
        return {"sum": state["a"] + state["b"]}

    async def caller(state: State) -> State:
        return {"received": state["sum"]}

    builder = StateGraph(State)
    builder.add_node("add", add)
    builder.add_node("caller", caller)
    builder.add_edge(START, "add")
    builder.add_edge("add", "caller")
    builder.add_edge("caller", END)
    graph = builder.compile(checkpointer=checkpointer)
    threads = itertools.count()

    async def call(a: int, b: int) -> object:
        config = {"configurable": {"thread_id": str(next(threads))}}
        return (await graph.ainvoke({"a": a, "b": b}, config))["received"]

    return call


@asynccontextmanager
async def langgraph() -> AsyncIterator[Call]:
    yield graph_caller(None)


@asynccontextmanager
async def langgraph_sqlite() -> AsyncIterator[Call]:
    from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver

    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "checkpoints.db")
        async with AsyncSqliteSaver.from_conn_string(path) as saver:
            yield graph_caller(saver)


PEERS = {
    "autogen-core": autogen_core,
    "langgraph": langgraph,
    "langgraph-sqlite": langgraph_sqlite,
}


def cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


async def drive(call: Call, in_flight: int, seconds: float) -> int:
    """Keep `in_flight` calls going for `seconds`; return how many completed."""
    deadline = time.perf_counter() + seconds

    async def lane(b: int) -> int:
        for a in itertools.count(1):
            if (got := await call(a, b)) != a + b:
                raise RuntimeError(f"wrong sum: {a} + {b} gave {got}")
            if time.perf_counter() >= deadline:
                break
        return a

    return sum(await asyncio.gather(*map(lane, range(in_flight))))


async def measure(peer: str, in_flight: int, seconds: float) -> dict[str, object]:
    async with PEERS[peer]() as call:
        await drive(call, 1, 0.1)
        wall, cpu = time.perf_counter(), cpu_seconds()
        done = await drive(call, in_flight, seconds)
        wall, cpu = time.perf_counter() - wall, cpu_seconds() - cpu
    return {
        "peer": peer,
        "in_flight": in_flight,
        "round_trips_per_s": round(done / wall, 1),
        "round_trips_per_cpu_s": round(done / cpu, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--in-flight", nargs="+", type=int, default=[1, 64])
    parser.add_argument("--seconds", type=float, default=1.2, help="per measurement")
    args = parser.parse_args()
    for peer, in_flight in itertools.product(args.peer, args.in_flight):
        print(json.dumps(asyncio.run(measure(peer, in_flight, args.seconds))), flush=True)


if __name__ == "__main__":
    main()
