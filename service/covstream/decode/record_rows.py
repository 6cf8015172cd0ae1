"""Runs of rows on their way out of a batch, each tied to the record that it came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inplace
from covstream.kernels.strings import Strings

OTHER_SERIES = -1
"""Less the number of its name, this is the feature of a reading whose series is unlisted."""


class RecordRows(NamedTuple):
    """Run i is the next `counts[i]` rows, from record `positions[i]`. Positions never go down.

    A reading is a row of its feature and its value, and a row of discovered features is its span
    of a `CellPool`.
    """

    positions: Ints
    keys: Strings
    counts: Ints
    event_times: Ints
    rows: Floats

    def select(self, chosen: Ints) -> "RecordRows":
        """A copy of the chosen runs, in the order given."""
        counts = self.counts[chosen]
        moves = np.cumsum(self.counts)[chosen] - np.cumsum(counts)
        rows = self.rows[np.arange(counts.sum()) + np.repeat(moves, counts)]
        times = self.event_times[chosen]
        return RecordRows(self.positions[chosen], self.keys[chosen], counts, times, rows)


@inplace
def any_beyond(values: Floats, limit: float) -> bool:
    found = False
    for i in range(len(values)):
        found |= abs(values[i]) > limit
    return found


def by_record(runs: RecordRows) -> RecordRows:
    """Join runs of one row each into one for each record."""
    changes = runs.positions[1:] != runs.positions[:-1]
    if changes.all():
        return runs
    firsts = np.flatnonzero(np.append(True, changes))
    counts = np.diff(firsts, append=len(runs.rows))
    times = runs.event_times[firsts]
    return RecordRows(runs.positions[firsts], runs.keys[firsts], counts, times, runs.rows)


def in_record_order(parts: Sequence[RecordRows], p: int) -> RecordRows:
    """Join parts that each hold different records' runs of p columns."""
    parts = [part for part in parts if len(part.positions)]
    if not parts:
        none = np.empty(0, np.int64)
        return RecordRows(none, Strings.none(), none, none, np.empty((0, p)))
    if len(parts) == 1:
        return parts[0]
    joined = RecordRows(
        np.concatenate([part.positions for part in parts]),
        Strings.joined([part.keys for part in parts]),
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.event_times for part in parts]),
        np.concatenate([part.rows for part in parts]),
    )
    return joined.select(np.argsort(joined.positions, kind="stable"))
