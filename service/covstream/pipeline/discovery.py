"""Gives columns to sparse rows in the accumulate step, which does not know the streams' features.

A *segment* is consecutive rows of one stream, and has a column for each name that they use. A
stream's rows are one segment, unless they use so many names that most of it would be gaps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covstream.kernels.arrays import by_stream
from covstream.kernels.jit import Floats, Ints, inplace, kernel
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.records.messages import Cells
from covstream.records.pieces import Features
from covstream.settings import MAX_FEATURES

_WIDEST = 2 * MAX_FEATURES  # junk in a row leaves room for the stream's own features
_u = np.uint64


class Segments(NamedTuple):
    """Numbered in the order of their streams, and then of their rows."""

    of_rows: Ints
    columns: Ints
    """Each cell's column in its segment, or -1 for one in a row that is too wide."""
    streams: Ints
    starts: Ints
    """Where each one's `names` start, and where the last one's end."""
    names: Ints
    """By segment and column, in the order in which they came."""


@kernel
def _segments(cells: Cells, order: Ints, starts: Ints, names: int, as_rows: bool) -> Segments:
    rows, firsts = len(cells.sizes), np.cumsum(cells.sizes) - cells.sizes
    of_rows, streams, begins = np.empty((3, rows + 1), np.int64)
    columns, listed = np.empty((2, len(cells.features)), np.int64)
    places = np.full(names, -1)  # in `listed`: a name is in the open segment if this is
    segment, used, begin, height, filled = -1, 0, 0, 0, 0
    for stream in range(len(starts) - 1):
        for at in range(starts[stream], starts[stream + 1]):
            row = order[_u(at)]
            first, end, width = (
                firsts[_u(row)],
                firsts[_u(row)] + cells.sizes[_u(row)],
                used - begin,
            )
            for cell in range(first, end):
                width += places[_u(cells.features[_u(cell)])] < begin
            height, filled = height + 1, filled + end - first
            if (
                at == starts[stream]
                or width > _WIDEST
                or (as_rows and height * width > 4 * filled + 1024)
            ):
                segment, begin, height, filled = segment + 1, used, 1, end - first
                streams[segment], begins[segment] = stream, used
            for cell in range(first, end):
                name = _u(cells.features[_u(cell)])
                if places[name] < begin and used - begin < _WIDEST:
                    places[name], listed[used], used = used, name, used + 1
                columns[_u(cell)] = max(places[name] - begin, -1)
            of_rows[_u(row)] = segment
    begins[segment + 1] = used
    return Segments(of_rows[:rows], columns, streams[: segment + 1], begins[: segment + 2], listed)


@inplace
def _spread(cells: Cells, columns: Ints, row_starts: Ints, dense: Floats) -> None:
    first = 0
    for row in range(len(cells.sizes)):
        for cell in range(first, first + cells.sizes[row]):
            if columns[_u(cell)] >= 0:
                dense[_u(row_starts[row] + columns[_u(cell)])] = cells.values[_u(cell)]
        first += cells.sizes[row]


def dense_rows(cells: Cells, segments: Segments) -> Iterator[tuple[Ints, Floats]]:
    """For each width of segment: which rows have it, and those rows, with NaN for a gap."""
    widths = np.diff(segments.starts)[segments.of_rows]
    order, starts = by_stream(widths, int(widths.max()) + 1)
    row_starts, dense = np.empty_like(order), np.full(widths.sum(), np.nan)
    row_starts[order] = np.cumsum(widths[order]) - widths[order]
    _spread(cells, segments.columns, row_starts, dense)
    for width in np.flatnonzero(np.diff(starts)).tolist():
        rows = order[starts[width] : starts[width + 1]]
        yield rows, dense[row_starts[rows[0]] :][: len(rows) * width].reshape(len(rows), width)


class Names:
    """Numbers the names that come until the next commit, and the segments' lists of them.

    List 0 is that of the settings, which a site's summary has.
    """

    def __init__(self, listed: Features) -> None:
        self.lists = [listed]
        self._names, self._lists = KeyNumbers(), KeyNumbers()
        self._texts: list[str] = []

    def number(self, names: Strings | None) -> Ints:
        """The numbers of these names, or with None those of the settings' list."""
        if names is None:
            names = Strings.of([name.encode() for name in self.lists[0]])
        numbers = self._names.of(names)
        self._texts += map(bytes.decode, self._names.keys[len(self._texts) :].tolist())
        return numbers

    def segments(self, cells: Cells, streams: Ints, as_rows: bool) -> tuple[Segments, Ints]:
        """The segments of rows of these streams, and the number of each one's list.

        Unless they are to travel `as_rows`, their gaps cost nothing.
        """
        sorting = by_stream(streams, int(streams.max()) + 1)
        segments = _segments(cells, *sorting, len(self._texts), as_rows)
        names, starts = segments.names[: segments.starts[-1]], segments.starts
        text, bounds = names.astype(np.uint32).view(np.uint8), 4 * starts[np.newaxis]
        keys = Strings.of_spans(text, bounds[:, :-1], bounds[:, 1:], len(starts) - 1)
        lists = 1 + self._lists.of(keys)
        numbers, firsts = np.unique(lists, return_index=True)
        for first in firsts[numbers >= len(self.lists)].tolist():
            own = names[starts[first] : starts[first + 1]].tolist()
            self.lists.append(tuple(map(self._texts.__getitem__, own)))
        return segments, lists
