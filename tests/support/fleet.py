"""Snapshots of very many or very wide streams, and anomaly events, made with no worker."""

import numpy as np
import orjson

from covstream.clock import now_ms
from covstream.records.wide import Triangle, WideWriter, is_wide


def in_sectors(p, n=400, seed=0):
    """Rows whose feature k moves with those of its sector, k % 5; every seventh against them."""
    random, k = np.random.default_rng(seed), np.arange(p)
    loadings = random.uniform(0.7, 2, p) * np.where(k % 7 == 6, -1, 1)
    market = 0.5 * random.normal(size=(n, 1))
    return (random.normal(size=(n, 5))[:, k % 5] + market) * loadings + random.normal(size=(n, p))


def fields_of(rows, stream, features=None, recent=None, **others):
    """A snapshot of the rows, with a window of the last `recent`. Bounds are 0.1 either way."""
    p, now = rows.shape[1], now_ms()
    matrix = (lambda m: Triangle(m[np.triu_indices(p)])) if is_wide(p) else (lambda m: m)

    def statistics(rows):
        covariance, correlation = np.cov(rows.T), np.corrcoef(rows.T)
        bounds = {"alpha": 0.05, "method": "blocks", "guarantee": "asymptotic"}
        for side, step in ("lower", -0.1), ("upper", 0.1):
            bounds[side] = matrix(covariance + step)
            bounds[f"correlation_{side}"] = matrix((correlation + step).clip(-1, 1))
        figures = {"covariance": matrix(covariance), "correlation": matrix(correlation)}
        return {"n": len(rows), "mean": rows.mean(axis=0), "bounds": bounds} | figures

    span = {"start": now - 900_000, "end": now, "full": True, "late": 0, "drift_p_value": 0.5}
    return {
        "schema": 1,
        "stream": stream,
        "features": features or [f"x{k}" for k in range(p)],
        "skipped": 0,
        "missing": {},
        "event_time": now,
        **statistics(rows),
        "window": recent and span | statistics(rows[-recent:]),
    } | others


def anomaly(blamed=None, since=None, silent=(), stuck=()):
    """A snapshot's field of that name."""
    incident = blamed and {"since": since, "blame": blame(blamed)}
    return {"scored": 400, "alarms": 4, "incident": incident, "silent": silent, "stuck": stuck}


def blame(feature):
    return [{"feature": feature, "share": 0.8, "value": 71.5, "expected": 64.25}]


def as_json(fields):
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def publish_all(app, snapshots, **options):
    """Each is the fields of a snapshot."""
    for suffix in "snapshots", "matrices":
        if not app.partitions(app.topic(suffix)):
            app.create_topic(suffix, max_message_bytes=50 << 20)
    topic = app.topic("snapshots")
    for fields in snapshots:
        key = fields["stream"].encode()
        if is_wide(len(fields["features"])):
            for record in WideWriter(topic, app.topic("matrices"), 0).write(key, fields):
                if record.value:
                    app.producer.produce(
                        record.topic, record.value, record.key, 0, headers=record.headers
                    )
        else:
            app.producer.produce(topic, as_json(fields), key, **options)
    assert app.producer.flush(120) == 0


def publish_event(app, stream, type, event_time, **fields):
    event = {"schema": 1, "type": type, "stream": stream, "row": 1, "event_time": event_time}
    app.send(stream.encode(), [event | fields], topic="anomalies")
