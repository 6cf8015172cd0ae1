"""Past correlations with their bounds, in a limited amount of memory."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.client.snapshot import Snapshot
from covstream.clock import now_ms
from covstream.web.pairs import correlations, scopes

_MOST_POINTS = 240
_LONGEST_SECONDS = 24 * 3600
_POINT_OVERHEAD = 320  # bytes of Python objects around its array

Reading = tuple[int, float, float, float]
"""An event time, a correlation, and its bounds."""


class _Point(NamedTuple):
    taken: float
    event_time: int
    features: tuple[str, ...]
    scopes: tuple[str, ...]
    """The scope of each row of `cells`: one row of correlations, and maybe two of bounds."""
    cells: NDArray[np.float16]
    """Each row is a matrix's entries below the diagonal."""


class History:
    """Points that are spread evenly over the last day, or as much of it as has been seen.

    One thread adds, and any may read.
    """

    __slots__ = ("_points",)

    def __init__(self) -> None:
        self._points: list[_Point] = []

    def add(
        self, snapshot: Snapshot, now: float, room: float, only: Sequence[str] | None = None
    ) -> None:
        """Keep the snapshot's correlations, or `only` those features', if a point is due.

        `now` is in seconds, and the history stays within `room` bytes.
        """
        features = tuple(only or snapshot.features)
        matrices = [(s, m) for s, part in scopes(snapshot).items() for m in correlations(part)]
        size = 2 * len(matrices) * math.comb(len(features), 2) + _POINT_OVERHEAD
        points = [point for point in self._points if now - point.taken < _LONGEST_SECONDS]
        most = int(min(_MOST_POINTS, room // size))
        if not most or (points and now - points[-1].taken < (now - points[0].taken) / most):
            return
        if only:
            places = [snapshot.features.index(name) for name in only]
            matrices = [(scope, matrix[np.ix_(places, places)]) for scope, matrix in matrices]
        if points and points[-1].features == features:
            features = points[-1].features  # one copy of the names will do
        below = np.tri(len(features), k=-1, dtype=bool)
        cells = np.array([matrix[below] for _, matrix in matrices], np.float16)
        layout = _shared(tuple(scope for scope, _ in matrices))
        self._points = [*points, _Point(now, time_of(snapshot), features, layout, cells)]
        self.trim(room)

    def trim(self, room: float) -> None:
        """Drop the points whose neighbours are closest, until the rest fit in `room` bytes."""
        points = self._points.copy()
        excess = sum(map(_size, points)) - room
        while points and (excess > 0 or len(points) > _MOST_POINTS):
            gaps = {k: points[k + 1].taken - points[k - 1].taken for k in range(1, len(points) - 1)}
            excess -= _size(points.pop(min(gaps, key=gaps.__getitem__, default=0)))
        self._points = points

    def readings(self, a: str, b: str) -> Iterator[tuple[str, Reading]]:
        """What is kept of two different features, oldest first, each with its scope."""
        features, column = None, None
        for point in self._points:
            if point.features is not features:
                features, column = point.features, _column(point.features, a, b)
            if column is None:
                continue
            figures = point.cells[:, column].tolist()
            for scope in dict.fromkeys(point.scopes):
                own = [
                    round(f, 3) for s, f in zip(point.scopes, figures, strict=True) if s == scope
                ]
                value, lower, upper = (*own, math.nan, math.nan)[:3]
                yield scope, (point.event_time, value, lower, upper)


def time_of(snapshot: Snapshot) -> int:
    return now_ms() if snapshot.event_time is None else snapshot.event_time


def _column(features: tuple[str, ...], a: str, b: str) -> int | None:
    if a not in features or b not in features:
        return None
    j, i = sorted((features.index(a), features.index(b)))
    return math.comb(i, 2) + j


def _size(point: _Point) -> int:
    return point.cells.nbytes + _POINT_OVERHEAD


@cache
def _shared(layout: tuple[str, ...]) -> tuple[str, ...]:
    return layout
