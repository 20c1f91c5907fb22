"""Validates an OpenAPI document, and some real calls against its schemas."""

import json
import sys

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

JSON = "application/json"

document, calls = json.load(sys.stdin)
validate(document)
for path, body, (status, reply) in calls:
    operation = document["paths"][path]["post"]
    Draft202012Validator(operation["requestBody"]["content"][JSON]["schema"]).validate(body)
    if response := operation["responses"].get(str(status)):
        schema = response["content"][JSON]["schema"]
    else:
        schema = document["components"]["schemas"]["Huh"]
    Draft202012Validator(schema).validate(reply)

addition = document["paths"]["/listeners/calculator"]["post"]
for part, wrong in [(addition["requestBody"], {"a": "one"}), (addition["responses"]["200"], "3")]:
    assert not Draft202012Validator(part["content"][JSON]["schema"]).is_valid(wrong), wrong
