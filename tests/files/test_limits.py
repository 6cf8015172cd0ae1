"""Small files that stand for huge ones are read or refused in little memory and time."""

import gzip
import io
import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the caps"),
]

# The caps are on processor time and on data, so that neither load nor shared libraries count.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (900 << 20, 900 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from covstream.errors import CovstreamError
from covstream.files.options import FileOptions
from covstream.files.source import Source
from covstream.settings import load_settings
try:
    with Source([sys.argv[1]], load_settings(), FileOptions(), print) as source:
        print(sum(len(chunk.rows) for chunk in source.chunks()), "rows")
except CovstreamError as error:
    print(error)
"""


def swollen(start, filling, gigabytes=4):
    """A gzip file may be any number of members, one after another."""
    member = gzip.compress(filling * ((16 << 20) // len(filling)))
    return gzip.compress(start) + member * 64 * gigabytes


def workbook_with_a_space_in(cell):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["a", 1, 2])
        sheet.write(cell, " ")
    return file.getvalue()


def parquet_with_long_texts(**writing):
    texts = pa.chunked_array([pa.array(["x" * (1 << 20)])] * 1000)
    table = pa.table({"a": range(1000), "text": texts})
    pyarrow.parquet.write_table(table, file := io.BytesIO(), compression="zstd", **writing)
    return file.getvalue()


FILES = {
    "far cell": (lambda: workbook_with_a_space_in("AZ1048576"), "within 512 MiB and 10 s"),
    "furthest cell": (lambda: workbook_with_a_space_in("XFD1048576"), "limit"),
    "low cell": (lambda: workbook_with_a_space_in("B1048576"), "2 rows"),
    "repeated text": (parquet_with_long_texts, "1000 rows"),
    "plain text": (lambda: parquet_with_long_texts(use_dictionary=False), "1000 rows"),
    "blank lines": (lambda: swollen(b"a,b\n1,2\n", b"\n"), "lines so far hold no data"),
    "blank start": (lambda: swollen(b"", b"\n"), "lines so far hold no data"),
    "empty cells": (lambda: swollen(b"a,b\n1,2\n", b",\n"), "lines so far hold no data"),
    "long lines": (lambda: swollen(b"a,b\n", b"1," * 10**6 + b"\n"), "lines longer than 64 KiB"),
    "blank json": (lambda: swollen(b'{"a": 1}', b"\n"), "16 MiB of blank space"),
    "endless array": (lambda: swollen(b'{"a": [', b"1.5,"), "longer than 4 MiB"),
    "empty objects": (lambda: swollen(b"[", b"{},"), "lines so far hold no data"),
    "endless string": (lambda: swollen(b'{"a": "', b"x"), "longer than 4 MiB"),
    "endless parquet": (lambda: swollen(b"PAR1\x15", b"\0"), "30 times its size"),
    "nested columns": (
        lambda: gzip.compress(json.dumps({"a": [0] * 10**7}).encode()),
        "longer than 4 MiB",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_it_ends_within_the_caps(tmp_path, name):
    write, outcome = FILES[name]
    (path := tmp_path / "data").write_bytes(write())
    done = subprocess.run([sys.executable, "-c", CAPPED, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert outcome in done.stdout
