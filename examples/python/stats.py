"""A warm listener: one JSON request a line in, one JSON answer a line out."""

import json
import sys
from typing import Any

Json = dict[str, Any]


def handle(request: Json) -> Json:
    if request["kind"] == "call":
        values = request["value"]["values"]
        return {"calls": [{"to": "divider", "value": {"a": sum(values), "b": len(values)}}]}
    if request["kind"] == "huh":
        return {}  # Saying nothing passes the huh up to our caller.
    asked = [message for message in request["history"] if message["root"] == "stats"][-1]
    return {"value": {"count": len(asked["value"]["values"]), "mean": request["value"]}}


for line in sys.stdin:
    request = json.loads(line)
    print(json.dumps({"id": request["id"], **handle(request)}), flush=True)
