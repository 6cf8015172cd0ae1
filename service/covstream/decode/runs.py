"""Runs of rows on their way out of a batch, each tied to the record that it came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inplace
from covstream.kernels.strings import Strings


class Runs(NamedTuple):
    """Run i is the next `counts[i]` rows, from record `positions[i]`. Positions never go down."""

    positions: Ints
    keys: Strings
    counts: Ints
    event_times: Ints
    rows: Floats

    def select(self, chosen: Ints) -> "Runs":
        """A copy of the chosen runs, in the order given."""
        counts = self.counts[chosen]
        moves = np.cumsum(self.counts)[chosen] - np.cumsum(counts)
        rows = self.rows[np.arange(counts.sum()) + np.repeat(moves, counts)]
        times = self.event_times[chosen]
        return Runs(self.positions[chosen], self.keys[chosen], counts, times, rows)


@inplace
def any_beyond(values: Floats, limit: float) -> bool:
    found = False
    for i in range(len(values)):
        found |= abs(values[i]) > limit
    return found


def in_record_order(parts: Sequence[Runs], p: int) -> Runs:
    """Join parts that each hold different records' runs of p features."""
    parts = [part for part in parts if len(part.positions)]
    if not parts:
        none = np.empty(0, np.int64)
        return Runs(none, Strings.none(), none, none, np.empty((0, p)))
    if len(parts) == 1:
        return parts[0]
    joined = Runs(
        np.concatenate([part.positions for part in parts]),
        Strings.joined([part.keys for part in parts]),
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.event_times for part in parts]),
        np.concatenate([part.rows for part in parts]),
    )
    return joined.select(np.argsort(joined.positions, kind="stable"))
