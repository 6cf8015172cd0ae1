"""The flat-object kernel, against Python's own parsers."""

import json
import math
import random
from decimal import Decimal, localcontext

import numpy as np
import pytest

from covstream.decode.json_flat import FlatObjects
from covstream.kernels.strings import Strings


def read(names, values):
    return FlatObjects(names).read(Strings.of(values))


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
    documents = [json.loads(values[i].decode()) for i in taken]
    np.testing.assert_array_equal(rows, np.array([[d[n] for n in names] for d in documents], float))
