"""Numbers stream keys, a whole batch at a time."""

import secrets

import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints, inner, inplace
from covstream.kernels.lanes import prefetch
from covstream.kernels.scanning import PADDING, Text, eight_bytes
from covstream.kernels.strings import Strings, copy_bytes

_u = np.uint64


@inner
def _word(text: Text, at: int, end: int) -> np.uint64:
    """Up to eight bytes of a key."""
    return _u(eight_bytes(text, at) << _u(64 - 8 * min(end - at, 8)))


@inner
def _hash(text: Text, start: int, end: int, seed: int) -> int:
    value = _u(seed)
    for at in range(start, end, 8):
        value ^= _word(text, at, end)
        for _ in range(2):
            value = (value ^ (value >> _u(32))) * _u(0x9E3779B97F4A7C15)
    return int(np.int64(value >> _u(32)))


@inner
def _equal(text: Text, start: int, end: int, other: Text, at: int) -> bool:
    """Keys of different lengths differ in their first word, so neither is read past its end."""
    for i in range(0, end - start, 8):
        if _word(text, start + i, end) != _word(other, at + i, at + end - start):
            return False
    return True


@inplace
def _number(
    text: Text,
    starts: Ints,
    ends: Ints,
    table: Ints,
    known: Text,
    bounds: Ints,
    seed: int,
    numbers: Ints,
) -> None:
    """Fill in each key's number. `table[-1]` is how many are known."""
    mask = len(table) - 2
    for i in range(len(starts)):
        numbers[i] = _hash(text, starts[i], ends[i], seed) & mask
    for i in range(len(starts)):
        if i + 24 < len(starts):  # each of these is found through the one before
            prefetch(table, numbers[i + 24])
            prefetch(bounds, table[numbers[i + 16]] - 1)
            prefetch(known, bounds[max(table[numbers[i + 8]] - 1, 0)])
        place, start, end = numbers[i], starts[i], ends[i]
        while table[_u(place)] and not _equal(
            text, start, end, known, bounds[_u(table[_u(place)] - 1)]
        ):
            place = (place + 1) & mask
        if table[_u(place)] == 0:
            count = table[-1]
            bounds[count + 1] = copy_bytes(known, bounds[count], text, start, end)
            table[_u(place)] = table[-1] = count + 1
        numbers[i] = table[_u(place)] - 1


class KeyNumbers:
    """Numbers keys from 0, in the order in which they first appear: an open hash table."""

    def __init__(self) -> None:
        self._table = np.zeros(2, np.int64)
        self._text = np.zeros(0, np.uint8)
        self._bounds = np.zeros(1, np.int64)
        self._count = 0
        self._seed = secrets.randbits(63)  # so that no producer can pick keys that collide

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        """The size of the keys."""
        return int(self._bounds[self._count])

    @property
    def keys(self) -> Strings:
        """Every key so far, by number."""
        return Strings(self._text, self._bounds[: self._count], self._bounds[1 : self._count + 1])

    def of(self, keys: Strings) -> Ints:
        """The keys' numbers."""
        size = self.nbytes + int((keys.ends - keys.starts).sum()) + len(PADDING)
        if size > len(self._text):
            self._text = lengthened(self._text, 2 * size)
        if (most := self._count + len(keys)) >= len(self._bounds):
            known, room = self.keys, 1 << most.bit_length()
            self._table, self._bounds = np.zeros(2 * room + 1, np.int64), np.zeros(room, np.int64)
            self._enter(known)
        return self._enter(keys)

    def _enter(self, keys: Strings) -> Ints:
        numbers, known = np.empty(len(keys), np.int64), (self._table, self._text, self._bounds)
        _number(keys.text, keys.starts, keys.ends, *known, self._seed, numbers)
        self._count = int(self._table[-1])
        return numbers


def distinct(strings: Strings) -> tuple[list[bytes], Ints]:
    """The different strings, and which of them each one is.

    >>> distinct(Strings.of([b"x", b"y", b"x"]))
    ([b'x', b'y'], array([0, 1, 0]))
    """
    known = KeyNumbers()
    numbers = known.of(strings)
    return known.keys.tolist(), numbers
