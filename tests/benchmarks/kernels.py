"""The arithmetic alone, on one thread, and the memory of a stream's state."""

import sys
import time

import numpy as np
import psutil

from covstream.formats.records import Batch
from covstream.settings import load_settings
from covstream.stats.blocks import blocks_for
from covstream.stats.pieces import STREAM, Shape, cut
from covstream.stats.store import Store
from covstream.stats.summary import add_rows, summary_size, unpack, workspace
from covstream.steps.offline import Pipeline, warm_up
from tests.benchmarks.backlog import P, stream_keys
from tests.benchmarks.bench import PEERS, peer_python, printed_number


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


def interleaved(rows, keys=1000, commit=50_000):
    """The worker's two kernels, with blocks for bounds, on commits of a realistic size."""
    store = Store(Shape(P, blocks_for(0.05), 0))
    slots = np.array([store.open() for _ in range(keys)])
    streams, ones = np.arange(commit) % keys, np.ones(commit, dtype=np.int64)
    for start in range(0, len(rows), commit):
        earlier = np.full(keys, start // keys)
        pieces = cut(store.shape, rows[start : start + commit], streams, ones, ones, ones, earlier)
        store.add(slots[pieces.table[:, STREAM]], pieces)
    return store.report(slots[:1], None, None).overall.matrices[0, 0]


def kernels(bench):
    rng = np.random.default_rng(0)
    for p in 4, 16, 64, 256:
        rows = rng.normal(size=(8_000_000 // p, p))
        assert np.allclose(unpack(one_key(rows), p)[3] / (len(rows) - 1), np.cov(rows.T))
        for _ in range(bench.repeats):
            ours = seconds(one_key, rows)
            bench.record(f"kernel, p = {p}, rows/s", len(rows) / ours)
            bench.record(f"kernel / numpy.cov, p = {p}", seconds(np.cov, rows.T) / ours)
            bench.record(f"kernel / X.T @ X, p = {p}", seconds(np.matmul, rows.T, rows) / ours)
    rows = rng.normal(size=(3_000_000, P))
    assert np.allclose(interleaved(rows), np.cov(rows[::1000].T))
    for _ in range(bench.repeats):
        ours = len(rows) / seconds(interleaved, rows)
        bench.record("kernels, 1000 keys, rows/s", ours)
        for peer in "precise", "River":
            rate = printed_number(peer_python(), PEERS / "row_by_row.py", peer)
            bench.record(f"kernels, 1000 keys / {peer}", ours / rate)


def memory(bench):
    """Each case in a process of its own: the growth of its resident memory, per stream."""
    cases = {
        "with bounds": (2000, "blocks", ""),
        "with bounds and a window": (2000, "blocks", "30s"),
        "without bounds": (2000, "off", ""),
        "of 10 rows, with bounds": (10, "blocks", ""),
    }
    for _ in range(bench.repeats):
        for name, case in cases.items():
            size = printed_number(sys.executable, "-m", __name__, *case)
            bench.record(f"KB a stream {name}", size / 1000)


def resident_bytes_per_stream(rows, bounds, window, streams=20_000):
    warm_up()
    options = {"bounds": bounds, "window": window or None}
    pipeline = Pipeline(load_settings(features=P, input_format="f64", **options))
    turns = 40 if rows > 40 else 1
    values = [np.random.default_rng(0).normal(size=(rows // turns, P)).tobytes()] * 100
    keys, before = stream_keys(streams), psutil.Process().memory_info().rss
    for turn in range(turns):
        for at in range(0, streams, 100):
            pipeline.feed(
                Batch(keys[at : at + 100], values, np.full(100, turn * 1000), [None] * 100)
            )
    return (psutil.Process().memory_info().rss - before) / streams


if __name__ == "__main__":
    print(resident_bytes_per_stream(int(sys.argv[1]), *sys.argv[2:]))
