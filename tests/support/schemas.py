"""The published schemas, made strict."""

import json

import yaml

from tests.support.needs import ROOT

SCHEMAS = ROOT / "docs" / "schemas"
ASYNCAPI = yaml.safe_load((SCHEMAS / "asyncapi.yaml").read_text())
CHANNELS = ASYNCAPI["channels"]


def schema_of(channel, message, part):
    schema = CHANNELS[channel]["messages"][message][part]
    if "$ref" in schema:
        return json.loads((SCHEMAS / schema["$ref"]).read_text())
    return schema | {"components": ASYNCAPI["components"]}


def closed(schema):
    """The schema, made to refuse the fields that it does not describe."""
    schema = json.loads(json.dumps(schema))
    for part in schema, *schema.get("definitions", {}).values():
        if "properties" in part:
            part["additionalProperties"] = False
    return schema


SNAPSHOT = closed(schema_of("snapshots", "snapshot", "payload"))
EVENT = closed(schema_of("anomalies", "event", "payload"))
