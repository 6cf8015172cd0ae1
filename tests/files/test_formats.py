"""One table in every container and format, as pandas and XlsxWriter write them."""

import bz2
import datetime
import io
import json
import lzma
import sys
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from covstream.errors import CovstreamError
from covstream.files import containers

TIMES = [1704067200000, 1704153600500, 1704240000000]
FRAME = pd.DataFrame(
    {
        "t": pd.to_datetime(TIMES, unit="ms"),
        "site": ["Zürich", "007", "007"],
        "a": [0.1, np.nan, -1.25e-3],
        "b": [1, 2, 3],
    }
)
CSV = FRAME.to_csv(index=False).encode()
RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="xlsxwriter") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name].write(0, 0, "Readings")
    return file.getvalue()


def parquet(writing=None, **columns):
    pyarrow.parquet.write_table(pa.table(columns), file := io.BytesIO(), **writing or {})
    return file.getvalue()


def as_json(orient):
    return FRAME.to_json(orient=orient, date_format="iso", indent=1, force_ascii=False).encode()


SAME = {
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "zip": zipped(**{"d/": b"", "d/a.csv": CSV, "__MACOSX/d/._a.csv": b"\0"}),
    "parquet": FRAME.set_axis([5, 3, 9]).to_parquet(),
    "parquet with categories": FRAME.astype({"site": "category"}).set_index("t").to_parquet(),
    "zipped parquet": zipped(a=FRAME.to_parquet()),
    "xlsx": workbook(one=FRAME),
    **{f"json {orient}": as_json(orient) for orient in ("records", "columns", "index", "split")},
    "json of arrays": json.dumps({name: [r[name] for r in RECORDS] for name in FRAME}).encode(),
    "indented objects": "".join(json.dumps(row, indent=1) for row in RECORDS).encode(),
}


@pytest.mark.parametrize("name", ["data", "-"])
@pytest.mark.parametrize("kind", SAME)
def test_every_format_reads_the_same(read, monkeypatch, kind, name):
    pipe = io.BufferedReader(containers._Peeked(io.BytesIO(SAME[kind])))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
    found = read(SAME[kind], name=name, key_column="site", time_column="t")
    assert (found.features, found.times) == (("a", "b"), TIMES)
    assert found.keys == [site.encode() for site in FRAME.site]
    assert_array_equal(found.rows, FRAME[["a", "b"]])


def test_a_long_json_array_on_one_line_is_read_in_pieces(read):
    rows = [{"k": "é€𝄞"[: 1 + i % 3], "a": i / 7} for i in range(3000)]
    found = read(json.dumps(rows, ensure_ascii=False), key_column="k")
    assert found.rows[:, 0].tolist() == [row["a"] for row in rows]
    assert (found.keys, "1252" in found.notes) == ([row["k"].encode() for row in rows], False)


@pytest.mark.parametrize("rows", [[{"a": 1}, {"a": 2}], {"a": [1, 2], "b": ["x", "y"]}])
def test_rows_inside_an_object_are_refused_with_a_remedy_that_works(read, rows):
    content = json.dumps({"site": "x", "data": rows}, indent=1)
    with pytest.raises(CovstreamError, match="give --rows-field data"):
        read(content)
    found = read(content, rows_field="data", key_column="site")
    assert (found.keys, found.rows.tolist()) == ([b"x", b"x"], [[1], [2]])


def test_parquet_structs_and_decimals_are_features(read):
    content = parquet(w=[{"v": 1.5}, None], d=[Decimal("19.99"), Decimal("0.30")], k=[7, 8])
    found = read(content, key_column="k")
    assert (found.features, found.keys) == (("/w/v", "d"), [b"7", b"8"])
    assert_array_equal(found.rows, [[1.5, 19.99], [np.nan, 0.3]])


def test_a_parquet_key_may_be_a_uuid_or_a_date(read):
    ids = [uuid.UUID(int=n) for n in (1, 2, 1)]
    days = [datetime.date(2024, 3, n) for n in (1, 1, 2)]
    content = parquet(id=pa.array([own.bytes for own in ids], pa.uuid()), day=days, a=[1, 2, 3])
    assert read(content, key_column="id").keys == [str(own).encode() for own in ids]
    assert read(content, key_column="day").keys == [str(day).encode() for day in days]


@pytest.mark.parametrize("int96", [False, True])
def test_parquet_times_reach_from_1500_to_9999(read, int96):
    moments = [datetime.datetime(1500, 1, 1), datetime.datetime(9999, 12, 31)]
    content = parquet({"use_deprecated_int96_timestamps": int96}, t=moments, a=[1, 2])
    expected = np.array(moments, "datetime64[ms]").astype(np.int64).tolist()
    assert read(content, time_column="t").times == expected


def test_parquet_columns_that_are_not_used_do_no_harm(read):
    until = pa.array([2**62, 253402300799000], pa.timestamp("ms", "Asia/Tokyo"))
    content = parquet(until=until, tags=[[1], []], s=[{"x": [1], "y": 3}] * 2, a=[1, 2])
    assert read(content).rows.tolist() == [[3, 1], [3, 2]]
    with pytest.raises(CovstreamError, match="column tags: a list or a map is not a number"):
        read(content, "tags")


def test_parquet_texts_may_be_numbers_times_or_absent(read):
    content = parquet(t=["2024-01-01"] * 3, k=["x", None, "y"], a=["1.5", "2", None])
    found = read(content, time_column="t", key_column="k")
    assert (found.keys, found.times) == ([b"x", b"y"], TIMES[:1] * 2)
    assert_array_equal(found.rows, [[1.5], [np.nan]])


def test_merged_cells_give_each_of_their_rows_the_key(read):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.merge_range("B1:C2", "Readings")
        sheet.write_row("B3", ["site", "a"])
        sheet.merge_range("B4:B6", "north")
        sheet.merge_range("B7:B8", "south")
        sheet.write_column("C4", range(6))
    found = read(file.getvalue(), key_column="site")
    assert (found.keys, found.lines) == ([b"north"] * 3 + [b"south"] * 2, [4, 5, 6, 7, 8])
    assert "1 more left out for an empty key" in found.remarks


def test_the_first_sheet_with_figures_to_see_is_read(read):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=data!$A$2:$A$2"})
        book.add_chartsheet("chart").set_chart(chart)
        hidden, _, cover, data = map(book.add_worksheet, ["lookup", "blank", "cover", "data"])
        cover.write("A1", "Exported on 2024-03-01")
        hidden.write_column("A1", ["a", 9])
        hidden.hide()
        data.write_column("A1", ["a", 1])
        data.activate()
    assert read(file.getvalue()).rows.tolist() == [[1]]
    assert read(file.getvalue(), sheet="lookup").rows.tolist() == [[9]]


def test_a_sheet_is_told_or_given(read):
    content = workbook(one=FRAME, two=FRAME.assign(b=7))
    assert "give --sheet for 'two'" in read(content, "b").notes
    assert read(content, "b", sheet="two").rows.tolist() == [[7]] * 3


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        (zipped(a=CSV, b=CSV), {}, r"holds 2 files \(a, b\)"),
        (SAME["xlsx"], {"sheet": "two"}, "no sheet 'two', only 'one'"),
        (zipped(mimetype=b"x"), {}, "a workbook that cannot be read"),
        (SAME["parquet"][:-9], {}, "as Parquet"),
        (SAME["zstd"][:-9], {}, "cannot read"),
        (SAME["xz"][:-9], {}, "cannot read"),
        (parquet(a=[1.0, np.inf]), {}, "line 2, column a: inf is beyond"),
        ('[\n{"a": 1},\n{"a": 2}\n{"a": 3}]', {}, "line 4: not JSON"),
        ('[\n{"a": 1},\n{"a":\n tru}]', {}, "line 3: not JSON"),
        ('{"a":' * 5000, {}, "nested too deeply"),
    ],
    ids=lambda value: ascii(value)[-24:],
)
def test_a_refusal_names_the_cause(read, content, options, problem):
    with pytest.raises(CovstreamError, match=problem):
        read(content, **options)


@pytest.mark.parametrize("kind", ["zstd", "parquet", "xlsx"])
def test_without_the_extra_the_refusal_names_it(read, monkeypatch, kind):
    monkeypatch.setattr(containers, "is_installed", lambda _: False)
    with pytest.raises(CovstreamError, match=r"pip install 'covstream\[files\]'"):
        read(SAME[kind])
