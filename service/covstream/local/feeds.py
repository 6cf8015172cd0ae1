"""The demo's input besides its plant: trades, or a file at a pace one can watch.

Each feed counts the rows or readings that it has `sent`, and the `rows` that snapshots will show.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import orjson

from covstream.clock import now_ms
from covstream.files.chunk import Chunk
from covstream.files.outgoing import records
from covstream.records.messages import Outgoing
from covstream.settings import Settings

_FILE_ROWS_AT_ONCE = 5000

_TRADES_A_SECOND = {"AAA": 500, "BBB": 300, "CCC": 200}
_RETURN_CORRELATION = [[1, 0.8, -0.5], [0.8, 1, -0.3], [-0.5, -0.3, 1]]
_VOLATILITY = 1e-4  # of a millisecond's log return
TICK_SETTINGS = {
    "features": tuple(_TRADES_A_SECOND),
    "series_field": "@key",
    "value_field": "price",
    "stream": "market",
    "sample": 100,
    "fill": 2000,
    "grace": 200,
    "change": "log-return",
}
TICK_STORY = (
    "Trades keyed by symbol become a row of log returns every 100 ms. "
    "The true correlations are AAA-BBB 0.8, AAA-CCC -0.5 and BBB-CCC -0.3."
)


class _ClosedIntervals:
    """Counts the rows that readings must have made, as later ones have closed their intervals."""

    def __init__(self, settings: Settings) -> None:
        self.rows = 0
        self._settings = settings
        self._open: defaultdict[bytes, deque[int]] = defaultdict(deque)

    def add(self, stream: bytes, event_time: int) -> None:
        """Take a stream's latest reading."""
        sample, ends = self._settings.sample or 1, self._open[stream]
        if event_time > now_ms() + (self._settings.future_limit_ms or 0):
            return
        if not ends or ends[-1] <= event_time:
            ends.append(event_time // sample * sample + sample)
        while ends[0] + self._settings.grace < event_time:
            ends.popleft()
            self.rows += 1


class TickFeed:
    """Trades of three symbols, each at its own random times, as prices follow one random walk."""

    done = False

    def __init__(self, settings: Settings) -> None:
        self.sent = self.rows = 0
        self._topic = settings.input_topics[0]
        self._random = np.random.default_rng(1)
        self._intervals = _ClosedIntervals(settings)
        self._start_ms, self._elapsed_ms = now_ms(), 0
        self._prices = np.full(len(_TRADES_A_SECOND), 100.0)

    def due(self, seconds: float) -> list[Outgoing]:
        """The records that have come due by `seconds` after the start."""
        due = []
        factor = _VOLATILITY * np.linalg.cholesky(_RETURN_CORRELATION)
        while self._elapsed_ms < seconds * 1000:
            at = self._start_ms + self._elapsed_ms
            self._prices *= np.exp(factor @ self._random.standard_normal(len(factor)))
            for (symbol, rate), price in zip(_TRADES_A_SECOND.items(), self._prices, strict=True):
                if self._random.random() < rate / 1000:
                    value = orjson.dumps({"price": round(float(price), 4)})
                    due.append(Outgoing(self._topic, symbol.encode(), value, timestamp=at))
                    self._intervals.add(b"", at)
            self._elapsed_ms += 1
        self.sent, self.rows = self.sent + len(due), self._intervals.rows
        return due


class FileFeed:
    """A file's rows, slowly at first: a small file can be watched, and a large one still ends."""

    def __init__(self, settings: Settings, chunks: Iterable[Chunk]) -> None:
        self.sent = self.rows = 0
        self.done = False
        self._settings = settings
        self._intervals = _ClosedIntervals(settings)
        self._records = chain.from_iterable(map(self._outgoing, chunks))

    def due(self, seconds: float) -> list[Outgoing]:
        """The records that have come due by `seconds` after the start."""
        total = int(3000 * (2 ** min(seconds / 3, 50) - 1))
        wanted = min(total - self.sent, _FILE_ROWS_AT_ONCE)
        due = list(islice(self._records, wanted))
        self.sent += len(due)
        self.rows = self._intervals.rows if self._settings.sample else self.sent
        self.done |= len(due) < wanted
        return due

    def _outgoing(self, chunk: Chunk) -> Iterator[Outgoing]:
        settings, has_reading = self._settings, np.isfinite(chunk.rows).sum(axis=1)
        if settings.features and not chunk.series:  # which the sandbox may have had to rename
            chunk = chunk._replace(features=settings.features)
        for i, (key, value, headers) in enumerate(chain.from_iterable(records(chunk, settings))):
            if settings.sample and chunk.event_times is not None and has_reading[i]:
                self._intervals.add(key, int(chunk.event_times[i]))
            yield Outgoing(settings.input_topics[0], key, value, headers=headers)
