"""Records as Telegraf, Debezium, Connect, exchanges and sensors send them, in `inputs/`."""

import json

import numpy as np
import pytest

from covstream.pipeline.offline import Pipeline
from covstream.settings import load_settings
from tests.support.decoding import Readers, batch_of
from tests.support.inputs import LONG_FORM, ROWS, load, load_spread

MARCH = 1_709_283_600_000  # 2024-03-01T09:00Z


def decode(name, **overrides):
    settings, values, keys = load(name)
    return Readers(**settings | overrides).decode(values, keys)


def details(decoded):
    return {rejection.position: rejection.detail for rejection in decoded.rejections}


def warnings(caplog):
    """Each of the two decoders logs the same."""
    assert caplog.messages.count(caplog.messages[0]) == 2
    return list(dict.fromkeys(caplog.messages))


@pytest.mark.parametrize(("name", "overrides"), LONG_FORM)
def test_readings_are_aligned_by_name(name, overrides):
    settings, values, keys = load_spread(name, overrides)
    pipeline = Pipeline(load_settings(**settings))
    assert pipeline.feed(batch_of(values, keys)) == []
    pipeline.close()
    (snapshot,) = map(json.loads, pipeline.snapshots())
    assert snapshot["n"] == 4
    np.testing.assert_allclose(snapshot["covariance"], np.cov(np.transpose(ROWS)), rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("one_tag_a_message", "set COVSTREAM_SAMPLE"),
        ("ticks", "set COVSTREAM_SERIES_FIELD=s, with COVSTREAM_VALUE_FIELD and COVSTREAM_SAMPLE"),
        ("senml_v", "set COVSTREAM_SERIES_FIELD=n,"),
        ("sparkplug_order", "set COVSTREAM_ROWS_FIELD=/metrics, COVSTREAM_SERIES_FIELD=name,"),
        ("telegraf_plain_names", "the nearest is '/fields/temp'"),
        ("ksql_upper", "the nearest is 'TEMP'"),
    ],
)
def test_the_log_names_the_setting_to_try(caplog, name, hint):
    decode(name)
    assert hint in warnings(caplog)[0]


def test_a_dead_letter_names_the_field_to_use():
    assert "for 'temp', write 'TEMP' in COVSTREAM_FEATURES" in details(decode("ksql_upper"))[0]
    assert "write '/fields/temp'" in details(decode("telegraf_plain_names"))[0]
    assert decode("ksql_upper", features="TEMP,FLOW").rows.tolist() == ROWS


def test_pointers_may_lead_into_a_value_that_is_an_array():
    assert decode("senml_pointers").rows.tolist() == ROWS


def test_a_flattened_delete_is_a_tombstone():
    decoded = decode("debezium_unwrapped_delete")
    assert (decoded.rows.tolist(), decoded.tombstones) == ([*ROWS, [900, 5]], 1)


@pytest.mark.parametrize("above", ["", "/payload"])
def test_an_update_adds_a_row_and_is_warned_of_once(caplog, above):
    settings, values, keys = load("debezium_update_delete")
    settings = {name: value.replace("/after", f"{above}/after") for name, value in settings.items()}
    decoded = Readers(**settings).decode(values * 2, keys * 2)
    assert decoded.rows.tolist() == [*ROWS, [900, 5], [5, 50]] * 2
    assert (decoded.tombstones, decoded.rejections) == (4, [])
    (warning,) = [text for text in warnings(caplog) if "Debezium" in text]
    assert "events, not of a table's state" in warning


def test_compact_dates_are_the_same_as_numbers_and_as_text():
    days = np.array(["2024-01-01", "2024-04-01", "2024-07-01", "2024-10-01"], "datetime64[ms]")
    assert decode("compact_time").event_times.tolist() == [*days.astype(int).tolist() * 2, MARCH]


def test_a_connect_date_counts_days():
    assert decode("connect_date").event_times[-1] == 1_667_520_000_000


@pytest.mark.parametrize("features", ["price,qty", "/payload/price,/payload/qty"])
def test_a_connect_decimal_is_base64_even_where_it_looks_like_digits(features):
    prices = decode("connect_decimal", features=features).rows[:, 0]
    assert prices.tolist() == [19.99, 25.50, -26588.24, -2874.36]


def test_a_time_is_read_if_it_names_one_instant_and_else_refused_with_the_remedy(caplog):
    decoded, midnight = decode("times"), MARCH - 9 * 3_600_000
    expected = dict.fromkeys(range(17), MARCH) | dict.fromkeys([6, 8, 13], MARCH + 123)
    expected |= {11: midnight, 12: midnight, 17: 0}
    assert list(details(decoded)) == [14, 15]
    for position, clock in (14, "ticks"), (15, "filetime"):
        assert f"set COVSTREAM_TIME_FORMAT to ns or {clock}" in details(decoded)[position]
        again = decode("times", time_format=clock)
        assert again.event_times[again.positions == position] == expected.pop(position)
    assert dict(zip(decoded.positions, decoded.event_times, strict=True)) == expected
    assert "t gives a time in 1970" in warnings(caplog)[0]


@pytest.mark.parametrize("rows_field", [None, "metrics"])
def test_telegrafs_batches_and_lines_count_and_its_line_protocol_is_named(rows_field):
    decoded = decode("telegraf", rows_field=rows_field)
    assert decoded.rows.tolist() == ROWS * 3
    assert decoded.event_times.tolist() == [1_700_000_000_000 + 1000 * i for i in range(4)] * 3
    assert set(decoded.keys.tolist()) == {b"h1"}
    assert (list(details(decoded)), decoded.other_messages) == ([6], 1)
    assert "line protocol" in details(decoded)[6]


def test_two_tags_make_one_stream_for_each_pair():
    settings, values, _ = load("two_tags")
    values += [values[0].replace(b"cpu0", b"cpu1"), values[0].replace(b"h1", b"h,2")]
    keys = Readers(**settings).decode(values).keys.tolist()
    assert keys == [b"h1,cpu0", b"h1,cpu0", b"h1,cpu1", b"h\\,2,cpu0"]


def test_keys_are_bytes_and_each_refusal_names_its_cause():
    decoded = decode("keys")
    assert decoded.keys.tolist() == [*load("keys")[2][:8], b"pretty"]
    causes = {
        8: "encoded twice",
        9: "encoded twice",
        10: "put them in brackets",
        11: "json.dumps",
        13: "name the feature /temp/double",
        14: "name the feature /temp/$numberDouble",
        15: "temp is inf",
        16: "set COVSTREAM_SCHEMA_REGISTRY_URL",
        17: "NUL byte",
        18: "COVSTREAM_STREAM",
    }
    assert list(details(decoded)) == list(causes)
    for position, cause in causes.items():
        assert cause in details(decoded)[position]
    assert [1, 2] in decode("keys", features="/temp/double,/flow/double").rows.tolist()
