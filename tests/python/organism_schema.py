"""Holds the JSON Schema to the good and the bad organisms on stdin."""

import json
import sys
from pathlib import Path

import jsonschema
import yaml

schema = json.loads(Path(sys.argv[1]).read_text())
jsonschema.Draft7Validator.check_schema(schema)
validator, given = jsonschema.Draft7Validator(schema), json.load(sys.stdin)
for text in given["good"]:
    validator.validate(yaml.safe_load(text))
for text in given["bad"]:
    assert not validator.is_valid(yaml.safe_load(text)), text
