"""Puts pieces in the order in which their records came, and tells each stream's time from them.

A piece waits until every input partition has been read past it. What a stream is given, and in
what order, then does not depend on which partitions were read first, or by whom, or how late.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covstream.eventtime.clocks import CLOCK, Leeway, hear, move_on, settled_at, settled_before
from covstream.kernels.arrays import by_stream, gather, lengthened
from covstream.kernels.jit import Flags, Floats, Ints, Records, kernel
from covstream.records.pieces import NEVER, PIECE, Pieces
from covstream.records.watermarks import TICK, LowWatermark

MOST_WAITING_BYTES = 256 << 20
"""A stream with more than this waiting goes on without the partitions that are behind."""
_ENTRY = np.dtype(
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


class Released(NamedTuple):
    """Pieces whose `stream` is a slot, in turn, and how far event time is settled (or NEVER)."""

    pieces: Pieces
    settled_before: Ints
    """For each piece: when it came."""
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
    waiting: Records, clocks: Records, watermark: LowWatermark, passed: Ints, moving: Flags
) -> Records:
    """The entries that may go on. The others move to the front.

    What came no later than a passed entry of its stream goes too, so that none is overtaken.
    """
    came_by, limit = NEVER, 0
    for entry in waiting:
        if entry["came_by"] != came_by:
            came_by, behind = entry["came_by"], 0
            while behind < len(watermark.ends) and watermark.ends[behind] <= came_by:
                behind += 1
            limit = watermark.ticks[behind]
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
    entries: Records, clocks: Records, leeway: Leeway, now: int, moving: Flags, out: Released
) -> None:
    for i in range(len(entries)):
        entry, header = entries[i], out.pieces.headers[i]
        header["stream"], header["size"] = entry["slot"], entry["size"]
        header["timestamp"], header["latest"] = entry["tick"], entry["latest"]
        clock = clocks[entry["slot"]]
        out.settled_before[i] = settled_before(clock, leeway, entry["tick"])
        hear(clock, entry["tick"], entry["came_after"], entry["came_by"])
        move_on(clock, leeway, entry["latest"])
    for slot in range(len(clocks)):
        out.settled[slot] = settled_at(clocks[slot], leeway, now) if moving[slot] else NEVER


class Timeline:
    """The waiting pieces and the clocks of streams, by slot."""

    def __init__(self, grace: int, future_allowance: int) -> None:
        self.clocks = np.zeros(0, CLOCK)
        self._leeway = Leeway(grace, future_allowance)
        self._entries, self._count = np.zeros(0, _ENTRY), 0
        self._values, self._used = np.zeros(0), 0
        self._starts: Ints | None = None  # of each slot's entries, while they are in that order

    @property
    def nbytes(self) -> int:
        return self.clocks.nbytes + int(self.clocks["waiting_bytes"].sum())

    @property
    def ticks(self) -> Ints:
        """By slot, the tick of the last piece that was released."""
        return self.clocks["tick"]

    @property
    def latest(self) -> Ints:
        """By slot, the greatest event time that has been released."""
        return self.clocks["latest"]

    def resize(self, slots: int) -> None:
        self.clocks, self._starts = lengthened(self.clocks, slots), None

    def clear(self, slot: int) -> None:
        if self.clocks["waiting_bytes"][slot]:
            starts, count = self._sorted(), self._count
            first, end = starts[slot : slot + 2].tolist()
            self._count -= end - first
            self._entries[first : self._count] = self._entries[end:count]
            starts[slot + 1 :] -= end - first
        self.clocks[slot] = NEVER, 0, 0, 0

    def hold(self, pieces: Pieces, came_after: int, came_by: int) -> None:
        """Keep pieces whose `stream` is a slot. Their records came between those two times."""
        room, start = self._append(len(pieces.headers), pieces.values)
        _enter(room, start, pieces.headers, came_after, came_by, self.clocks)

    def take_passed(self, watermark: LowWatermark, moving: Flags) -> tuple[Records, Floats]:
        """The entries of `moving` slots that the watermark has passed, by slot and then by tick,
        and their values. The caller is to move the clocks."""
        passed, self._starts = np.full(len(self.clocks), NEVER), None
        entries = _let_out(self._waiting, self.clocks, watermark, passed, moving)
        self._count -= len(entries)
        entries = entries.take(np.lexsort((entries["tick"], entries["slot"])))
        return entries, self._values_of(entries)

    def release(self, watermark: LowWatermark, moving: Flags) -> Released:
        """Bring the slots that are `moving` up to the watermark."""
        entries, values = self.take_passed(watermark, moving)
        before, settled = np.empty(len(entries), np.int64), np.empty(len(self.clocks), np.int64)
        released = Released(Pieces(np.zeros(len(entries), PIECE), values), before, settled)
        _keep_time(entries, self.clocks, self._leeway, watermark.time, moving, released)
        return released

    def save(self, slot: int, rewrite: Callable[[Floats], Floats] | None = None) -> bytes:
        """The stream's CLOCK, the number of its pieces (i64), their `_ENTRY` and their values.

        `rewrite` changes each piece's values, and may leave none.
        """
        first, end = self._sorted()[slot : slot + 2]
        clock, entries = self.clocks[slot].copy(), self._waiting[first:end].copy()
        values = self._values_of(entries)
        if rewrite and len(entries):
            pieces = list(map(rewrite, np.split(values, np.cumsum(entries["size"])[:-1])))
            values, entries["size"] = np.concatenate(pieces), list(map(len, pieces))
            entries = entries[entries["size"] > 0]
            clock["waiting_bytes"] = values.nbytes + entries.nbytes
        entries["slot"], entries["start"] = 0, np.cumsum(entries["size"]) - entries["size"]
        count = len(entries).to_bytes(8, "little")
        return b"".join([clock.tobytes(), count, entries.tobytes(), values.tobytes()])

    def load(self, slot: int, saved: bytes) -> None:
        self.clocks[slot] = np.frombuffer(saved, CLOCK, 1)[0]
        at = CLOCK.itemsize + 8
        entries = np.frombuffer(saved, _ENTRY, int.from_bytes(saved[at - 8 : at], "little"), at)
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
        start, self._starts = self._used, None
        self._values[start : start + len(values)] = values
        self._used += len(values)
        self._count += count
        return self._entries[self._count - count : self._count], start

    def _sorted(self) -> Ints:
        """Where each slot's entries start. One sort serves a whole round of checkpoints."""
        if self._starts is None:
            order, self._starts = by_stream(self._waiting["slot"].copy(), len(self.clocks))
            self._waiting[:] = self._waiting.take(order)
        return self._starts
