"""Writes symmetric matrices as JSON. Printing a number is slow, so each is printed only once."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import orjson
from numba.cpython.unsafe.numbers import trailing_zeros

from covstream.kernels.jit import Floats, Ints, kernel
from covstream.kernels.scanning import PADDING, SPAN, Text, copy_span, outside
from covstream.records.wide import Triangle, is_wide

_u = np.uint64
_OPEN, _CLOSE, _COMMA = b"[],"


@kernel
def _mirror(numbers: Text, p: int, text: Text, ends: Ints) -> None:
    """Lay out `[1,2,3,` as `[[1,2],[2,3]]`, and so on: matrix i from `ends[i]` to `ends[i + 1]`."""
    starts, sizes = np.empty((p, p), np.int64), np.empty((p, p), np.int64)
    read, at = 1, 0
    for i in range(1, len(ends)):
        for k in range(p):
            for j in range(k, p):
                size = 1 + int(np.int64(trailing_zeros(~outside(numbers, read, _COMMA, 1))))
                starts[_u(k), _u(j)] = starts[_u(j), _u(k)] = read
                sizes[_u(k), _u(j)] = sizes[_u(j), _u(k)] = size
                read += size
        text[at] = _OPEN
        for k in range(p):
            text[at + 1], at = _OPEN, at + 2
            for j in range(p):
                copy_span(text, at, numbers, starts[_u(k), _u(j)])
                at += sizes[_u(k), _u(j)]
            text[at - 1], text[at] = _CLOSE, _COMMA
        text[at], at = _CLOSE, at + 1
        ends[i] = at


def matrices(triangles: Floats | Ints) -> Sequence[orjson.Fragment | Triangle]:
    """What a snapshot's fields hold for each packed triangle (the last axis)."""
    if is_wide(math.isqrt(2 * triangles.shape[-1])):
        return list(map(Triangle, triangles.reshape(-1, triangles.shape[-1])))
    return symmetric_json(triangles)


def symmetric_json(triangles: Floats | Ints) -> list[orjson.Fragment]:
    """The matrix of each packed triangle (the last axis), as a list of rows. NaN becomes null."""
    p, count = math.isqrt(2 * triangles.shape[-1]), math.prod(triangles.shape[:-1])
    numbers = bytearray(orjson.dumps(triangles.ravel(), option=orjson.OPT_SERIALIZE_NUMPY))
    numbers[-1:] = b"," + PADDING
    text = np.empty(2 * len(numbers) + count * (2 * p + 1) + SPAN, np.uint8)
    ends = np.zeros(count + 1, np.int64)
    _mirror(np.frombuffer(numbers, np.uint8), p, text, ends)
    view = text.data
    return [orjson.Fragment(view[start:end].tobytes()) for start, end in pairwise(ends.tolist())]
