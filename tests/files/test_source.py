import gzip
import io
import json
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from covstream.errors import CovstreamError
from covstream.files.options import FileOptions
from covstream.files.source import Source
from covstream.files.table import CHUNK_ROWS
from covstream.settings import load_settings

CLEAN = "site,temp,load\nZürich,-1.5,1234.5\n007,NA,2\n007,0.25,3\n"
KEYS = ["Zürich".encode(), b"007", b"007"]
ROWS = [[-1.5, 1234.5], [np.nan, 2], [0.25, 3]]
OBJECTS = [
    {"site": "Zürich", "temp": -1.5, "load": 1234.5},
    {"load": 2, "site": "007", "ok": True},
    {"site": "007", "temp": "0.25", "load": 3},
]


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "stray byte": b"Caf\xe9\n" + CLEAN.replace("\n", ",\0\n").encode().replace(b"\0", b"\xe9"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted commas": CLEAN.replace("-1.5,1234.5", '"-1,5","1\u202f234,5"').replace(
        "0.25", '"0,25"'
    ),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-", "\u2212"),
    "title": "Weather, hourly\nExported,2024\n\n" + CLEAN,
    "padded title": "Weather,,\n,,\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "r row names": 'site,temp,load\n"1",Zürich,-1.5,1234.5\n"2",007,NA,2\n"3",007,0.25,3\n',
    "pandas index": ",site,temp,load\n0,Zürich,-1.5,1234.5\n1,007,,2\n2,007,0.25,3\n",
    "row of totals": CLEAN + "Total,-1.25,1239.5\n\n",
    "excel missing": CLEAN.replace("NA", "#N/A"),
    "excel error": CLEAN.replace("NA", "#DIV/0!"),
    "two files joined": CLEAN.replace("007,NA", "\ufeffsite,temp,load\n007,NA"),
    "json lines": "\n".join(map(json.dumps, OBJECTS)),
    "json batch": json.dumps(OBJECTS),
    "json envelopes": "\n\n".join(json.dumps({"schema": {}, "payload": row}) for row in OBJECTS),
}


@pytest.mark.parametrize("features", [None, "temp,load"])
@pytest.mark.parametrize("name", SAME)
def test_every_spelling_of_a_file_reads_the_same(read, name, features):
    found = read(SAME[name], features, key_column="site")
    assert (found.features, found.keys) == (("temp", "load"), KEYS)
    assert_array_equal(found.rows, ROWS)


def test_standard_input_is_a_stream_named_stdin(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["gzip"])))
    assert read(None, "load", name="-").keys == [b"stdin"] * 3


def test_without_flags_the_stream_is_the_file_and_the_choice_is_told(read):
    found = read(gzip.compress(b"a,note,b\n1,x,2\n"), name="lab.csv.gz")
    assert (found.keys, found.notes) == ([b"lab"], "features: a, b (not numeric: 'note')")


@pytest.mark.parametrize(
    ("other", "warns"), [("NORTH", True), ("north.", True), ("north2", False), ("CO", False)]
)
def test_keys_that_look_alike_are_warned_of(read, other, warns):
    found = read(f"k,a\nnorth,1\nCo,2\n{other},3\n", key_column="k")
    assert ("'north' is spelt in two ways" in found.remarks) == warns == bool(found.remarks)


def test_a_code_page_is_told_or_given(read):
    content = "site,a\nМосква,1\n".encode("cp1251")  # noqa: RUF001
    assert "Windows-1252" in read(content, key_column="site").notes
    assert read(content, encoding="cp1251", key_column="site").keys == ["Москва".encode()]


def test_names_may_differ_in_case_and_spacing_but_an_exact_one_wins(read):
    found = read(" Wind  Speed ,T,t\n1,2,3\n", "wind_speed,t")
    assert (found.features, found.rows.tolist()) == (("wind_speed", "t"), [[1, 3]])


def test_floats_are_parsed_exactly(read):
    values = np.random.default_rng(1).standard_normal((CHUNK_ROWS + 5, 2)) * 1e-7
    text = "a;b\n" + "".join(f"{a!r};{b!r}\n" for a, b in values.tolist())
    assert_array_equal(read(text).rows, values)
    assert_array_equal(read(text.replace(".", ",")).rows, values)


def test_sentinels_match_by_value_or_by_text(read):
    found = read("a;b\n-200,0;?\n-200;1,5\n1e308;TRUE\n", "a,b", missing=["-200", "?", "1e308"])
    assert_array_equal(found.rows, [[np.nan, np.nan], [np.nan, 1.5], [np.nan, 1]])


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        ("a\tb\n1.234\t2\n", {}, [[1.234, 2]]),
        ("a;b\n1.234;2\n", {"decimal": ","}, [[1234, 2]]),
        ("a;b\n1,234;2,5\n", {}, [[1.234, 2.5]]),
        ("a;b\n1,234;2.5\n", {}, [[1234, 2.5]]),
        ("a\tb\n1,234,567\t12,34,567\n", {}, [[1234567, 1234567]]),
        ("a\n1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("a\n1.5\n2.5\n", {}, [[1.5], [2.5]]),
        ("a,b,note\n1,2,x;y\n3,4,x;y\n", {}, [[1, 2], [3, 4]]),
        ("a,b,tags\n1,2,p;q;r;s;t\n3,4,p;q;r;s;t\n", {}, [[1, 2], [3, 4]]),
        ("k;n;v\nx;y;1,5\nx;z;2,5\n", {}, [[1.5], [2.5]]),
        ("k|n|v, in m\nx|y|1,5\nx|z|2,5\n", {}, [[1.5], [2.5]]),
        ("x\ty\t1,5\nx\tz\t2,5\n", {"features": "x2"}, [[1.5], [2.5]]),
        (
            'a,b\n"$1,234.50",-1.5%\n-$2,+3%\n($3.25),0%\n',
            {},
            [[1234.5, -1.5], [-2, 3], [-3.25, 0]],
        ),
        ("a;b\n1.234,5 €;2,5 %\n-2 €;1 %\n", {}, [[1234.5, 2.5], [-2, 1]]),
        ("a,b\nR$ 1.5,(2.50)\nR$ -2,7\n", {}, [[1.5, -2.5], [-2, 7]]),
        ("a;b\n1.234,5-;\uff11\uff0c\uff15\n2-;3\n", {}, [[-1234.5, 1.5], [-2, 3]]),
        ("1.5,2\n3,4\n", {"features": "2"}, [[1.5, 2], [3, 4]]),
        ("[1.5, 2]\n[3, 4]\n", {}, [[1.5, 2], [3, 4]]),
        ("Weather, hourly\nExported,2024\na,b,c\n1,2,3\n4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("Weather, hourly\n\na,b\n1,2\n", {}, [[1, 2]]),
        ("k,a\ntotal,1\nx,2\ntotal,3\n", {}, [[1], [2], [3]]),
        (",0,1\n0,5,6\n", {}, [[5, 6]]),
        ("2019,2020\n5,6\n", {"features": "2020,2019"}, [[6, 5]]),
        ("# a,b\n5,6\n", {"features": "b,a"}, [[6, 5]]),
        ('{"w": {"v": [1, 2]}, "b": 3}', {"features": "/w/v/1,/b"}, [[2, 3]]),
        ('{"w": {"a": 1}, "b": 3}', {}, [[1, 3]]),
    ],
)
def test_layouts_and_decimal_marks(read, content, options, rows):
    assert read(content, **options).rows.tolist() == rows


LATE = "a,b\n" + "1.5,2\n" * CHUNK_ROWS


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        ("", {}, "is empty"),
        (",,\n", {}, "has no rows of data"),
        ("a,b\n", {}, "has no rows of data"),
        ("a,b\nx,y\n", {}, "no numeric column among 'a', 'b'"),
        ("1.5,2\n3,4\n", {}, "line 1: holds numbers, not column names.*--features 2"),
        ("a\n1,5\n2,5\n", {}, "line 1: .*--decimal comma"),
        ("a,a\n1,2\n", {}, r"either of the columns 1 \(a\) and 2 \(a\)"),
        (CLEAN, {"features": "tmep"}, "no column 'tmep'; the nearest is 'temp'"),
        ('a,n,b\n1,"x\ny",2\n\n3,z,4kg\n', {}, r"line 5, column 3 \(b\): '4kg' is not a number"),
        (LATE + "1_0,2\n", {}, rf"line {CHUNK_ROWS + 2}, column 1 \(a\): '1_0'"),
        ("a,b\n$1,2\n€3,4\n", {}, r"line 3, column 1 \(a\): '€3' is in €, and others .* in \$"),
        (LATE + "inf,2\n", {}, "'inf' is beyond 1e"),
        (LATE + '"1,5",2\n', {}, "does not fit this file's decimal point"),
        (LATE + "1,234.5,2\n", {}, "the header has 2 columns and this line has 3"),
        (LATE + "Source: lab\n", {}, "the header has 2 columns and this line has 1"),
        ('a,b\n1,"2\n3,4\n', {}, "line 2: a quotation mark"),
        ('a,b\n"1,234",2\n', {}, "line 2, .*--decimal point or --decimal comma"),
        ("a;b\n1.234;2\n", {}, "line 2, .*--decimal point or --decimal comma"),
        (f"k,a\nx,1\n{'y' * 1025},2\n", {"key_column": "k"}, "line 3, column 1 .*cannot be a name"),
        ("t,a\n01/02/2013,1\n", {"time_column": "t"}, "line 2, column 1 .*--date-order"),
        ('\n{"a": 1}\n{"a": [2]}\n', {}, r"line 3, column a: \[2\] is not a number"),
        ('{"a": 1}\n{"a": \n', {}, "line 2: not JSON"),
        ('// export\n{"a": 1, "b": 2}\n', {}, "line 1: not JSON"),
        ("[1, 2]\n[3]\n", {}, "line 2: 1 values for 2 features"),
        (b"PK\x03\x04rest", {}, "is a workbook"),
        (b"a,b\n1,2\n\0\n", {}, "line 3: holds a NUL"),
        (b"a,b\n\x81,2\n", {}, "line 2: neither UTF-8 nor Windows-1252"),
        (gzip.compress(LATE.encode())[:-12], {}, "cannot read .* past line"),
        (CLEAN, {"encoding": "klingon"}, "--encoding klingon is not known"),
        (CLEAN, {"encoding": "ascii"}, "cannot decode"),
    ],
    ids=lambda value: ascii(value)[-24:],
)
def test_a_refusal_names_the_place_and_the_cause(read, content, options, problem):
    with pytest.raises(CovstreamError, match=problem):
        read(content, **options)


def test_the_summary_blames_the_emptiest_column(read):
    assert read("a,b\n1,2\n,3\n4,\n5,\n6,\n").summary.endswith(
        "1 rows used, 4 skipped for a missing value; 'b' is missing most, in 3 (60%); "
        "leave it out with --features"
    )


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(chunks):
        path = tmp_path / "long.csv"
        path.write_text("k,a\n" + "".join(f"k{i},{i}.5\n" for i in range(chunks * CHUNK_ROWS)))
        tracemalloc.start()
        try:
            with Source([str(path)], load_settings(), FileOptions(key_column="k"), print) as source:
                assert sum(1 for _ in source.chunks()) == chunks
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(30) < 1.2 * peak(5)
