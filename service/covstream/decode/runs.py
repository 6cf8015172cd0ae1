"""Runs of rows on their way out of a batch, each tied to the record that it came from."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
_Item = TypeVar("_Item")


class Runs(NamedTuple):
    """Run i is the next `counts[i]` rows, from record `positions[i]`. Positions never go down."""

    positions: Ints
    keys: list[bytes]
    counts: Ints
    event_times: Ints
    rows: NDArray[np.float64]

    def select(self, chosen: Ints) -> "Runs":
        """A copy of the chosen runs, in the order given."""
        counts = self.counts[chosen]
        moves = np.cumsum(self.counts)[chosen] - np.cumsum(counts)
        rows = self.rows[np.arange(counts.sum()) + np.repeat(moves, counts)]
        keys = [self.keys[i] for i in chosen.tolist()]
        return Runs(self.positions[chosen], keys, counts, self.event_times[chosen], rows)


def in_record_order(parts: Sequence[Runs], p: int) -> Runs:
    """Join parts that each hold different records' runs of p features."""
    parts = [part for part in parts if len(part.positions)]
    if not parts:
        none = np.empty(0, np.int64)
        return Runs(none, [], none, none, np.empty((0, p)))
    if len(parts) == 1:
        return parts[0]
    joined = Runs(
        np.concatenate([part.positions for part in parts]),
        [key for part in parts for key in part.keys],
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.event_times for part in parts]),
        np.concatenate([part.rows for part in parts]),
    )
    return joined.select(np.argsort(joined.positions, kind="stable"))


def pick(items: list[_Item], positions: Ints) -> list[_Item]:
    """The items at these positions; the list itself if that is each of them in turn."""
    if positions.tobytes() == np.arange(len(items)).tobytes():
        return items
    return [items[i] for i in positions.tolist()]
