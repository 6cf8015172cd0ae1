"""Columns that start late, marks of missing values, keys, times and series."""

import io
import json
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from covstream.errors import CovstreamError
from covstream.files.table import CHUNK_ROWS

LATE = "a,c,never\n" + "1,NA,\n" * CHUNK_ROWS + "2,5,\n"
LATE_JSON = "\n".join(map(json.dumps, [{"a": 1}] * CHUNK_ROWS + [{"a": 2, "c": 5}]))


@pytest.mark.parametrize("features", [None, "a,c"])
@pytest.mark.parametrize("content", [LATE, LATE_JSON], ids=["csv", "json"])
def test_a_column_that_starts_late_is_kept_and_an_empty_one_is_not(read, content, features):
    found = read(content, features)
    assert (found.features, found.rows[-1].tolist()) == (("a", "c"), [2, 5])


@pytest.mark.parametrize("content", [LATE, LATE_JSON], ids=["csv", "json"])
def test_in_a_pipe_such_a_column_is_refused(read, monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content.encode())))
    with pytest.raises(CovstreamError, match=r"line 100[12], column .*c.*--features"):
        read(None, name="-")


def test_a_mark_may_belong_to_one_column(read):
    found = read("a,B\n99,99.0\n999,?\n", missing=["a=999", "b=99", "b=?"])
    assert_array_equal(found.rows, [[99, np.nan], [np.nan, np.nan]])
    with pytest.raises(CovstreamError, match="no column 'c'"):
        read("a,b\n1,2\n", missing=["c=99"])


@pytest.mark.parametrize(
    ("values", "flag"),
    [
        ([5, -9999, 7], "--missing -9999"),
        ([-3, -999.9, 7], "--missing -999.9"),
        ([600, -200, 2000], "--missing -200"),
        ([5, 9999, 7], "--missing a=9999"),
        ([-150, -200, -20], None),
        ([50, 99, 80, 20], None),
        ([99, 99], None),
    ],
)
def test_a_round_value_far_from_the_rest_gets_a_hint(read, values, flag):
    remarks = read("a\n" + "\n".join(map(str, values))).remarks
    assert remarks.endswith(flag) if flag else not remarks


def test_a_row_with_no_key_is_left_out_and_counted(read):
    found = read("a,k\n1,x\n2,\n3, \n4,x\n", key_column="k")
    assert found.rows.tolist() == [[1], [4]]
    assert found.remarks == "2 more left out for an empty key, first on line 3"
    with pytest.raises(CovstreamError, match="no row to use; 1 more left out for an empty key"):
        read("a,k\n1,\n", key_column="k")


def test_a_key_may_be_made_of_several_columns(read):
    found = read("site,unit,a\nx,1,5\nx,2,6\ny,1,7\nx,1,8\n", key_column="site,unit")
    assert (found.features, found.keys) == (("a",), [b"x,1", b"x,2", b"y,1", b"x,1"])


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ("2024-03-01,09:30", {}),
        ("20240301,0930", {}),
        ("01/03/2024,9:30 AM", {"date_order": "dmy"}),
        ("2024 061,9h30", {"time_format": "%Y %j %Hh%M"}),
    ],
)
def test_two_time_columns_are_joined(read, cells, options):
    found = read(f"d,t,a\n{cells},1\n", time_column="d,t", **options)
    assert (found.features, found.times) == (("a",), [1709285400000])


def test_a_spreadsheets_dates_get_a_note_whose_remedy_works(read):
    assert "--time-format" in read("t,a\n45352.5,1\n", time_column="t").notes
    found = read("t,a\n45352.5,1\n", time_column="t", time_format="excel")
    assert (found.times, "1970" in found.notes) == ([1709294400000], False)


LONG = "t,tag,v\n1,b,5\n1,state,off\n2,a,\n2,,6\n3,a,7\n"


def test_other_series_are_passed_over_whatever_they_hold(read):
    found = read(LONG, "a,b,c", series_column="tag", time_column="t")
    assert found.series == [b"b", b"a", b"a"]
    assert_array_equal(found.rows, [[5], [np.nan], [7]])
    assert "no series 'c'" in found.notes
    assert "1 more left out for a series that is not among the features" in found.remarks


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"features": "a,b"}, "tag holds that name; .*give --series-column tag"),
        ({"features": "A", "series_column": "tag", "time_column": "t"}, "the nearest is 'a'"),
        ({"series_column": "tag"}, "choose among 't', 'v' with --value-column"),
        ({"value_column": "v"}, "--value-column needs --series-column"),
    ],
)
def test_a_long_file_leads_to_its_flags(read, options, problem):
    with pytest.raises(CovstreamError, match=problem):
        read(LONG, **options)
