"""Many byte strings in one buffer, so that no Python runs for each of them.

The buffer is MessagePack, which msgspec writes faster than Python can even take their lengths.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from covstream.kernels.foreign import address_of, copy_memory
from covstream.kernels.jit import Ints, inner, inplace
from covstream.kernels.scanning import PADDING, Text

_u = np.uint64
_SHORT_ARRAY, _ARRAY_16, _ARRAY_32 = 0x90, 0xDC, 0xDD
_NIL, _BINARY_8, _BINARY_32, _HEAD_32 = 0xC0, 0xC4, 0xC6, 5
LONGEST_HEAD = _HEAD_32
_HEADS = np.zeros(256, np.int64)
"""By tag, the bytes that the tag and the length take: for nil and the three kinds of binary."""
_HEADS[[0xC0, 0xC4, 0xC5, 0xC6]] = 1, 2, 3, 5
_ENCODER, _DECODER = msgspec.msgpack.Encoder(), msgspec.msgpack.Decoder(list[bytes | None])


def _array_head(count: int) -> bytes:
    if count < 16:
        return bytes([_SHORT_ARRAY + count])
    tag, size = (_ARRAY_16, 2) if count < 1 << 16 else (_ARRAY_32, 4)
    return bytes([tag]) + count.to_bytes(size, "big")


@inplace
def _find_bounds(text: Text, at: int, end: int, bounds: Ints) -> bool:
    bounds[0] = at
    for i in range(1, len(bounds)):
        if at >= end or _HEADS[text[_u(at)]] == 0:
            return False
        head, size = _HEADS[text[_u(at)]], 0
        for j in range(1, head):
            size = 256 * size + text[_u(at + j)]
        bounds[i] = at = at + head + size
    return bool(at == end)


@inplace
def _sizes(text: Text, starts: Ints, ends: Ints, sizes: Ints) -> None:
    for i in range(len(starts)):
        sizes[i] = ends[i] - starts[i] - _HEADS[text[_u(starts[i])]]


@inner
def copy_bytes(target: Text, at: int, text: Text, start: int, end: int) -> int:
    """Copy `text[start:end]` to `target[at:]`, and return the position after it."""
    for i in range(end - start):
        target[_u(at + i)] = text[_u(start + i)]
    return at + end - start


@inner
def append_from(target: Text, at: int, address: int, size: int) -> int:
    """Write a string from C's memory as `Strings.of` would, and return the position after it."""
    tag = _BINARY_8 + (size >= 1 << 8) + (size >= 1 << 16) if address else _NIL
    target[_u(at)], start = tag, at + _HEADS[_u(tag)]
    for j in range(at + 1, start):
        target[_u(j)] = size >> 8 * (start - 1 - j)
    if address == 0:
        return int(start)
    copy_memory(address_of(target, start), address, size)
    return int(start + size)


@inplace
def _join(target: Text, text: Text, starts: Ints, ends: Ints) -> None:
    at = 0
    for i in range(len(starts)):
        at = copy_bytes(target, at, text, starts[i], ends[i])


@inplace
def _gather(target: Text, bounds: Ints, text: Text, starts: Ints, ends: Ints, gap: int) -> None:
    at = 0
    for i in range(len(bounds) - 1):
        head, at = at, at + _HEAD_32 - gap
        for k in range(len(starts)):
            at = copy_bytes(target, at + gap, text, starts[k, i], max(starts[k, i], ends[k, i]))
        target[_u(head)], bounds[i + 1] = _BINARY_32, at
        for j in range(1, _HEAD_32):
            target[_u(head + j)] = (at - head - _HEAD_32) >> 8 * (_HEAD_32 - 1 - j)


@dataclass(frozen=True, slots=True)
class Strings:
    """`text[starts[i] : ends[i]]` is string i, after its tag and length. The text is padded."""

    text: Text
    starts: Ints
    ends: Ints

    @staticmethod
    def of(strings: "Strings | Sequence[bytes | None]") -> "Strings":
        """None has size 0."""
        if isinstance(strings, Strings):
            return strings
        _ENCODER.encode_into(strings, packed := bytearray())
        return Strings.unpack(packed, len(strings))

    @staticmethod
    def of_spans(text: Text, starts: Ints, ends: Ints, count: int, gap: int = 1) -> "Strings":
        """String i is `text[starts[k, i] : ends[k, i]]` for each k, joined by `gap` NULs.

        Its head is always the longest kind, so it equals only strings that are made this way.
        """
        size = np.maximum(ends[:, :count] - starts[:, :count], 0).sum()
        target = np.zeros(size + count * (_HEAD_32 + gap * len(starts)) + len(PADDING), np.uint8)
        _gather(target, bounds := np.zeros(count + 1, np.int64), text, starts, ends, gap)
        return Strings(target, bounds[:-1], bounds[1:])

    @staticmethod
    def none() -> "Strings":
        return Strings(np.zeros(len(PADDING), np.uint8), *np.empty((2, 0), np.int64))

    @staticmethod
    def joined(parts: Sequence["Strings"]) -> "Strings":
        """The strings of all the parts, in turn."""
        count = sum(map(len, parts))
        packed = bytearray().join([_array_head(count), *(part._items().data for part in parts)])
        return Strings.unpack(packed, count)

    @staticmethod
    def unpack(packed: bytearray, count: int) -> "Strings":
        """Take over a MessagePack array. Raises ValueError unless it is of `count` strings."""
        head, end = _array_head(count), len(packed)
        packed += PADDING
        text, bounds = np.frombuffer(packed, np.uint8), np.empty(count + 1, np.int64)
        if not packed.startswith(head) or not _find_bounds(text, len(head), end, bounds):
            raise ValueError(f"it does not hold {count} strings")
        return Strings(text, bounds[:-1], bounds[1:])

    def pack(self) -> bytes:
        """The strings as a MessagePack array."""
        return _array_head(len(self)) + self._items().data

    def _items(self) -> Text:
        items = np.empty((self.ends - self.starts).sum(), np.uint8)
        _join(items, self.text, self.starts, self.ends)
        return items

    def tolist(self) -> list[bytes]:
        return [string or b"" for string in _DECODER.decode(self.pack())]

    def get(self, i: int) -> bytes | None:
        start = self.starts[i]
        tag = self.text[start]
        return None if tag == _NIL else self.text[start + _HEADS[tag] : self.ends[i]].tobytes()

    def item(self, i: int) -> bytes:
        """Like `get`, but a null is empty, as it is in `tolist`."""
        return self.get(i) or b""

    def firsts(self) -> Ints:
        """Where in the text each string's own bytes start."""
        return self.ends - self.sizes()

    def after(self, prefixes: "Strings") -> "Strings":
        """Each string with its prefix before it, as `of_spans` would make it."""
        text, shift = np.append(self.text, prefixes.text), len(self.text)
        starts = np.array([prefixes.firsts() + shift, self.firsts()])
        ends = np.array([prefixes.ends + shift, self.ends])
        return Strings.of_spans(text, starts, ends, len(self), gap=0)

    def nulls(self) -> NDArray[np.bool_]:
        """Which were None."""
        return np.asarray(self.text[self.starts] == _NIL)

    def contents(self) -> Text:
        """The strings' own bytes, end to end."""
        sizes = self.sizes()
        _join(joined := np.empty(sizes.sum(), np.uint8), self.text, self.ends - sizes, self.ends)
        return joined

    def sizes(self) -> Ints:
        _sizes(self.text, self.starts, self.ends, sizes := np.empty(len(self), np.int64))
        return sizes

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Ints | slice) -> "Strings":
        return Strings(self.text, self.starts[chosen], self.ends[chosen])
