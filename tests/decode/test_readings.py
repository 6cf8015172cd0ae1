"""Readings, rows inside a field, and Connect's types: from both readers."""

import json

import numpy as np
import pytest

from covstream.decode.decoder import Decoder
from covstream.decode.layout import Layout
from covstream.records.messages import CONTENT_TYPE, F64, SUMMARY
from covstream.settings import load_settings
from tests.support.decoding import NOW, Readers, batch_of

LONG = {"features": "a,b,7", "series_field": "s", "sample": "1s"}


def decode(*documents, keys=None, **settings):
    values = [json.dumps(document).encode() for document in documents]
    return Readers(**{"features": "a,b"} | settings).decode(values, keys)


def reasons(decoded):
    return [(rejection.position, rejection.reason) for rejection in decoded.rejections]


def test_readings_keep_their_order_and_the_others_are_counted():
    decoded = decode(
        {"s": "b", "value": "1.5", "t": 1},
        [
            {"s": 7, "value": 2, "t": 2},
            {"s": "other", "text": "on"},
            {"s": "a", "value": 3, "t": 3},
        ],
        {"s": "a", "value": None, "t": 4},
        {"s": "other", "value": {"no": "number"}, "t": "never"},
        time_field="t",
        **LONG,
    )
    keys, *columns = (column.tolist() for column in decoded.readings)
    times, timestamps = [1000, 2000, 3000], [NOW, NOW - 1, NOW - 1]
    assert (keys, columns) == ([b"k"] * 3, [[1, 2, 0], [1.5, 2, 3], times, timestamps, [0, 1, 1]])
    assert (decoded.other_series, decoded.empty_readings, decoded.rejections) == (2, 1, [])


@pytest.mark.parametrize(
    ("bad", "reason", "remedy"),
    [
        ({"value": 1, "t": 1}, "no_features", "check COVSTREAM_SERIES_FIELD"),
        ({"s": "a", "value": "x", "t": 1}, "not_a_number", "value is 'x'"),
        ({"s": "b", "value": 1e200, "t": 1}, "out_of_range", "b is 1e+200"),
        ({"s": "a", "value": 1}, "bad_time", "unset COVSTREAM_TIME_FIELD"),
        ({"s": "a", "value": 1, "t": NOW + 10**8}, "future_time", "FUTURE_ALLOWANCE"),
    ],
)
def test_one_bad_reading_rejects_its_whole_record(bad, reason, remedy):
    good, other = {"s": "a", "value": 1, "t": 1}, {"s": "other"}
    decoded = decode([good, other, bad], good, time_field="t", **LONG)
    assert reasons(decoded) == [(0, reason)]
    assert remedy in decoded.rejections[0].detail
    assert (decoded.readings.positions.tolist(), decoded.other_series) == ([1], 0)


def test_the_key_may_be_the_series_and_the_value_a_bare_number_or_an_array():
    settings = LONG | {"series_field": "@key", "stream": "plant", "value_field": "/1"}
    decoded = decode(21.5, [0, 3], 1, 1, keys=[b"b", b"a", b"other", None], **settings)
    readings = decoded.readings
    assert readings.keys.tolist() == [b"plant"] * 2
    assert (readings.features.tolist(), readings.values.tolist()) == ([1, 0], [21.5, 3])
    assert (decoded.other_series, reasons(decoded)) == (1, [(3, "no_features")])


def test_an_elements_key_and_time_go_before_those_outside_its_array():
    rows = [{"a": 1, "b": 2}, {"a": 3, "b": 4, "id": "own", "t": 9}, [5, 6]]
    settings = {"rows_field": "/data/rows", "key_field": "id", "time_field": "t"}
    decoded = decode({"id": "outer", "data": {"rows": rows}, "t": 7}, **settings)
    assert decoded.keys.tolist() == [b"outer", b"own", b"outer"]
    assert decoded.event_times.tolist() == [7000, 9000, 7000]


def test_senml_times_are_offsets_from_the_last_base():
    pack = [{"bt": 100, "s": "a"}, {"t": -5, "s": "b"}, {"bt": 200, "t": 0.5, "s": "a"}]
    decoded = decode([reading | {"value": 1} for reading in pack], time_field="bt", **LONG)
    assert decoded.readings.event_times.tolist() == [100_000, 95_000, 200_500]


def test_a_field_whose_name_has_a_comma_is_still_one_key_field():
    decoded = decode({"a": 1, "x,y": "whole", "x": 1, "y": 2}, key_field="x,y")
    assert decoded.keys.tolist() == [b"whole"]


@pytest.mark.parametrize(("sample", "summaries"), [(None, [b"all"]), ("1s", [])])
def test_every_kind_of_record_goes_to_the_one_stream(sample, summaries):
    summary = b'{"n": 2, "mean": [1], "comoment": [[2]]}'
    batch = batch_of([b'{"a": 1, "id": 1}', np.ones(1).tobytes(), summary], [None, b"k", None])
    batch.headers[1:] = [[(CONTENT_TYPE, kind.encode())] for kind in (F64, SUMMARY)]
    decoded = Decoder(load_settings(features="a", stream="all", sample=sample)).decode(batch, NOW)
    assert decoded.keys.tolist() == [b"all"] * 2
    assert [summary.key for summary in decoded.summaries] == summaries
    assert reasons(decoded) == ([(2, "bad_summary")] if sample else [])


def test_logical_types_are_found_inside_structs_and_arrays():
    fields = [
        {"field": "a", "name": "io.debezium.data.VariableScaleDecimal"},
        {"field": "t", "name": "io.debezium.time.MicroTimestamp"},
    ]
    schema = {"fields": [{"field": "r", "type": "array", "items": {"fields": fields}}]}
    payload = {"id": 3, "r": [{"a": {"scale": 1, "value": "/w=="}, "b": 2, "t": 5000}]}
    document = {"schema": schema, "payload": payload}
    decoded = decode(document, rows_field="r", time_field="t")
    assert (decoded.rows.tolist(), decoded.event_times.tolist()) == ([[-0.1, 2]], [5])
    (entry,) = Layout(["a", "b"], rows_field="r").entries(document, decode=True)
    assert entry.item == {"a": -0.1, "b": 2, "t": "1970-01-01T00:00:00.005+00:00"}
    assert entry.find("id") == 3


def test_series_that_are_each_their_own_stream_are_warned_of(caplog):
    decode({"s": "a", "value": 1}, keys=[b"a"], **LONG)
    assert "set COVSTREAM_STREAM" in caplog.text


def test_series_that_never_match_are_shown(caplog):
    decode(*[{"s": "X", "value": 1}, {"s": "Y", "value": 1}] * 50, **LONG)
    assert "the series seen are ['X', 'Y']" in caplog.text


def test_ordinary_input_gets_no_hint(caplog):
    rows = [{"a": i, "b": i if i % 5 else None, "sensor": f"s{i}"} for i in range(50)]
    decode(*rows)
    decode(*rows, features="a", key_field="sensor")
    decode(*rows, features="a", keys=[row["sensor"].encode() for row in rows])
    decode({"a": 1}, {"b": 1}, *[{"a": 1}] * 9, sample="1s")
    assert caplog.messages == []
