"""The cases in tests/decode/inputs."""

import json

from tests.support.decoding import batch_of
from tests.support.needs import ROOT

ROWS = [[1, 10], [2, 30], [3, 20], [4, 40]]
SENML = {"features": "temp,flow", "series_field": "n", "value_field": "v", "time_field": "bt"}
TICKS = {"value_field": "p", "stream": "market"}
SPARKPLUG = {"features": "temp,flow", "rows_field": "metrics", "series_field": "name"}
# Each of these cases, with these settings on top, makes ROWS.
LONG_FORM = [
    ("one_tag_a_message", {"time_field": "ts"}),
    ("ticks", TICKS | {"series_field": "s", "time_format": "s"}),
    ("ticks", TICKS | {"series_field": "@key", "time_format": "s"}),
    ("senml_v", SENML),
    ("senml_v", SENML | {"key_field": "bn"}),
    ("senml_pointers", SENML | {"time_field": "/0/bt"}),
    ("sparkplug_order", SPARKPLUG | {"time_format": "s"}),
]


def _case(name):
    return json.loads((ROOT / f"tests/decode/inputs/{name}.kafka.json").read_text())


def load(name):
    """A case's settings, values and keys."""
    case = _case(name)
    values, keys = [], []
    for record in case["records"]:
        key = (record.get("key") or "").encode() or bytes.fromhex(record.get("key_hex", ""))
        if "value" in record:
            values.append(json.dumps(record["value"]).encode())
        elif "hex" in record:
            values.append(bytes.fromhex(record["hex"]))
        else:
            values.append(record["raw"] and record["raw"].encode())
        keys.append(key or None)
    return {name.lower(): value for name, value in case["settings"].items()}, values, keys


def load_batch(name, cut):
    """A slice of a case's records, with their headers and topics."""
    (_, values, keys), records = load(name), _case(name)["records"][cut]
    headers = [[(k, v.encode()) for k, v in r.get("headers", {}).items()] for r in records]
    topics = [record.get("topic", "input").encode() for record in records]
    return batch_of(values[cut], keys[cut], headers, topics)


def load_spread(name, overrides):
    """The same, for sampling by the second: times are seconds apart, and not milliseconds."""
    settings, values, keys = load(name)
    values = [value.replace(b" 170000000000", b" 170000000") for value in values]
    return settings | overrides | {"sample": "1s"}, values, keys
