"""Other shapes of the faults in test_inputs.py: calendars, mixed series, marks and messages."""

import json

import numpy as np
import pytest

from covstream.cli.main import main

PAIRS = [(1, 10), (2, 30), (3, 20), (4, 40)]
STANDARD = [[5 / 3, 40 / 3], [40 / 3, 500 / 3]]
T = 1709283600
LONG = "--series-column s --value-column p --time-column t --sample 1s"


def table(header, *lines):
    """Each of the `lines` for each pair, in which {i} is its number from 1 and {t} its time."""
    rows = [
        line.format(i=i + 1, t=T + i, a=a, b=b) for i, (a, b) in enumerate(PAIRS) for line in lines
    ]
    return "\n".join([header, *rows]).strip() + "\n"


def messages(*lines):
    """The same for JSON, written with <> for braces and with single quotes."""
    return table("", *lines).translate(str.maketrans("<>'", '{}"'))


def at(*times):
    return "t,a,b\n" + "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(times, PAIRS, strict=True))


@pytest.fixture
def compute(capsys, tmp_path):
    def compute(content, flags):
        (path := tmp_path / "data").write_text(content)
        code = main(["compute", str(path), *flags.split()])
        out, err = capsys.readouterr()
        assert code == 0, err
        return [*map(json.loads, out.splitlines()), err]

    return compute


TWO_UNITS = table("t,unit,s,p", "{t},1,x,{a}", "{t},1,y,{b}", "{t},2,x,7{i}", "{t},2,y,8")
BAD_STATUS = table("t,s,p,StatusCode", "{t},x,{a},0", "{t},y,{b},0", "{t},y,0,2147483648")
EVENTS = messages(
    "<'e': [<'d': [<'s': 'x', 'p': {a}, 't': {t}>]>, <'t': {t}, 'd': [<'s': 'y', 'p': {b}>]>]>"
)
POSITIONAL = messages(
    "[7, [['{a}', {t}, 'buy']], 'x']", "[7, 'hb']", "[7, [['{b}', {t}, 'buy']], 'y']", "[]"
)
BY_POSITION = "--rows-field /1 --value-column /0 --time-column /1 --sample 1s --series-column"
SAME = {
    "midnights east and west": (
        table("t,s,p", "2024-07-0{i}T00:00+09:00,x,{a}", "2024-07-0{i} 00:00:00-0400,y,{b}"),
        LONG.replace("1s", "1d"),
    ),
    "a day from 17:00": (
        at("2024-03-08T21:59Z", "2024-03-08T22:00Z", "2024-03-11T20:59Z", "2024-03-11T21:00Z"),
        "--time-column t --sample 1d --time-zone America/New_York --day-start 17:00",
    ),
    "a week from monday": (
        at("2024-03-03", "2024-03-04", "2024-03-17", "2024-03-18"),
        "--time-column t --sample 7d --week-start monday",
    ),
    "one unit of two": (TWO_UNITS, f"{LONG} --where unit=1"),
    "two conditions": (TWO_UNITS, f"{LONG} --where unit!=2,unit!=3 --where s=x,s=y"),
    "newest first, with ties": (
        "t,a,b\n"
        + "".join(f"{T + i},{a},{b}\n{T + i},0,0\n" for i, (a, b) in [*enumerate(PAIRS)][::-1]),
        "--time-column t --sample 1s",
    ),
    "a good status": (BAD_STATUS, f"{LONG} --where statuscode=0"),
    "a nested condition": (
        messages(
            "<'m': <'ok': true>, 'a': {a}, 'b': {b}>", "<'m': <'ok': false>, 'a': 0, 'b': 'x'>"
        ),
        "--where /m/ok=true",
    ),
    "a list of marks": (table("a,b", "{a},{b}", "off,-1"), "--missing b=-1,off"),
    "a mark with a comma": (table("a;b", "{a},0;{b}", "-99,9;0"), "--missing=-99,9"),
    "marks of one series": (
        table("t,s,p", "{t},x,{a}", "{t},y,{b}", "{t},x,10.0", "{t},y,off"),
        f"{LONG} --missing x=10 --missing y=off",
    ),
    "pipes and decimal commas": (table("t|s|p", "{t}|x|{a},0", "{t}|y|{b},00"), LONG),
    "every event": (EVENTS, f"{LONG} --rows-field /e/*/d"),
    "members as series": (
        messages("<'t': {t}, 'd': <'x': <'p': {a}>, 'y': <'p': {b}>>>"),
        LONG.replace("column s", "column @name") + " --rows-field /d/*",
    ),
    "senml": (
        messages("[<'bn': 'u:', 'bt': {t}>, <'n': 'x', 'v': {a}>, <'n': 'y', 'bv': {b}, 'v': 0>]"),
        "--series-column n --value-column v --time-column t --sample 1s --features u:x,u:y",
    ),
    "acks and pings": (
        "pong\n"
        + messages("<'id': 1>", "<'s': 'x', 'p': {a}, 't': {t}>", "PING", "[]", "null", "2")
        + messages("[<'s': 'y', 'bid': 1>, <'s': 'y', 'p': '{b}', 't': {t}>]", "<'t': {t}>"),
        LONG,
    ),
    "empty batches": (
        messages("<'d': []>", "<'d': null>", "<'d': [<'a': {a}, 'b': {b}>]>", "<'op': 'ping'>"),
        "--rows-field d",
    ),
    "an outer position": (POSITIONAL, f"{BY_POSITION} ../2"),
    "positions with no list": (messages("[{t}, {a}, '{b}']"), "--time-column /0"),
    "a pointer for a plain name": (messages("<'t': {t}, 'a': {a}, 'b': {b}>"), "--time-column /t"),
    "fields as flags": (
        table("t,s,p", "{t},x,{a}", "{t},y,{b}"),
        "--series-field s --value-field p --time-field t --time-format s --sample 1s",
    ),
    "accounts": (table("a,b", '"£{a}.00",{b} %'), ""),
    "day and hour 24": (
        at(*(f"31.03.2024 2{h}:00" for h in "1234")),
        "--time-column t --sample 1h",
    ),
    "ranges": (
        at(*(f"13.03.2024 0{h}:00 - 13.03.2024 0{h + 1}:00" for h in range(4))),
        "--time-column t --sample 1h",
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_it_gives_the_standard_result(compute, name):
    snapshot, err = compute(*SAME[name])
    assert snapshot["n"] == 4
    np.testing.assert_allclose(snapshot["covariance"], STANDARD, rtol=1e-14)
    assert "differ in" not in err


@pytest.mark.parametrize(
    ("content", "flags", "told"),
    [
        (TWO_UNITS, LONG, "differ in unit"),
        (table("t,k,a", "{t},in,{a}", "{t},out,{b}"), "--time-column t --sample 1s", "differ in k"),
        (BAD_STATUS, LONG, "--where 'StatusCode!=2147483648'"),
        (messages("<'a': {a}, 'valid': true>", "<'a': 0, 'valid': false>"), "", "valid is False"),
        (table("a", "{a}", "6553.5"), "", "--missing a=6553.5"),
        (table("t,s,p", "{t},x,{a}", "{t},y,10132{i}", "{t}.5,x,999"), LONG, "--missing x=999"),
        (EVENTS, f"{LONG} --rows-field /e/0/d", "give --rows-field /e/*/d"),
        (POSITIONAL, f"{BY_POSITION} /2", "differ in ../2"),
        (TWO_UNITS, f"{LONG} --features x,Y", "no series 'Y'; the nearest is 'y'"),
    ],
    ids=lambda value: value[-20:],
)
def test_it_gets_a_hint(compute, content, flags, told):
    assert told in compute(content, flags)[-1]


@pytest.mark.parametrize(
    ("flags", "counts"),
    [
        ("--every 1d", [1, 4]),
        ("--every 1d --time-zone Asia/Tokyo", [3, 4]),
        ("--every 1d --day-start 12:00", [2, 4]),
        ("--every 7d", [4]),
        ("--every 7d --week-start monday", [1, 4]),
    ],
)
def test_every_goes_by_the_calendar(compute, flags, counts):
    times = "2024-03-03T23:00Z", "2024-03-04T01:00Z", "2024-03-04T14:00Z", "2024-03-04T16:00Z"
    *snapshots, _ = compute(at(*times), f"--time-column t {flags}")
    assert [snapshot["n"] for snapshot in snapshots] == counts


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (table("k,a,b,c", "one,{a},{b},", "two,,,{a}"), "--features *"),
        (
            messages(
                "<'k': 'one', 'n': 7, 'f': <'a': {a}, 'b': {b}>>", "<'k': 'two', 'f': <'c': 1>>"
            ),
            "--features /f/*",
        ),
        (
            table("k,t,s,p", "one,{t},b,{b}", "one,{t},a,{a}", "two,{t},c,{a}"),
            f"--features * {LONG}",
        ),
    ],
    ids=["columns", "members", "series"],
)
def test_with_a_star_each_stream_has_its_own_features(compute, content, flags):
    *snapshots, _ = compute(content, f"--key-column k {flags}")
    one, two = sorted(snapshots, key=lambda snapshot: snapshot["stream"])
    assert (one["features"], two["features"]) == (["a", "b"], ["c"])
    np.testing.assert_allclose(one["covariance"], STANDARD, rtol=1e-14)
