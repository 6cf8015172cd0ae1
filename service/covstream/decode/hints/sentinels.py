"""Looks for a value such as -9999, which counts as a number but is meant as a missing one."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace

_u = np.uint64
_USUAL = re.compile(r"-?99+(\.9*)?|-?9\.9+e\+\d+|-200|-888+|-3276[78]|32767|65535|-?1e\+(20|3\d)")
_ROUND = re.compile(r"-?(\d\d?(999+|000+)(\.9+)?|(\d)\4\4+(\.\4+)?|\d(\.\d+)?e\+\d+|214748364[78])")
_KEPT = 4
_FAR = 50
"""How many times the range of the rest an unusual mark must lie from them."""


@inner
def _note(least: Floats, counts: Ints, value: float) -> None:
    """Keep the few least values in order, with how often each has come."""
    at = 0
    while least[at] < value:
        at += 1
    if least[at] != value:
        for i in range(len(least) - 1, at, -1):
            least[i], counts[i] = least[i - 1], counts[i - 1]
        least[at], counts[at] = value, 0
    counts[at] += 1


class _Extremes(NamedTuple):
    """For each column and each end, a few values and their counts. The greatest are negated."""

    values: Floats
    counts: Ints
    low: Floats
    high: Floats
    """A value between these two changes nothing, as most do."""


@inplace
def _note_value(extremes: _Extremes, k: int, value: float) -> bool:
    """Returns whether the value lies further from those before than they lie from each other."""
    ends, is_wild = extremes.values[k], False
    for end in range(2):
        if value <= ends[end, -1]:
            is_wild |= value < 2 * ends[end, 0] + ends[1 - end, 0]
            _note(ends[end], extremes.counts[k, end], value)
        value = -value
    extremes.low[k], extremes.high[k] = ends[0, -1], -ends[1, -1]
    return is_wild


@inplace
def _note_rows(rows: Floats, extremes: _Extremes) -> int:
    wild, low, high = -1, extremes.low, extremes.high
    for i in range(len(rows)):
        is_extreme = False
        for k in range(rows.shape[1]):
            is_extreme |= (rows[i, k] <= low[k]) | (rows[i, k] >= high[k])
        for k in range(rows.shape[1] if is_extreme else 0):
            is_extreme = rows[i, k] <= low[k] or rows[i, k] >= high[k]
            if is_extreme and _note_value(extremes, k, rows[i, k]):
                wild = i
    return wild


@inplace
def _note_cells(features: Ints, values: Floats, columns: Ints, extremes: _Extremes) -> int:
    wild, low, high = -1, extremes.low, extremes.high
    for i in range(len(values)):
        k = columns[_u(features[i])]
        is_extreme = (values[i] <= low[_u(k)]) | (values[i] >= high[_u(k)])
        if is_extreme and _note_value(extremes, k, values[i]):
            wild = i
    return wild


class Sentinels:
    """Keeps the least and the greatest values of up to p columns.

    With `early`, it is asked while values still come, and so wants more evidence.
    """

    def __init__(self, p: int, early: bool = False) -> None:
        shape, limits = (p, 2, _KEPT), (np.full(p, np.inf), np.full(p, -np.inf))
        self._extremes = _Extremes(np.full(shape, np.inf), np.zeros(shape, np.int64), *limits)
        self._fewest, self._margin = (_KEPT, 10) if early else (1, 1)

    def add(self, rows: Floats) -> int:
        """Returns the last row with a value that is far outside all before it, or -1."""
        return _note_rows(np.ascontiguousarray(rows[:, : len(self._extremes.low)]), self._extremes)

    def add_cells(self, features: Ints, values: Floats, columns: Ints) -> int:
        """The same for single values, each of the column that `columns` has for its feature."""
        return _note_cells(features, values, columns, self._extremes)

    def found(self, names: Sequence[str]) -> dict[float, list[str]]:
        """Each value that looks like a mark, and the columns in which it does."""
        columns: dict[float, list[str]] = {}
        for k, name in enumerate(names):
            for value in self._marks(k):
                columns.setdefault(value, []).append(name)
        return columns

    def hints(self, names: Sequence[str], advise: Callable[[list[str]], str]) -> list[str]:
        """A sentence for each such value. `advise` says how to give its marks."""
        return [hint(value, own, advise) for value, own in self.found(names).items()]

    def _marks(self, k: int) -> Iterator[float]:
        values = (self._extremes.values[k] * [[1], [-1]]).ravel().tolist()
        counts = dict(zip(values, self._extremes.counts[k].ravel().tolist(), strict=True))
        rest = sorted(value for value, count in counts.items() if count)
        usual = []
        for end in 0, -1:
            for _ in range(_KEPT - 1):
                if rest and _USUAL.fullmatch(_typed(rest[end])):
                    usual.append(rest.pop(end))
        if len(rest) < self._fewest:
            return
        for value in sorted(usual):
            if _is_far(value, rest, self._margin) or value < 0 <= rest[0]:
                yield value
        for value, others in (rest[0], rest[1:]), (rest[-1], rest[:-1]):
            is_odd = counts[value] > 1 or _ROUND.fullmatch(_typed(value))
            if is_odd and len(others) >= _KEPT and _is_far(value, others, _FAR):
                yield value


def _is_far(value: float, rest: list[float], ranges: int) -> bool:
    return max(rest[0] - value, value - rest[-1]) > ranges * (rest[-1] - rest[0])


def hint(value: float, names: list[str], advise: Callable[[list[str]], str]) -> str:
    # A positive mark may well be a true value of another column.
    marks = [_typed(value)] if value < 0 else [f"{name}={_typed(value)}" for name in names]
    return (
        f"{_typed(value)} lies far from the other values of {', '.join(names)}, and counts; "
        f"if it marks a missing value, {advise(marks)}"
    )


def _typed(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
