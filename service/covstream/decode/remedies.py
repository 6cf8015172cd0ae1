"""Works out why a value could not be read, and what its producer or the settings should change."""

import re
import reprlib
from collections.abc import Sequence
from itertools import islice
from typing import Any

from covstream.settings import PREFIX

_LINE_PROTOCOL = re.compile(rb"[A-Za-z_](?:[^\s\\]|\\.)* [^\s=]+=[-\d\"tTfF]")
_DELIMITED = re.compile(rb"[-+\d.eE]+(?:[,;\t ]+[-+\d.eE]+)+\s*")
_MOST_FIELDS = 512


def not_json(value: bytes, error: ValueError) -> str:
    head = value[:1000]
    if _LINE_PROTOCOL.match(head):
        return 'InfluxDB line protocol, not JSON; in Telegraf, set data_format = "json"'
    if _DELIMITED.fullmatch(head):
        return "delimited numbers, not JSON; put them in brackets, with commas between"
    if head.startswith((b"{'", b"[{'")):
        return "in single quotes, as Python prints it, and not JSON; write it with json.dumps"
    if value.endswith(b"}\0"):
        return "JSON followed by a NUL byte; leave the C string's terminator out"
    return f"not JSON: {error}"


def not_a_row(item: Any) -> str:
    """For a value that is neither an object nor an array."""
    if isinstance(item, str) and item.lstrip().startswith(("{", "[")):
        return (
            "JSON that was encoded twice, so a string; serialize it once, "
            "or in Kafka Connect use StringConverter"
        )
    detail = f"{'null' if item is None else reprlib.repr(item)} is not an object or an array"
    if isinstance(item, int | float):
        return f"{detail}; if the key names its series, set {PREFIX}SERIES_FIELD=@key"
    return detail


def not_a_number(value: Any, name: str) -> str:
    detail = f"{name} is {reprlib.repr(value)}, not a number"
    if isinstance(value, dict) and len(value) == 1:
        pointer = name if name.startswith("/") else f"/{escaped(name)}"
        return f"{detail}; name the feature {pointer}/{_printable(escaped(next(iter(value))))}"
    return detail


def no_features(fields: dict[str, Any], features: Sequence[str], record_key: bytes) -> str | None:
    """What to set for an object with these `leaves`, none of which is a feature."""
    fields = dict(islice(fields.items(), _MOST_FIELDS))
    by_last_name = {last_name(name): name for name in reversed(fields)}
    for feature in features:
        if (found := by_last_name.get(last_name(feature))) and found != feature:
            return f"for {feature!r:.60}, write {found!r:.60} in {PREFIX}FEATURES"
    for name, value in fields.items():
        if isinstance(value, str) and value in features:
            return _long_form(_printable(name))
    if record_key.decode(errors="replace") in features:
        return _long_form("@key")
    return rows_inside(fields)


def _long_form(series_field: str) -> str:
    return (
        f"for one reading at a time, set {PREFIX}SERIES_FIELD={series_field}, "
        f"with {PREFIX}VALUE_FIELD and {PREFIX}SAMPLE"
    )


def rows_inside(fields: dict[str, Any]) -> str | None:
    for name, value in fields.items():
        if isinstance(value, list) and value and isinstance(value[0], dict | list):
            return (
                f"if the rows or readings are in {_printable(name)}, set {PREFIX}ROWS_FIELD to that"
            )
    return None


def _printable(name: str) -> str:
    """A producer's text, cut short, with nothing that a header or a terminal could not take."""
    return repr(name[:60])[1:-1]


def last_name(field: str) -> str:
    """A field's own name, whatever its case and wherever it is nested."""
    return (field.rpartition("/")[2] if field.startswith("/") else field).casefold()


def escaped(name: Any) -> str:
    """A name as a step of a JSON Pointer."""
    return str(name).replace("~", "~0").replace("/", "~1")
