"""Many stream keys in one buffer, so that no Python runs for each of them.

Each key stays as MessagePack writes it, which is how a delta holds it: a tag, a length, the bytes.
"""

import secrets
from dataclasses import dataclass

import msgspec
import numpy as np

from covstream.formats.scanning import PADDING, Text, eight_bytes
from covstream.stats.jit import Ints, inner, kernel
from covstream.stats.store import lengthened

_u = np.uint64
_BIN_8, _BIN_16, _SHORT_ARRAY, _ARRAY_16, _ARRAY_32 = 0xC4, 0xC5, 0x90, 0xDC, 0xDD
_DECODER = msgspec.msgpack.Decoder(list[bytes])


def _array_head(count: int) -> bytes:
    if count < 16:
        return bytes([_SHORT_ARRAY + count])
    tag, size = (_ARRAY_16, 2) if count < 1 << 16 else (_ARRAY_32, 4)
    return bytes([tag]) + count.to_bytes(size, "big")


@kernel
def _find_bounds(text: Text, bounds: Ints, end: int) -> bool:
    for i in range(len(bounds) - 1):
        at = bounds[i]
        if at >= end or text[at] not in (_BIN_8, _BIN_16):
            return False
        size = 2 + text[at + 1] if text[at] == _BIN_8 else 3 + 256 * text[at + 1] + text[at + 2]
        bounds[i + 1] = at + size
    return bool(bounds[-1] == end)


@inner
def _copy(target: Text, at: int, text: Text, start: int, end: int) -> int:
    for i in range(end - start):
        target[_u(at + i)] = text[_u(start + i)]
    return at + end - start


@kernel
def _join(target: Text, text: Text, starts: Ints, ends: Ints) -> None:
    at = 0
    for i in range(len(starts)):
        at = _copy(target, at, text, starts[i], ends[i])


@dataclass(frozen=True, slots=True)
class Keys:
    """Key i, of less than 64 KB, is written at `text[starts[i] : ends[i]]`. The text is padded."""

    text: Text
    starts: Ints
    ends: Ints

    @staticmethod
    def of(keys: list[bytes]) -> "Keys":
        return Keys.unpack(msgspec.msgpack.encode(keys), len(keys))

    @staticmethod
    def unpack(packed: bytes | memoryview, count: int) -> "Keys":
        """Raises ValueError unless this is a MessagePack array of `count` keys."""
        text, head = np.frombuffer(bytearray(packed) + PADDING, np.uint8), _array_head(count)
        bounds = np.full(count + 1, len(head))
        if packed[: len(head)] != head or not _find_bounds(text, bounds, len(packed)):
            raise ValueError(f"it does not hold {count} keys")
        return Keys(text, bounds[:-1], bounds[1:])

    def pack(self) -> bytes:
        """The keys as a MessagePack array."""
        items = np.empty((self.ends - self.starts).sum(), np.uint8)
        _join(items, self.text, self.starts, self.ends)
        return _array_head(len(self)) + items.data

    def tolist(self) -> list[bytes]:
        return _DECODER.decode(self.pack())

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Ints | slice) -> "Keys":
        return Keys(self.text, self.starts[chosen], self.ends[chosen])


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


@kernel
def _number(
    text: Text, starts: Ints, ends: Ints, table: Ints, known: Text, bounds: Ints, seed: int
) -> tuple[Ints, int]:
    """Each key's number, and how many are known afterwards. `table[-1]` is that count."""
    numbers, mask = np.empty(len(starts), np.int64), len(table) - 2
    for i in range(len(starts)):
        numbers[i] = _hash(text, starts[i], ends[i], seed) & mask
    for i in range(len(starts)):
        place, start, end = numbers[i], starts[i], ends[i]
        while table[_u(place)] and not _equal(
            text, start, end, known, bounds[_u(table[_u(place)] - 1)]
        ):
            place = (place + 1) & mask
        if table[_u(place)] == 0:
            count = table[-1]
            bounds[count + 1] = _copy(known, bounds[count], text, start, end)
            table[_u(place)] = table[-1] = count + 1
        numbers[i] = table[_u(place)] - 1
    return numbers, table[-1]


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
    def keys(self) -> Keys:
        """Every key so far, by number."""
        return Keys(self._text, self._bounds[: self._count], self._bounds[1 : self._count + 1])

    def of(self, keys: Keys) -> Ints:
        """The keys' numbers."""
        size = self.nbytes + int((keys.ends - keys.starts).sum()) + len(PADDING)
        if size > len(self._text):
            self._text = lengthened(self._text, 2 * size)
        if (most := self._count + len(keys)) >= len(self._bounds):
            known, room = self.keys, 1 << most.bit_length()
            self._table, self._bounds = np.zeros(2 * room + 1, np.int64), np.zeros(room, np.int64)
            self._enter(known)
        return self._enter(keys)

    def _enter(self, keys: Keys) -> Ints:
        numbers, self._count = _number(
            keys.text, keys.starts, keys.ends, self._table, self._text, self._bounds, self._seed
        )
        return numbers
