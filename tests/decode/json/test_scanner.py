"""The JSON scanner, against Python's own parsers and the careful reader."""

import json
import math
import os
import random
import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest

from covstream.decode.json.format import JsonScanner
from covstream.decode.layout import Layout
from covstream.decode.scanning.found import UNSURE, Found
from covstream.kernels.strings import Strings
from tests.decode.fuzz import LAYOUTS, fuzz
from tests.support.decoding import Readers
from tests.support.needs import ROOT


def read(names, values):
    found = Found.room(2 * len(values), len(names), 0)
    layout, strings = Layout(names), Strings.of(values)
    scanner = JsonScanner(layout, [], layout.plain_types, b"", enveloped=False)
    count = scanner.scan(strings.text, strings.ends, strings.sizes(), found)
    records, rows = found.records[:count], found.rows[:count]
    sure = ~(rows == UNSURE).any(axis=1) & (np.bincount(records)[records] == 1)
    return records[sure], rows[sure]


def read_numbers(texts):
    taken, rows = read(["x"], [b'{"x":%s}' % text.encode() for text in texts])
    return [texts[i] for i in taken], rows[:, 0]


def test_numbers_are_read_to_the_last_bit():
    rng = np.random.default_rng(1)
    values = (rng.normal(size=100_000) * 10.0 ** rng.integers(-200, 200, 100_000)).tolist()
    texts = [*map(repr, values), *(f"{x:.{i % 19}E}" for i, x in enumerate(values))]
    texts += [f"{x:.{i % 17}f}" for i, x in enumerate(rng.normal(size=50_000) * 10)]
    texts += ["0", "-0.0", "0e5", "0.5", "1e+2", "0.000000000000000000000012345", "9" * 19]
    taken, got = read_numbers(texts)
    assert got.tobytes() == np.array([float(text) for text in taken]).tobytes()
    assert len(taken) > 0.99 * len(texts)
    assert taken[-7:] == texts[-7:]


def test_numbers_at_and_beside_a_tie_are_right_or_declined():
    rng, texts = random.Random(2), []
    with localcontext(prec=800):
        for _ in range(20_000):
            low = rng.uniform(1, 10) * 10.0 ** rng.choice([rng.randint(-200, 200), 15, 16, 17, 18])
            tie = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
            digits, _, exponent = f"{tie:.18e}".replace(".", "").partition("e")
            texts += [f"{int(digits) + step}e{int(exponent) - 18}" for step in (-1, 0, 1)]
    taken, got = read_numbers(texts)
    assert got.tolist() == [float(text) for text in taken]
    assert len(texts) / 2 < len(taken) < len(texts)


@pytest.mark.parametrize(
    "text",
    ["01", "1.", ".5", "+1", "-", "1e", "1e+", "1e999", "1e-400", "1" * 20, "0x1", "1 2", ""],
)
def test_what_is_not_a_plain_number_is_declined(text):
    assert read_numbers([text])[0] == []


def test_numbers_around_the_length_that_is_scanned_at_once_are_right_or_declined():
    texts = [
        sign + body + tail
        for sign in ("", "-")
        for tail in ("", "e5")
        for n in range(10, 40)
        for body in ("0." + "0" * n + "123", "0." + "0" * n, "1" * n + ".5", "1." + "0" * n)
    ]
    taken, got = read_numbers(texts)
    assert got.tobytes() == np.array([float(text) for text in taken]).tobytes()
    assert "-0." + "0" * 25 + "123e5" in taken


def test_a_value_is_not_completed_by_the_one_after_it():
    """The name's two bytes are also MessagePack's tag and length for a value of 133 bytes."""
    values = ['{"ą":1}'.encode(), b'{"', b'":2}'.ljust(133)]
    assert '{"ą":2}'.encode() in Strings.of(values).text.tobytes()
    assert read(["ą"], values)[0].tolist() == [0]


def test_whatever_is_taken_from_mangled_objects_is_what_json_reads():
    rng, names = random.Random(3), ["a", "ab", "é"]
    values = []
    for _ in range(40_000):
        fields = [(name, rng.choice([1, -2.5e-3, 10.25, None, True, False])) for name in names]
        fields += rng.sample([("b", "text"), ("abc", 7), ("a", 3), ("n", {"a": 9}), ("", "")], 2)
        rng.shuffle(fields)
        gap = rng.choice(["", " ", "\r\n\t"])
        pairs = (f'{gap}"{name}"{gap}:{gap}{json.dumps(value)}' for name, value in fields)
        text = bytearray(("{" + ",".join(pairs) + gap + "}" + gap).encode())
        for _ in range(rng.choice([0, 1, 1, 2])):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.choice([0, 1, 1, 99])] = rng.sample(
                b'{}[]":,\\ 0e.-a\0\xff', rng.randint(0, 1)
            )
        values.append(bytes(text))
    taken, rows = read(names, values)
    assert 5000 < len(taken) < 30_000
    texts = (values[i].decode(errors="replace") for i in taken)
    documents = [dict.fromkeys(names) | json.loads(text) for text in texts]
    np.testing.assert_array_equal(rows, np.array([[d[n] for n in names] for d in documents], float))


ROW = {"a": 1.5, "b": 2}
TIME = "2024-03-01T09:00:00.5+01:00"
LONG = {"series_field": "s", "sample": "1s"}
DATE = {"type": "struct", "fields": [{"field": "t", "name": "org.apache.kafka.connect.data.Date"}]}
ORDINARY = {
    "key and time": ({"key_field": "id", "time_field": "t"}, ROW | {"id": 7, "t": TIME}),
    "nested, and not ASCII": (
        {"features": "/m/é,/m/v/1", "key_field": "/tags/city,/tags/n", "time_field": "/tags/t"},
        {"m": {"é": 1, "v": [0, 2]}, "tags": {"city": "Zürich", "n": 1, "t": 1.7e9}, "x": "日本"},
    ),
    "strings": ({}, {"a": "1.50000000", "b": "1234.500000000000000000"}),
    "missing": ({}, [{"a": 1}, {"a": None, "b": math.nan}, {"a": "", "b": "NA"}]),
    "arrays": ({}, [[1, 2], [3, None], ROW]),
    "envelope": ({"time_field": "t"}, {"schema": DATE, "payload": ROW | {"t": 19000}}),
    "envelope, from outside": ({"features": "/payload/a"}, {"schema": DATE, "payload": ROW}),
    "change": ({"features": "/after/a"}, {"before": ROW, "after": ROW, "op": "u"}),
    "rows in a field": ({"rows_field": "r", "time_field": "t"}, {"r": [ROW, [1, 2]], "t": TIME}),
    "pattern": ({"time_field": "t", "time_format": "%d/%m/%Y"}, ROW | {"t": "01/02/2024"}),
    "readings": (LONG, [{"s": "a", "value": 1}, {"s": "other", "text": "on"}]),
    "readings in a field": (LONG | {"rows_field": "r"}, {"r": [{"s": "b", "value": "1"}]}),
    "a bare number": (LONG | {"series_field": "@key", "features": "k", "stream": "s"}, 21.5),
}


@pytest.mark.parametrize(("settings", "document"), ORDINARY.values(), ids=ORDINARY)
def test_every_ordinary_shape_is_scanned(settings, document):
    values = [
        json.dumps(document).encode(),
        json.dumps(document, ensure_ascii=False, indent=1).encode(),
    ] * 2
    readers = Readers(**{"features": "a,b"} | settings)
    assert readers.decode(values).rejections == []
    assert readers.scanned == len(values)


def test_lines_are_scanned_and_the_room_for_rows_grows():
    readers = Readers(features="a,b")
    assert readers.decode([b"[1, 2]", b'{"a": 1}\r\n' * 500]).counts.tolist() == [1, 500]
    assert readers.scanned == 2


def test_the_room_for_rows_is_bounded_by_the_bytes(monkeypatch):
    rooms, room = [], Found.room
    monkeypatch.setattr(Found, "room", lambda *shape: rooms.append(shape[0]) or room(*shape))
    readers, swelling = Readers(features="256"), b"[%s{}]" % (b"{}," * 20_000)
    assert len(readers.decode([swelling, b'{"x0": 1}']).rows) == 1
    readers.decode([json.dumps([[1] * 256] * 200).encode()])
    readers.decode([b'{"x0": 1}'] * 500)
    assert 200 < max(rooms) * 256 < 5 * len(swelling)


def test_a_stream_of_new_schemas_does_not_crowd_out_those_in_use():
    readers = Readers(features="a,b")
    for version in range(40):
        schemas = "first", "second", version
        readers.decode([json.dumps({"schema": s, "payload": ROW}).encode() for s in schemas])
    assert readers.scanned >= 3 * 40 - 1


def test_keys_stay_right_when_their_spellings_are_forgotten(monkeypatch):
    monkeypatch.setattr("covstream.decode.scanning.labels._MOST_SPELLINGS", 10)
    readers = Readers(features="a", key_field="id")
    for start in range(0, 40, 4):
        readers.decode([b'{"a": 1, "id": %d}' % key for key in range(start, start + 8)])
    assert readers.scanned == 80


@pytest.mark.parametrize("layout", LAYOUTS)
def test_mutated_records_are_read_as_the_careful_reader_reads_them(layout):
    assert fuzz(layout, 2000, seed=1) > 50


CHECKED = """
import numpy as np, pytest
from covstream.kernels.jit import inplace
from covstream.kernels.scanning import SPAN, copy_span, eight_bytes, outside
from tests.decode.fuzz import LAYOUTS, fuzz

text = np.zeros(40, np.uint8)
for size, touch in [
    (8, lambda text, at: eight_bytes(text, at)),
    (SPAN, lambda text, at: outside(text, at, 0, 1)),
    (SPAN, lambda text, at: copy_span(text, at, text, 0)),
]:
    touch = inplace(touch)
    touch(text, len(text) - size)
    for at in -1, len(text) - size + 1:
        pytest.raises(IndexError, touch, text, at)
for layout in LAYOUTS:
    fuzz(layout, 2000, seed=2)
"""


@pytest.mark.slow
def test_with_bounds_checks_a_stray_load_is_caught_and_the_scanner_makes_none(tmp_path):
    checks = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", CHECKED], env=os.environ | checks, cwd=ROOT, check=True)
