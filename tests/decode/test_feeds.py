"""Feeds in `inputs/` that mix messages, mark bad values, or name their series in odd places."""

import json
import logging

import numpy as np
import pytest

from covstream.decode.decoder import Decoder
from covstream.errors import CovstreamError
from covstream.pipeline.offline import Pipeline
from covstream.settings import load_settings
from tests.support.decoding import NOW, Readers, batch_of
from tests.support.inputs import ROWS, load, load_batch

LONG = {"features": "a,b", "series_field": "s", "sample": "1s"}
# A case, the settings that it needs, and what is then counted beside ROWS.
RIGHT = [
    ("telegraf_same_field", {"where": "name!=swap"}, {"unmatched": 4}),
    ("telegraf_same_field", {"where": "name=system,name=mem"}, {"unmatched": 4}),
    ("order_beside_trade", {"where": "type=trade"}, {"unmatched": 4}),
    ("bad_quality", {"where": "q=true"}, {"unmatched": 1, "skipped_rows": 1}),
    ("sentinel", {"missing": "-9999"}, {"skipped_rows": 1}),
    ("unavailable", {"missing": "unavailable,Unknown"}, {}),
    ("senml_base_value", {}, {}),
    ("senml_full_names", {}, {}),
    ("senml_bases_alone", {}, {"other_messages": 4}),
    ("arrays_in_arrays", {"rows_field": "/events/*/trades"}, {}),
    ("one_series_misspelt", {"features": "AAA,bbb"}, {}),
    ("trade_beside_quote", {}, {"other_messages": 2}),
    ("heartbeats", {}, {"other_messages": 9}),
    ("positional", {"series_field": "../3"}, {}),
    ("series_in_header", {"series_field": "@header:mqtt-topic"}, {}),
    ("series_in_topic", {}, {}),
    ("sparkplug_aliases", {"series_field": "alias", "features": "1,2"}, {}),
]
WARNINGS = {
    "telegraf_same_field": "share a series and a time but differ in name",
    "bad_quality": "set COVSTREAM_WHERE=q!=false",
    "sentinel": "set COVSTREAM_MISSING=-9999",
    "arrays_in_arrays": "set COVSTREAM_ROWS_FIELD=/events/*/trades",
    "one_series_misspelt": "series 'bbb' keeps arriving, and 'BBB' has not come",
    "positional": "set COVSTREAM_SERIES_FIELD=../3",
}


def batches(name, one_by_one):
    count = len(load(name)[1])
    cuts = [slice(i, i + 1) for i in range(count)] if one_by_one else [slice(count)]
    return [load_batch(name, cut) for cut in cuts]


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def decode(*documents, **settings):
    return Readers(**settings).decode([json.dumps(document).encode() for document in documents])


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(("name", "overrides", "counts"), RIGHT)
def test_the_right_values_become_rows(caplog, name, overrides, counts, one_by_one):
    pipeline = Pipeline(load_settings(**load(name)[0] | overrides))
    for batch in batches(name, one_by_one):
        assert pipeline.feed(batch) == []
    pipeline.close()
    (snapshot,) = map(json.loads, pipeline.snapshots())
    assert snapshot["n"] == 4
    np.testing.assert_allclose(snapshot["covariance"], np.cov(np.transpose(ROWS)), rtol=1e-14)
    assert {count: pipeline.counts[count] for count in counts} == counts
    assert warnings(caplog) == []


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(("name", "text"), WARNINGS.items())
def test_without_its_setting_the_log_names_the_cause_once(caplog, name, text, one_by_one):
    decoder = Decoder(load_settings(**load(name)[0]))
    for batch in batches(name, one_by_one):
        decoder.decode(batch, NOW)
    (warning,) = warnings(caplog)
    assert text in warning


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("unavailable", "add it to COVSTREAM_MISSING"), ("sparkplug_aliases", "to go by alias")],
)
def test_without_its_setting_a_dead_letter_names_it(name, remedy):
    settings, values, keys = load(name)
    assert remedy in Readers(**settings).decode(values, keys).rejections[0].detail


def test_a_header_needs_its_name():
    with pytest.raises(CovstreamError, match="as in @header:"):
        Decoder(load_settings(**load("series_in_header")[0]))


def test_the_records_own_fields_serve_as_any_label():
    readers = Readers(features="a", key_field="@topic", time_field="@header:t", where="@header:k=1")
    headers = [[("k", k), ("t", b"2024-03-01")] for k in (b"1", b"2", b"1")] + [[("k", b"1")]]
    decoded = readers.decode([b'{"a": 1}'] * 4, headers=headers, topics=[b"x", b"y", b"z", b"x"])
    assert (decoded.keys.tolist(), decoded.unmatched, readers.scanned) == ([b"x", b"z"], 1, 3)
    assert decoded.event_times.tolist() == [1_709_251_200_000] * 2
    assert [(r.position, r.reason) for r in decoded.rejections] == [(3, "bad_time")]


def test_a_star_takes_each_member_whose_name_may_be_the_series():
    settings = LONG | {"rows_field": "/prices/*", "series_field": "@name", "time_field": "t"}
    readings = decode({"t": 1e9, "prices": {"b": {"value": 1}, "a": 2}}, **settings).readings
    assert (readings.features.tolist(), readings.values.tolist()) == ([1, 0], [1, 2])


def test_features_may_be_picked_from_an_array_by_position():
    decoded = decode([[1e9, 1, 0, 10], [1e9, 2, 0, 30]], features="/1,/3", time_field="/0")
    assert (decoded.rows.tolist(), decoded.event_times.tolist()) == (ROWS[:2], [10**12] * 2)


def test_acknowledgements_and_other_kinds_may_come_before_any_data():
    book = {"e": "depthUpdate", "s": "a", "U": 157, "b": [["0.0024", "10"]]}
    others = {"result": None, "id": 1}, book, "pong", [], {}
    decoded = decode(*others, **LONG)
    assert (decoded.other_messages, decoded.rejections) == (len(others), [])


@pytest.mark.parametrize(
    ("document", "remedy"),
    [
        ({"s": "a", "v": 1}, "check COVSTREAM_VALUE_FIELD"),
        ({"sensor": "a", "v": 1}, "check COVSTREAM_SERIES_FIELD"),
        ({"at": "x", "r": [{"s": "a", "value": 1}]}, "set COVSTREAM_ROWS_FIELD"),
        ({"type": "trade", "s": "a", "p": 1}, "check COVSTREAM_VALUE_FIELD"),
    ],
)
def test_while_nothing_is_read_data_without_a_value_blames_the_settings(document, remedy):
    assert remedy in decode(*[document] * 101, **LONG).rejections[-1].detail
    after = decode({"s": "a", "value": 1}, document, **LONG)
    assert (after.rejections, after.other_messages) == ([], 1)


def test_local_times_go_through_the_hour_that_the_clocks_repeat():
    clock = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
    decoder = Decoder(load_settings(features="a", time_field="t", time_zone="Europe/London"))
    values = [b'{"a": 1, "t": "2023-10-29 %b"}' % time.encode() for time in clock]
    batch = batch_of(values)
    batch.timestamps[:] = NOW
    times = decoder.decode(batch, NOW).event_times
    assert times.tolist() == [1_698_535_800_000 + 1_800_000 * i for i in range(6)]
