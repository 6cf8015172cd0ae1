"""The estimates of all of a stream's rows, entry by entry."""

from itertools import pairwise

import numpy as np

from covstream.estimators.estimates import fields_of
from covstream.estimators.estimator import Context, Fields, Setup
from covstream.estimators.moments.estimator import Moments, Saved
from covstream.estimators.pairwise.blocks import (
    PairBlocks,
    add_rows,
    close_blocks,
    fold_pairs,
    mark_gaps,
)
from covstream.estimators.pairwise.estimates import entry_slices, estimate_pairs
from covstream.estimators.pairwise.summaries import Scratch, add_summary_to_pairs
from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints
from covstream.records.envelope import Unpacker
from covstream.records.pieces import Pieces
from covstream.settings import Settings
from covstream.stats.selection import Selection


class Pairwise(Moments):
    """A stream is kept as Moments keeps it, which is far cheaper, until its first gap.

    From then on it has PairBlocks, which follow the counts in its section of a checkpoint.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._scratch = Scratch.of(setup.p)
        self._pairs: dict[int, PairBlocks] = {}
        self._paired = np.zeros(0, np.int64)  # by slot, 1 if it is in `_pairs`
        self._pair_bytes = PairBlocks.size(setup.p, setup.blocks)

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.incomplete_rows == "pairwise"

    @property
    def nbytes(self) -> int:
        return super().nbytes + len(self._pairs) * self._pair_bytes

    @property
    def stream_bytes(self) -> int:
        return super().stream_bytes + self._pair_bytes  # the pool keeps what a stream gives back

    @property
    def snapshot_size(self) -> tuple[int, int]:
        matrices, vectors = super().snapshot_size
        return matrices + 1, vectors

    def resize(self, slots: int) -> None:
        super().resize(slots)
        self._paired = lengthened(self._paired, slots)

    def clear(self, slot: int) -> None:
        super().clear(slot)
        self._pairs.pop(slot, None)
        self._paired[slot] = 0

    def add(self, pieces: Pieces, context: Context) -> None:
        (headers, values), (counters, missing, blocks, _) = pieces, self._tables
        slots = headers["stream"]
        were_whole = self._paired[slots] == 0
        mark_gaps(pieces, self.setup.p, self._paired)
        paired = self._paired[slots] == 1
        self._fold(np.where(paired, -1, slots), pieces)
        if not paired.any():
            return
        for slot in set(slots[paired & were_whole].tolist()):
            self._pairs[slot] = self._in_pairs(self._saved(slot))
            self._pool.release(blocks[slot])
            counters["buffered"][slot] = 0
        starts, owners = pieces.starts().tolist(), slots.tolist()
        for first, end in pairwise(np.flatnonzero(np.diff(slots, prepend=-1, append=-1)).tolist()):
            if own := self._pairs.get(owners[first]):
                some = headers[first:end], values[starts[first] :]
                skipped = fold_pairs(*own, counters, missing, *some, self._scratch)
                self.counts["skipped_rows"] += skipped

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        saved, pairs = self._saved(slot), self._pairs.get(slot)
        if selection:
            if selection.adds and saved.counters["n"] and not pairs:
                pairs, saved = self._in_pairs(saved), saved.without_blocks()
            saved, pairs = saved.select(selection), pairs and pairs.select(selection)
        return saved.pack() + (pairs.pack() if pairs else b"")

    def load(self, slot: int, saved: bytes) -> None:
        self._put(slot, Saved.read(section := Unpacker(saved), self.setup.p))
        if section:
            self._pairs[slot] = PairBlocks.empty(self.setup.p, self.setup.blocks)
            self._pairs[slot].read(section)
            self._paired[slot] = 1

    def _statistics(self, slots: Ints) -> list[Fields]:
        p, alpha, paired = self.setup.p, self.setup.settings.alpha, self._paired[slots] == 1
        whole = self._estimates(slots[~paired])
        counts = np.broadcast_to(whole.n[:, np.newaxis], whole.covariance.shape)
        fields = iter(fields_of(whole._replace(pairs=counts), alpha) if len(counts) else [])
        if not paired.any():
            return list(fields)
        streams = [self._pairs[slot] for slot in slots[paired].tolist()]
        parts = (own.summaries(entries) for own in streams for entries in entry_slices(p))
        n = self._tables.counters["n"][slots[paired]].astype(np.float64)
        others = iter(fields_of(estimate_pairs(parts, n, p, self._alpha), alpha))
        return [next(others if has_gaps else fields) for has_gaps in paired.tolist()]

    def _in_pairs(self, saved: Saved) -> PairBlocks:
        pairs = PairBlocks.empty(self.setup.p, self.setup.blocks)
        add_rows(*pairs, saved.rows, 0, self._scratch)
        for i in np.argsort(saved.places == 0, kind="stable").tolist():  # the open block last
            add_summary_to_pairs(pairs.heads, saved.summaries[i], self.setup.p)
            close_blocks(*pairs, bool(saved.places[i]))
        return pairs
