"""The scorers of many streams of one width, each in a numbered slot."""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints, Records
from covstream.stats.anomaly import saving
from covstream.stats.anomaly.events import Events, list_blame
from covstream.stats.anomaly.scoring import Rows, Rules, most_events, score_rows
from covstream.stats.anomaly.state import Models, Streams, Work

LEAST_RATE = 1e-4
"""A rate needs 2 / rate past scores, and each row is compared with them all."""
MOST_FEATURES = 256
"""A model's memory and time grow with the square of its width, and it needs 3 rows a feature."""
_FEWEST_SCORES = 2000
_LARGEST = 1e300  # the difference of two such values is still finite
_EVENTS_AT_ONCE = 256


class Scorers:
    """A stream's scores depend only on its own rows and their order, not on how they are batched.

    With `every_row`, each row makes an event. Otherwise only alarms do.
    """

    def __init__(self, p: int, rate: float, baseline: int | None, every_row: bool) -> None:
        baseline = min(int(baseline or sys.maxsize), sys.maxsize)
        self._rules = Rules(float(rate), baseline, every_row)
        self.streams = Streams.of(0, p, window=max(_FEWEST_SCORES, math.ceil(2 / rate)))
        self._models = Models.of(0, p)
        self._work, self._events = Work.of(p), Events.of(_EVENTS_AT_ONCE + most_events(p))

    @property
    def stream_bytes(self) -> int:
        return row_bytes(*self.streams) + 2 * row_bytes(*self._models)

    def resize(self, slots: int) -> None:
        """Make room for this many slots. Each must be cleared before it is used."""
        self.streams = Streams._make(lengthened(table, slots) for table in self.streams)
        self._models = Models._make(lengthened(table, 2 * slots) for table in self._models)

    def clear(self, slot: int) -> None:
        for table in self.streams:
            table[slot] = 0
        for of_models in self._models:
            of_models[2 * slot] = 0
        self.streams.scores[slot] = -np.inf

    def score(
        self, slots: Ints, rows: Floats, event_times: Ints, read: NDArray[np.bool_] | None = None
    ) -> Events:
        """Score and then learn each row, which has NaN for a gap. Events come in the rows' order.

        `read` is false for a value that was carried over from an earlier row.
        """
        values = np.clip(rows, -_LARGEST, _LARGEST, order="C")
        slots, times = (np.array(column, np.int64) for column in (slots, event_times))
        left = Rows(
            slots, times, values, values if read is None else np.where(read, values, np.nan)
        )
        state, found = (self._rules, self.streams, self._models), [Events.of(0)]
        while len(left.slots):
            done, count = score_rows(*state, left, self._work, self._events)
            found.append(Events._make(table[:count].copy() for table in self._events))
            left = Rows._make(column[done:] for column in left)
        return Events._make(map(np.concatenate, zip(*found, strict=True)))

    def blamed(self, slot: int) -> Records:
        """The features most to blame for a stream's episode so far."""
        listed: Records = self._events.blame[0].copy()
        return listed[: list_blame(self.streams.blame[slot], listed)]

    def save(self, slot: int, columns: Ints | None = None) -> bytes:
        """With `columns`, for a scorer whose features are those of `saving.selected`."""
        if columns is None:
            return saving.save(self.streams, self._models, slot)
        return saving.save(*saving.selected(self.streams, self._models, slot, columns), slot=0)

    def load(self, slot: int, saved: bytes) -> None:
        """Give a cleared slot what `save` returned."""
        saving.load(self.streams, self._models, slot, saved)


def compile_scorers() -> None:
    """Compile the kernels, or load them from the cache."""
    scorers, zero = Scorers(1, 0.01, None, every_row=False), np.zeros(1, np.int64)
    scorers.resize(1)
    scorers.clear(0)
    scorers.score(zero, np.zeros((1, 1)), zero)
    scorers.blamed(0)
