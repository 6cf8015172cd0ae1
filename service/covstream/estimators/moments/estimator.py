"""The estimates of complete rows."""

from typing import NamedTuple, Self

import numpy as np
import orjson

from covstream.estimators import bounds
from covstream.estimators.estimates import Estimates, estimate, fields_of
from covstream.estimators.estimator import Context, Estimator, Fields, Setup
from covstream.estimators.moments.buffer import read_buffer
from covstream.estimators.moments.fold import COUNTERS, State, Tables, fold, sum_buffers
from covstream.estimators.pool import Pool
from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints
from covstream.records.envelope import Unpacker, packed
from covstream.records.pieces import NEVER, PIECE, ROWS, Pieces
from covstream.settings import Settings
from covstream.stats.bounds import FEWEST_ROWS
from covstream.stats.selection import Selection
from covstream.stats.summary import summary_size, workspace

_NO_ROWS = np.array([(0, 0, -NEVER, NEVER, 0)], COUNTERS)[0]


class Saved(NamedTuple):
    """A stream's section of a checkpoint is these in turn, with the number of places before them.

    Place 0 is the open block, and 1 and up are the closed ones. `rows` are those of the row buffer.
    """

    counters: np.void
    missing: Ints
    places: Ints
    summaries: Floats
    rows: Floats

    def pack(self) -> bytes:
        counters, missing, places, summaries, rows = self
        return packed(counters, missing, np.int64(len(places)), places, summaries, rows)

    @classmethod
    def read(cls, section: Unpacker, p: int) -> Self:
        (counters,), missing = section.take(COUNTERS, 1), section.take("<i8", p)
        places = section.take("<i8", section.number())
        summaries = section.take("<f8", len(places), summary_size(p))
        rows = section.take("<f8", int(counters["buffered"]), p)
        return cls(counters.copy(), missing, places, summaries, rows)

    def select(self, selection: Selection) -> Self:
        """Every row so far has lacked an added feature."""
        missing = selection.of_features(self.missing, self.counters["n"] + self.counters["skipped"])
        summaries = selection.of_summaries(self.summaries)
        rows = selection.of_features(self.rows, np.nan)
        return self._replace(missing=missing, summaries=summaries, rows=rows)

    def without_blocks(self) -> Self:
        counters = self.counters.copy()
        counters["buffered"] = 0
        return type(self)(
            counters, self.missing, self.places[:0], self.summaries[:0], self.rows[:0]
        )


class Moments(Estimator):
    """Counts the other rows as skipped."""

    name = "moments"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, places = setup.settings, setup.blocks + 2
        self._alpha = settings.alpha if settings.bounds == "blocks" else None
        self._calibration = bounds.calibration(settings)
        self._pool, self._work = Pool(summary_size(setup.p)), workspace(setup.p, FEWEST_ROWS)
        self._tables = Tables(
            counters=np.zeros(0, COUNTERS),
            missing=np.zeros((0, setup.p), np.int64),
            blocks=np.zeros((0, places), np.int64),
            block_rows=np.zeros((0, places)),
        )

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.incomplete_rows == "skip"

    @property
    def nbytes(self) -> int:
        return self._pool.nbytes + sum(table.nbytes for table in self._tables)

    @property
    def stream_bytes(self) -> int:
        return (self.setup.blocks + 1) * self._pool.row_bytes + row_bytes(*self._tables) * 5 // 4

    @property
    def snapshot_size(self) -> tuple[int, int]:
        return 2 + bounds.matrix_count(self.setup.settings), 4

    def resize(self, slots: int) -> None:
        self._tables = Tables._make(lengthened(table, slots) for table in self._tables)

    def clear(self, slot: int) -> None:
        self._pool.release(self._tables.blocks[slot])
        self._tables.counters[slot], self._tables.missing[slot] = _NO_ROWS, 0

    def add(self, pieces: Pieces, context: Context) -> None:
        self._fold(pieces.headers["stream"].copy(), pieces)

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        saved = self._saved(slot).select(selection) if selection else self._saved(slot)
        if selection and selection.adds:  # none of its rows is complete any more
            counters = _NO_ROWS.copy()
            counters["skipped"] = saved.counters["n"] + saved.counters["skipped"]
            saved = saved.without_blocks()._replace(counters=counters)
        return saved.pack()

    def load(self, slot: int, saved: bytes) -> None:
        self._put(slot, Saved.read(Unpacker(saved), self.setup.p))

    def describe(self, slots: Ints) -> list[Fields]:
        streams, features = self._tables.counters[slots], self.setup.features
        missing = self._tables.missing[slots]
        none_missing = {
            names: orjson.Fragment(orjson.dumps(dict.fromkeys(names, 0)))
            for names in {features[slot] for slot in slots.tolist()}
        }
        any_missing, skipped = missing.sum(axis=1).tolist(), streams["skipped"].tolist()
        latest, statistics = streams["latest"].tolist(), self._statistics(slots)
        return [
            {
                "n": statistics[i]["n"],
                "skipped": skipped[i],
                "missing": dict(zip(features[slot], missing[i].tolist(), strict=True))
                if any_missing[i]
                else none_missing[features[slot]],
                "event_time": None if latest[i] == NEVER else latest[i],
                **statistics[i],
            }
            for i, slot in enumerate(slots.tolist())
        ]

    def _statistics(self, slots: Ints) -> list[Fields]:
        estimates = self._estimates(slots)
        statistics = fields_of(estimates, self.setup.settings.alpha)
        if self._calibration:
            for stream, covariance in zip(statistics, estimates.covariance, strict=True):
                stream["bounds"] = bounds.calibrated(self._calibration, stream["n"], covariance)
        return statistics

    def _estimates(self, slots: Ints) -> Estimates:
        pool, ids = self._pool.rows, self._tables.blocks[slots]
        buffered = self._tables.counters["buffered"][slots]
        totals = np.zeros((len(slots), pool.shape[1]))
        if buffered.any():
            sum_buffers(pool, ids, buffered, totals, self._work)
            ids[buffered > 0] = 0
        return estimate(pool, np.roll(ids, -1, axis=1), totals, self.setup.p, self._alpha)

    def _fold(self, slots: Ints, pieces: Pieces) -> None:
        while len(slots):
            self._reserve()
            state = State(self._pool.rows, self._pool.free, self._tables, self.setup.blocks)
            done, used, skipped = fold(state, slots, pieces, self._work)
            slots, pieces = slots[done:], Pieces(pieces.headers[done:], pieces.values[used:])
            self.counts["skipped_rows"] += skipped

    def _reserve(self) -> None:
        most = self.setup.blocks + 1
        self._pool.reserve(most, most * len(self._tables.counters))

    def _saved(self, slot: int) -> Saved:
        counters, ids = self._tables.counters[slot].copy(), self._tables.blocks[slot]
        (places,), rows = ids.nonzero(), np.empty((counters["buffered"], self.setup.p))
        if len(rows):
            read_buffer(self._pool.rows, ids, rows)
            places = places[:0]
        summaries = self._pool.rows[ids[places]]
        return Saved(counters, self._tables.missing[slot], places, summaries, rows)

    def _put(self, slot: int, saved: Saved) -> None:
        counters, missing, blocks, block_rows = self._tables
        if len(saved.rows):
            header, values = np.zeros(1, PIECE), np.append(np.zeros(len(saved.rows)), saved.rows)
            header["kind"], header["count"], header["size"] = ROWS, len(saved.rows), len(values)
            self._fold(np.array([slot]), Pieces(header, values))
            saved.counters["buffered"] = counters["buffered"][slot]
        elif len(saved.places):
            self._reserve()
            blocks[slot, saved.places] = self._pool.put(saved.summaries)
            block_rows[slot, saved.places] = saved.summaries[:, 0]
        counters[slot], missing[slot] = saved.counters, saved.missing
