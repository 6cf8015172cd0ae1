"""The marks of MISSING: further words and numbers that stand for no value."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from covstream.kernels.jit import Floats, Ints


class Missing:
    """Each mark is given as TEXT, for every feature, or as NAME=TEXT.

    >>> missing = Missing(["off", "flow=-1"])
    >>> missing.words("temp"), missing.numbers("temp"), missing.numbers("flow")
    ({'off'}, [], [-1.0])
    """

    def __init__(self, given: Sequence[str]) -> None:
        self._marks: dict[str, set[str]] = {"": set()}
        for text in given:
            name, _, mark = text.rpartition("=")
            self._marks.setdefault(name.strip(), set()).add(mark.strip().lower())
        self._numbers = {name: _numbers(marks) for name, marks in self._marks.items()}
        self.has_numbers = any(self._numbers.values())

    def words(self, feature: str) -> set[str]:
        """The feature's marks, in lower case."""
        return self._marks[""] | self._marks.get(feature, set())

    def numbers(self, feature: str) -> list[float]:
        return sorted(self._numbers[""] | self._numbers.get(feature, set()))

    def blank(self, values: Floats, features: Ints, names: Sequence[str]) -> None:
        """Put NaN in place of each mark. `features` index the names, and broadcast to `values`."""
        for name, numbers in self._numbers.items():
            if numbers and (not name or name in names):
                marked = np.isin(values, list(numbers))
                values[marked & (features == names.index(name)) if name else marked] = np.nan


def _numbers(marks: set[str]) -> set[float]:
    numbers = set()
    for mark in marks:
        with suppress(ValueError), np.errstate(over="ignore"):
            number = float(mark)
            numbers.add(number)
            if math.isfinite(narrow := float(np.float32(number))) and narrow:
                numbers.add(narrow)  # as a schema's float holds -999.9
    return numbers
