"""The state of many streams, in contiguous arrays by slot."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Floats, Ints
from covstream.state.estimates import Estimates, estimate
from covstream.state.fold import (
    EARLIEST,
    KEPT,
    LATE,
    LATEST,
    MISSING,
    NEVER,
    SKIPS,
    UNPLACED,
    N,
    State,
    fold,
    most_summaries,
)
from covstream.state.panes import PANES, drift, pane_of, pane_start
from covstream.state.pieces import Pieces, Shape
from covstream.state.pool import give_back, grown
from covstream.stats.summary import summary_size

_LONGEST_STRIDE = 1 << 30  # bytes of address space
_MOST_WAITING = 4


class Saved(NamedTuple):
    """One stream's whole state. `places` says where each summary belongs: 0 is the tip, 1 and up
    are the blocks or kept rows, and -1 - i is place i in the ring of panes."""

    window: int
    facts: Ints
    places: Ints
    summaries: Floats


class Window(NamedTuple):
    """Where a stream's window lies, and its drift signal (NaN if it has none yet)."""

    start: int
    end: int
    full: bool
    late: int
    drift_p_value: float
    drift_pane: int


class Report(NamedTuple):
    """What is known of some streams. `recent` is None, and `windows` empty, with no window."""

    skipped: list[int]
    missing: Ints
    event_time: list[int | None]
    overall: Estimates
    recent: Estimates | None
    windows: list[Window | None]


class Store:
    """Streams by slot number. A slot is open from `open` or `load` until `close`."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.helper: Callable[[Callable[[], None]], Future[None]] | None = None
        """If set, it does the work of each `add` in turn. Every other call waits for that work."""
        self._adding: deque[Future[None]] = deque()
        widths = MISSING + shape.features, shape.blocks + 2, PANES if shape.window else 0
        facts, blocks, panes = (np.zeros((0, width), dtype=np.int64) for width in widths)
        pool, free = np.zeros((1, summary_size(shape.features))), np.zeros(1, dtype=np.int64)
        self._arrays = State(pool, free, facts, blocks, panes, sizes=np.zeros(blocks.shape))
        self._spare_slots: list[int] = []
        self._no_facts = np.zeros(widths[0], dtype=np.int64)
        self._no_facts[[EARLIEST, LATEST, UNPLACED]] = -NEVER, NEVER, NEVER

    @property
    def _state(self) -> State:
        self._wait(0)
        return self._arrays

    @property
    def slot_count(self) -> int:
        """Every slot is below this number."""
        return len(self._state.facts)

    @property
    def nbytes(self) -> int:
        """The memory of the tables, and of the summaries in use."""
        pool, free, *tables = self._state
        return int((len(pool) - free[0]) * pool[0].nbytes + sum(t.nbytes for t in tables))

    def saved_bytes(self, slots: Ints) -> int:
        """About how large these streams are when saved."""
        pool, _, facts, blocks, panes, _ = self._state
        summaries = np.count_nonzero(blocks[slots]) + np.count_nonzero(panes[slots])
        return int(summaries * pool[0].nbytes + len(slots) * facts.shape[1] * 8)

    def blank(self) -> Saved:
        """The saved state of a stream with no rows."""
        return Saved(self.shape.window, self._no_facts, self._no_facts[:0], self._state.pool[:0])

    def open(self) -> int:
        """The slot of a new, empty stream."""
        if not self._spare_slots:
            pool, free, *tables = self._state
            old, new = self.slot_count, self.slot_count * 5 // 4 + 16
            self._arrays = State._make([pool, free, *(lengthened(table, new) for table in tables)])
            self._spare_slots = list(range(new - 1, old - 1, -1))
        slot = self._spare_slots.pop()
        self._state.facts[slot], self._state.sizes[slot, KEPT] = self._no_facts, 0
        return slot

    def close(self, slot: int) -> None:
        """Forget a stream."""
        for ids in self._state.blocks[slot], self._state.panes[slot]:
            for taken in ids[ids > 0].tolist():
                give_back(self._state.free, taken)
            ids[:] = 0
        self._spare_slots.append(slot)

    def add(self, slots: Ints, pieces: Pieces) -> None:
        """Merge piece i into stream `slots[i]`; slot -1 leaves that piece out."""
        if self.helper is None:
            self._fold(slots, pieces)
        else:
            self._wait(_MOST_WAITING)
            self._adding.append(self.helper(partial(self._fold, slots, pieces)))

    def save(self, slot: int) -> Saved:
        """A copy of a stream's state."""
        pool, _, facts, blocks, panes, _ = self._state
        ids = np.concatenate([panes[slot, ::-1], blocks[slot]])
        (held,) = ids.nonzero()
        return Saved(self.shape.window, facts[slot].copy(), held - panes.shape[1], pool[ids[held]])

    def load(self, saved: Saved) -> int:
        """The slot of a stream with this state. Panes of another window length are left out."""
        slot = self.open()
        self._reserve(len(saved.places))
        pool, free, facts, blocks, panes, sizes = self._state
        facts[slot] = saved.facts
        places, summaries = saved.places, saved.summaries
        if saved.window != self.shape.window:
            places, summaries = places[places >= 0], summaries[places >= 0]
            facts[slot, [LATE, UNPLACED]] = 0, facts[slot, LATEST]
        free[0] -= len(places)
        taken = free[free[0] + 1 : free[0] + 1 + len(places)]
        pool[taken] = summaries
        ids = np.zeros(panes.shape[1] + blocks.shape[1], dtype=np.int64)
        ids[places + panes.shape[1]] = taken
        panes[slot, ::-1], blocks[slot] = ids[: panes.shape[1]], ids[panes.shape[1] :]
        sizes[slot] = pool[blocks[slot], 0]
        sizes[slot, KEPT] = saved.facts[N] if sizes[slot, 1] < 0 else 0
        return slot

    def report(self, slots: Ints, alpha: float | None, window_alpha: float | None) -> Report:
        """Estimates for these streams and their windows; an alpha of None leaves out the bounds."""
        pool, _, all_facts, blocks, panes, _ = self._state
        p, facts = self.shape.features, all_facts[slots]
        windowed = self.shape.window > 0
        return Report(
            skipped=facts[:, SKIPS].tolist(),
            missing=facts[:, MISSING:],
            event_time=[None if time == NEVER else time for time in facts[:, LATEST].tolist()],
            overall=estimate(pool, blocks[slots], p, alpha),
            recent=estimate(pool, panes[slots], p, window_alpha) if windowed else None,
            windows=[self._window(slot) for slot in slots.tolist()] if windowed else [],
        )

    def _wait(self, most: int) -> None:
        """A fold that failed stays first in line, so the state that it spoilt is never read."""
        while len(self._adding) > most:
            self._adding[0].result()
            self._adding.popleft()

    def _fold(self, slots: Ints, pieces: Pieces) -> None:
        while len(slots):
            self._reserve(most_summaries(self.shape))
            lines, values = fold(self.shape, self._arrays, slots, pieces)
            slots, pieces = slots[lines:], Pieces(pieces.table[lines:], pieces.values[values:])

    def _reserve(self, summaries: int) -> None:
        pool, free, facts = self._arrays[:3]
        if free[0] < summaries:
            # Growing copies the pool, so go straight for what the streams will need in the end.
            needed = len(facts) * most_summaries(self.shape) - len(pool)
            more = max(summaries, len(pool), min(needed, _LONGEST_STRIDE // pool[0].nbytes))
            pool, free = grown(pool, free, more)
            self._arrays = self._arrays._replace(pool=pool, free=free)

    def _window(self, slot: int) -> Window | None:
        facts, length = self._state.facts[slot, :MISSING].tolist(), self.shape.window
        if facts[LATEST] == NEVER:
            return None
        newest = pane_of(facts[LATEST], length)
        start, end = pane_start(newest + 1 - PANES, length), pane_start(newest + 1, length)
        full = facts[EARLIEST] <= start and facts[UNPLACED] < start
        gap = np.empty(self.shape.features)
        signal = drift(self._state.pool, self._state.panes[slot], newest, gap)
        return Window(start, end, full, facts[LATE], *signal)
