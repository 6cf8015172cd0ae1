"""What only a worker gives the decoder: topics, headers and a registry that can pause it."""

import json

import numpy as np
import pytest

from tests.support.registry import avro, avro_record, framed, serving
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow
SCHEMA = avro_record("Reading", x="double", y="double")


def test_the_topic_names_a_stream_a_header_chooses_rows_and_junk_pauses_nothing(app):
    rows, topics = np.random.default_rng(0).normal(size=(20, 2)), ["east", "west"]
    values = [framed(7, avro(SCHEMA, {"x": x, "y": y})) for x, y in rows]
    for topic in topics:
        app.send(b"k", [b"\x00\x80junk", *values], topic, headers=[("quality", b"good")])
        app.send(b"k", values[:5], topic, headers=[("quality", b"bad")])
    app.settings |= {"features": "*", "key_field": "@topic", "where": "@header:quality=good"}
    app.settings["input_topics"] = ",".join(map(app.topic, topics))
    with serving({"/schemas/ids/7": {"schema": json.dumps(SCHEMA)}, "*": 404}) as registry:
        worker = app.start_worker(schema_registry_url=registry.url)
        for topic in topics:
            snapshot = app.snapshot(app.topic(topic).encode(), len(rows))
            np.testing.assert_allclose(snapshot["covariance"], np.cov(rows.T), rtol=1e-12)
        wait_for(lambda: len(app.records("dead-letters")) == 2, "the junk")
        worker.wait(lambda: worker.metric("covstream_unmatched_total") == 10, "the bad rows")
