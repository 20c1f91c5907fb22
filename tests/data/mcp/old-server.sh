# An MCP server on stdio that exits on any request that it does not know.
while read -r line; do
  id=$(printf %s "$line" | sed -n 's/^{"jsonrpc":"2.0","id":\([0-9]*\).*/\1/p')
  case $line in
    *'"initialize"'*) result='{"protocolVersion":"2024-11-05","capabilities":{},"instructions":"Say hello first.","serverInfo":{"name":"old","version":"1"}}' ;;
    *'"notifications/'*) continue ;;
    *'"tools/list"'*) result='{"tools":[{"name":"hello","inputSchema":{"type":"object"}},{"name":"bye","inputSchema":{}}]}' ;;
    *'"tools/call"'*) result='{"content":[{"type":"text","text":"hi"}]}' ;;
    *) exit 1 ;;
  esac
  echo "{\"jsonrpc\":\"2.0\",\"id\":$id,\"result\":$result}"
done
