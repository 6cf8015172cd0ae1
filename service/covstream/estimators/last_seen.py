"""With pairwise entries: when each feature last had a value, and which ones FEATURE_TTL retires."""

import math
from collections.abc import Mapping

import numpy as np

from covstream.estimators.estimator import Context, Estimator, Fields, Setup
from covstream.estimators.moments.estimator import Moments, Saved
from covstream.eventtime.readings import unpack_readings
from covstream.kernels.arrays import gather, lengthened, row_bytes
from covstream.kernels.jit import Flags, Floats, Ints, inner, inplace
from covstream.records.envelope import Unpacker, packed
from covstream.records.pieces import NEVER, ROWS, SUMMARY, Pieces
from covstream.settings import Settings
from covstream.stats.selection import Selection


@inner
def _note_row(seen: Ints, row: Floats, time: int) -> None:
    for k in range(len(seen)):
        seen[k] = max(seen[k], NEVER if math.isnan(row[k]) else time)


@inplace
def _note(seen: Ints, pieces: Pieces) -> None:
    p, at = seen.shape[1], 0
    for header in pieces.headers:
        own, count, values = seen[header["stream"]], header["count"], pieces.values[at:]
        at += header["size"]
        if header["kind"] == ROWS:
            for i in range(count):
                _note_row(own, values[count + i * p :], int(values[i]))
        elif header["kind"] == SUMMARY and values[2]:
            _note_row(own, values[3:], int(values[1]))


class LastSeen(Estimator):
    """Its section of a checkpoint is two event times (i64) for each feature: first those of the
    latest values, then those from which the features are spared."""

    name = "last_seen"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._seen = np.zeros((0, setup.p), np.int64)
        # A feature is not silent if it has a reading that is yet to make a row.
        self._spared = np.zeros_like(self._seen)

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.incomplete_rows == "pairwise"

    @property
    def nbytes(self) -> int:
        return self._seen.nbytes + self._spared.nbytes

    @property
    def stream_bytes(self) -> int:
        return row_bytes(self._seen, self._spared)

    @property
    def snapshot_size(self) -> tuple[int, int]:
        return 0, 2

    def resize(self, slots: int) -> None:
        self._seen, self._spared = lengthened(self._seen, slots), lengthened(self._spared, slots)

    def clear(self, slot: int) -> None:
        self._seen[slot] = self._spared[slot] = NEVER

    def add(self, pieces: Pieces, context: Context) -> None:
        if context.observed is None:
            _note(self._seen, pieces)
            return
        counts, p = pieces.headers["count"].copy(), self.setup.p
        times = gather(pieces.values, pieces.starts(), counts).astype(np.int64)
        rows, features = np.divmod(np.flatnonzero(context.observed), p)
        slots = pieces.headers["stream"].repeat(counts)
        np.maximum.at(self._seen.reshape(-1), slots[rows] * p + features, times[rows])

    def expect(self, readings: Pieces) -> None:
        if self.setup.settings.feature_ttl:
            slots, found = unpack_readings(readings)
            cells = slots * self.setup.p + found["feature"]
            np.maximum.at(self._spared.reshape(-1), cells, found["time"])

    def retired(self, slots: Ints) -> dict[int, Flags]:
        if not (ttl := self.setup.settings.feature_ttl):
            return {}
        seen, spared = self._seen[slots], self._spared[slots]
        now = seen.max(axis=1, keepdims=True)
        # The silence of a feature that has no known value counts from now.
        self._spared[slots] = spared = np.where(np.maximum(seen, spared) == NEVER, now, spared)
        silent = np.maximum(seen, spared) < now - ttl
        return {int(slots[i]): silent[i] for i in np.flatnonzero(silent.any(axis=1))}

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        times = np.array([self._seen[slot], self._spared[slot]])
        return packed(selection.of_features(times, NEVER) if selection else times)

    def load(self, slot: int, saved: bytes) -> None:
        self._seen[slot], self._spared[slot] = Unpacker(saved).take("<i8", 2, self.setup.p)

    def begin(self, slot: int, sections: Mapping[str, bytes]) -> None:
        """A feature that no counted row has lacked was in the latest."""
        if moments := sections.get(Moments.name):
            stream, missing, *_ = Saved.read(Unpacker(moments), self.setup.p)
            self._seen[slot, missing <= stream["skipped"]] = stream["latest"]

    def describe(self, slots: Ints) -> list[Fields]:
        seen = self._seen[slots]
        times = np.where(seen == NEVER, np.array(None), seen).tolist()
        return [
            {"last_seen": dict(zip(self.setup.features[slot], own, strict=True))}
            for slot, own in zip(slots.tolist(), times, strict=True)
        ]
