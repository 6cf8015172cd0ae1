"""INCOMPLETE_ROWS=pairwise: each entry of the matrix is estimated from the rows that have its pair.

Each pair is a stream of two features in a store of its own, so it has the same numerics, blocks,
panes and bounds as any other stream. One more counts the rows that have any feature.
"""

import msgspec
import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Floats, Ints
from covstream.records.checkpoint import Checkpoint, decode_stream, encode_stream
from covstream.records.messages import SiteSummary
from covstream.records.snapshot import SnapshotWriter
from covstream.state.estimates import Estimates
from covstream.state.pairs import pairs_of, split
from covstream.state.parcels import PARCEL, Parcels, Rows
from covstream.state.selection import SWAP, Selection
from covstream.state.store import Report, Store, Window
from covstream.state.tables import NEVER, Shape
from covstream.stats.bounds import Bounds
from covstream.steps.part import MOST_VALUES, Part
from covstream.steps.slots import NONE

_BODIES = msgspec.msgpack.Decoder(list[bytes])


class Pairwise(Part):
    """Its section of a checkpoint is a MessagePack array of each pair's checkpoint."""

    name = "pairs"

    def __init__(self, shape: Shape) -> None:
        self._p = shape.features
        self._pairs = pairs_of(self._p)
        self._store = Store(shape._replace(features=2))
        self._slots = np.zeros((0, len(self._pairs)), np.int64)  # in that store, by stream and pair

    def reduce(self, rows: Rows) -> Parcels:
        times, width = rows.event_times[rows.order], self._p + 1
        cuts = np.union1d(rows.starts, np.arange(0, len(times), MOST_VALUES // width))
        headers = np.zeros(len(cuts) - 1, PARCEL)
        headers["stream"] = np.searchsorted(rows.starts, cuts[:-1], side="right") - 1
        headers["size"] = np.diff(cuts) * width
        headers["latest"] = np.maximum.reduceat(times, cuts[:-1])
        return Parcels(headers, np.column_stack([times, rows.values[rows.order]]).ravel())

    def reduce_summaries(self, streams: Ints, summaries: list[SiteSummary]) -> Parcels:
        values = [np.append([np.nan, summary.event_time], summary.packed) for summary in summaries]
        headers = np.zeros(len(streams), PARCEL)
        headers["stream"], headers["size"] = streams, len(values[0])
        headers["latest"] = [summary.event_time for summary in summaries]
        return Parcels(headers, np.concatenate(values))

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + self._slots.nbytes

    def stream_bytes(self, grace: int) -> int:
        return len(self._pairs) * (self._store.stream_bytes + self._slots.itemsize)

    def resize(self, slots: int) -> None:
        known, self._slots = len(self._slots), lengthened(self._slots, slots)
        self._slots[known:] = NONE

    def clear(self, slot: int) -> None:
        self._close(slot)
        self._slots[slot] = [self._store.open() for _ in self._pairs]

    def add(self, parcels: Parcels, settled: Ints) -> None:
        for pieces in split(parcels, self._p, self._pairs, self._slots):
            self._store.add(pieces.headers["stream"].copy(), pieces)

    def save(self, slot: int, kept: Selection | None = None) -> bytes:
        slots = self._slots[slot, np.append(kept.entries, -1)] if kept else self._slots[slot]
        saved = list(map(self._store.save, slots.tolist()))
        for entry in np.flatnonzero(kept.swapped) if kept else ():
            saved[entry] = SWAP.of_stream(saved[entry], self._store.shape.blocks)
        return msgspec.msgpack.encode([b"".join(encode_stream(Checkpoint(0, 0, s))) for s in saved])

    def load(self, slot: int, saved: bytes) -> None:
        self._close(slot)
        pairs = (decode_stream(body, self._store.shape) for body in _BODIES.decode(saved))
        self._slots[slot] = [self._store.load(pair.saved) for pair in pairs]

    def revise(self, complete: Report, slots: Ints, writer: SnapshotWriter) -> Report:
        """These streams' report, given that of their complete rows."""
        entries = self._slots[slots, :-1]
        rows = self._store.report(self._slots[slots, -1], None, None)
        # A pair whose sensor has died must not keep an old window.
        latest = np.array([NEVER if time is None else time for time in rows.event_time])
        self._store.advance(entries.ravel(), np.repeat(latest, entries.shape[1]))
        overall, recent = self._store.estimates(
            entries.ravel(), *writer.alphas, judged_together=self._p
        )
        incomplete = (rows.overall.n - complete.overall.n).astype(np.int64)
        return Report(
            skipped=(complete.skipped - incomplete).tolist(),
            missing=complete.missing,
            event_time=rows.event_time,
            overall=self._assemble(overall, rows.overall),
            recent=self._assemble(recent, rows.recent) if recent and rows.recent else None,
            windows=list(map(_with_drift, rows.windows, complete.windows)),
        )

    def _close(self, slot: int) -> None:
        for pair in self._slots[slot].tolist():
            if pair != NONE:
                self._store.close(pair)

    def _assemble(self, pairs: Estimates, rows: Estimates) -> Estimates:
        streams, on_diagonal = len(rows.n), self._pairs[:-1, 0] == self._pairs[:-1, 1]

        def entries(triangles: Floats) -> Floats:
            """A pair's own triangle starts with a variance, and then the covariance."""
            own = triangles.reshape(streams, -1, 3)
            return np.where(on_diagonal, own[..., 0], own[..., 1])

        *limits, dependent, heavy_tails = pairs.bounds
        warnings = (
            w.reshape(streams, -1)[:, on_diagonal].any(axis=1) for w in (dependent, heavy_tails)
        )
        means = np.where(pairs.n > 0, pairs.mean[:, 0], np.nan).reshape(streams, -1)
        return Estimates(
            n=rows.n,
            mean=np.ascontiguousarray(means[:, on_diagonal]),
            covariance=entries(pairs.covariance),
            correlation=entries(pairs.correlation),
            bounds=Bounds._make([*map(entries, limits), *warnings]),
            pairs=pairs.n.reshape(streams, -1),
        )


def _with_drift(window: Window | None, complete: Window | None) -> Window | None:
    """The drift signal compares whole matrices, so it comes from the complete rows."""
    if window and complete and complete.end == window.end:
        return window._replace(drift_p_value=complete.drift_p_value, drift_pane=complete.drift_pane)
    return window and window._replace(drift_p_value=np.nan)
