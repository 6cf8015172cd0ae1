"""The bulk reader, held against the careful one on blocks that are made small."""

import os
import random
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from covstream.errors import CovstreamError
from covstream.files import bulk, delimited, text
from covstream.files.options import FileOptions
from covstream.files.source import Source
from covstream.files.table import CHUNK_ROWS
from covstream.settings import load_settings

ODD_CELLS = [
    *["", " ", "NA", "nA", " NA", "nan", "nan(1)", "inf", "1e999", "-200", "-200.0", "?", "true"],
    *["1_0", "0x10", "+1", "1.", " 2.5 ", "1,5", '"1,5"', '"2.5"', '"2"5', ' "2"', '"', '"a""b"'],
    *[
        '"x\ny"',
        '"x\r\ny,z"',
        'a"b',
        "\0",
        "\ufeffx",
        "\x1a",
        "é",
        "\udce9",
        "Total",
        "#",
        "\u22121",
    ],
    *["+-1", "-0", "007", ".5", "1e5", "1e", '"1" ', '""', '"+2 "', "$3", "\t4", "\udc81"],
    *["2024-02-30", "31.01.2024", "1700000000", "x" * 1100],
]
ODD_LINES = ["", ",,,,", "Yearly", "Yearly,,,,", "# note,,,,", "k,t,a,note,b", "k,t,c,n,d", "x,1"]
CLOSINGS = ["", "", "", "Total,,1,,2", "Total,,1,,2\nMean,,1,,2\nSource: x,,,,", ",,1,,2"]


@pytest.fixture
def taken(monkeypatch):
    """The blocks that were read in bulk."""
    for module in text, delimited:
        monkeypatch.setattr(module, "SMALL_FILE", 0)
    monkeypatch.setattr(text, "LARGE_BLOCK", 1500)
    monkeypatch.setattr("covstream.files.body.CHUNK_ROWS", 20)
    blocks, take = [], bulk.Bulk.take

    def spy(*arguments):
        block = take(*arguments)
        blocks.extend(filter(None, [block]))
        return block

    monkeypatch.setattr(bulk.Bulk, "take", spy)
    return blocks


def mutated(rng):
    def number():
        return rng.choice([str(rng.randrange(99)), repr(rng.gauss(0, 1e3)), "NA"][: 1 + 2 * real])

    real = rng.random() < 0.8
    rows = [
        [rng.choice("xyz"), f"2024-01-01T00:{i % 60:02}Z", number(), "ok", number()]
        for i in range(200)
    ]
    if rng.random() < 0.2:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    for _ in range(rng.randrange(3)):
        rng.choice(rows[30:])[rng.randrange(5)] = rng.choice(ODD_CELLS)
    lines = [",".join(row) + "," * (rows[0][0] == "x") for row in rows]
    for _ in range(rng.choice([0, 0, 1, 2])):
        lines.insert(rng.randrange(30, 200), rng.choice(ODD_LINES))
    content = "\n".join(["k,t,a,note,b", *lines, rng.choice(CLOSINGS)])
    if rng.random() < 0.2:
        content = content.replace(",", ";").replace(".", ",")
    return content.replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(errors="surrogateescape")


def outcome(read, content):
    try:
        found = read(content, "a,b", key_column="k", time_column="t", missing=["-200", "b=?"])
    except CovstreamError:
        return None  # which of two faults is met first depends on where the blocks end
    return (
        found.keys,
        found.times,
        found.lines,
        repr(found.rows.tolist()),
        found.summary,
        found.remarks,
    )


def test_it_makes_of_any_file_what_the_careful_reader_does(read, taken, monkeypatch):
    read_whole = 0
    for seed in range(int(os.environ.get("FUZZ_FILES", 60))):
        content = mutated(random.Random(seed))
        in_bulk = outcome(read, content)
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "_BULK_DELIMITERS", "")
            assert in_bulk == outcome(read, content), seed
        read_whole += in_bulk is not None
    assert read_whole > 15
    assert len(taken) > 2 * read_whole


@pytest.mark.parametrize("mark", ".,")
def test_its_numbers_are_correctly_rounded(read, taken, mark):
    rng = random.Random(0)
    texts = [f"{rng.getrandbits(90)}.5e{rng.randrange(-345, 100)}" for _ in range(1000)]
    texts += ["9007199254740993", "9007199254740993.0000000000000000001", "2.4703282292062328e-324"]
    found = read("a;b\n" + "".join(f"{cell};1\n" for cell in texts).replace(".", mark))
    assert_array_equal(found.rows[:, 0], list(map(float, texts)))
    assert sum(len(block.lines) for block in taken) > 800


def test_a_date_and_a_time_are_joined_in_bulk(read, taken):
    lines = (f'2024-03-01,"{i // 60:02}:{i % 60:02}",{i}\n' for i in range(1440))
    found = read("date,time,a\n" + "".join(lines), time_column="date,time")
    assert found.times == [1709251200000 + 60_000 * i for i in range(1440)]
    assert sum(len(block.lines) for block in taken) > 1000


def test_a_fault_after_bulk_blocks_is_named_by_its_line(read, taken):
    with pytest.raises(CovstreamError, match=r"line 1002, column 2 \(b\): '4kg'"):
        read("a,b\n" + "1.5,2\n" * 1000 + "1,4kg\n" + "1.5,2\n" * 1000)
    assert taken


def test_sums_are_noticed_at_the_end_of_a_bulk_block(read, taken):
    rows = np.random.default_rng(0).uniform(1, 2, (500, 2))
    with pytest.raises(CovstreamError, match="line 502: holds the sums"):
        read("a,b\n" + "".join(f"{a},{b}\n" for a, b in [*rows, rows.sum(axis=0)]))
    assert taken[-1].lines[-1] == 502


def test_a_stream_named_total_that_starts_late_keeps_its_last_row(read, taken):
    others = "".join(f"x,{i % 7},{i % 5}\n" for i in range(1000))
    found = read(f"k,a,b\n{others}Total,1,2\n{others}Total,3,4\n", key_column="k")
    assert found.keys.count(b"Total") == 2
    assert "line 1002 (Total) is not at the end, so it counts" in found.notes
    assert sum(len(block.lines) for block in taken) > 1000


def test_a_pipe_that_falls_silent_gives_up_the_rows_that_it_has(monkeypatch, taken):
    out, into = os.pipe()
    os.write(into, b"a,b\n" + b"1.5,2\n" * 2 * CHUNK_ROWS)
    watchdog = threading.Timer(20, os.close, [into])
    watchdog.start()
    with os.fdopen(out) as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        with Source(["-"], load_settings(), FileOptions(), print) as source:
            next(_ for _ in source.chunks() if source.rows_read == 2 * CHUNK_ROWS)
    assert watchdog.is_alive()
    watchdog.cancel()
    os.close(into)
