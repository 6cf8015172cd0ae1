"""The file commands, as whole processes: against pandas, and with and without compiled kernels."""

import os
import resource
import sys
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import orjson
import psutil

from tests.benchmarks.bench import PEERS
from tests.benchmarks.shapes import NAMES, P
from tests.support.application import COVSTREAM
from tests.support.exact import relative_error

_ROWS, _STREAMS = 2_000_000, 100


class Finished(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: bytes
    notes: str


def _run(*command, environment=None):
    def cpu_seconds():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile("w+") as notes:
        started, before, peak = time.perf_counter(), cpu_seconds(), 0
        process = psutil.Popen(
            list(map(str, command)), stdout=output, stderr=notes, env=environment
        )
        while process.poll() is None:
            # Sampled, because the peak in getrusage starts at this process's own.
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        seconds = time.perf_counter() - started
        output.seek(0)
        notes.seek(0)
        done = Finished(seconds, cpu_seconds() - before, peak, output.read(), notes.read())
    assert process.returncode == 0, done.notes
    return done


def _write_csv(path, count):
    """A key and 16 numbers of six decimals a line. Returns the first stream's covariance."""
    rng, first = np.random.default_rng(0), []
    mixing = rng.normal(size=(P, P))
    with path.open("wb") as file:
        file.write(",".join(["sensor", *NAMES]).encode() + b"\n")
        for done in range(0, count, 100 * _STREAMS):
            size = min(100 * _STREAMS, count - done)
            rows = (rng.normal(size=(size, P)) @ mixing + 100).round(6)
            first.append(rows[::_STREAMS].copy())
            lines = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
            file.writelines(b"s%d,%b\n" % (i % _STREAMS, line) for i, line in enumerate(lines))
    return np.cov(np.concatenate(first).T)


def _record(bench, name, done):
    bench.record(f"{name}, s", done.seconds)
    bench.record(f"{name}, CPU s", done.cpu_seconds)
    bench.record(f"{name}, peak resident MB", done.peak_bytes / 1e6)
    return done.seconds


def _compute(bench, name, command, path, reference):
    done = _run(*command, "compute", path, "--key-column", "sensor")
    snapshots = {each["stream"]: each for each in map(orjson.loads, done.output.splitlines())}
    assert len(snapshots) == _STREAMS
    assert relative_error(snapshots["s0"]["covariance"], reference) < 1e-11
    return _record(bench, name, done)


def _pandas(bench, name, path, reference):
    done = _run(sys.executable, PEERS / "pandas_covariance.py", path)
    assert relative_error(orjson.loads(done.output), reference) < 1e-11
    return _record(bench, name, done)


def _send(bench, name, command, path, count):
    with bench.app() as app:
        arguments = "send", path, "--key-column", "sensor"
        done = _run(*command, *arguments, environment=app.environment())
    assert f"sent {count:,} rows" in done.notes, done.notes
    return _record(bench, name, done)


def files(bench):
    """Two sizes of file, which shows whether memory grows with it."""
    large = int(_ROWS * bench.options.scale)
    for count in large // 4, large:
        path, size = bench.folder / "rows.csv", f"{count:,} rows"
        reference = _write_csv(path, count)
        for _ in range(bench.repeats):
            with bench.attempt(f"files of {size}"):
                pandas = _pandas(bench, f"pandas, {size}", path, reference)
                compute = _compute(bench, f"compute, {size}", COVSTREAM, path, reference)
                bench.record(f"compute's time / pandas', {size}", compute / pandas)
                send = _send(bench, f"send, {size}", COVSTREAM, path, count)
                bench.record(f"send's time / compute's, {size}", send / compute)
                if (other := bench.other_command) and count < large:
                    theirs = _send(bench, f"the other checkout's send, {size}", other, path, count)
                    bench.record(f"send's speed / the other checkout's, {size}", theirs / send)


def first_run(bench):
    """`compute` on three rows with an empty cache of kernels, and then again."""
    path = bench.folder / "three.csv"
    path.write_text("a,b\n1,10\n2,30\n3,20\n")
    for _ in range(bench.repeats):
        with tempfile.TemporaryDirectory() as kernels:
            environment = os.environ | {"NUMBA_CACHE_DIR": kernels}
            cold, warm = (_run(*COVSTREAM, "compute", path, environment=environment) for _ in "12")
        for name, done in {"cold": cold, "warm": warm}.items():
            assert orjson.loads(done.output)["covariance"] == [[1, 5], [5, 100]]
            _record(bench, f"{name} compute", done)
        bench.record("cold / warm compute, CPU time", cold.cpu_seconds / warm.cpu_seconds)
