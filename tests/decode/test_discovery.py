"""Features that no list names, from both readers."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream.pipeline.offline import Pipeline
from covstream.records.messages import CONTENT_TYPE, F64, MAX_NAME_BYTES, SUMMARY
from covstream.settings import load_settings
from tests.support.decoding import Readers, batch_of, named_rows

LONG = {"series_field": "s", "sample": "1s"}
TELEGRAF = {"fields": {"a": 1, "b": {"c": 2}, "ok": True}, "tags": {"host": "h"}, "timestamp": 9}
DATE = {"fields": [{"field": "day", "name": "io.debezium.time.Date"}]}
SCANNED = {
    "numbers": ({}, {"a": 1, "b": "2.5", "c": None, "d": True, "e": [3]}, {"a": 1, "b": 2.5}),
    "text": ({}, {"a": 1, "zip": "007", "id": "123e4567-e89b", "v": "1.2.3"}, {"a": 1}),
    "nested": ({}, {"a": 1, "w": {"m/s": 2, "x": {"a": 3}}}, {"a": 1, "/w/m~1s": 2, "/w/x/a": 3}),
    "not ASCII": ({}, {"température": 1}, {"température": 1}),
    "labels": (
        {"key_field": "/m/id", "time_field": "t"},
        {"m": {"id": 7}, "t": 9, "a": 1},
        {"a": 1},
    ),
    "a condition": ({"where": "kind=1"}, {"kind": 1, "a": 2}, {"a": 2}),
    "one object": ({"features": "/fields/*"}, TELEGRAF, {"a": 1}),
    "the top level": ({"features": "/*"}, {"a": 1, "m": {"b": 2}}, {"a": 1}),
    "in an array": ({"rows_field": "r"}, {"seq": 5, "r": [{"a": 1}]}, {"a": 1}),
    "an envelope": ({}, {"schema": DATE, "payload": {"a": 1, "day": 19000}}, {"a": 1}),
    "a missing mark": ({"missing": "b=-1"}, {"a": -1, "b": -1}, {"a": -1}),
}


def encoded(*documents):
    return [json.dumps(document).encode() for document in documents]


@pytest.mark.parametrize(("settings", "document", "row"), SCANNED.values(), ids=SCANNED)
def test_the_numeric_fields_are_the_features(settings, document, row):
    readers = Readers(**settings)
    decoded = readers.decode(encoded(document) * 3)
    assert (named_rows(decoded), readers.scanned) == ([row] * 3, 3)


@pytest.mark.parametrize(
    ("value", "row"),
    [
        (b'{"a": 1, "a": 2}', {"a": 2}),
        (b'{"a": 1, "b": 2, "a": "gone"}', {"b": 2}),
        (b'{"m": {"a": 1}, "m": {"b": 2}}', {"/m/b": 2}),
        (b"[4, 5]", {"x0": 4, "x1": 5}),
        (b'{"metrics": [{"a": 1}]}', {"a": 1}),
    ],
)
def test_odd_rows_are_discovered_with_care(value, row):
    assert named_rows(Readers(features="*").decode([value])) == [row]


def test_rows_with_many_names_in_any_order_keep_their_values():
    rng, readers = np.random.default_rng(0), Readers()
    for _ in range(3):  # the room for spellings grows from batch to batch
        rows = [{f"s{k}": rng.normal() for k in rng.choice(2000, 300, False)} for _ in range(10)]
        assert named_rows(readers.decode(encoded(*rows))) == rows
    assert readers.scanned == 30


def test_each_series_is_a_feature_unless_it_is_text():
    readings = [{"s": "b", "value": 1}, {"s": 7, "value": "2"}, {"s": "door", "value": "open"}]
    decoded = Readers(**LONG).decode(encoded(*readings, {"s": "c", "value": None}, readings[0]))
    assert decoded.names[decoded.readings.features].tolist() == [b"b", b"7", b"b"]
    assert (len(decoded.names), decoded.readings.values.tolist()) == (2, [1, 2, 1])
    assert (decoded.other_series, decoded.empty_readings) == (1, 1)


def test_what_cannot_be_discovered_is_refused_with_the_reason():
    values = [*encoded({"x" * (MAX_NAME_BYTES + 1): 1}, {"a": 1e200}, {"b": 1}), bytes(8), b"{}"]
    headers = [None] * 3 + [[(CONTENT_TYPE, kind.encode())] for kind in (F64, SUMMARY)]
    decoded = Readers().decode(values, headers=headers)
    reasons = [rejection.reason for rejection in decoded.rejections]
    assert reasons == ["too_large", "out_of_range", "no_features", "bad_summary"]
    assert all("COVSTREAM_FEATURES" in rejection.detail for rejection in decoded.rejections[2:])
    assert decoded.names.tolist() == [b"b"]


def test_junk_names_are_forgotten(monkeypatch):
    monkeypatch.setattr("covstream.decode.scanning.labels._MOST_SPELLINGS", 500)
    readers = Readers()
    for start in range(0, 6000, 200):
        rows = [{f"junk{i}": i} for i in range(start, start + 200)]
        decoded = readers.decode(encoded(*rows))
        assert (named_rows(decoded), len(decoded.cells.values)) == (rows, 200)
    assert len(readers.quick._bulk._readers[b""]._names.names) < 1000
    assert len(readers.quick._hints._marks._names) < 2500


@pytest.mark.parametrize("is_long", [False, True])
def test_discovered_features_reach_a_snapshot(is_long):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(1e9 + rng.normal(size=(40, 3)), columns=["c", "a", "b"])
    table = table.mask(rng.random(table.shape) < 0.2)
    rows = [(10**9 + i, row.dropna().to_dict()) for i, row in table.iterrows()]
    documents = [row | {"t": t} for t, row in rows]
    if is_long:
        documents = [{"s": s, "value": v, "t": t} for t, row in rows for s, v in row.items()]
    pipeline = Pipeline(load_settings(features="*", time_field="t", **LONG if is_long else {}))
    batch = batch_of(encoded(*documents))
    batch.timestamps[:] = 0
    assert pipeline.feed(batch) == []
    pipeline.close()
    (snapshot,) = map(json.loads, pipeline.snapshots())
    assert snapshot["features"] == ["a", "b", "c"]
    np.testing.assert_allclose(snapshot["covariance"], (table[[*"abc"]] - 1e9).cov(), atol=1e-12)
