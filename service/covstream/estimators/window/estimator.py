"""The estimates of the rows in a window."""

from collections.abc import Mapping

import numpy as np

from covstream.estimators import bounds
from covstream.estimators.estimates import Estimates, estimate, fields_of
from covstream.estimators.estimator import Context, Estimator, Fields, Setup
from covstream.estimators.groups import Groups
from covstream.estimators.moments.estimator import Moments
from covstream.estimators.moments.fold import COUNTERS
from covstream.estimators.pairwise.estimates import entry_slices, estimate_pairs
from covstream.estimators.pool import Pool
from covstream.estimators.window.drift import drift
from covstream.estimators.window.panes import CLOCK, PANES, State, fold, pane_of, pane_start
from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints
from covstream.records.envelope import Unpacker, packed
from covstream.records.messages import DRIFT_LEVEL
from covstream.records.pieces import NEVER, Pieces
from covstream.settings import PREFIX, Settings
from covstream.stats.selection import Selection


class Window(Estimator):
    """Its section of a checkpoint is a CLOCK, the number of panes (i64), their places in the ring
    (i64), and their groups' summaries."""

    depends_on = f"{PREFIX}WINDOW"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._length, self._groups = setup.settings.window or 0, Groups.of(setup)
        self.name = f"window {self._length}"
        self._pool = Pool(self._groups.rows * self._groups.size)
        self._clocks, self._panes = np.zeros(0, CLOCK), np.zeros((0, PANES), np.int64)
        self._flagged = np.zeros(0, np.int64)  # the last pane that was counted as drifting

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.window is not None

    def spans(self, event_times: Ints) -> Ints:
        return event_times * PANES // self._length

    @property
    def nbytes(self) -> int:
        return self._pool.nbytes + self._clocks.nbytes + self._panes.nbytes

    @property
    def stream_bytes(self) -> int:
        return PANES * self._pool.row_bytes + row_bytes(self._clocks, self._panes) * 5 // 4

    @property
    def snapshot_size(self) -> tuple[int, int]:
        return 2 + bounds.matrix_count(self.setup.settings) + self._groups.pairwise, 1

    def resize(self, slots: int) -> None:
        self._clocks, self._panes = lengthened(self._clocks, slots), lengthened(self._panes, slots)
        self._flagged = lengthened(self._flagged, slots)

    def clear(self, slot: int) -> None:
        self._pool.release(self._panes[slot])
        self._clocks[slot], self._flagged[slot] = (-NEVER, NEVER, NEVER, 0), NEVER

    def add(self, pieces: Pieces, context: Context) -> None:
        while len(pieces.headers):
            self._reserve()
            state = State(self._length, self._pool.rows, self._pool.free, self._clocks, self._panes)
            done, used = fold(state, self._groups, pieces)
            pieces = Pieces(pieces.headers[done:], pieces.values[used:])

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        if self._groups.empties(selection):
            return b""
        (places,) = self._panes[slot].nonzero()
        panes = self._groups.pack(self._summaries[self._panes[slot, places]], selection)
        return packed(self._clocks[slot], np.int64(len(places)), places) + panes

    def load(self, slot: int, saved: bytes) -> None:
        self._reserve()
        section = Unpacker(saved)
        self._clocks[slot] = section.take(CLOCK, 1)[0]
        places = section.take("<i8", section.number())
        panes = self._groups.read(section, len(places))
        self._panes[slot, places] = self._pool.put(panes.reshape(-1, self._pool.rows.shape[1]))

    def begin(self, slot: int, sections: Mapping[str, bytes]) -> None:
        """The window is not full until it has moved past the rows that it did not see."""
        if moments := sections.get(Moments.name):
            (stream,) = Unpacker(moments).take(COUNTERS, 1)
            self._clocks[slot] = stream["earliest"], stream["latest"], stream["latest"], 0

    def describe(self, slots: Ints) -> list[Fields]:
        clocks = self._clocks[slots]
        ring = (self.spans(clocks["latest"])[:, np.newaxis] + 1 + np.arange(PANES)) % PANES
        ids = np.take_along_axis(self._panes[slots], ring, axis=1)  # oldest first
        statistics = fields_of(self._estimates(ids), self.setup.settings.alpha)
        windows: list[Fields] = []
        for i, (earliest, latest, unplaced, late) in enumerate(clocks.tolist()):
            oldest = pane_of(latest, self._length) + 1 - PANES
            start = pane_start(oldest, self._length)
            window = {
                "start": start,
                "end": pane_start(oldest + PANES, self._length),
                "full": earliest <= start and unplaced < start,
                "late": late,
                **statistics[i],
                "drift_p_value": self._drift(slots[i], ids[i, :-1], oldest),
            }
            windows.append({"window": None if latest == NEVER else window})
        return windows

    @property
    def _summaries(self) -> Floats:
        """By pane and group."""
        return self._pool.rows.reshape(-1, self._groups.rows, self._groups.size)

    def _reserve(self) -> None:
        self._pool.reserve(PANES, PANES * len(self._clocks))

    def _estimates(self, ids: Ints) -> Estimates:
        settings, p, panes = self.setup.settings, self.setup.p, self._summaries
        alpha = None if settings.bounds == "off" else settings.alpha
        if not self._groups.pairwise:
            return estimate(self._pool.rows, ids, np.zeros((len(ids), panes.shape[2])), p, alpha)
        parts = (panes[own, entries].swapaxes(0, 1) for own in ids for entries in entry_slices(p))
        return estimate_pairs(parts, panes[ids, -1, 0].sum(axis=1), p, alpha)

    def _drift(self, slot: int, closed: Ints, oldest: int) -> float | None:
        (ages,) = closed.nonzero()
        if len(ages) < 2:
            return None
        p_value = drift(self._summaries, closed[ages], self._groups.width)
        tested = oldest + ages[-1]
        if p_value <= DRIFT_LEVEL and self._flagged[slot] != tested:
            self._flagged[slot] = tested
            self.counts["drift_flags"] += 1
        return p_value
