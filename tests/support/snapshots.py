"""Snapshots made by the real steps, and an output topic to put them on, with no worker."""

import json

import numpy as np

from covstream.pipeline.offline import Pipeline
from covstream.records.messages import Batch
from covstream.settings import load_settings


def snapshot_of(rows, stream="s", **settings):
    """The snapshot's JSON for rows that came a second apart."""
    rows = np.asarray(rows, float)
    pipeline = Pipeline(load_settings(**{"features": rows.shape[1]} | settings))
    values = [json.dumps(row).encode() for row in rows.tolist()]
    times = 1_700_000_000_000 + 1000 * np.arange(len(rows))
    assert not pipeline.feed(
        Batch([stream.encode()] * len(rows), values, times, [None] * len(rows))
    )
    (snapshot,) = pipeline.snapshots()
    return snapshot


def with_count(stream, n):
    """A small snapshot that can be told from others by its n."""
    return snapshot_of(np.arange(2 * n).reshape(n, 2), stream)


def publish(app, stream, *values, **options):
    app.send(stream.encode(), values, topic="snapshots", **options)


def flags(app):
    return ["--bootstrap-servers", app.address, "--application-id", app.id]
