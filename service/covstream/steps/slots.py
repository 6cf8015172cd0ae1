"""Which slot of a partition's tables each stream has."""

import numpy as np

from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings

NONE = -1
_SPARE_KEYS = 4096


class Slots:
    """A two-way map between keys and slots, with a cache that looks up a whole delta at once."""

    def __init__(self) -> None:
        self._slots: dict[bytes, int] = {}
        self._keys: dict[int, bytes] = {}
        self._numbers, self._cached = KeyNumbers(), np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._slots)

    def get(self, key: bytes) -> int | None:
        return self._slots.get(key)

    def key(self, slot: int) -> bytes:
        return self._keys[slot]

    def add(self, key: bytes, slot: int) -> None:
        self._slots[key], self._keys[slot] = slot, key

    def remove(self, slot: int) -> None:
        key = self._keys.pop(slot)
        del self._slots[key]
        number = self._number(Strings.of([key]))
        self._cached[number] = NONE

    def of(self, keys: Strings) -> Ints:
        """Each key's slot, or NONE."""
        numbers = self._number(keys)
        slots = self._cached[numbers]
        if len(unknown := np.flatnonzero(slots == NONE)):
            found = [self._slots.get(key, NONE) for key in keys[unknown].tolist()]
            slots[unknown] = self._cached[numbers[unknown]] = found
        return slots

    def _number(self, keys: Strings) -> Ints:
        if len(self._numbers) > 2 * len(self) + _SPARE_KEYS:  # mostly removed or refused keys
            self._numbers, self._cached = KeyNumbers(), self._cached[:0]
        numbers = self._numbers.of(keys)
        if len(self._cached) < len(self._numbers):
            self._cached = np.append(self._cached, np.full(len(self._numbers), NONE))
        return numbers
