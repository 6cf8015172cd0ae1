"""Parses JSON with care, finds its fields, and reads them as numbers and stream IDs."""

import codecs
import json
import math
import re
import reprlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any
from uuid import UUID

import msgspec
import numpy as np

from covstream.decode import remedies
from covstream.records.messages import MAX_KEY_BYTES, Reason

MAX_DEPTH = 256
MISSING_WORDS = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n"])
"""Text that stands for a missing number, in lower case."""
KEEP_ALIVES = frozenset(["ping", "pong", "heartbeat", "hb", "keepalive", "keep-alive"])
ABSENT: Any = object()
Path = tuple[str, ...]

_MOST_LEAVES, _LONGEST_LEAF = 512, 1024
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = 60  # room for a time with its zone
_BRIEF.maxlevel = 1
_SPACE = re.compile(r"[ \t\r\n]*")


class Unusable(Exception):
    """A record must be dead-lettered."""

    def __init__(self, reason: Reason, detail: str) -> None:
        self.reason, self.detail = reason, detail


@lru_cache(maxsize=1024)
def field_path(name: str) -> Path:
    """The steps to a field, from its name or its JSON Pointer.

    >>> field_path("a/b"), field_path("/wind/m~1s")
    (('a/b',), ('wind', 'm/s'))
    """
    if not name.startswith("/"):
        return (name,)
    return tuple(step.replace("~1", "/").replace("~0", "~") for step in name[1:].split("/"))


def path_name(path: Path) -> str:
    """
    >>> path_name(("a/b",)), path_name(("wind", "m/s"))
    ('a/b', '/wind/m~1s')
    """
    if len(path) == 1 and path[0] and not path[0].startswith("/"):
        return path[0]
    return "".join(f"/{remedies.escaped(step)}" for step in path)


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
        pointer = f"{above}/{remedies.escaped(name)}"
        if isinstance(value, dict):
            yield from leaves(value, pointer)
        else:
            yield (pointer if above or str(name).startswith("/") else str(name)), value


def first_leaves(item: Any) -> dict[str, Any]:
    """As many `leaves` as a message or a hint needs to look at; none unless it is an object."""
    found = islice(leaves(item), _MOST_LEAVES) if isinstance(item, dict) else ()
    return {name[:_LONGEST_LEAF]: value for name, value in found}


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
    first, *others = parse_lines(value)
    if others:
        raise Unusable(Reason.UNPARSEABLE, "several JSON values, where one is expected")
    return first


def parse_lines(value: bytes) -> list[Any]:
    """Like `parse_json`, for one or more values that each start on a new line."""
    if value.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        value = value.decode("utf-16", "replace").encode()
    value = value.removeprefix(codecs.BOM_UTF8)
    if too_deep(value):
        raise Unusable(Reason.TOO_DEEP, f"nested more than {MAX_DEPTH} levels deep")
    try:
        return [msgspec.json.decode(value)]
    except (msgspec.DecodeError, ValueError):
        if (word := value[:40].decode(errors="replace").strip().lower()) in KEEP_ALIVES:
            return [word]
    try:
        return list(_lenient_lines(value.decode("utf-8", "surrogateescape")))
    except ValueError as error:
        raise Unusable(Reason.UNPARSEABLE, remedies.not_json(value, error)) from None


def _lenient_lines(text: str) -> Iterator[Any]:
    at = _past_space(text, 0)
    while True:
        document, end = _LENIENT.raw_decode(text, at)
        yield document
        if (at := _past_space(text, end)) == len(text):
            return
        if "\n" not in text[end:at]:
            raise json.JSONDecodeError("Extra data", text, at)


def _past_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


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
    raise Unusable(Reason.NOT_A_NUMBER, remedies.not_a_number(value, name))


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
        raise Unusable(Reason.NO_STREAM_ID, f"{name} is {shown(value)}, not text or an integer")
    if len(value) > MAX_KEY_BYTES:
        raise Unusable(Reason.TOO_LARGE, f"{name} is longer than {MAX_KEY_BYTES} bytes")
    return value


def joined_key(parts: Sequence[bytes]) -> bytes:
    r"""One stream ID from several fields' values. Different values never give the same one.

    >>> joined_key([b"h1", b"cpu0"]), joined_key([b"a,b", b"c"])
    (b'h1,cpu0', b'a\\,b,c')
    """
    if len(parts) == 1:
        return parts[0]
    return b",".join(part.replace(b"\\", b"\\\\").replace(b",", b"\\,") for part in parts)


def shown(value: Any) -> str:
    """A value as a message quotes it."""
    return "absent" if value is ABSENT else "null" if value is None else _BRIEF.repr(value)
