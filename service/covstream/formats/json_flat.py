"""Reads the commonest value, a flat JSON object with every feature, with no Python per record.

It takes only what it is sure of. Escapes, nesting and anything malformed go to the other readers.
"""

from collections.abc import Sequence

import numpy as np

from covstream.formats.json_numbers import DECLINED, PADDING, Text, eight_bytes, read_number
from covstream.stats.jit import Floats, Ints, kernel

_u = np.uint64
_OPEN, _CLOSE, _QUOTE, _COLON, _COMMA, _BACKSLASH = b'{}":,\\'
_NULL, _TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"null", b"true", b"false"))


@kernel
def _past_space(text: Text, at: int) -> int:
    while text[_u(at)] <= 32 and text[_u(at)] in (32, 10, 13, 9):
        at += 1
    return at


@kernel
def _past_string(text: Text, at: int) -> int:
    """The position after a string of plain ASCII whose content starts at `at`."""
    while text[_u(at)] != _QUOTE:
        if not 32 <= text[_u(at)] < 128 or text[_u(at)] == _BACKSLASH:
            return DECLINED
        at += 1
    return at + 1


@kernel
def _past_name(text: Text, at: int, names: Text, starts: Ints, k: int) -> int:
    """The position after feature k's name and closing quote, if they are at `at`."""
    for i in range(starts[_u(k)], starts[_u(k + 1)]):
        if text[_u(at)] != names[_u(i)]:
            return DECLINED
        at += 1
    return at


@kernel
def _scan(text: Text, sizes: Ints, names: Text, starts: Ints, rows: Floats, taken: Ints) -> int:
    """Values are `sizes` long, with a zero byte after each. Returns how many rows it filled."""
    p = rows.shape[1]
    # The feature that followed each one last time, and (at p) the first, is tried first.
    expected, seen_in = np.zeros(p + 1, np.int64), np.full(p, -1)
    count, end = 0, -1
    for record in range(len(sizes)):
        at, end = _past_space(text, end + 1), end + 1 + sizes[record]
        found, previous, opener = 0, p, _OPEN
        while at >= 0 and text[_u(at)] == opener:
            at, opener = _past_space(text, at + 1), _COMMA
            if text[_u(at)] != _QUOTE:
                at = DECLINED
                break
            k, name = expected[_u(previous)], at + 1
            for _ in range(p):
                at = _past_name(text, name, names, starts, k)
                if at >= 0:
                    break
                k = k + 1 if k + 1 < p else 0
            else:
                k, at = -1, _past_string(text, name)
            if at < 0 or text[_u(_past_space(text, at))] != _COLON:
                at = DECLINED
                break
            start = _past_space(text, _past_space(text, at) + 1)
            value, at = read_number(text, start)
            if at < 0:
                word = eight_bytes(text, start)
                if word & _u(0xFFFFFFFF) == _NULL:
                    value, at = np.nan, start + 4
                elif word & _u(0xFFFFFFFF) == _TRUE:
                    value, at = 1.0, start + 4
                elif word & _u(0xFFFFFFFFFF) == _FALSE:
                    value, at = 0.0, start + 5
                elif k < 0 and text[_u(start)] == _QUOTE:
                    at = _past_string(text, start + 1)
            if k >= 0:
                found += seen_in[_u(k)] != record
                rows[_u(count), _u(k)], seen_in[_u(k)] = value, record
                expected[_u(previous)], previous = k, k
            if at >= 0:
                at = _past_space(text, at)
        if at >= 0 and found == p and text[_u(at)] == _CLOSE and _past_space(text, at + 1) == end:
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

    def read(self, values: Sequence[bytes]) -> tuple[Ints, Floats]:
        """The positions of the values that it takes, and their rows."""
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        text = np.frombuffer(b"\0".join([*values, PADDING]), np.uint8)
        rows, taken = np.empty((len(values), len(self._starts) - 1)), np.empty_like(sizes)
        count = _scan(text, sizes, self._names, self._starts, rows, taken)
        return taken[:count], rows[:count]
