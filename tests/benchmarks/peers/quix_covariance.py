"""Streaming covariance in Quix Streams: exactly once, with its RocksDB state store.

Arguments: address, application id, input topic, state folder, rows per stream. Quix Streams has no
timers, so this publishes a stream's last snapshot on seeing its last row. It computes no bounds.
It takes the stream from the record's key on every shape, and so needs no repartition topic.
"""

import operator
import sys
import time
from datetime import datetime

import numpy as np
from quixstreams import Application

P = 16
FIELDS = operator.itemgetter(*(f"x{i}" for i in range(P)))


def update(record, state, last_row):
    stored = state.get_bytes("welford")
    packed = np.frombuffer(stored).copy() if stored else np.zeros(3 + P + P * P)
    mean, comoment = packed[3 : 3 + P], packed[3 + P :].reshape(P, P)
    row = np.array(FIELDS(record))
    packed[0] = n = int(packed[0]) + 1
    if "time" in record:
        packed[2] = max(packed[2], datetime.fromisoformat(record["time"]).timestamp() * 1000)
    gap = row - mean
    mean += gap / n
    comoment += gap[:, None] * (row - mean)

    snapshot, now = None, time.time()
    if n > 1 and (now - packed[1] >= 1 or n == last_row):
        packed[1] = now
        covariance = comoment / (n - 1)
        sigma = np.sqrt(np.diag(covariance))
        snapshot = {
            "n": n,
            "event_time": round(packed[2]),
            "mean": mean.tolist(),
            "covariance": covariance.tolist(),
            "correlation": (covariance / np.outer(sigma, sigma)).tolist(),
        }
    state.set_bytes("welford", packed.tobytes())
    return snapshot


def main(address, name, topic, folder, last_row):
    app = Application(
        broker_address=address,
        consumer_group=name,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=1.0,
        state_dir=folder,
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        loglevel="WARNING",
    )
    frame = app.dataframe(app.topic(topic))
    frame = frame.apply(lambda record, state: update(record, state, last_row), stateful=True)
    frame.filter(bool).to_topic(app.topic(f"{name}.snapshots"))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:5], int(sys.argv[5]))
