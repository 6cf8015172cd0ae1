"""Writes a JSON object for each row of some columns, with no Python object for a row or a cell."""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np
import orjson

from covstream.decode.json.values import as_object, field_path
from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.kernels.scanning import PADDING, SPAN, Text, copy_span
from covstream.kernels.strings import Strings

_u = np.uint64
_COMMA, _BINARY_32, _HEAD = ord(","), 0xC6, 5  # MessagePack's tag and length, as `Strings` has them


class Texts(NamedTuple):
    """A column in which row i holds the string `distinct[codes[i]]`."""

    distinct: list[str]
    codes: Ints


@inner
def _copy(target: Text, at: int, text: Text, bounds: Ints, token: int) -> int:
    start, end = bounds[_u(token)] + 1, bounds[_u(token + 1)]
    for done in range(0, end - start, SPAN):
        copy_span(target, at + done, text, start + done)
    return int(at + end - start)


@inplace
def _fill_in(text: Text, bounds: Ints, glue: int, tokens: Ints, target: Text, ends: Ints) -> None:
    """Write each row's tokens, with those from `glue` on around them.

    Token i lies between `text[bounds[i]]` and `text[bounds[i + 1]]`.
    """
    at = 0
    for row in range(len(tokens)):
        head, at = at, _copy(target, at + _HEAD, text, bounds, glue)
        for k in range(tokens.shape[1]):
            at = _copy(target, at, text, bounds, tokens[row, k])
            at = _copy(target, at, text, bounds, glue + k + 1)
        target[_u(head)], ends[row + 1] = _BINARY_32, at
        for j in range(1, _HEAD):
            target[_u(head + j)] = (at - head - _HEAD) >> 8 * (_HEAD - 1 - j)


def json_objects(numbers: Floats, fields: Mapping[str, int | Texts]) -> Strings:
    """`fields` go by names or JSON Pointers, and each is a column of `numbers`, or texts."""
    columns = list(fields.values())
    slots = [msgspec.Raw(b"\0%d\0" % k) for k in range(len(columns))]
    pieces = msgspec.json.encode(as_object(list(map(field_path, fields)), slots)).split(b"\0")
    glue, order = pieces[::2], list(map(int, pieces[1::2]))

    places = np.array([k if isinstance(k := columns[i], int) else 0 for i in order])
    tokens = np.arange(0, numbers.size, numbers.shape[1])[:, None] + places
    strings: list[bytes] = []
    for k, column in enumerate(map(columns.__getitem__, order)):
        if isinstance(column, Texts):
            tokens[:, k] = numbers.size + len(strings) + column.codes
            strings += map(msgspec.json.encode, column.distinct)
    array = orjson.dumps(numbers.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    text = np.frombuffer(array + b",".join([*strings, *glue, PADDING]), np.uint8)
    commas = np.flatnonzero(text[: len(array)] == _COMMA)
    sizes = [len(array) - 1, *(len(token) + 1 for token in (*strings, *glue))]
    bounds = np.concatenate([[0], commas, np.cumsum(sizes)])

    room = np.diff(bounds).take(tokens).sum() + len(tokens) * (_HEAD + sum(map(len, glue)))
    target, ends = np.empty(room + 2 * SPAN, np.uint8), np.zeros(len(tokens) + 1, np.int64)
    _fill_in(text, bounds, numbers.size + len(strings), tokens, target, ends)
    return Strings(target, ends[:-1], ends[1:])
