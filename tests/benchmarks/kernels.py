"""The arithmetic alone, on one thread, and the memory of a stream's state."""

import sys
import time

import numpy as np
import orjson
import psutil

from covstream.estimators.estimator import Context, Setup
from covstream.estimators.moments.estimator import Moments
from covstream.pipeline.cutting import Cutter, Runs
from covstream.pipeline.offline import Pipeline, warm_up
from covstream.records.messages import Batch
from covstream.settings import load_settings
from covstream.stats.bounds import blocks_for
from covstream.stats.summary import add_rows, summary_size, unpack, workspace
from covstream.worker.memory import tune_for_batches
from tests.benchmarks.backlog import stream_keys
from tests.benchmarks.bench import PEERS, peer_python, printed_number
from tests.benchmarks.shapes import P


def seconds(function, *arguments):
    """The best of five calls."""
    times = []
    for _ in range(5):
        started = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - started)
    return min(times)


def one_key(rows):
    summary = np.zeros(summary_size(rows.shape[1]))
    add_rows(summary, rows, workspace(rows.shape[1]))
    return summary


def interleaved(rows, commits, keys=1000):
    """The worker's two kernels, with blocks for bounds, on the same rows in every commit.

    Returns each commit's seconds.
    """
    settings, blocks = load_settings(features=P), blocks_for(0.05)
    moments = Moments(Setup(settings, P, blocks, features=[settings.features] * keys))
    moments.resize(keys)
    for slot in range(keys):
        moments.clear(slot)
    cutter = Cutter([moments], blocks)
    streams, ones = np.arange(len(rows)) % keys, np.ones(len(rows), dtype=np.int64)
    marks = [time.perf_counter()]
    for commit in range(commits):
        earlier = np.full(keys, commit * len(rows) // keys)
        moments.add(cutter.cut(Runs(rows, streams, ones, ones, ones), earlier), Context())
        marks.append(time.perf_counter())
    covariance = orjson.loads(orjson.dumps(moments.describe(streams[:1])))[0]["covariance"]
    assert np.allclose(covariance, np.cov(np.tile(rows[::keys].T, commits)))
    return np.diff(marks)


def kernels(bench):
    tune_for_batches()  # as in the worker
    rng = np.random.default_rng(0)
    for p in 4, 16, 64, 256:
        rows = rng.normal(size=(8_000_000 // p, p))
        assert np.allclose(unpack(one_key(rows), p)[3] / (len(rows) - 1), np.cov(rows.T))
        for _ in range(bench.repeats):
            ours = seconds(one_key, rows)
            bench.record(f"kernel, p = {p}, rows/s", len(rows) / ours)
            bench.record(f"kernel / numpy.cov, p = {p}", seconds(np.cov, rows.T) / ours)
            bench.record(f"kernel / X.T @ X, p = {p}", seconds(np.matmul, rows.T, rows) / ours)
    rows = rng.normal(size=(50_000, P))
    for _ in range(bench.repeats):
        times = interleaved(rows, commits=400)
        ages = {"first 3000 rows a key": times[:60], "rows 3000 to 20,000": times[60:]}
        peers = {
            peer: printed_number(peer_python(), PEERS / "row_by_row.py", peer)
            for peer in ("precise", "River")
        }
        for age, own in ages.items():
            bench.record(f"1000 keys, {age}, rows/s", ours := len(rows) / own.mean())
            for peer, rate in peers.items():
                bench.record(f"1000 keys, {age} / {peer}", ours / rate)


def memory(bench):
    """Each case in a process of its own: the growth of its resident memory, per stream."""
    cases = {
        "with bounds": [2000],
        "with bounds and a window": [2000, "window=30s"],
        "without bounds": [2000, "bounds=off"],
        "of 10 rows, with bounds": [10],
        "with bounds, pairwise, with gaps": [2000, "incomplete_rows=pairwise"],
    }
    for _ in range(bench.repeats):
        for name, case in cases.items():
            size = printed_number(sys.executable, "-m", __name__, *case)
            bench.record(f"KB a stream {name}", size / 1000)


def resident_bytes_per_stream(rows, settings):
    streams = 2000 if "incomplete_rows" in settings else 20_000  # pairwise ones are far larger
    settings = load_settings(features=P, input_format="f64", **settings)
    turns = 40 if rows > 40 else 1
    values = np.random.default_rng(0).normal(size=(rows // turns, P))
    if settings.incomplete_rows == "pairwise":
        values[::5, 0] = np.nan
    values = [values.tobytes()] * 100
    warm_up()
    Pipeline(settings).feed(Batch([b"warm"] * 100, values, np.zeros(100, int), [None] * 100))
    pipeline = Pipeline(settings)
    keys, before = stream_keys(streams), psutil.Process().memory_info().rss
    for turn in range(turns):
        for at in range(0, streams, 100):
            pipeline.feed(
                Batch(keys[at : at + 100], values, np.full(100, turn * 1000), [None] * 100)
            )
    return (psutil.Process().memory_info().rss - before) / streams


if __name__ == "__main__":
    print(resident_bytes_per_stream(int(sys.argv[1]), dict(a.split("=") for a in sys.argv[2:])))
