"""Reads the commonest value, a flat JSON object with every feature, with no Python per record.

It takes only what it is sure of. Escapes, nesting and anything malformed go to the other readers.
"""

from collections.abc import Sequence

import numpy as np

from covstream.decode.json_numbers import DECLINED, read_number
from covstream.kernels.jit import Floats, Ints, inner, kernel
from covstream.kernels.scanning import Text, eight_bytes
from covstream.kernels.strings import Strings

_u = np.uint64
_MOST_FIELDS = 512
_OPEN, _CLOSE, _QUOTE, _COLON, _COMMA, _BACKSLASH = b'{}":,\\'
_NULL, _TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"null", b"true", b"false"))


@inner
def _past_space(text: Text, at: int) -> int:
    while text[_u(at)] <= 32 and text[_u(at)] in (32, 10, 13, 9):
        at += 1
    return at


@inner
def _past_string(text: Text, at: int) -> int:
    """The position after a string of plain ASCII whose content starts at `at`."""
    while text[_u(at)] != _QUOTE:
        if not 32 <= text[_u(at)] < 128 or text[_u(at)] == _BACKSLASH:
            return DECLINED
        at += 1
    return at + 1


@inner
def _same(text: Text, a: int, b: int, length: int) -> bool:
    """Whether the text at `a` repeats at `b`. It reads no word past the first that differs."""
    while length > 8 and eight_bytes(text, a) == eight_bytes(text, b):
        a, b, length = a + 8, b + 8, length - 8
    difference = eight_bytes(text, a) ^ eight_bytes(text, b)
    return bool(0 < length <= 8 and difference << _u(64 - 8 * length) == 0)


@inner
def _label(text: Text, at: int, opener: int, names: Text, starts: Ints) -> tuple[int, int]:
    """Read `,"name":`. Returns the feature (-1 for another field) and the position after it."""
    at = _past_space(text, at)
    if text[_u(at)] != opener:
        return -1, DECLINED
    at = _past_space(text, at + 1)
    if text[_u(at)] != _QUOTE:
        return -1, DECLINED
    for k in range(len(starts) - 1):
        i, end = starts[k], at + 1
        while i < starts[k + 1] and text[_u(end)] == names[_u(i)]:
            i, end = i + 1, end + 1
        if i == starts[k + 1]:
            break
    else:
        k, end = -1, _past_string(text, at + 1)
    if end < 0 or text[_u(_past_space(text, end))] != _COLON:
        return -1, DECLINED
    return k, _past_space(text, _past_space(text, end) + 1)


@inner
def _other_value(text: Text, at: int, wanted: bool) -> tuple[float, int]:
    """Read a literal or, in a field that is not wanted, a string."""
    word = eight_bytes(text, at)
    if word & _u(0xFFFFFFFF) == _NULL:
        return np.nan, at + 4
    if word & _u(0xFFFFFFFF) == _TRUE:
        return 1.0, at + 4
    if word & _u(0xFFFFFFFFFF) == _FALSE:
        return 0.0, at + 5
    if not wanted and text[_u(at)] == _QUOTE:
        return 0.0, _past_string(text, at + 1)
    return 0.0, DECLINED


@kernel
def _scan(
    text: Text, sizes: Ints, ends: Ints, names: Text, starts: Ints, rows: Floats, taken: Ints
) -> int:
    """Returns how many rows it filled. A value that is read past its end is not taken."""
    p = rows.shape[1]
    # The n-th label is nearly always as it was last time: its place, its length and its feature.
    labels, seen_in = np.zeros((_MOST_FIELDS, 3), np.int64), np.full(p, -1)
    count = 0
    for record in range(len(sizes)):
        at, end, found = ends[record] - sizes[record], ends[record], 0
        for field in range(_MOST_FIELDS):
            if _same(text, labels[field, 0], at, labels[field, 1]):
                k, start = labels[field, 2], at + labels[field, 1]
            else:
                k, start = _label(text, at, _COMMA if field else _OPEN, names, starts)
                if start < 0:
                    break
                labels[field, 0], labels[field, 1], labels[field, 2] = at, start - at, k
            value, at = read_number(text, start)
            if at < 0:
                value, at = _other_value(text, start, k >= 0)
                if at < 0:
                    break
            if k >= 0:
                found += seen_in[_u(k)] != record
                rows[_u(count), _u(k)], seen_in[_u(k)] = value, record
        if at >= 0 and found == p:
            at = _past_space(text, at)
            if text[_u(at)] == _CLOSE and _past_space(text, at + 1) == end:
                taken[count] = record
                count += 1
    return count


class FlatObjects:
    """Raises ValueError for a name that JSON would have to escape."""

    def __init__(self, features: Sequence[str]) -> None:
        if any(c < " " or c in '"\\' for name in features for c in name):
            raise ValueError(features)
        names = [name.encode() + b'"' for name in features]
        self._names = np.frombuffer(b"".join(names), np.uint8)
        self._starts = np.cumsum([0, *map(len, names)])

    def read(self, values: Strings) -> tuple[Ints, Floats]:
        """The positions of the values that it takes, and their rows."""
        text, sizes = values.text, values.sizes()
        rows, taken = np.empty((len(values), len(self._starts) - 1)), np.empty_like(sizes)
        count = _scan(text, sizes, values.ends, self._names, self._starts, rows, taken)
        return taken[:count], rows[:count]
