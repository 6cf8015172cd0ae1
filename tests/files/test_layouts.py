"""Headers, closing rows and second tables: each kind of grid, with its cousins."""

import re

import pytest

from covstream.errors import CovstreamError

ROWS = [[1, 10], [2, 30], [3, 20], [4, 40]]
BARE = "1,10\n2,30\n3,20\n4,40\n"
DAYS = "day,a,b\nMon,1,10\nTue,2,30\nWed,3,20\nThu,4,40\n"
DATED = "".join(f"2024-01-0{a},{a},{b}\n" for a, b in ROWS)


@pytest.mark.parametrize(
    ("closing", "lines"),
    [
        ("Total,10,100\n", "line 6 is"),
        ("Total,10,100\nAverage,2.5,25\nStd dev,1.29,12.9\nSource: lab,,\n", "lines 6 to 9 are"),
        ("\nMin,1,10\nMax,4,40\nMean,2.5,25\n", "lines 7 to 9 are"),
        ("Total (4 days):,10,100\n", "line 6 is"),
        (",10,100\n", "line 6 is"),
        (",10,100\n,2.5,25\n" + ",,\n" * 2000, "lines 6 to 7 are"),
        (",2.5,100\n", "line 6 is"),
        (",10,\n", "line 6 is"),
    ],
)
def test_closing_rows_are_left_out_and_named(read, closing, lines):
    found = read(DAYS + closing)
    assert found.rows.tolist() == ROWS
    assert re.search(f"{lines} taken as .* of totals", found.notes)


@pytest.mark.parametrize("last", ["Max,7,5\n", ",7,5\n", "Total SA,7,5\n", "Fri,2.5,25\n"])
def test_a_real_last_row_stays(read, last):
    found = read(DAYS + last)
    assert (len(found.rows), "totals" in found.notes) == (5, False)


@pytest.mark.parametrize(
    "content", ["a,b\n0,1\n1,0\n1,1\n2,2\n", "i,a,b\n0,5,9\n1,6,2\n2,7,4\n3,18,6\n"]
)
def test_sums_that_chance_explains_are_data(read, content):
    assert len(read(content).rows) == 4


def test_the_total_of_an_empty_column_does_not_make_it_a_feature(read):
    assert read(DAYS.replace("\n", ",\n").replace("b,", "b,c") + "Total,10,100,0").features == (
        "a",
        "b",
    )


def test_a_summary_that_cannot_be_checked_is_said_to_count(read):
    assert "line 6 (Std dev) counts as data" in read(DAYS + "Std dev,1.29,12.9\n").notes


def test_a_real_row_before_the_totals_stays(read):
    assert read(DAYS + "Max,7,5\nTotal,17,105\n").rows.tolist() == [*ROWS, [7, 5]]


def test_a_total_that_is_not_at_the_end_is_said_to_count(read):
    found = read(DAYS + "Total,9,90\nFri,5,50\n")
    assert (len(found.rows), "line 6 (Total) is not at the end" in found.notes) == (6, True)


@pytest.mark.parametrize(
    "content", ["a,b\n" + BARE + "10,100\n", DAYS + "Razem,10,100\nSrednia,2.5,25\n"]
)
def test_sums_with_no_sign_of_it_are_refused_with_two_remedies_that_work(read, content):
    with pytest.raises(CovstreamError, match="line 6: holds the sums") as refusal:
        read(content)
    before, through = map(int, re.findall(r"--last-line (\d+)", str(refusal.value)))
    assert read(content, last_line=before).rows.tolist() == ROWS
    assert len(read(content, last_line=through).rows) == content.count("\n") - 1


@pytest.mark.parametrize(
    ("rest", "line"),
    [
        ("\nYearly\nday,a,b\nAll,5,6\n", 7),
        (",,\nYearly,,\nday,a,b\n2023,5,6\n", 7),
        ("Yearly,,\nday,a,b\n2023,5,6\n", 6),
        ("\nYearly,,\n2023,5,6\n", 7),
        ("\nYearly\nin euros\n\nyear,c,d,e\n2023,5,6,7\n", 7),
        ("year,c,d\n2023,5,6\n", 6),
        ("Total,10,100\n\nYearly\nday,a,b\n2023,5,6\n", 8),
    ],
)
def test_a_second_table_is_refused_with_a_remedy_that_works(read, rest, line):
    with pytest.raises(CovstreamError, match=f"line {line}: a second table.*--last-line 5 "):
        read(DAYS + rest)
    assert read(DAYS + rest, last_line=5).rows.tolist() == ROWS


def test_the_second_table_can_be_read_instead(read):
    assert read(DAYS + "\nYearly\nc,d\n" + BARE, header_line=8).rows.tolist() == ROWS


def test_files_joined_with_their_titles_and_units_are_one_table(read):
    assert read(("Logger 5\n\nt,a,b\n,m,kg\n" + DATED) * 2).rows.tolist() == ROWS * 2


@pytest.mark.parametrize(
    ("content", "options", "features"),
    [
        ("a,b\nm,kg\n" + BARE, {}, "a,b"),
        ("a,b\n[m/s],1/s\n(avg),(max)\n" + BARE, {}, "a,b"),
        (",a,b\nUTC,m,kg\n" + DATED, {}, "a,b"),
        ("t,a,b\nLatitude,51.2,48.1\nUnit,m,kg\n" + DATED, {}, "a,b"),
        ("t,a,b\nHeight,2,10\n" + DATED, {"time_column": "t"}, "a,b"),
        ("day,a,b\nScale:,1,1\n" + DAYS[8:], {}, "a,b"),
        ("What,x,y\nScale:,1,1\nId:,q,r\nt,a,b\n" + DATED, {}, "a,b"),
        ("What,x,y\nScale:,1,1\nId:,q,r\nt,a,b\n" + DATED, {"features": "x,y"}, "x,y"),
        ("Scale,1,1\nt,a,b\n" + DATED, {}, "a,b"),
        ("What,x,y\nScale,1,1\nt,a,b\n" + DATED.replace("-01-0", ""), {"time_column": "t"}, "a,b"),
        ("a,b\n1,kg\n" + BARE, {"data_line": 3}, "a,b"),
        ("# made by x, on Monday\n#\na,b\n" + BARE + "# end\n", {}, "a,b"),
        ("#a,b\n#m,kg\n" + BARE, {"features": "a,b"}, "a,b"),
        ('5" gauge,"x\na,b\n' + BARE, {"header_line": 2}, "a,b"),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n" + DATED, {}, "Close A,Close B"),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n" + DATED, {"features": "A,B"}, "A,B"),
        (",400,410\n" + DATED, {}, "400,410"),
        ("date,1,2\n" + DATED, {}, "1,2"),
        ("2019,2020\n" + BARE, {"header_line": 1}, "2019,2020"),
        ("Lab results\nK,NA\n" + BARE, {}, "K,NA"),
        (BARE, {"header_line": 0}, "x0,x1"),
        ("Run 7\n" + BARE, {"header_line": 0, "data_line": 2}, "x0,x1"),
        (DATED, {"features": "x1,x2", "time_column": "x0"}, "x1,x2"),
        ("# a   b\n" + BARE.replace(",", "   "), {}, "a,b"),
        ("  a  b\n" + BARE.replace(",", ",0  "), {}, "a,b"),
        ('"a" "b"\n' + "".join(f'"r{a}" {a} {b}\n' for a, b in ROWS), {}, "a,b"),
        (BARE.replace(",", ".0e+00 "), {"features": "2"}, "x0,x1"),
        ("a:b\n" + BARE.replace(",", ":"), {"delimiter": ":"}, "a,b"),
    ],
)
def test_a_header_is_found_or_given(read, content, options, features):
    found = read(content, **options)
    assert (",".join(found.features), found.rows.tolist()) == (features, ROWS)


def test_a_first_row_with_gaps_is_data_and_not_units(read):
    assert len(read("day,a,b\nSun,,\nSat,NA,MM\n" + DAYS[8:], missing=["MM"]).rows) == 6


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("sales\n1 100\n2 300\n", {}),
        ("net sales\n1 100\n2 300\n", {"features": "net_sales"}),
        ("net sales\n1 100\n2 300\n", {"delimiter": ","}),
        ("my label,net sales\nshop 1,1 100\nshop 2,2 300\n", {}),
    ],
)
def test_spaces_still_group_digits_where_the_names_say_so(read, content, options):
    assert read(content, **options).rows.tolist() == [[1100], [2300]]


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        ("who,400,410\nann,1,10\nbob,2,30\n", {}, "line 1: holds numbers.*--header-line 1"),
        ("a b c\n1 2 3\n4   6\n7 8 9\n1 3 5\n", {}, "line 3: the header has 3 columns"),
        (DAYS + "Source: lab\n", {}, "line 6: .*--last-line 5"),
        (DAYS + "***\n", {}, "line 6: .*--last-line 5"),
        ("a,b\n\n" + BARE, {"header_line": 2}, "line 2: is empty"),
        (DAYS, {"header_line": 99}, "is empty there"),
        (DAYS, {"data_line": 1}, "--data-line must be later"),
        (DAYS, {"data_line": 99}, "no rows of data"),
    ],
)
def test_doubt_is_refused(read, content, options, problem):
    with pytest.raises(CovstreamError, match=problem):
        read(content, **options)
