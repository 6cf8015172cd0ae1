"""Puts parcels in the order in which their records came, and tells each stream's time from them.

A parcel waits until every input partition has been read past it. What a stream is given, and in
what order, then does not depend on which partitions were read first, or by whom, or how late.

A stream's time is its greatest event time, plus the silence since its last record. Event time is
*settled* up to the stream's time less the grace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Floats, Ints, Records, kernel
from covstream.state.parcels import PARCEL, TICK, Parcels, gather
from covstream.state.tables import NEVER

MOST_WAITING_BYTES = 256 << 20
"""A stream with more than this waiting goes on without the partitions that are behind."""
_WAITING = np.dtype(
    [
        ("slot", "<i8"),
        ("start", "<i8"),  # of its values
        ("size", "<i8"),
        ("tick", "<i8"),  # the first millisecond of its records' tick
        ("latest", "<i8"),
        ("came_after", "<i8"),  # by the workers' clocks, since a producer's may be far behind
        ("came_by", "<i8"),
    ]
)
_CLOCK = np.dtype(
    [
        ("latest", "<i8"),
        ("tick", "<i8"),
        ("silent_since", "<i8"),
        ("waiting_bytes", "<i8"),
    ]
)


class Frontier(NamedTuple):
    """How far the input has been read. A partition is past a record if it has been read to a later
    tick, or to its end at a time after the record came."""

    ends: Ints
    """When each partition was last read to its end, in ascending order."""
    ticks: Ints
    """Entry i is the least tick of the first i of those partitions; entry 0 has no limit."""
    time: int
    """Whatever came before this has been read."""

    def tick_for(self, came_by: int) -> int:
        """Every partition is past a record that came by then, if it is of an earlier tick."""
        return int(self.ticks[np.searchsorted(self.ends, came_by, side="right")])


class Released(NamedTuple):
    """Parcels whose `stream` is a slot, in turn, and how far event time is settled (or NEVER)."""

    parcels: Parcels
    settled_before: Ints
    """For each parcel: when it came."""
    settled: Ints
    """For each slot: now."""


@kernel
def _enter(
    room: Records, start: int, headers: Records, after: int, by: int, clocks: Records
) -> None:
    for i in range(len(headers)):
        header, entry = headers[i], room[i]
        entry["slot"], entry["start"], entry["size"] = header["stream"], start, header["size"]
        entry["tick"], entry["latest"] = header["timestamp"] // TICK * TICK, header["latest"]
        entry["came_after"], entry["came_by"] = after, by
        clocks[header["stream"]]["waiting_bytes"] += 8 * header["size"] + room.itemsize
        start += header["size"]


@kernel
def _let_out(
    waiting: Records, clocks: Records, frontier: Frontier, passed: Ints, moving: NDArray[np.bool_]
) -> Records:
    """The entries that may go on. The others move to the front.

    What came no later than a passed entry of its stream goes too, so that none is overtaken.
    """
    came_by, limit = NEVER, 0
    for entry in waiting:
        if entry["came_by"] != came_by:
            came_by, behind = entry["came_by"], 0
            while behind < len(frontier.ends) and frontier.ends[behind] <= came_by:
                behind += 1
            limit = frontier.ticks[behind]
        slot = entry["slot"]
        crowded = clocks[slot]["waiting_bytes"] > MOST_WAITING_BYTES
        if moving[slot] and (entry["tick"] < limit or crowded):
            passed[slot] = max(passed[slot], entry["tick"])
    leaving, count = np.empty_like(waiting), 0
    for i in range(len(waiting)):
        entry = waiting[i]
        if entry["tick"] <= passed[entry["slot"]]:
            clocks[entry["slot"]]["waiting_bytes"] -= 8 * entry["size"] + waiting.itemsize
            leaving[count] = entry
            count += 1
        elif count:
            waiting[i - count] = entry
    return leaving[:count]


@kernel
def _keep_time(
    entries: Records, clocks: Records, grace: int, allowance: int, headers: Records, settled: Ints
) -> None:
    for i in range(len(entries)):
        entry, header = entries[i], headers[i]
        header["stream"], header["size"] = entry["slot"], entry["size"]
        header["timestamp"], header["latest"] = entry["tick"], entry["latest"]
        clock = clocks[entry["slot"]]
        settled[i], elapsed = NEVER, entry["tick"] - clock["tick"]
        if elapsed > 0 and clock["latest"] != NEVER:
            settled[i] = clock["latest"] + elapsed - TICK - grace
            clock["silent_since"] += elapsed
        clock["tick"] = max(clock["tick"], entry["tick"])
        came = min(max(clock["silent_since"], entry["came_after"]), entry["came_by"])
        clock["silent_since"] = max(came, clock["tick"] + TICK)
        # In a backlog, the decoder cannot see that a time was far ahead when it was sent.
        credible = min(entry["latest"], clock["silent_since"] + allowance)
        clock["latest"] = max(clock["latest"], credible)


class Timeline:
    """The waiting parcels and the clocks of streams, by slot."""

    def __init__(self, grace: int, future_allowance: int) -> None:
        self._grace, self._allowance = grace, future_allowance
        self._clocks = np.zeros(0, _CLOCK)
        self._entries, self._count = np.zeros(0, _WAITING), 0
        self._values, self._used = np.zeros(0), 0
        self._sorted_slots: Ints | None = None  # while the entries are in the order of their slots

    @property
    def nbytes(self) -> int:
        return self._clocks.nbytes + int(self._clocks["waiting_bytes"].sum())

    @property
    def ticks(self) -> Ints:
        """By slot, the tick of the last parcel that was released."""
        return self._clocks["tick"]

    @property
    def latest(self) -> Ints:
        """By slot, the greatest event time that has been released."""
        return self._clocks["latest"]

    def resize(self, slots: int) -> None:
        self._clocks = lengthened(self._clocks, slots)

    def clear(self, slot: int) -> None:
        if self._clocks["waiting_bytes"][slot]:
            own, count = self._of(slot), self._count
            self._count -= own.stop - own.start
            self._entries[own.start : self._count] = self._entries[own.stop : count]
            self._sorted_slots = self._waiting["slot"].copy()
        self._clocks[slot] = NEVER, 0, 0, 0

    def hold(self, parcels: Parcels, came_after: int, came_by: int) -> None:
        """Keep parcels whose `stream` is a slot. Their records came between those two times."""
        room, start = self._append(len(parcels.headers), parcels.values)
        _enter(room, start, parcels.headers, came_after, came_by, self._clocks)

    def release(self, frontier: Frontier, moving: NDArray[np.bool_]) -> Released:
        """Bring the slots that are `moving` up to the frontier."""
        clocks, self._sorted_slots = self._clocks, None
        entries = _let_out(self._waiting, clocks, frontier, np.full(len(clocks), NEVER), moving)
        self._count -= len(entries)
        entries = entries.take(np.argsort(entries["tick"], kind="stable"))
        headers, before = np.empty(len(entries), PARCEL), np.empty(len(entries), np.int64)
        _keep_time(entries, clocks, self._grace, self._allowance, headers, before)
        silence = np.maximum(frontier.time - clocks["silent_since"], 0)
        times = clocks["latest"] + np.where(clocks["waiting_bytes"] > 0, 0, silence)
        settled = np.where(moving & (clocks["latest"] != NEVER), times - self._grace, NEVER)
        return Released(Parcels(headers, self._values_of(entries)), before, settled)

    def save(self, slot: int, narrow: Callable[[Floats], Floats] | None = None) -> bytes:
        """The stream's `_CLOCK`, the number of its parcels (i64), their `_WAITING` and values.

        `narrow` rewrites each parcel's values, and may leave none.
        """
        clock, entries = self._clocks[slot].copy(), self._waiting[self._of(slot)].copy()
        values = self._values_of(entries)
        if narrow and len(entries):
            parcels = list(map(narrow, np.split(values, np.cumsum(entries["size"])[:-1])))
            values, entries["size"] = np.concatenate(parcels), list(map(len, parcels))
            entries = entries[entries["size"] > 0]
            clock["waiting_bytes"] = values.nbytes + entries.nbytes
        entries["slot"], entries["start"] = 0, np.cumsum(entries["size"]) - entries["size"]
        count = len(entries).to_bytes(8, "little")
        return b"".join([clock.tobytes(), count, entries.tobytes(), values.tobytes()])

    def load(self, slot: int, saved: bytes) -> None:
        self._clocks[slot] = np.frombuffer(saved, _CLOCK, 1)[0]
        at = _CLOCK.itemsize + 8
        entries = np.frombuffer(saved, _WAITING, int.from_bytes(saved[at - 8 : at], "little"), at)
        room, start = self._append(len(entries), np.frombuffer(saved[at + entries.nbytes :], "<f8"))
        room[:] = entries
        room["slot"], room["start"] = slot, entries["start"] + start

    @property
    def _waiting(self) -> Records:
        return self._entries[: self._count]

    def _values_of(self, entries: Records) -> Floats:
        return gather(self._values, entries["start"].copy(), entries["size"].copy())

    def _append(self, count: int, values: Floats) -> tuple[Records, int]:
        """Store the values. Returns `count` new entries to fill in, and where the values start."""
        if self._used + len(values) > len(self._values):
            waiting, kept = self._waiting, self._values_of(self._waiting)
            waiting["start"] = np.cumsum(waiting["size"]) - waiting["size"]
            self._values, self._used = lengthened(kept, 2 * (len(kept) + len(values))), len(kept)
        if self._count + count > len(self._entries):
            self._entries = lengthened(self._waiting, 2 * (self._count + count))
        start, self._sorted_slots = self._used, None
        self._values[start : start + len(values)] = values
        self._used += len(values)
        self._count += count
        return self._entries[self._count - count : self._count], start

    def _of(self, slot: int) -> slice:
        """Where a stream's entries are. One sort serves a whole round of checkpoints."""
        if self._sorted_slots is None:
            self._waiting[:] = self._waiting.take(np.argsort(self._waiting["slot"], kind="stable"))
            self._sorted_slots = self._waiting["slot"].copy()
        return slice(*np.searchsorted(self._sorted_slots, [slot, slot + 1]).tolist())
