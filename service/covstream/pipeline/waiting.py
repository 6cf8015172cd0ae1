"""Holds the pieces for an estimator that waits, until the watermark has passed them.

The timeline keeps little of a header. So a piece waits as its number of rows, or 0 for a summary,
and then its values, less any digests.
"""

from functools import partial

import numpy as np

from covstream.estimators.estimator import Context, Estimator
from covstream.eventtime.timeline import Timeline
from covstream.kernels.arrays import gather
from covstream.kernels.jit import Flags, Floats, Ints
from covstream.records.pieces import ROWS, SUMMARY, Pieces
from covstream.records.watermarks import Arrival, LowWatermark
from covstream.stats.selection import Selection
from covstream.stats.summary import summary_size


class Waiting:
    def __init__(self, estimator: Estimator) -> None:
        settings = estimator.setup.settings
        self.name = f"{estimator.name} waiting"
        """Of its section in a checkpoint."""
        self.timeline = Timeline(settings.grace, settings.future_limit_ms or 0)
        self._estimator = estimator

    def hold(self, pieces: Pieces, arrival: Arrival) -> None:
        headers, are_rows = pieces.headers.copy(), pieces.headers["kind"] == ROWS
        sizes = np.where(are_rows, headers["size"], 2 + summary_size(self._estimator.setup.p))
        values = gather(pieces.values, pieces.starts(), sizes)
        values = np.insert(values, np.cumsum(sizes) - sizes, headers["count"] * are_rows)
        headers["size"] = sizes + 1
        self.timeline.hold(Pieces(headers, values), arrival.came_after, arrival.came_by)

    def advance(self, watermark: LowWatermark, moving: Flags) -> Ints:
        """Give the estimator what the watermark has passed. Returns the slots that this changes."""
        held, settled_before, settled = self.timeline.release(watermark, moving)
        headers, starts = held.headers, held.starts()
        counts = held.values[starts]
        headers["kind"], headers["count"] = np.where(counts, ROWS, SUMMARY), np.maximum(counts, 1)
        headers["size"] -= 1
        pieces = Pieces(headers, gather(held.values, starts + 1, headers["size"].copy()))
        self._estimator.add(pieces, Context(settled=settled_before))
        return np.append(headers["stream"], self._estimator.settle(settled))

    def save(self, slot: int, selection: Selection | None) -> bytes:
        return self.timeline.save(slot, partial(_selected, selection) if selection else None)


def _selected(selection: Selection, held: Floats) -> Floats:
    if not (count := int(held[0])):
        return selection.of_summaries(held)
    rows = held[1 + count :].reshape(count, selection.p)
    return np.append(held[: 1 + count], selection.of_features(rows, np.nan))
