"""Works out why a value could not be read, and what its producer or the settings should change."""

import difflib
import re
import reprlib
from collections.abc import Collection, Sequence
from typing import Any

from covstream.settings import PREFIX
from covstream.stats.estimators import LARGEST_VALUE

_LINE_PROTOCOL = re.compile(rb"[A-Za-z_](?:[^\s\\]|\\.)* [^\s=]+=[-\d\"tTfF]")
_DELIMITED = re.compile(rb"[-+\d.eE]+(?:[,;\t ]+[-+\d.eE]+)+\s*")
_SERIES_IDS = ("alias", "id", "name", "symbol", "tag")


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
        return f"{detail}; name the feature {pointer}/{printable(escaped(next(iter(value))))}"
    if isinstance(value, str) and not any(map(str.isdigit, value)):
        return f"{detail}; if it marks a missing value, add it to {PREFIX}MISSING"
    return detail


def out_of_range(name: str, value: float) -> str:
    return f"{printable(name)} is {value:g}, beyond {LARGEST_VALUE:g}"


def no_series(fields: dict[str, Any], used: Collection[str]) -> str:
    """What to set for a reading with these `leaves`, which has a value but no series."""
    others = [name for name, v in fields.items() if type(v) in (str, int) and name not in used]
    if not (name := min(others, key=lambda name: name not in _SERIES_IDS, default=None)):
        return f"check {PREFIX}SERIES_FIELD"
    return (
        f"to go by {printable(name)}, set {PREFIX}SERIES_FIELD to that, "
        f"and list its values in {PREFIX}FEATURES"
    )


def no_features(fields: dict[str, Any], features: Sequence[str], record_key: bytes) -> str | None:
    """What to set for an object with these `leaves`, none of which is a feature."""
    by_last_name = {last_name(name): name for name in reversed(fields)}
    for feature in features:
        if (found := by_last_name.get(last_name(feature))) and found != feature:
            return f"for {feature!r:.60}, write {found!r:.60} in {PREFIX}FEATURES"
    for name, value in fields.items():
        if isinstance(value, str) and value in features:
            return _long_form(printable(name))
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
                f"if the rows or readings are in {printable(name)}, set {PREFIX}ROWS_FIELD to that"
            )
    return None


def printable(name: str) -> str:
    """A producer's text, cut short, with nothing that a header or a terminal could not take."""
    return repr(name[:60])[1:-1]


def nearest(name: str, fields: Sequence[str]) -> str | None:
    """The field of this name at another depth, or else the one whose spelling is closest.

    >>> nearest("TEMPP", ["dewp", "temp"]), nearest("temp", ["timestamp", "/fields/temp"])
    ('temp', '/fields/temp')
    """
    folded = {last_name(field): field for field in reversed(fields)}
    close = difflib.get_close_matches(last_name(name), folded, n=1, cutoff=0)
    return folded[close[0]] if close else None


def last_name(field: str) -> str:
    """A field's own name, whatever its case and wherever it is nested."""
    return (field.rpartition("/")[2] if field.startswith("/") else field).casefold()


def escaped(name: Any) -> str:
    """A name as a step of a JSON Pointer."""
    return str(name).replace("~", "~0").replace("/", "~1")
