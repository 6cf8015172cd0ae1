"""Holds streams' leaps, as `leaps` describes, between the timeline and the sampler."""

import numpy as np

from covstream.eventtime import leaps
from covstream.eventtime.calendar import Calendar
from covstream.eventtime.clocks import Leeway
from covstream.eventtime.leaps import LEAP, REFUSED, STREAM, USED, Leaps, Output, Rules
from covstream.eventtime.readings import READING, Readings
from covstream.eventtime.timeline import Released, Timeline
from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Flags
from covstream.records.pieces import PIECE, Pieces
from covstream.records.watermarks import LowWatermark
from covstream.stats.selection import Selection


class Quarantine:
    """At most one reading for each slot and feature."""

    def __init__(self, p: int, calendar: Calendar, leeway: Leeway) -> None:
        self._rules = Rules(calendar, leeway)
        self._state = Leaps(np.zeros(0, STREAM), np.zeros((0, p), READING), np.zeros((0, p), LEAP))

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self._state)

    @property
    def stream_bytes(self) -> int:
        return row_bytes(*self._state)

    def resize(self, slots: int) -> None:
        self._state = Leaps._make(lengthened(table, slots) for table in self._state)

    def clear(self, slot: int) -> None:
        self._state.streams[slot], self._state.readings["count"][slot] = (0, 0, 0), 0

    def release(
        self, timeline: Timeline, watermark: LowWatermark, moving: Flags
    ) -> tuple[Released, Readings]:
        """Like `Timeline.release`, with leaps held back. Also gives those that are now refused."""
        entries, values = timeline.take_passed(watermark, moving)
        readings, clocks = values.view(READING), timeline.clocks
        most_readings = len(readings) + self._state.streams["held"].sum()
        most_pieces = 2 * len(entries) + len(clocks)
        out = Output(
            headers=np.zeros(most_pieces, PIECE),
            readings=np.empty(most_readings, READING),
            settled_before=np.empty(most_pieces, np.int64),
            settled=np.empty(len(clocks), np.int64),
            refused_readings=np.empty(most_readings, READING),
            refused=np.empty(most_readings, REFUSED),
            used=np.zeros(1, USED),
        )
        leaps.take_turns(self._rules, self._state, clocks, entries, readings, out)
        leaps.pass_time(self._rules, self._state, clocks, moving, watermark.time, out)
        count, admitted, refused, _ = out.used[0].tolist()
        pieces = Pieces(out.headers[:count], out.readings[:admitted].view(np.float64))
        return (
            Released(pieces, out.settled_before[:count], out.settled),
            Readings(out.refused["slot"][:refused], out.refused_readings[:refused]),
        )

    def save(self, slot: int, selection: Selection | None) -> bytes:
        """The STREAM, then its held READINGs, then their LEAPs; or nothing if it holds none."""
        stream, readings, own = (table[slot].copy() for table in self._state)
        held = readings["count"] > 0
        if selection:
            held &= selection.numbers >= 0
            readings["feature"][held] = selection.numbers[held]
        stream["held"] = held.sum()
        if not stream["held"]:
            return b""
        return b"".join(part.tobytes() for part in (stream, readings[held], own[held]))

    def load(self, slot: int, saved: bytes) -> None:
        self._state.streams[slot] = stream = np.frombuffer(saved, STREAM, 1)[0]
        readings = np.frombuffer(saved, READING, stream["held"], STREAM.itemsize)
        own = np.frombuffer(saved, LEAP, offset=STREAM.itemsize + readings.nbytes)
        self._state.readings[slot, readings["feature"]] = readings
        self._state.leaps[slot, readings["feature"]] = own
