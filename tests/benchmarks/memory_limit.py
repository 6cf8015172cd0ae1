"""A worker's peak memory against its limit, when it is offered more streams than fit."""

import re
from pathlib import Path

import numpy as np

from covstream.kafka.clients import produce
from covstream.records.messages import Outgoing
from tests.benchmarks.backlog import stream_keys
from tests.benchmarks.live import F64

_LIMIT = 2 << 30
_ROWS = 200  # enough for every block


def memory_limit(bench):
    """One partition is the hard case, as its state grows and is restored in one piece."""
    for features, partitions in (16, 6), (256, 1):
        settings = {"features": features, "partitions": partitions, "memory_limit": _LIMIT}
        with bench.app(snapshot_interval_ms=600_000, **settings) as app:
            name, worker = f"{features} features", app.start_worker(checkpoint_interval_ms=5000)
            most = int(worker.ready().metric("covstream_max_streams"))
            rows = np.random.default_rng(0).normal(size=(_ROWS, features)).tobytes()
            for key in (keys := stream_keys(most * 11 // 10)):
                produce(app.producer, Outgoing(app.topic("observations"), key, rows, headers=F64))
            assert app.producer.flush(300) == 0
            _wait(worker, rows_total=len(keys) * _ROWS, streams=most)
            _wait(worker, checkpoint_age_seconds=0, lag_records=0)
            bench.record(f"{name}, state / limit", worker.metric("covstream_state_bytes") / _LIMIT)
            bench.record(f"{name}, filling: peak / limit", _end(worker) / _LIMIT)

            worker = app.start_worker().ready()
            _wait(worker, snapshots_total=most)
            bench.record(f"{name}, restoring: peak / limit", _end(worker) / _LIMIT)

            worker = app.start_worker(memory_limit=_LIMIT // 2)
            worker.wait(lambda w=worker: w.metric("covstream_unloaded_partitions"), "no room", 300)
            _wait(worker, restoring_partitions=0)
            bench.record(f"{name}, at half the limit: peak / limit", _end(worker) / (_LIMIT // 2))


def _wait(worker, **values):
    for name, value in values.items():
        worker.wait(lambda n=name, v=value: worker.metric(f"covstream_{n}") == v, name, 300)


def _end(worker):
    """Returns its peak resident bytes."""
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    worker.kill()
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1])
