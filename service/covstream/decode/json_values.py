"""Reads one JSON value with care: any shape that is allowed, or the reason why not."""

import codecs
import json
import math
import reprlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import numpy as np

from covstream.decode.times import parse_time
from covstream.records.messages import MAX_KEY_BYTES, Reason

MAX_DEPTH = 256
MAX_BATCH_ROWS = 250_000
MISSING_WORDS = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n"])
"""Text that stands for a missing number, in lower case."""
ABSENT: Any = object()
Path = tuple[str, ...]

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_FLOAT = {float}


class Unusable(Exception):
    """A record must be dead-lettered."""

    def __init__(self, reason: Reason, detail: str) -> None:
        self.reason, self.detail = reason, detail


class Row(NamedTuple):
    """A row's values, with the stream and the event time where the payload gives them."""

    values: list[float]
    key: bytes | None = None
    event_time: int | None = None


def field_path(name: str) -> Path:
    """The steps to a field, from its name or its JSON Pointer.

    >>> field_path("a/b"), field_path("/wind/m~1s")
    (('a/b',), ('wind', 'm/s'))
    """
    if not name.startswith("/"):
        return (name,)
    return tuple(step.replace("~1", "/").replace("~0", "~") for step in name[1:].split("/"))


def look_up(document: Any, path: Path) -> Any:
    """The value at `path`, None below a null, or ABSENT."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step, ABSENT)
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None if document is None else ABSENT
    return document


def as_object(paths: Sequence[Path], values: Sequence[Any]) -> dict[str, Any]:
    """An object with each value at its path; where paths clash, the later one wins.

    >>> as_object([("a",), ("b", "c")], [1, 2])
    {'a': 1, 'b': {'c': 2}}
    """
    document: dict[str, Any] = {}
    for path, value in zip(paths, values, strict=True):
        inner = document
        for step in path[:-1]:
            if not isinstance(inner.get(step), dict):
                inner[step] = {}
            inner = inner[step]
        inner[path[-1]] = value
    return document


def leaves(document: dict[Any, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """An object's fields, named as features are.

    >>> dict(leaves({"a": 1, "b": {"c": 2}}))
    {'a': 1, '/b/c': 2}
    """
    for name, value in document.items():
        pointer = f"{above}/{str(name).replace('~', '~0').replace('/', '~1')}"
        if isinstance(value, dict):
            yield from leaves(value, pointer)
        else:
            yield (pointer if above or str(name).startswith("/") else str(name)), value


def too_deep(value: bytes) -> bool:
    """Whether brackets outside strings nest beyond MAX_DEPTH."""
    if value.count(b"[") + value.count(b"{") <= MAX_DEPTH:
        return False
    unescaped = value.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    steps = (brackets & 2).astype(np.int8) - 1  # of the four, only [ and { have this bit
    return bool(steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH)


def parse_json(value: bytes) -> Any:
    """Parse JSON, allowing a byte-order mark, NaN and stray bytes in strings. Raises Unusable."""
    if value.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        value = value.decode("utf-16", "replace").encode()
    value = value.removeprefix(codecs.BOM_UTF8)
    if too_deep(value):
        raise Unusable(Reason.TOO_DEEP, f"nested more than {MAX_DEPTH} levels deep")
    try:
        return msgspec.json.decode(value)
    except (msgspec.DecodeError, ValueError):
        pass
    try:
        return _LENIENT.decode(value.decode("utf-8", "surrogateescape"))
    except ValueError as error:
        raise Unusable(Reason.UNPARSEABLE, f"not JSON: {error}") from None


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < 400 else float(digits)  # int() takes quadratic time


_LENIENT = json.JSONDecoder(parse_int=_integer)


def number(value: Any, name: str) -> float:
    """A feature's value: NaN if it is missing, infinite if it overflows. Raises Unusable."""
    if value is None or value is ABSENT:
        return math.nan
    try:
        if not isinstance(value, str | bytes):
            return float(value)
        if isinstance(value, str) and value.strip().lower() in MISSING_WORDS:
            return math.nan
        if isinstance(value, str) and "_" not in value:
            return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        pass
    raise Unusable(Reason.NOT_A_NUMBER, f"{name} is {reprlib.repr(value)}, not a number")


def stream_key(value: Any, name: str) -> bytes:
    """A stream ID from the payload's field `name`. Raises Unusable."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if isinstance(value, UUID) or (type(value) is int and value.bit_length() < MAX_KEY_BYTES):
        value = str(value)
    if isinstance(value, str):
        try:
            value = value.encode("utf-8", "surrogateescape")
        except UnicodeEncodeError:
            value = value.encode("utf-8", "surrogatepass")
    if not isinstance(value, bytes) or not value:
        raise Unusable(Reason.NO_STREAM_ID, f"{name} is {_shown(value)}, not text or an integer")
    if len(value) > MAX_KEY_BYTES:
        raise Unusable(Reason.TOO_LARGE, f"{name} is longer than {MAX_KEY_BYTES} bytes")
    return value


def _shown(value: Any) -> str:
    return "absent" if value is ABSENT else "null" if value is None else reprlib.repr(value)


class Layout:
    """Where in a JSON value the features, the stream ID and the event time are."""

    def __init__(self, features: Sequence[str], key_field: str | None, time_field: str | None):
        self.features, self.key_field, self.time_field = features, key_field, time_field
        self.paths = [field_path(name) for name in features]
        self._flat = not any(name.startswith("/") for name in features)

    def items(self, document: Any) -> list[Any]:
        """The objects or arrays in a value that should each be a row."""
        if isinstance(document, dict) and "schema" in document and "payload" in document:
            outside = any(look_up(document, path) is not ABSENT for path in self.paths)
            document = document if outside else document["payload"]
        if isinstance(document, list) and document and isinstance(document[0], dict | list):
            return document
        return [document]

    def rows(self, document: Any, size: int) -> list[Row]:
        """The rows of a parsed value of `size` bytes. Raises Unusable if any one is unusable."""
        items = self.items(document)
        if len(items) == 1:
            return [self._row(items[0])]
        if len(items) > MAX_BATCH_ROWS:
            raise Unusable(Reason.TOO_LARGE, f"{len(items)} rows; a batch takes {MAX_BATCH_ROWS}")
        # A batch of nearly empty objects would otherwise swell two hundredfold.
        most = max(4096, 4 * size) // len(self.paths)
        rows: list[Row] = []
        try:
            rows.extend(map(self._row, items[:most]))
        except Unusable as error:
            raise Unusable(error.reason, f"row {len(rows) + 1}: {error.detail}") from None
        if len(items) > most:
            raise Unusable(Reason.TOO_LARGE, f"{len(items)} nearly empty rows in {size} bytes")
        return rows

    def _row(self, item: Any) -> Row:
        if isinstance(item, list):
            if len(item) != len(self.paths):
                detail = f"{len(item)} values for {len(self.paths)} features"
                raise Unusable(Reason.WRONG_LENGTH, detail)
            return Row(self._numbers(item))
        if not isinstance(item, dict):
            raise Unusable(Reason.UNPARSEABLE, f"{_shown(item)} is not an object or an array")
        if self._flat:
            found = [item.get(name, ABSENT) for name in self.features]
        else:
            found = [look_up(item, path) for path in self.paths]
        if all(value is ABSENT for value in found):
            detail = f"has none of the features; its fields are {reprlib.repr(list(item))}"
            raise Unusable(Reason.NO_FEATURES, detail)
        return Row(self._numbers(found), self._key(item), self._time(item))

    def _numbers(self, found: list[Any]) -> list[float]:
        if set(map(type, found)) == _FLOAT:
            return found
        pairs = zip(found, self.features, strict=True)
        return [value if type(value) is float else number(value, name) for value, name in pairs]

    def _key(self, item: dict[str, Any]) -> bytes | None:
        if self.key_field is None:
            return None
        return stream_key(look_up(item, field_path(self.key_field)), self.key_field)

    def _time(self, item: dict[str, Any]) -> int | None:
        if self.time_field is None:
            return None
        value = look_up(item, field_path(self.time_field))
        try:
            return parse_time(value)
        except ValueError:
            detail = f"{self.time_field} is {_shown(value)}, not an ISO 8601 or epoch time"
            raise Unusable(Reason.BAD_TIME, detail) from None
