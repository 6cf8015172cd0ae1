"""The state of many streams, in contiguous arrays by slot."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import numpy as np

from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints
from covstream.state.estimates import Estimates, estimate
from covstream.state.fold import fold_blocks, fold_panes, most_summaries
from covstream.state.panes import PANES, advance, drift, pane_of, pane_start
from covstream.state.pieces import Pieces
from covstream.state.pool import give_back, grown
from covstream.state.tables import COUNTERS, NEVER, NO_ROWS, Shape, State
from covstream.stats.bounds import FEWEST_ROWS
from covstream.stats.summary import summary_size, workspace

_LONGEST_STRIDE = 1 << 30  # bytes of address space
_MOST_WAITING = 4


class Saved(NamedTuple):
    """One stream's whole state. `places` says where each summary belongs: 0 is the open block, 1
    and up are the closed blocks or the row buffer, and -1 - i is place i in the ring of panes."""

    window: int
    counters: np.void
    missing: Ints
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

    def warning_counts(self) -> dict[str, int]:
        """How many of the streams have each warning, overall or in the window, by counter."""
        bounds = [part.bounds for part in (self.overall, self.recent) if part]
        dependent = np.any([part.dependent for part in bounds], axis=0)
        heavy_tails = np.any([part.heavy_tails for part in bounds], axis=0)
        return {
            "dependent_warnings": int(dependent.sum()),
            "heavy_tail_warnings": int(heavy_tails.sum()),
        }


class Store:
    """Streams by slot number. A slot is open from `open` or `load` until `close`."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.helper: Callable[[Callable[[], None]], Future[None]] | None = None
        """If set, it does the work of each `add` in turn. Every other call waits for that work."""
        self._adding: deque[Future[None]] = deque()
        self._arrays = State(
            pool=np.zeros((1, summary_size(shape.features))),
            free=np.zeros(1, np.int64),
            counters=np.zeros(0, COUNTERS),
            missing=np.zeros((0, shape.features), np.int64),
            blocks=np.zeros((0, shape.blocks + 2), np.int64),
            block_rows=np.zeros((0, shape.blocks + 2)),
            panes=np.zeros((0, PANES if shape.window else 0), np.int64),
        )
        self._spare_slots: list[int] = []

    @property
    def _state(self) -> State:
        self._wait(0)
        return self._arrays

    @property
    def slot_count(self) -> int:
        """Every slot is below this number."""
        return len(self._state.counters)

    @property
    def nbytes(self) -> int:
        """The memory of the tables, and of the summaries in use."""
        pool, free, *tables = self._state
        return int((len(pool) - free[0]) * pool[0].nbytes + sum(t.nbytes for t in tables))

    @property
    def stream_bytes(self) -> int:
        """The memory that a full-grown stream takes, with its share of the spare slots."""
        pool, free, *tables = self._state
        summaries = most_summaries(self.shape) * (pool[0].nbytes + free.itemsize)
        return int(summaries + row_bytes(*tables) * 5 // 4)

    def saved_bytes(self, slots: Ints) -> int:
        """About how large these streams are when saved."""
        state = self._state
        summaries = np.count_nonzero(state.blocks[slots]) + np.count_nonzero(state.panes[slots])
        fixed = COUNTERS.itemsize + 8 * self.shape.features
        return int(summaries * state.pool[0].nbytes + len(slots) * fixed)

    def blank(self) -> Saved:
        """The saved state of a stream with no rows."""
        missing = np.zeros(self.shape.features, np.int64)
        summaries = np.empty((0, summary_size(self.shape.features)))
        return Saved(self.shape.window, NO_ROWS, missing, missing[:0], summaries)

    def open(self) -> int:
        """The slot of a new, empty stream."""
        if not self._spare_slots:
            pool, free, *tables = self._state
            old, new = self.slot_count, self.slot_count * 5 // 4 + 16
            self._arrays = State._make([pool, free, *(lengthened(table, new) for table in tables)])
            self._spare_slots = list(range(new - 1, old - 1, -1))
        slot = self._spare_slots.pop()
        self._state.counters[slot], self._state.missing[slot] = NO_ROWS, 0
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
        state = self._state
        ids = np.concatenate([state.panes[slot, ::-1], state.blocks[slot]])
        (used,) = ids.nonzero()
        counters, missing = state.counters[slot].copy(), state.missing[slot].copy()
        places = used - state.panes.shape[1]
        return Saved(self.shape.window, counters, missing, places, state.pool[ids[used]])

    def load(self, saved: Saved) -> int:
        """The slot of a stream with this state. Panes of another window length are left out."""
        slot = self.open()
        self._reserve(len(saved.places))
        state, places, summaries = self._state, saved.places, saved.summaries
        state.counters[slot], state.missing[slot] = saved.counters, saved.missing
        if saved.window != self.shape.window:
            places, summaries = places[places >= 0], summaries[places >= 0]
            stream = state.counters[slot]
            stream["late"], stream["unplaced"] = 0, stream["latest"]
        state.free[0] -= len(places)
        taken = state.free[state.free[0] + 1 :][: len(places)]
        state.pool[taken] = summaries
        panes = state.panes.shape[1]
        ids = np.zeros(panes + state.blocks.shape[1], dtype=np.int64)
        ids[places + panes] = taken
        state.panes[slot, ::-1], state.blocks[slot] = ids[:panes], ids[panes:]
        state.block_rows[slot] = state.pool[state.blocks[slot], 0]
        return slot

    def advance(self, slots: Ints, times: Ints) -> None:
        """Move these streams' windows up to these event times, with no new row."""
        advance(self._state, self.shape.window, slots, times)

    def estimates(
        self, slots: Ints, alpha: float | None, window_alpha: float | None, judged_together: int = 1
    ) -> tuple[Estimates, Estimates | None]:
        """Of these streams, and of their windows. An alpha of None leaves out the bounds.

        Warnings are made rare enough that those of `judged_together` streams can be taken as one.
        """
        state, (p, _, window) = self._state, self.shape
        counters = state.counters[slots]
        buffered, oldest = counters["buffered"].copy(), np.ones(len(slots), np.int64)
        ids = state.blocks[slots]
        overall = estimate(state.pool, ids, oldest, buffered, p, alpha, judged_together)
        if not window:
            return overall, None
        ids, oldest = state.panes[slots], counters["latest"] * PANES // window + 1
        unbuffered = np.zeros_like(buffered)
        recent = estimate(state.pool, ids, oldest, unbuffered, p, window_alpha, judged_together)
        return overall, recent

    def report(self, slots: Ints, alpha: float | None, window_alpha: float | None) -> Report:
        """The `estimates` of these streams, with their counts and where their windows lie."""
        overall, recent = self.estimates(slots, alpha, window_alpha)
        counters = self._state.counters[slots]
        return Report(
            skipped=counters["skipped"].tolist(),
            missing=self._state.missing[slots],
            event_time=[None if time == NEVER else time for time in counters["latest"].tolist()],
            overall=overall,
            recent=recent,
            windows=[self._window(slot) for slot in slots.tolist()] if recent else [],
        )

    def _wait(self, most: int) -> None:
        """A fold that failed stays first in line, so the state that it spoilt is never read."""
        while len(self._adding) > most:
            self._adding[0].result()
            self._adding.popleft()

    def _fold(self, slots: Ints, pieces: Pieces) -> None:
        work = workspace(self.shape.features, FEWEST_ROWS)
        for fold in (fold_panes, fold_blocks) if self.shape.window else (fold_blocks,):
            done = at = 0
            while done < len(slots):
                self._reserve(most_summaries(self.shape))
                rest = Pieces(pieces.headers[done:], pieces.values[at:])
                count, values = fold(self.shape, self._arrays, slots[done:], rest, work)
                done, at = done + count, at + values

    def _reserve(self, summaries: int) -> None:
        pool, free = self._arrays.pool, self._arrays.free
        if free[0] < summaries:
            # Growing copies the pool, so go straight for what the streams will need in the end.
            needed = len(self._arrays.counters) * most_summaries(self.shape) - len(pool)
            more = max(summaries, len(pool), min(needed, _LONGEST_STRIDE // pool[0].nbytes))
            pool, free = grown(pool, free, more)
            self._arrays = self._arrays._replace(pool=pool, free=free)

    def _window(self, slot: int) -> Window | None:
        stream, length = self._state.counters[slot], self.shape.window
        if stream["latest"] == NEVER:
            return None
        newest = pane_of(int(stream["latest"]), length)
        start, end = pane_start(newest + 1 - PANES, length), pane_start(newest + 1, length)
        full = bool(stream["earliest"] <= start and stream["unplaced"] < start)
        gap = np.empty(self.shape.features)
        signal = drift(self._state.pool, self._state.panes[slot], newest, gap)
        return Window(start, end, full, int(stream["late"]), *signal)
