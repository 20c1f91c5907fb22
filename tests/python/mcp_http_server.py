"""An MCP server on streamable HTTP, made with the official SDK. It prints its loopback port."""

import socket

import uvicorn
from mcp.server.mcpserver import MCPServer

server = MCPServer("sums")


@server.tool()
def total(values: list[float], label: str | None = None) -> dict[str, float]:
    """Adds up some numbers."""
    return {label or "sum": sum(values)}


listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
config = uvicorn.Config(server.streamable_http_app(), log_level="warning")
uvicorn.Server(config).run(sockets=[listener])
