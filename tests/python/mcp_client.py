"""Calls `xmlpump mcp` with the official client, and prints what it saw as JSON.

It does so twice: after the handshake, and in the version that has none.
"""

import asyncio
import json
import sys

from mcp import Client, StdioServerParameters


async def look(mode, version):
    server = StdioServerParameters(command=sys.argv[1], args=["mcp"])
    async with Client(server, mode=mode) as client:
        assert client.protocol_version == version, client.protocol_version
        tools = (await client.list_tools()).tools
        seen = {"tools": {tool.name: tool.input_schema for tool in tools}, "calls": []}
        for name, arguments in [
            ("calculator", {"a": 2, "b": 3}),
            ("shout", {"input": "a <b> & c"}),
            ("calculator", {"a": "two", "b": 3}),
        ]:
            result = await client.call_tool(name, arguments)
            seen["calls"].append([result.is_error, result.content[0].text])
        print(json.dumps(seen))


asyncio.run(look("legacy", "2025-11-25"))
asyncio.run(look("auto", "2026-07-28"))
