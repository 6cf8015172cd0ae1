"""Turns streams' readings into a row for each interval, then fills and differences the rows."""

from collections.abc import Iterator

import numpy as np

from covstream.eventtime import intervals
from covstream.eventtime.calendar import Calendar
from covstream.eventtime.intervals import CELL, FEATURE, STREAM, Closed, Intervals, Rules
from covstream.eventtime.readings import Readings, unpack_readings
from covstream.eventtime.timeline import Released
from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Ints, Records
from covstream.kernels.nodes import NODE, free_all, has_free, nodes_of, open_all, with_more
from covstream.records.pieces import NEVER
from covstream.settings import Settings
from covstream.stats.selection import Selection

MOST_OPEN_BYTES = 16 << 20
"""A stream whose open intervals take more than this closes the oldest early."""
_WORKING_BYTES = 1 << 20  # of nodes, for intervals that open and close within one call
_NO_VALUE, _NO_READING = (np.nan, NEVER, np.nan, 0), (NEVER, np.nan, 0)
_CHANGES = {
    None: intervals.LEVEL,
    "diff": intervals.DIFF,
    "return": intervals.RETURN,
    "log-return": intervals.LOG_RETURN,
}


class Sampler:
    """The open intervals and last values of streams, by slot."""

    def __init__(self, settings: Settings, p: int, calendar: Calendar) -> None:
        self._node_bytes = NODE.itemsize + p * CELL.itemsize
        most_open = MOST_OPEN_BYTES // self._node_bytes
        self._rules = Rules(
            calendar,
            (settings.fill or 0) // calendar.length,
            (settings.max_gap or -NEVER) // calendar.length,
            _CHANGES[settings.change],
            most_open,
        )
        self._state = Intervals(
            streams=np.zeros(0, STREAM),
            features=np.zeros((0, p), FEATURE),
            nodes=np.zeros(1, NODE),
            cells=np.zeros((1, p), CELL),
        )

    @property
    def nbytes(self) -> int:
        return self._state.streams.nbytes + self._state.features.nbytes + self._open_bytes

    def stream_bytes(self, grace: int) -> int:
        """The memory that a stream takes with as many intervals open as the grace allows."""
        open_intervals = min(grace // self._rules.calendar.length + 2, self._rules.most_open)
        fixed = row_bytes(self._state.streams, self._state.features)
        return fixed + open_intervals * self._node_bytes

    def resize(self, slots: int) -> None:
        state = self._state
        self._state = state._replace(
            streams=lengthened(state.streams, slots), features=lengthened(state.features, slots)
        )

    def clear(self, slot: int) -> None:
        streams, features, nodes, _ = self._state
        free_all(nodes, streams[slot])
        streams[slot], features[slot] = (NEVER, NEVER, 0, 0, 0, 0), _NO_VALUE

    def add(self, released: Released) -> tuple[Readings, Iterator[Closed]]:
        """The readings that were late, and the rows that close. Take every row before going on."""
        slots, readings = unpack_readings(released.pieces)
        settled = released.settled_before, released.settled
        numbers = intervals.sift(
            self._rules.calendar, self._state.streams, released.pieces.headers, readings, *settled
        )
        # Oldest first, so that a gulp of input needs few intervals open at a time.
        late, order = np.split(np.argsort(numbers, kind="stable"), [np.sum(numbers == NEVER)])
        return Readings(slots[late], readings[late]), self._rows(slots, readings, numbers, order)

    def counts(self, slots: Ints) -> tuple[list[list[int]], list[int]]:
        """For each of these streams: each feature's filled values; and its late readings."""
        streams, features = self._state.streams, self._state.features
        return features["filled"][slots].tolist(), streams["late"][slots].tolist()

    def save(self, slot: int, selection: Selection | None) -> bytes:
        """The STREAM and its FEATUREs; then its open intervals' numbers (i64), and their CELLs."""
        stream, features = self._state.streams[slot].copy(), self._state.features[slot]
        own = nodes_of(self._state.nodes, stream)
        numbers, cells = self._state.nodes["number"][own], self._state.cells[own]
        if selection:
            features = selection.of_features(features, _NO_VALUE)
            cells = selection.of_features(cells, _NO_READING)
            has_readings = ~np.isnan(cells["value"]).all(axis=1)
            numbers, cells = numbers[has_readings], cells[has_readings]
        stream["open"], stream["oldest_node"], stream["last_node"] = len(numbers), 0, 0
        return b"".join(part.tobytes() for part in (stream, features, numbers, cells))

    def load(self, slot: int, saved: bytes) -> None:
        (stream,), p = np.frombuffer(saved, STREAM, 1), self._state.cells.shape[1]
        count, at = int(stream["open"]), STREAM.itemsize + p * FEATURE.itemsize
        if not has_free(self._state.nodes, count):
            self._grow(count)
        streams, features, nodes, cells = self._state
        streams[slot], features[slot] = stream, np.frombuffer(saved, FEATURE, p, STREAM.itemsize)
        own = open_all(nodes, streams[slot], np.frombuffer(saved, "<i8", count, at))
        cells[own] = np.frombuffer(saved[at + 8 * count :], CELL).reshape(count, p)

    @property
    def _open_bytes(self) -> int:
        return int(self._state.streams["open"].sum()) * self._node_bytes

    def _rows(self, slots: Ints, readings: Records, numbers: Ints, order: Ints) -> Iterator[Closed]:
        while True:
            order = order[intervals.enter(self._state, slots, readings, numbers, order) :]
            closed = self._close(before=int(numbers[order[0]]) if len(order) else -NEVER)
            if len(closed.slots):
                yield closed
            if not len(order):
                return
            if 2 * self._open_bytes >= self._state.cells.nbytes - self._state.cells[0].nbytes:
                self._grow(_WORKING_BYTES // self._node_bytes)

    def _close(self, before: int) -> Closed:
        most, p = self._state.cells.shape
        slots, times = np.empty(most, np.int64), np.empty(most, np.int64)
        out = Closed(slots, times, np.empty((most, p)), 0, np.empty((most, p), np.bool_))
        n, filled = intervals.close(self._rules, self._state, before, out)
        return Closed(slots[:n], times[:n], out.rows[:n], filled, out.observed[:n])

    def _grow(self, least: int) -> None:
        nodes = with_more(self._state.nodes, len(self._state.nodes) + least)
        cells = lengthened(self._state.cells, len(nodes))
        self._state = self._state._replace(nodes=nodes, cells=cells)
