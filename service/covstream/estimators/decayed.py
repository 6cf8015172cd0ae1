"""HALF_LIFE: each stream's mean and covariance, with weights that halve as event time passes."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from covstream.estimators.estimator import Context, Estimator, Fields, Setup
from covstream.estimators.groups import Groups, add_rows_to, add_summary_to
from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.lanes import copy_values
from covstream.records.envelope import Unpacker, packed
from covstream.records.json_matrices import matrices
from covstream.records.pieces import NEVER, ROWS, SUMMARY, Pieces
from covstream.settings import PREFIX, Settings
from covstream.stats.selection import Selection
from covstream.stats.summary import diagonals
from covstream.stats.weighted import PRODUCTS, SQUARES, WEIGHT, merge_weighted, weigh, weighted_size

CLOCK = np.dtype(
    [
        ("since", "<i8"),  # the least event time that it has taken in
        ("latest", "<i8"),
        ("paused", "<i8"),  # how much of the time until then MAX_GAP has left out
    ]
)
_FADED = 1e-300  # a comoment that has decayed to this is about to lose its digits


class _Rules(NamedTuple):
    """In ms. A gap of more than `max_gap` ages the rows before it by one `interval`."""

    half_life: int
    max_gap: int
    interval: int


@inplace
def _merge_lot(groups: Groups, lot: Floats, summaries: Floats, time: int, half_life: int) -> None:
    """Empty the lot into the summaries, as rows of this time; or with NEVER as it is weighted."""
    for group in range(len(lot)):
        if lot[group, WEIGHT]:
            if time != NEVER:
                weigh(lot[group], time, half_life, groups.width)
            merge_weighted(summaries[group], lot[group], groups.work.gap)
        lot[group].fill(0.0)


@inner
def _add_rows(
    rules: _Rules, groups: Groups, lot: Floats, clock: Any, out: Floats, times: Floats, rows: Floats
) -> None:
    """Rows of one time, and so of one weight, go in together."""
    start = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or times[end] != times[start]:
            time = int(times[start])
            if clock["latest"] != NEVER and time - clock["latest"] > rules.max_gap:
                clock["paused"] += time - clock["latest"] - rules.interval
            clock["since"], clock["latest"] = min(clock["since"], time), max(clock["latest"], time)
            add_rows_to(groups, lot, rows[start:end])
            _merge_lot(groups, lot, out, time - clock["paused"], rules.half_life)
            start = end


@inplace
def _add(
    rules: _Rules,
    groups: Groups,
    lot: Floats,
    clocks: Records,
    summaries: Floats,
    pieces: Pieces,
    digest_at: int,
) -> None:
    at = 0
    for header in pieces.headers:
        clock, own, count = clocks[header["stream"]], summaries[header["stream"]], header["count"]
        values = pieces.values[at : at + header["size"]]
        at += header["size"]
        if header["kind"] == ROWS:
            rows = values[count:].reshape(count, groups.p)
            _add_rows(rules, groups, lot, clock, own, values[:count], rows)
            continue
        digested = 0 < digest_at < len(values)
        if header["kind"] != SUMMARY or not (digested or values[0] == values[1]):
            own.fill(0.0)  # rows that cannot be weighed would leave a hole, so it starts again
            clock["since"] = -NEVER
            continue
        clock["since"] = min(clock["since"], int(values[0]))
        add_summary_to(groups, lot, values[digest_at + WEIGHT :] if digested else values[2:])
        for group in range(len(lot) * digested):
            copy_values(lot[group, :WEIGHT], values[digest_at:])
        _merge_lot(groups, lot, own, NEVER if digested else int(values[0]), rules.half_life)


class Decayed(Estimator):
    """Its section of a checkpoint is a CLOCK, and then each group's weighted summary.

    Its digest of some complete rows is their weighted summary.
    """

    depends_on = f"{PREFIX}HALF_LIFE"
    digest_head = WEIGHT

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, groups = setup.settings, Groups.of(setup)
        max_gap = settings.max_gap or -2 * NEVER
        self._rules = _Rules(settings.half_life or 0, max_gap, settings.sample or 0)
        self.name = f"decayed {settings.half_life}"
        self._groups, self._lot = groups, np.zeros((groups.rows, WEIGHT + groups.size))
        self._clocks, self._summaries = np.zeros(0, CLOCK), np.zeros((0, *self._lot.shape))

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.half_life is not None

    def digest(self, rows: Pieces, p: int) -> Floats:
        streams, size = len(rows.headers), weighted_size(p)
        digests, clocks = np.zeros((streams, 1, size)), np.zeros(streams, CLOCK)
        _add(self._rules, Groups.whole(p), np.zeros((1, size)), clocks, digests, rows, 0)
        return digests[:, 0]

    @property
    def nbytes(self) -> int:
        return self._summaries.nbytes + self._clocks.nbytes

    @property
    def stream_bytes(self) -> int:
        return row_bytes(self._summaries, self._clocks)

    @property
    def snapshot_size(self) -> tuple[int, int]:
        return 2, 1

    def resize(self, slots: int) -> None:
        self._summaries = lengthened(self._summaries, slots)
        self._clocks = lengthened(self._clocks, slots)

    def clear(self, slot: int) -> None:
        self._summaries[slot], self._clocks[slot] = 0.0, (-NEVER, NEVER, 0)

    def add(self, pieces: Pieces, context: Context) -> None:
        state = self._lot, self._clocks, self._summaries
        _add(self._rules, self._groups, *state, pieces, context.digest_at or 0)

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        if self._groups.empties(selection):
            return b""
        return packed(self._clocks[slot]) + self._groups.pack(self._summaries[slot], selection)

    def load(self, slot: int, saved: bytes) -> None:
        section = Unpacker(saved)
        self._clocks[slot] = section.take(CLOCK, 1)[0]
        self._summaries[slot] = self._groups.read(section, 1, head=WEIGHT)[0]

    def describe(self, slots: Ints) -> list[Fields]:
        summaries = self._summaries[slots]
        with np.errstate(all="ignore"):
            covariance, correlation = self._matrices(summaries)
            rows = np.nan_to_num(summaries[:, -1, WEIGHT] ** 2 / summaries[:, -1, SQUARES])
        columns = zip(
            self._clocks["since"][slots].tolist(),
            rows.tolist(),
            self._means(summaries).tolist(),
            np.isfinite(covariance).sum(axis=1).tolist(),
            matrices(covariance),
            matrices(correlation),
            strict=True,
        )
        return [
            {
                "decayed": {
                    "half_life_ms": self._rules.half_life,
                    "since": None if since == -NEVER else since,
                    "effective_n": effective_n,
                    "mean": mean if effective_n else None,
                    "covariance": covariances if defined else None,
                    "correlation": correlations if defined else None,
                }
            }
            for since, effective_n, mean, defined, covariances, correlations in columns
        ]

    @cached_property
    def _entries(self) -> Records:
        return self._groups.entries()

    def _means(self, summaries: Floats) -> Floats:
        pairwise, width = self._groups.pairwise, self._groups.width
        own = summaries[:, diagonals(self.setup.p)] if pairwise else summaries
        moments = own[..., WEIGHT + 1 :]
        means = moments[..., :width] + moments[..., width : 2 * width]
        means[own[..., WEIGHT] == 0] = np.nan
        return means[..., 0] if pairwise else means[:, 0]

    def _matrices(self, summaries: Floats) -> tuple[Floats, Floats]:
        entries, group = self._entries, self._entries["group"]
        comoment, first, second = (
            summaries[:, group, WEIGHT + entries[of]] for of in ("covariance", "first", "second")
        )
        freedom = (summaries[..., PRODUCTS] / summaries[..., WEIGHT])[:, group]
        correlation = np.clip(comoment / (np.sqrt(first) * np.sqrt(second)), -1, 1)
        correlation[:, entries["covariance"] == entries["first"]] = 1
        correlation[np.minimum(first, second) < _FADED] = np.nan
        return comoment / freedom, correlation
