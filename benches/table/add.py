"""The warm Python listener of the benchmark."""

import json
import sys

for line in sys.stdin:
    request = json.loads(line)
    total = request["value"]["a"] + request["value"]["b"]
    sys.stdout.write(json.dumps({"id": request["id"], "value": total}) + "\n")
