"""The forecast of each stream's open period, and the record of how its bounds have held."""

from functools import cached_property

import numpy as np

from covstream.estimators.estimator import Context, Estimator, Fields, Setup
from covstream.estimators.forecast import periods
from covstream.estimators.forecast.periods import NEWS, STREAM, Pool, Rules, Streams
from covstream.estimators.groups import Groups
from covstream.eventtime.calendar import Calendar, calendar_name
from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Ints
from covstream.kernels.nodes import NODE, free_all, has_free, nodes_of, open_all, with_more
from covstream.records.envelope import Unpacker, packed
from covstream.records.json_matrices import matrices
from covstream.records.pieces import NEVER, Pieces
from covstream.settings import PREFIX, Settings
from covstream.stats.selection import Selection
from covstream.stats.tracking import FORECAST, RADIUS, TALLY

_COUNTERS = {
    "judged": "forecast_judged_entries",
    "missed": "forecast_missed_entries",
    "late": "forecast_late_rows",
}


class Forecast(Estimator):
    """Its section of a checkpoint is the stream's row of each table of `Streams`, then how many
    periods are open and their numbers (i64), then their groups' summaries."""

    depends_on = f"{PREFIX}FORECAST, {PREFIX}ALPHA or the calendar"
    waits = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, groups, entries = setup.settings, Groups.of(setup), setup.p * (setup.p + 1) // 2
        self.name = f"forecast {settings.forecast} {settings.alpha}{calendar_name(settings)}"
        self._groups, self._calendar = groups, Calendar.of(settings, settings.forecast or 0)
        self._intervals = Calendar.of(settings, settings.sample) if settings.sample else None
        self._streams = Streams(
            counters=np.zeros(0, STREAM),
            forecasts=np.zeros((0, entries), FORECAST),
            radii=np.zeros((0, entries, 2), RADIUS),
            tallies=np.zeros((0, 2), TALLY),
        )
        summaries = np.zeros((1, groups.rows, groups.size))
        self._pool = Pool(np.zeros(1, NODE), summaries, np.zeros(1, NEWS))

    @staticmethod
    def is_on(settings: Settings) -> bool:
        return settings.forecast is not None

    def spans(self, event_times: Ints) -> Ints:
        return self._calendar.numbers(event_times)

    @property
    def nbytes(self) -> int:
        opened = int(self._pool.news["opened"][0]) * self._pool.summaries[0].nbytes
        return int(sum(table.nbytes for table in self._streams) + opened)

    @property
    def stream_bytes(self) -> int:
        open_periods = self.setup.settings.grace // self._calendar.length + 2
        return row_bytes(*self._streams) + open_periods * row_bytes(self._pool.summaries)

    @property
    def snapshot_size(self) -> tuple[int, int]:
        return 6, 0

    def resize(self, slots: int) -> None:
        self._streams = Streams._make(lengthened(table, slots) for table in self._streams)

    def clear(self, slot: int) -> None:
        self._pool.news["opened"] -= free_all(self._pool.nodes, self._streams.counters[slot])
        for table in self._streams:
            table[slot : slot + 1].view(np.uint8).fill(0)
        stream = self._streams.counters[slot]
        stream["since"], stream["first_open"] = -NEVER, NEVER

    def add(self, pieces: Pieces, context: Context) -> None:
        settled = context.settled
        assert settled is not None
        while len(settled):
            self._make_room(1)
            state = self._streams, self._pool
            done, used = periods.add(self._rules, self._groups, *state, pieces, settled)
            pieces, settled = Pieces(pieces.headers[done:], pieces.values[used:]), settled[done:]

    def settle(self, settled: Ints) -> Ints:
        counters, nodes = self._streams.counters, self._streams.counters["oldest_node"]
        ends = self._calendar.starts(self._pool.nodes["number"][nodes] + 1)
        if self._intervals:
            settled = self._intervals.floor(settled)  # a later interval is still open
        due = np.flatnonzero((nodes != 0) & (ends <= settled) & (counters["silenced"] == 0))
        if self._intervals:
            # A silence closes no interval that has yet to open, so rows may still come, and a
            # backlog would count them. Only a later period's row closes this one for good.
            counters["silenced"][due] = 1
        else:
            periods.close(self._rules, self._streams, self._pool, settled, due)
        news = self._pool.news[0]
        for name, metric in _COUNTERS.items():
            self.counts[metric] += int(news[name])
            news[name] = 0
        return due

    def save(self, slot: int, selection: Selection | None = None) -> bytes:
        if self._groups.empties(selection):
            return b""
        stream, forecasts, radii, tallies = (table[slot].copy() for table in self._streams)
        own = nodes_of(self._pool.nodes, stream)
        stream["oldest_node"] = stream["last_node"] = 0
        if selection:
            forecasts, radii = selection.of_entries(forecasts, 0), selection.of_entries(radii, 0)
            variances = np.array([forecasts["first"], forecasts["second"]])
            forecasts["first"], forecasts["second"] = np.where(
                selection.swapped, variances[::-1], variances
            )
        numbers = np.int64(len(own)), self._pool.nodes["number"][own]
        summaries = self._groups.pack(self._pool.summaries[own], selection)
        return packed(stream, forecasts, radii, tallies, *numbers) + summaries

    def load(self, slot: int, saved: bytes) -> None:
        section = Unpacker(saved)
        for table in self._streams:
            table[slot : slot + 1] = section.take(table.dtype, 1, *table.shape[1:])
        numbers = section.take("<i8", section.number())
        self._make_room(len(numbers))
        nodes, summaries, news = self._pool
        own = open_all(nodes, self._streams.counters[slot], numbers)
        news["opened"] += len(own)
        summaries[own] = self._groups.read(section, len(own))

    def describe(self, slots: Ints) -> list[Fields]:
        copies = Streams._make(table[slots] for table in self._streams)
        found = np.empty((len(slots), 2, 3, len(self._rules.entries)))
        periods.write_out(self._rules, copies, self._pool, found)
        made, bounded = (np.flatnonzero(~np.isnan(found[:, 0, j]).all(axis=1)) for j in (0, 1))
        fields: list[Fields] = [{"forecast": None} for _ in slots]
        streams, tallies = copies.counters, copies.tallies.tolist()
        since, late, judged = (streams[name].tolist() for name in ("since", "late", "periods"))
        spans = self._calendar.starts(streams["first_open"][made, np.newaxis] + np.arange(2))
        texts = iter(matrices(found[made, :, 0]))
        for i, (start, end) in zip(made.tolist(), spans.tolist(), strict=True):
            fields[i]["forecast"] = {
                "start": start,
                "end": end,
                "since": since[i],
                "late": late[i],
                "covariance": next(texts),
                "correlation": next(texts),
                "bounds": None,
                "record": None,
            }
        texts = iter(matrices(found[bounded, :, 1:]))
        for i in bounded.tolist():
            covered = [1 - missed / entries if entries else None for entries, missed in tallies[i]]
            fields[i]["forecast"] |= {
                "bounds": {
                    "alpha": self._rules.alpha,
                    "method": "tracked",
                    "guarantee": "long-run",
                    "lower": next(texts),
                    "upper": next(texts),
                    "correlation_lower": next(texts),
                    "correlation_upper": next(texts),
                },
                "record": {
                    "periods": judged[i],
                    "covered": covered[0],
                    "correlation_covered": covered[1],
                },
            }
        return fields

    @cached_property
    def _rules(self) -> Rules:
        return Rules(self._calendar, self.setup.settings.alpha, self._groups.entries())

    def _make_room(self, wanted: int) -> None:
        nodes, summaries, news = self._pool
        if not has_free(nodes, wanted):
            nodes = with_more(nodes, max(len(nodes), wanted))
            self._pool = Pool(nodes, lengthened(summaries, len(nodes)), news)
