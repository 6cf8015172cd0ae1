"""Some of a stream's features, in any order, and where they lie in what is kept of them all."""

from collections.abc import Sequence

import numpy as np

from covstream.kernels.jit import Floats
from covstream.state.buffer import rows_per_entry
from covstream.state.pieces import HEADER, ROWS, Pieces
from covstream.state.store import Saved, Store
from covstream.state.tables import Shape
from covstream.stats.weighted import WEIGHT


class Selection:
    """Each attribute indexes the last axis of an array of p features."""

    def __init__(self, p: int, features: Sequence[int]) -> None:
        self.p = p
        self.features = np.array(features)
        first, second = (self.features[side] for side in np.triu_indices(len(features)))
        low, high = np.minimum(first, second), np.maximum(first, second)
        self.entries = low * p - low * (low - 1) // 2 + high - low
        """Of a packed triangle."""
        self.swapped = first > second
        """Which of those entries now have their two features the other way round."""
        mean = np.append(1 + self.features, 1 + p + self.features)
        self.summary = np.concatenate([[0], mean, 1 + 2 * p + self.entries])
        self.weighted = np.append(np.arange(WEIGHT), WEIGHT + self.summary)

    def of_stream(self, saved: Saved, blocks: int) -> Saved:
        """What a stream would hold had its counted rows had only these features."""
        summaries, places = saved.summaries.take(self.summary, axis=1), saved.places
        counters = saved.counters.copy()
        if counters["buffered"]:  # how many rows a buffer's entry holds depends on their width
            entries = saved.summaries[places > 0, 1 : 1 + rows_per_entry(self.p) * self.p]
            rows = entries.reshape(-1, self.p)[: counters["buffered"]]
            anew, panes = _stream_of(rows[:, self.features], blocks), places < 0
            summaries = np.vstack([summaries[panes], anew.summaries])
            places = np.append(places[panes], anew.places)
            counters["buffered"] = anew.counters["buffered"]
        return Saved(saved.window, counters, saved.missing[self.features], places, summaries)

    def of_groups(self, summaries: Floats, pairwise: bool) -> Floats:
        """Of weighted summaries whose last two axes are as `Groups.empty` has them."""
        if not pairwise:
            return summaries.take(self.weighted, axis=-1)
        chosen = summaries.take(np.append(self.entries, -1), axis=-2)
        swapped = np.append(self.swapped, False)[:, np.newaxis]
        return np.where(swapped, chosen.take(SWAP.weighted, axis=-1), chosen)


SWAP = Selection(2, [1, 0])


def _stream_of(rows: Floats, blocks: int) -> Saved:
    store, headers = Store(Shape(rows.shape[1], blocks, 0)), np.zeros(1, HEADER)
    values = np.append(np.zeros(len(rows)), rows)
    headers["kind"], headers["count"], headers["size"] = ROWS, len(rows), len(values)
    store.add(np.array([slot := store.open()]), Pieces(headers, values))
    return store.save(slot)
