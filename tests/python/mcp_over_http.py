"""Calls the URL given with the official MCP client, in both versions, and prints what it saw."""

import asyncio
import json
import sys

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client


async def look(mode):
    http = httpx2.AsyncClient(
        headers={"Authorization": "Bearer app-secret"}, timeout=60, trust_env=False
    )
    async with (
        http,
        Client(streamable_http_client(sys.argv[1], http_client=http), mode=mode) as mcp,
    ):
        seen = [[tool.name for tool in (await mcp.list_tools()).tools]]
        for name, arguments in [("calculator", {"a": 2, "b": 3}), ("shout", {"input": "a <b>"})]:
            result = await mcp.call_tool(name, arguments)
            seen.append([result.is_error, result.content[0].text])
        seen.append((await mcp.call_tool("calculator", {"a": "two", "b": 3})).is_error)
        print(json.dumps([mcp.protocol_version, seen]))


asyncio.run(look("legacy"))
asyncio.run(look("auto"))
