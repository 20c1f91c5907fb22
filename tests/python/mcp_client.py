"""Calls `xmlpump mcp` with the official client, and prints what it saw as JSON."""

import asyncio
import json
import sys

from mcp import ClientSession, StdioServerParameters
from mcp.client.stdio import stdio_client


async def main():
    server = StdioServerParameters(command=sys.argv[1], args=["mcp"])
    async with stdio_client(server) as (read, write), ClientSession(read, write) as session:
        await session.initialize()
        tools = (await session.list_tools()).tools
        seen = {"tools": {tool.name: tool.input_schema for tool in tools}, "calls": []}
        for name, arguments in [
            ("calculator", {"a": 2, "b": 3}),
            ("shout", {"input": "a <b> & c"}),
            ("calculator", {"a": "two", "b": 3}),
        ]:
            result = await session.call_tool(name, arguments)
            seen["calls"].append([result.is_error, result.content[0].text])
        print(json.dumps(seen))


asyncio.run(main())
