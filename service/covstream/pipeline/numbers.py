"""Numbers the streams of a partition."""

import numpy as np

from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings

NONE = -1
_SPARE_KEYS = 4096


class StreamNumbers:
    """A two-way map between keys and numbers, with a cache that looks up a whole delta at once."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}
        self._keys: dict[int, bytes] = {}
        self._spare: list[int] = []
        self._hashed, self._cached = KeyNumbers(), np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._numbers)

    def get(self, key: bytes) -> int | None:
        return self._numbers.get(key)

    def key(self, number: int) -> bytes:
        return self._keys[number]

    def add(self, key: bytes) -> int:
        """The number of a new stream: one that was given up, or else the next."""
        number = self._spare.pop() if self._spare else len(self)
        self._numbers[key], self._keys[number] = number, key
        return number

    def remove(self, number: int) -> None:
        key = self._keys.pop(number)
        del self._numbers[key]
        self._spare.append(number)
        place = self._places(Strings.of([key]))
        self._cached[place] = NONE

    def of(self, keys: Strings) -> Ints:
        """Each key's number, or NONE."""
        places = self._places(keys)
        numbers = self._cached[places]
        if len(unknown := np.flatnonzero(numbers == NONE)):
            found = [self._numbers.get(key, NONE) for key in keys[unknown].tolist()]
            numbers[unknown] = self._cached[places[unknown]] = found
        return numbers

    def _places(self, keys: Strings) -> Ints:
        """In the cache."""
        if len(self._hashed) > 2 * len(self) + _SPARE_KEYS:  # mostly removed or refused keys
            self._hashed, self._cached = KeyNumbers(), self._cached[:0]
        places = self._hashed.of(keys)
        if len(self._cached) < len(self._hashed):
            self._cached = np.append(self._cached, np.full(len(self._hashed), NONE))
        return places
