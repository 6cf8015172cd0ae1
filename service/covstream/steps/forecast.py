"""FORECAST: the covariance of each stream's open period, from its closed ones, with bounds."""

from collections import Counter
from typing import Any

import numpy as np

from covstream.kernels.arrays import lengthened, row_bytes
from covstream.kernels.jit import Ints
from covstream.records.json_matrices import symmetric_json
from covstream.state import periods
from covstream.state.groups import Groups
from covstream.state.nodes import NODE, free_all, has_free, nodes_of, open_all, with_more
from covstream.state.parcels import Parcels
from covstream.state.periods import NEWS, STREAM, Pool, Rules, Streams
from covstream.state.selection import Selection
from covstream.state.tables import NEVER
from covstream.stats.tracking import FORECAST, RADIUS, TALLY
from covstream.steps.grouped import GroupedPart, writable

_COUNTERS = {
    "judged": "forecast_judged_entries",
    "missed": "forecast_missed_entries",
    "late": "forecast_late_rows",
}


class Forecast(GroupedPart):
    """Its section of a checkpoint is the stream's row of each table of `Streams`, then the numbers
    of its open periods (i64), then their weighted summaries."""

    waits = True

    def __init__(self, p: int, pairwise: bool, rules: Rules, sample: int | None) -> None:
        name = f"forecast {rules.period} {rules.alpha}"
        super().__init__(name, Groups.of(p, pairwise), rules.period)
        self._rules, self._sample, entries = rules, sample, len(self._groups.places)
        self._streams = Streams(
            counters=np.zeros(0, STREAM),
            forecasts=np.zeros((0, entries), FORECAST),
            radii=np.zeros((0, entries, 2), RADIUS),
            tallies=np.zeros((0, 2), TALLY),
        )
        self._pool = Pool(np.zeros(1, NODE), self._groups.empty(1), np.zeros(1, NEWS))

    @property
    def nbytes(self) -> int:
        opened = int(self._pool.news["opened"][0]) * self._pool.summaries[0].nbytes
        return int(sum(table.nbytes for table in self._streams) + opened)

    def stream_bytes(self, grace: int) -> int:
        open_periods = grace // self._period + 2
        return row_bytes(*self._streams) + open_periods * row_bytes(self._pool.summaries)

    def resize(self, slots: int) -> None:
        self._streams = Streams._make(lengthened(table, slots) for table in self._streams)

    def clear(self, slot: int) -> None:
        self._pool.news["opened"] -= free_all(self._pool.nodes, self._streams.counters[slot])
        for table in self._streams:
            table[slot : slot + 1].view(np.uint8).fill(0)
        stream = self._streams.counters[slot]
        stream["since"], stream["first_open"] = -NEVER, NEVER

    def add(self, parcels: Parcels, settled: Ints) -> None:
        headers, values = parcels.headers, writable(parcels.values)
        while len(headers):
            self._make_room(1)
            done, used = periods.add(
                self._rules,
                self._groups,
                self._streams,
                self._pool,
                Parcels(headers, values),
                settled,
            )
            headers, values, settled = headers[done:], values[used:], settled[done:]

    def settle(self, settled: Ints) -> Ints:
        counters, nodes = self._streams.counters, self._streams.counters["oldest_node"]
        ends = (self._pool.nodes["number"][nodes] + 1) * self._period
        if self._sample:
            settled = settled // self._sample * self._sample  # a later interval is still open
        due = np.flatnonzero((nodes != 0) & (ends <= settled) & (counters["silenced"] == 0))
        if self._sample:
            # A silence closes no interval that has yet to open, so rows may still come, and a
            # backlog would count them. Only a later period's row closes this one for good.
            counters["silenced"][due] = 1
        else:
            periods.close(self._rules, self._groups.places, self._streams, self._pool, settled, due)
        return due

    def take_counts(self) -> Counter[str]:
        news = self._pool.news[0]
        counts = Counter({metric: int(news[name]) for name, metric in _COUNTERS.items()})
        for name in _COUNTERS:
            news[name] = 0
        return counts

    def save(self, slot: int, kept: Selection | None = None) -> bytes:
        stream, forecasts, radii, tallies = (table[slot].copy() for table in self._streams)
        own = nodes_of(self._pool.nodes, stream)
        summaries = self._pool.summaries[own]
        stream["oldest_node"] = stream["last_node"] = 0
        if kept:
            forecasts, radii = forecasts[kept.entries], radii[kept.entries]
            variances = np.array([forecasts["first"], forecasts["second"]])
            forecasts["first"], forecasts["second"] = np.where(
                kept.swapped, variances[::-1], variances
            )
            summaries = kept.of_groups(summaries, self._pairwise)
        parts = stream, forecasts, radii, tallies, self._pool.nodes["number"][own], summaries
        return b"".join(part.tobytes() for part in parts)

    def load(self, slot: int, saved: bytes) -> None:
        at = 0
        for table in self._streams:
            row = table[slot : slot + 1].reshape(-1)
            row[:] = np.frombuffer(saved, row.dtype, len(row), at)
            at += row.nbytes
        shape = self._pool.summaries.shape[1:]
        count = (len(saved) - at) // (8 + self._pool.summaries[0].nbytes)
        self._make_room(count)
        nodes, summaries, news = self._pool
        own = open_all(nodes, self._streams.counters[slot], np.frombuffer(saved, "<i8", count, at))
        summaries[own] = np.frombuffer(saved[at + 8 * count :], "<f8").reshape(count, *shape)
        news["opened"] += count

    def describe(self, slots: Ints) -> list[dict[str, Any]]:
        copies, places = Streams._make(table[slots] for table in self._streams), self._groups.places
        matrices = np.empty((len(slots), 2, 3, len(places)))
        periods.write_out(self._rules, places, copies, self._pool, matrices)
        made, bounded = (np.flatnonzero(~np.isnan(matrices[:, 0, j]).all(axis=1)) for j in (0, 1))
        fields: list[dict[str, Any]] = [{"forecast": None} for _ in slots]
        streams, tallies = copies.counters, copies.tallies.tolist()
        starts, since = (streams["first_open"] * self._period).tolist(), streams["since"].tolist()
        late, judged = streams["late"].tolist(), streams["periods"].tolist()
        texts = iter(symmetric_json(matrices[made, :, 0]))
        for i in made.tolist():
            fields[i]["forecast"] = {
                "start": starts[i],
                "end": starts[i] + self._period,
                "since": since[i],
                "late": late[i],
                "covariance": next(texts),
                "correlation": next(texts),
                "bounds": None,
                "record": None,
            }
        texts = iter(symmetric_json(matrices[bounded, :, 1:]))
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

    def _make_room(self, wanted: int) -> None:
        nodes, summaries, news = self._pool
        if not has_free(nodes, wanted):
            nodes = with_more(nodes, max(len(nodes), wanted))
            self._pool = Pool(nodes, lengthened(summaries, len(nodes)), news)
