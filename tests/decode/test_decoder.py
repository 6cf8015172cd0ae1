import json
import logging
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from covstream.decode import formats
from covstream.decode.decoder import EVENT_TIME, Decoder
from covstream.decode.json.values import MAX_DEPTH
from covstream.decode.scanning.found import MAX_BATCH_ROWS
from covstream.records.messages import F64, MAX_KEY_BYTES, SUMMARY, Batch, Reason
from covstream.settings import load_settings
from covstream.stats.estimators import LARGEST_VALUE
from covstream.stats.summary import unpack

NOW = 1_700_000_000_000
NAN = math.nan
GOOD = b'{"a": 1.5, "b": 2}'
PACKED = [("content-type", F64.encode())]


def record(value, key=b"k", timestamp=1000, headers=None):
    return key, value, timestamp, headers


def batch(*records):
    full = [r if isinstance(r, tuple) else record(r) for r in records]
    keys, values, timestamps, headers = ([r[i] for r in full] for i in range(4))
    return Batch(keys, values, np.array(timestamps, np.int64), headers)


def listed(decoded):
    return replace(decoded, keys=decoded.keys.tolist())


def decode(*records, features="a,b", **overrides):
    decoder = Decoder(load_settings(features=features, **overrides))
    return listed(decoder.decode(batch(*records), NOW))


def packed(*values):
    return np.array(values, "<f8").tobytes()


def reasons(decoded):
    return [(r.position, r.reason) for r in decoded.rejections]


def labels(decoded):
    runs = zip(decoded.keys, decoded.event_times.tolist(), decoded.counts.tolist(), strict=True)
    return [(key, time) for key, time, count in runs for _ in range(count)]


def nested(depth):
    return b'{"a": 1.5, "b": 2, "c": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@pytest.mark.parametrize(
    "value",
    [
        b'{"b": 2, "x": {"a": [9]}, "a": 1.5}',
        b'{"a": "1.5", "b": " 2e0 "}',
        b'{"\\u0061": 1.5, "b": 2}',
        b'{"a": "x", "a": 1.5, "b": 9, "b": 2}',
        b'{"a": 1.5, "b": 2, "c": NaN, "d": 1e999, "e": "\xff\\ud800"}',
        b'{"a": "1.5", "b": 2, "c": ' + b"9" * 100_000 + b"}",
        b'{"a": "1.5", "b": 2, "c": "\\\\\\"' + b"[" * 1000 + b'"}',
        b"\xef\xbb\xbf" + GOOD + b"\r\n",
        GOOD.decode().encode("utf-16"),
        b'{"schema": {"type": "struct"}, "payload": ' + GOOD + b"}",
        b'{"schema": 1, "payload": {"a": 9}, "a": 1.5, "b": 2}',
        b"[1.5, 2]",
        b'["1.5", 2]',
        b"[[1.5, 2]]",
        b"[" + GOOD + b"]",
        nested(MAX_DEPTH),
    ],
    ids=lambda value: repr(value[:40]),
)
def test_every_spelling_of_a_row_reads_the_same(value):
    decoded = decode(value)
    assert (decoded.rows.tolist(), decoded.keys, decoded.rejections) == ([[1.5, 2]], [b"k"], [])


@pytest.mark.parametrize(
    ("value", "row"),
    [
        (b'{"a": true, "b": false}', [1, 0]),
        (b'{"a": 1}', [1, NAN]),
        (b'{"b": 1}', [NAN, 1]),
        (b'{"a": NaN, "b": 1}', [NAN, 1]),
        (b'{"a": null, "b": null}', [NAN, NAN]),
        (b'{"a": "", "b": "NA"}', [NAN, NAN]),
        (b"[null, 123456789012345678901234567890]", [NAN, 1.2345678901234568e29]),
        (b"[1e140, -1e140]", [1e140, -1e140]),
    ],
)
def test_booleans_missing_values_and_extremes(value, row):
    assert_array_equal(decode(value).rows, [row])


BAD = [
    (b"", Reason.UNPARSEABLE),
    (b"{", Reason.UNPARSEABLE),
    (b"1.5", Reason.UNPARSEABLE),
    (b"null", Reason.UNPARSEABLE),
    (GOOD + b" " + GOOD, Reason.UNPARSEABLE),
    (b"[[1, 2], 3]", Reason.UNPARSEABLE),
    (b"[1, 2, 3]", Reason.WRONG_LENGTH),
    (b"[[1, 2], [1]]", Reason.WRONG_LENGTH),
    (record(packed(1, 2, 3), headers=PACKED), Reason.WRONG_LENGTH),
    (record(b"", headers=PACKED), Reason.WRONG_LENGTH),
    (b'{"c": 1}', Reason.NO_FEATURES),
    (record(GOOD, key=None), Reason.NO_STREAM_ID),
    (record(b"[[1, 2]]", key=b""), Reason.NO_STREAM_ID),
    (record(packed(1, 2), key=None, headers=PACKED), Reason.NO_STREAM_ID),
    (b'{"a": "1,5", "b": 2}', Reason.NOT_A_NUMBER),
    (b'{"a": "1_0", "b": 2}', Reason.NOT_A_NUMBER),
    (b'{"a": [1], "b": 2}', Reason.NOT_A_NUMBER),
    (b'{"a": "\\ud800", "b": 2}', Reason.NOT_A_NUMBER),
    (b'{"a": {"\\ud800": 1}, "b": 2}', Reason.NOT_A_NUMBER),
    (b'{"\\ud800": 1}', Reason.NO_FEATURES),
    (b'{"a": 1.1e140, "b": 2}', Reason.OUT_OF_RANGE),
    (b'{"a": 1e999, "b": null}', Reason.OUT_OF_RANGE),
    (b"[[1, 2], [-Infinity, 2]]", Reason.OUT_OF_RANGE),
    (b"[1, " + b"9" * 350 + b"]", Reason.OUT_OF_RANGE),
    (b"[1, " + b"9" * 500_000 + b"]", Reason.OUT_OF_RANGE),
    (record(packed(1, 2, NAN, -math.inf), headers=PACKED), Reason.OUT_OF_RANGE),
    (record(GOOD, timestamp=2**62), Reason.BAD_TIME),
    (record(GOOD, headers=[(EVENT_TIME, b"noon")]), Reason.BAD_TIME),
    (record(GOOD, timestamp=NOW + 60_001), Reason.FUTURE_TIME),
    (record(b'{"n": -1}', headers=[("content-type", SUMMARY.encode())]), Reason.BAD_SUMMARY),
    (b"\0\0\0\0\x07" + GOOD, Reason.FRAMED),
    (record(GOOD, key=b"k" * (MAX_KEY_BYTES + 1)), Reason.TOO_LARGE),
    (GOOD + b" " * 1_000_000, Reason.TOO_LARGE),
    (nested(MAX_DEPTH + 1), Reason.TOO_DEEP),
    (b"[" * 900_000, Reason.TOO_DEEP),
]


@pytest.mark.parametrize(("bad", "reason"), BAD, ids=[reason.value for _, reason in BAD])
def test_a_bad_record_adds_only_its_rejection(bad, reason):
    decoded = decode(GOOD, bad, b"[3, 4]", max_record_bytes=1_000_000, future_allowance="1m")
    assert reasons(decoded) == [(1, reason)]
    assert len(decoded.rejections[0].detail.encode()) < 300
    assert decoded.rows.tolist() == [[1.5, 2], [3, 4]]


def test_mixed_records_keep_their_order():
    decoded = decode(
        record(packed(1, 1, 2, 2), b"p", 10, PACKED),
        record(b'{"a": 3, "b": 3}', b"\xff", 20),
        record(None, None),
        record(b'[[4, 4], {"a": 5, "b": "5"}]', b"q", -1),
        record(b"[6, 6]", b"r", 40, [("trace", None), (EVENT_TIME, b"-5")]),
    )
    assert decoded.rows[:, 0].tolist() == [1, 2, 3, 4, 5, 6]
    assert decoded.keys == [b"p", b"\xff", b"q", b"r"]
    assert decoded.counts.tolist() == [2, 1, 2, 1]
    assert decoded.timestamps.tolist() == [10, 20, NOW, 40]
    assert decoded.event_times.tolist() == [10, 20, NOW, -5]
    assert (decoded.tombstones, decoded.rejections) == (1, [])


def test_only_a_known_content_type_overrides_the_format():
    decoded = decode(
        record(GOOD, headers=[("Content-Type", b"Application/JSON; charset=utf-8")]),
        record(packed(3, 4), headers=[("content-type", b"application/octet-stream")]),
        record(packed(0, 6), headers=[("content-type", None)]),
        input_format="f64",
    )
    assert decoded.rows.tolist() == [[1.5, 2], [3, 4], [0, 6]]


def test_a_summary_keeps_its_key_and_time():
    value = b'{"n": 3, "mean": [1, 2], "comoment": [[2, 1], [1, 2]]}'
    (summary,) = decode(record(value, headers=[("content-type", SUMMARY.encode())])).summaries
    assert (summary.key, summary.event_time, unpack(summary.packed, 2)[0]) == (b"k", 1000, 3)


@pytest.mark.parametrize(
    ("features", "value"),
    [
        ("/w/m~1s,b", {"w": {"m/s": 1.5}, "b": 2}),
        ("/v/1,/v/0", {"v": [2, 1.5]}),
        ('température,"b"', {"température": 1.5, '"b"': 2}),
        ("/payload/a,/payload/b", {"schema": {}, "payload": {"a": 1.5, "b": 2}}),
    ],
)
def test_pointers_and_awkward_names(features, value):
    assert decode(json.dumps(value).encode(), features=features).rows.tolist() == [[1.5, 2]]


def test_key_and_time_come_from_each_object():
    def row(key, time):
        return {"a": 1, "b": 2, "meta": {"id": key}, "t": time}

    values = [
        row("007", "2013-01-01T06:00:00Z"),
        [row(7, 1357020001), row(7, 1357020001000), row("x", 1357020002000000000)],
        [1, 2],
        row(None, 5),
        row("x", "soon"),
        [row("x", 5), row("x", NOW + 10**6)],
    ]
    encoded = [json.dumps(value).encode() for value in values]
    decoded = decode(*encoded, key_field="/meta/id", time_field="t", window="1m")
    assert decoded.keys == [b"007", b"7", b"7", b"x", b"k"]
    assert decoded.event_times.tolist() == [1357020000000 + s for s in (0, 1000, 1000, 2000)] + [
        1000
    ]
    assert reasons(decoded) == [(3, "no_stream_id"), (4, "bad_time"), (5, "future_time")]


def test_batches_with_a_time_field_keep_their_own_records_keys():
    timed = b'{"a": 1, "b": 2, "t": 5}'
    values = [record(b"[%s,%s]" % (timed, timed), b"p"), record(None, b"q")]
    assert labels(decode(*values, time_field="t")) == [(b"p", 5000)] * 2


def test_a_batch_has_a_limit_on_rows():
    full, over = (json.dumps([[1, 2]] * (MAX_BATCH_ROWS + extra)).encode() for extra in (0, 1))
    decoded = decode(over, full)
    assert (reasons(decoded), len(decoded.rows)) == ([(0, Reason.TOO_LARGE)], MAX_BATCH_ROWS)


def test_a_batch_of_nearly_empty_rows_cannot_swell():
    value = json.dumps([{"x0": 1}] * 10_000).encode()
    assert reasons(decode(value, features="256")) == [(0, Reason.TOO_LARGE)]
    assert decode(value, features="16").counts.tolist() == [10_000]


def test_only_the_odd_record_is_read_with_care(monkeypatch):
    decoder = Decoder(load_settings(features="a,b"))
    parsed, decoder._hints.check = [], lambda *_: None
    monkeypatch.setattr(formats, "parse_lines", lambda v: parsed.append(v) or [json.loads(v)])
    odd = b'{"a": " 1", "b": 2}'
    assert (
        len(decoder.decode(batch(GOOD, odd, b"[1, 2]", b"[[1, 2]]", b"[%s]" % GOOD), NOW).rows) == 5
    )
    assert parsed == [odd]


@pytest.mark.parametrize("features", ["temp,dewpp", "dewpp"])
def test_a_feature_that_matches_nothing_is_logged_once(caplog, features):
    decoder = Decoder(load_settings(features=features))
    with caplog.at_level(logging.WARNING):
        for _ in range(3):
            decoder.decode(batch(b"junk", b'{"temp": null, "dewp": 2, "origin": "EWR"}'), NOW)
    (message,) = caplog.messages
    assert "'dewpp'" in message
    assert "['temp', 'dewp', 'origin']; the nearest is 'dewp'" in message


scalars = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.floats(-9, 9)
    | st.integers()
    | st.integers(10**18, 10**30)
    | st.sampled_from(["1.5", "", "x", "\ud800", "2013-01-01", "0001-01-01T00:00+05:00", 10**400])
)
names = st.sampled_from(["a", "b", "id", "t", "schema", "payload"])
plain = st.integers(0, 9)
objects = st.fixed_dictionaries(
    dict.fromkeys(["a", "b", "id", "t"], plain)
) | st.fixed_dictionaries(
    {"a": plain | scalars, "b": plain, "id": plain | scalars, "t": plain | scalars}
)
anything = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner), max_leaves=8
)
documents = anything | objects | st.lists(objects, max_size=3)
texts = documents.map(lambda document: json.dumps(document).encode())
damaged = st.builds(
    lambda text, at, junk: text[:at] + junk + text[at + 1 :],
    texts,
    st.integers(0, 40),
    st.binary(max_size=2),
)
header_values = st.sampled_from([None, b"", b"\xff", b"12", F64.encode(), SUMMARY.encode()])
fuzzed = st.tuples(
    st.sampled_from([b"k", b"k", b"\xff", b"", None]),
    texts | damaged | st.binary(min_size=16, max_size=16) | st.none(),
    st.sampled_from([-1, 0, NOW, 2**63 - 1]),
    st.none() | st.lists(st.tuples(st.sampled_from(["content-type", EVENT_TIME]), header_values)),
)


@pytest.mark.parametrize(
    "overrides",
    [
        {"features": "a,b"},
        {"features": "a"},
        {"features": "/a/b,b", "time_field": "t"},
        {"features": "a,b", "key_field": "id", "time_field": "t", "window": "1h"},
    ],
)
@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(fuzzed, max_size=8))
def test_any_record_is_accounted_for_and_both_paths_agree(overrides, records):
    quick, careful = (Decoder(load_settings(**overrides)) for _ in range(2))
    careful._bulk.read = lambda records, pool: []
    for decoder in quick, careful:  # until then, a record's fate depends on its neighbours
        decoder._careful.others._has_read_any = True
    whole = listed(quick.decode(batch(*records), NOW))
    singles = [listed(careful.decode(batch(one), NOW)) for one in records]
    for one in singles:
        is_used = bool(one.keys or one.other_messages)
        assert is_used + len(one.summaries) + len(one.rejections) + one.tombstones == 1
    assert reasons(whole) == [(i, r.reason) for i, s in enumerate(singles) for r in s.rejections]
    assert labels(whole) == [label for one in singles for label in labels(one)]
    assert_array_equal(whole.rows.ravel(), [x for one in singles for x in one.rows.ravel()])
    assert whole.counts.sum() == len(whole.rows)
    assert not (abs(whole.rows) > LARGEST_VALUE).any()
    assert whole.rows.flags.c_contiguous
    assert whole.rows.flags.writeable
    assert all(rejection.detail.encode() for rejection in whole.rejections)
