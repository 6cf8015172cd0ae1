"""What the log says of input that is read without error, and that it is quiet about clean data."""

import json
import logging

import numpy as np
import pandas as pd
import pytest

from covstream.decode.decoder import Decoder
from covstream.settings import load_settings
from tests.support.decoding import NOW, batch_of
from tests.support.needs import shared_data

SAMPLED = {"sample": "1m", "stream": "all", "future_allowance": "36500d"}
TICKS = SAMPLED | {"series_field": "SYMBOL", "value_field": "PRICE", "time_field": "DT"}
TRAFFIC = SAMPLED | {"series_field": "sensor", "time_field": "timestamp"}
WEATHER = {"key_field": "origin", "time_field": "time_hour"}
CLEAN = [
    ("weather.csv", WEATHER | {"features": "temp,dewp,humid,pressure"}),
    ("weather.csv", WEATHER | {"features": "*", "sample": "1h"}),
    ("ticks.csv.gz", TICKS | {"features": "AAA,BBB"}),
    ("ticks.csv.gz", TICKS),
    ("traffic.csv.gz", TRAFFIC),
    ("euro-rates.csv.gz", {"features": "*"}),
    ("plant.csv.gz", {"features": "*", "key_field": "run"}),
]


def feed(documents, size=500, **settings):
    decoder = Decoder(load_settings(**settings))
    values = [d if isinstance(d, bytes) else json.dumps(d).encode() for d in documents]
    start = 0
    while start < len(values):  # the first batches are small, as live input's are
        end = start + min(size, 1 + start // 8)
        assert not decoder.decode(batch_of(values[start:end]), NOW).rejections
        start = end


@pytest.mark.parametrize(("name", "settings"), CLEAN)
def test_clean_data_gets_no_warning(caplog, name, settings):
    lines = pd.read_csv(shared_data(name)).to_json(orient="records", lines=True)
    feed(lines.encode().splitlines(), 1500, **settings)
    assert caplog.messages == []


def test_a_field_that_starts_to_arrive_unlisted_is_named_once(caplog):
    rows = [{"a": i, "t": 10**9 + i, "unit": "m", "once": 1} for i in range(3000)]
    for i, row in enumerate(rows):
        row |= {"once": 1 if i == 0 else None} | ({"new": i} if i > 2000 else {})
    with caplog.at_level(logging.INFO, "covstream"):
        feed(rows, features="a", time_field="t")
    (record,) = caplog.records
    assert "does not list them: 'new';" in record.message
    assert record.levelname == "INFO"


def test_a_rare_unlisted_series_is_named_once(caplog):
    names = ["rare" if i % 1000 == 999 else "a" for i in range(5000)]
    with caplog.at_level(logging.INFO, "covstream"):
        feed([{"s": s, "value": 1} for s in names], features="a", series_field="s", **SAMPLED)
    (message,) = caplog.messages
    assert "does not list them: 'rare';" in message


@pytest.mark.parametrize("features", ["a", "*"])
def test_one_bad_value_among_many_is_noticed(caplog, features):
    values = np.random.default_rng(0).normal(50, size=8000).tolist()
    rows = [{"a": value, "status": "Good"} for value in values]
    rows[7100], rows[7700] = {"a": 0, "status": "BadTimeout"}, {"a": -7999, "status": "Good"}
    feed(rows, features=features)
    assert "COVSTREAM_WHERE=status!=BadTimeout" in caplog.messages[0]
    assert "COVSTREAM_MISSING=-7999" in caplog.messages[1]


def test_a_condition_that_nothing_meets_is_warned_of(caplog):
    feed([{"a": 1, "type": "Trade"}] * 120, features="a", where="type=trade")
    (message,) = caplog.messages
    assert "meets COVSTREAM_WHERE; in them, type is 'Trade'" in message


def test_a_pointer_to_one_element_of_many_is_warned_of(caplog):
    feed([{"data": [{"a": 1, "b": 2}, {"a": 3, "b": 4}]}], features="/data/0/a,/data/0/b")
    (message,) = caplog.messages
    assert "set COVSTREAM_ROWS_FIELD=/data," in message
