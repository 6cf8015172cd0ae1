"""One wide stream in real time: 1000 symbols, sampled every second and published every 10 s."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson
import pandas as pd
import psutil

from covstream.client import Subscriber
from tests.benchmarks.backlog import produce_all
from tests.support.exact import relative_error

SYMBOLS = [f"S{i:04d}" for i in range(1000)]
_QUIET_SHARE = 0.1  # of the symbols have no tick in a given second
_CHECKED = 50
_SETTINGS = {
    "features": "*",
    "max_features": len(SYMBOLS),
    "stream": "market",
    "series_field": "symbol",
    "time_field": "time",
    "sample": "1s",
    "change": "diff",
    "half_life": "10m",
    "bounds": "off",
    "snapshot_interval_ms": 10_000,
    "memory_limit": "2Gi",
}


def _feed(app, prices, first, stop):
    keys = [symbol.encode() for symbol in SYMBOLS]
    for second, row in enumerate(prices, first):
        if stop.wait(second + 0.5 - time.time()):
            return
        ticking = np.flatnonzero(~np.isnan(row)).tolist()
        ticks = ({"symbol": SYMBOLS[i], "time": 1000 * second, "value": row[i]} for i in ticking)
        values = [orjson.dumps(tick, option=orjson.OPT_SERIALIZE_NUMPY) for tick in ticks]
        produce_all(app.producer, app.topic("observations"), [keys[i] for i in ticking], values)
    assert app.producer.flush(60) == 0


def wide(bench):
    """A worker that keeps up has CPU time to spare, and its snapshots grow no older."""
    rng, seconds = np.random.default_rng(0), max(int(180 * bench.options.scale), 40)
    moves = rng.normal(size=(seconds, 1)) + rng.normal(size=(seconds, len(SYMBOLS)))
    prices = np.where(rng.random(moves.shape) < _QUIET_SHARE, np.nan, 100 + moves.cumsum(axis=0))
    with bench.app(**_SETTINGS) as app, ThreadPoolExecutor() as pool:
        worker, stop = app.start_worker().ready(), threading.Event()
        process, first = psutil.Process(worker.process.pid), int(time.time()) + 1
        feeding = pool.submit(_feed, app, prices, first, stop)
        process.cpu_percent()
        try:
            snapshot, arrivals, peak = _follow(app, process, feeding)
        finally:
            stop.set()
        bench.record("wide: share of a core", process.cpu_percent() / 100)
    _check(snapshot, prices[: snapshot.event_time // 1000 - first + 1])
    times, ages = np.array(arrivals).T
    bench.record("wide: peak resident MB", peak / 1e6)
    bench.record("wide: longest time between snapshots, s", np.diff(times).max())
    bench.record("wide: age of the first snapshot's last row, s", ages[0])
    bench.record("wide: age of the last snapshot's last row, s", ages[-1])


def _follow(app, process, feeding):
    """The last snapshot, each one's arrival and age, and the worker's peak memory."""
    arrivals, peak = [], 0
    with Subscriber(app.address, application_id=app.id) as subscriber:
        while not feeding.done():
            for snapshot in subscriber.poll(0.05):
                if snapshot.n:
                    arrivals.append((now := time.time(), now - snapshot.event_time / 1000))
            peak = max(peak, process.memory_info().rss)
    feeding.result()
    assert len(arrivals) > 1, "too few snapshots came"
    return snapshot, arrivals, peak


def _check(snapshot, prices):
    assert snapshot.features == tuple(SYMBOLS)
    chosen = np.linspace(0, len(SYMBOLS) - 1, _CHECKED).astype(int)
    reference = pd.DataFrame(prices[:, chosen]).diff().cov().to_numpy()
    found = snapshot.covariance[np.ix_(chosen, chosen)]
    assert relative_error(found, reference) < 1e-11, "a wrong covariance"
