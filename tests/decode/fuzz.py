"""Mutated records of every shape, for the scanners to agree on with the careful reader.

A long run, in which raw loads are checked too, needs a cache of its own:

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.decode.fuzz 10000000
"""

import json
import logging
import random
import re
import sys

from tests.support.decoding import Readers

LONG = {"features": "a,b,é", "sample": "1s", "future_allowance": "36500d"}
LAYOUTS = {
    "flat": {"features": "a,b"},
    "one": {"features": "a", "stream": "all", "time_field": "t", "time_format": "ms"},
    "labels": {"features": "a,é", "key_field": "id", "time_field": "t"},
    "nested": {"features": "/n/a,/n/v/1,b", "key_field": "/m/id,id", "time_field": "/m/t"},
    "rows": {"features": "a,b", "rows_field": "/m/rows", "key_field": "id", "time_field": "t"},
    "payload": {"features": "/payload/a,/payload/b", "time_field": "/payload/t"},
    "long": LONG | {"series_field": "s", "value_field": "a", "time_field": "t"},
    "ticks": LONG | {"series_field": "@key", "value_field": "a", "stream": "all"},
    "metrics": LONG | {"series_field": "s", "value_field": "a", "rows_field": "rows"},
    "all": {"features": "*", "time_field": "t"},
    "all nested": {"features": "*", "key_field": "/m/id", "missing": "b=7"},
    "members": {"features": "/n/*", "key_field": "id", "where": "s!=b"},
    "all rows": {"features": "/*", "rows_field": "/m/rows", "key_field": "../id"},
    "all payload": {"features": "/payload/*", "time_field": "/payload/t"},
    "all series": LONG | {"features": "*", "series_field": "s,id", "value_field": "a"},
    "chosen": {"features": "a,b", "where": "s=a,s=7,id!=b,@key!=b", "missing": "0.5,NA"},
    "chosen metrics": LONG
    | {"series_field": "../s", "value_field": "a", "rows_field": "rows", "where": "id=a"},
    "by position": {"features": "/1,/0"},
}
NUMBERS = re.findall(
    r"\S+",
    """0 -0 7 -12 0.5 1e5 -2.5E-3 1e+140 2e140 1e999 1e-320 9007199254740993 true false null NaN
    12345678901234567890123 0.1000000000000000000000000 "1.5" "-2e3" "" "NA" "1234" "B88=" """,
)
TIMES = re.findall(
    r"\S+",
    """1700000000 1700000000123 1700000000123456789 1700000000.1234567 1700000000.9999999 19000
    "1700000000" 20240301 "20240301090000" 638448804000000000 -5 "2024-02-29" "2023-12-31T23:59"
    "2024-03-01T09:00:00Z" "1999-01-31T09:00:59.999999+01:00" "2100-02-28T00:00:00-0530"
    "2024-03" "0001-01-01T00:00:00+01" "2024\\/03\\/01" [2024,3,1]""",
)
NAMES = ['"a"', '"a"', '"b"', '"é"', '"\\u00e9"', '"x,y"', '"Zürich\\n"', "7", "7.0", '"\\ud83d"']
EXTRAS = [
    *(('"op"', f'"{op}"') for op in "cud"),
    *(('"__deleted"', value) for value in ('"false"', '"true"', "true")),
    ('"before"', "null"),
    ('"schema"', "{}"),
    ('"payload"', '{"a":1,"s":"a"}'),
    ('"\\u0061"', "3"),
    ('"a"', "4"),
    ('"n"', "null"),
    ('"/m"', '{"id,id":"z"}'),
    ('"note"', '"\\"日本\\\\ \\u20ac]}"'),
    ('"uuid"', '"123e4567-e89b"'),
    ('"text"', '"\\u0031"'),
    ('"\\u0074"', "5"),
    ('"deep"', '[[],{},[{"a":[1,"b"]}],-1e-7]'),
]
SCHEMAS = [
    None,
    {"type": "struct", "fields": [{"field": "a", "type": "double"}]},
    {"fields": [{"field": "t", "name": "org.apache.kafka.connect.data.Date"}]},
    {
        "fields": [
            {"field": "t", "name": "io.debezium.time.MicroTimestamp"},
            {
                "field": "a",
                "name": "org.apache.kafka.connect.data.Decimal",
                "parameters": {"scale": "2"},
            },
        ]
    },
]
JUNK = [bytes([byte]) for byte in b'{}[]":,\\ \n\t0019eE.-+uTZa\0\x1f\xc4\xff'] + [b""] * 6
TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"|[\w.+-]+|\S')


class Writer:
    """Well-formed values for a layout, mostly ordinary."""

    def __init__(self, rng, layout):
        self.rng, self.layout = rng, layout

    def number(self):
        if self.rng.random() < 0.15:
            return self.rng.choice(NUMBERS)
        return repr(self.rng.gauss() * 10.0 ** self.rng.randint(-9, 20))

    def labels(self):
        rng = self.rng
        return [('"id"', rng.choice(NAMES)), ('"t"', rng.choice(TIMES)), ('"s"', rng.choice(NAMES))]

    def object(self, fields):
        rng = self.rng
        fields = [field for field in fields if rng.random() < 0.98]
        fields += rng.sample(EXTRAS, rng.choice([0] * 8 + [1, 2]))
        if rng.random() < 0.2:
            rng.shuffle(fields)
        gap = rng.choice(["", "", " ", "\r\n\t"])
        return "{" + ",".join(f"{gap}{name}:{gap}{value}" for name, value in fields) + gap + "}"

    def row(self):
        kind = self.rng.random()
        if kind < 0.12:
            return f"[{self.number()}, {self.number()}]" if kind < 0.09 else self.number()
        fields = [(name, self.number()) for name in ('"a"', '"b"', self.rng.choice(NAMES[3:5]))]
        if self.layout.endswith(("nested", "members")):
            inner = [('"a"', self.number()), ('"v"', f"[0,{self.number()}]")]
            fields += [('"n"', self.object(inner)), ('"m"', self.object(self.labels()))]
        return self.object(fields + self.labels()[self.rng.random() < 0.1 :])

    def rows(self):
        if self.rng.random() < 0.75:
            return self.row()
        return "[" + ",".join(self.row() for _ in range(self.rng.randint(0, 3))) + "]"

    def document(self):
        text = self.rows()
        if self.layout.endswith("rows"):
            text = self.object([*self.labels(), ('"m"', self.object([('"rows"', text)]))])
        elif self.layout.endswith("metrics"):
            text = self.object([('"rows"', text), *self.labels()])
        if self.rng.random() < (0.8 if self.layout.endswith("payload") else 0.1):
            return f'{{"schema":{json.dumps(self.rng.choice(SCHEMAS))},"payload":{text}}}'
        return text

    def value(self):
        return "\n".join(self.document() for _ in range(self.rng.choice([1] * 9 + [2]))).encode()


def mutated(rng, value):
    """The value with some bytes or a token changed, or cut short, or spliced with itself."""
    kind, at = rng.random(), rng.randrange(len(value) + 1)
    if kind < 0.4:
        return value[:at] + rng.choice(JUNK) + value[at + (kind < 0.25) :]
    if kind < 0.65 and (digit := re.compile(rb"\d").search(value, at)):
        return value[: digit.start()] + b"%d" % rng.randrange(10) + value[digit.end() :]
    if kind < 0.9 and (token := TOKEN.search(value, value.rfind(b":", 0, at) + 1)):
        other = rng.choice(rng.choice([NUMBERS, TIMES, NAMES])).encode()
        return value[: token.start()] + other + value[token.end() :]
    if kind < 0.95:
        return value[:at]
    return value[:at] + value[max(0, at + rng.randint(-20, 20)) :]


def different(rng, value):
    while (changed := mutated(rng, value)) == value:
        pass
    return changed if rng.random() < 0.8 else mutated(rng, changed) + b" "


def fuzz(layout, records, seed, check=Readers.decode, size=500):
    """Check this many mutated records, among some whole ones. Returns how many were scanned."""
    rng = random.Random(f"{layout} {seed}")
    readers, writer = Readers(**LAYOUTS[layout]), Writer(rng, layout)
    for _ in range(records // size):
        whole = [writer.value() for _ in range(50)]
        values = whole + [different(rng, value) for value in rng.choices(whole, k=size)]
        keys = rng.choices([b"a", b"a", b"b", "é".encode(), b"other", None], k=len(values))
        check(readers, values, keys)
    return readers.scanned


if __name__ == "__main__":
    logging.disable()
    each = -(-int(sys.argv[1]) // len(LAYOUTS) // 2000) * 2000
    for name in LAYOUTS:
        scanned = fuzz(name, each, sys.argv[2:], Readers.check_scanned, size=2000)
        print(f"{name}: {each:,} mutated records agree; {scanned:,} were scanned", flush=True)
