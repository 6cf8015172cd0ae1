"""The demo's input: synthetic streams of known covariance, or a file at a pace one can watch."""

import time
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np
import orjson

from covstream.client.snapshot import Floats
from covstream.files.outgoing import records
from covstream.files.source import Chunk
from covstream.records.messages import Outgoing
from covstream.settings import Settings

FEATURES = ("a", "b", "c", "d")
CHANGING = "changing"
REGIME_SECONDS = 12
WINDOW_MS = 9000
_TICK_MS = 20
_TICK_ROWS = 10
_REGIME_ROWS = REGIME_SECONDS * 1000 // _TICK_MS * _TICK_ROWS
_FILE_ROWS_AT_ONCE = 5000


def _toeplitz(rho: float) -> Floats:
    lags = np.arange(len(FEATURES))
    return np.asarray(rho ** np.abs(lags[:, None] - lags), float)


# Each stream's mean, and the covariances that it takes in turn.
_STREAMS = {
    "steady": (0.0, [_toeplitz(0.7)]),
    "opposed": (0.0, [_toeplitz(-0.4)]),
    "mean-1e12": (1e12, [_toeplitz(0.5)]),
    CHANGING: (0.0, [_toeplitz(0.8), _toeplitz(-0.6)]),
}


def truth(stream: str, n: int) -> Floats:
    """The expected covariance of a synthetic stream's first `n` rows."""
    regimes = _STREAMS[stream][1]
    whole, rest = divmod(max(n, 1), _REGIME_ROWS)
    rows = [len(range(i, whole, len(regimes))) * _REGIME_ROWS for i in range(len(regimes))]
    rows[whole % len(regimes)] += rest
    return np.asarray(np.average(regimes, axis=0, weights=rows))


class SyntheticFeed:
    """Gaussian rows, evenly spaced in event time so that panes are exchangeable."""

    done = False

    def __init__(self, settings: Settings) -> None:
        self.rows = 0
        self._topic = settings.input_topics[0]
        self._random = np.random.default_rng(1)
        self._start_ms = time.time_ns() // 10**6
        self._ticks = 0

    def due(self, seconds: float) -> list[Outgoing]:
        """The records that have come due by `seconds` after the start."""
        due = []
        while self._ticks * _TICK_MS < seconds * 1000:
            regime = self._ticks * _TICK_ROWS // _REGIME_ROWS
            at = self._start_ms + self._ticks * _TICK_MS
            for stream, (mean, regimes) in _STREAMS.items():
                factor = np.linalg.cholesky(regimes[regime % len(regimes)])
                rows = mean + self._random.standard_normal((_TICK_ROWS, len(factor))) @ factor.T
                value = orjson.dumps(rows.tolist())
                due.append(Outgoing(self._topic, stream.encode(), value, timestamp=at))
            self._ticks += 1
        self.rows += len(due) * _TICK_ROWS
        return due


class FileFeed:
    """A file's rows, slowly at first: a small file can be watched, and a large one still ends."""

    def __init__(self, settings: Settings, chunks: Iterable[Chunk]) -> None:
        self.rows = 0
        self.done = False
        self._records = chain.from_iterable(records(chunk, settings) for chunk in chunks)

    def due(self, seconds: float) -> list[Outgoing]:
        """The records that have come due by `seconds` after the start."""
        total = int(3000 * (2 ** min(seconds / 3, 50) - 1))
        wanted = min(total - self.rows, _FILE_ROWS_AT_ONCE)
        due = list(islice(self._records, wanted))
        self.rows += len(due)
        self.done |= len(due) < wanted
        return due
