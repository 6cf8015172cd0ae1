import io
import json
import re

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

from covstream.client import Snapshot
from covstream.terminal import listing
from covstream.terminal.detail import plain_line, stream_detail
from covstream.terminal.pairs import short_names
from tests.support.fleet import anomaly, as_json, fields_of
from tests.support.snapshots import snapshot_of


def sample(p, n=300, scale=1.0):
    """Independent features, but the last is nearly minus the first."""
    rows = np.random.default_rng(0).normal(size=(n, p))
    rows[:, -1] = 0.1 * rows[:, -1] - rows[:, 0]
    return rows * scale


def parsed(rows, stream="s", **settings):
    return Snapshot.from_json(snapshot_of(rows, stream, **settings))


def stream_list(snapshots, width):
    return listing.stream_list(list(map(listing.Row.of, snapshots)), width, 24)


def drawn(renderable):
    """As wide as it wants to be, so that nothing is wrapped or squeezed into fitting."""
    console = Console(file=io.StringIO(), width=1000, color_system=None)
    console.print(renderable)
    return [line.rstrip() for line in console.file.getvalue().splitlines()]


@pytest.mark.parametrize("window", [None, "150s"])
@pytest.mark.parametrize("p", [1, 2, 4, 9, 10, 33, 64, 256])
def test_views_fit_80_by_24_with_long_names_and_numbers(p, window):
    names = [f"温度 of a sensor with a long name {i}" for i in range(p)]
    snapshot = parsed(sample(p, scale=1e-60), "long-" * 40, features=names, window=window)
    detail = drawn(stream_detail(snapshot, 80, 24))
    assert len(detail) <= 24
    assert max(map(cell_len, detail + drawn(stream_list([snapshot], 80)))) <= 80


def test_one_strong_pair_among_64_features_shows_without_colour():
    rows = sample(64)
    snapshot = parsed(rows)
    lines = drawn(stream_detail(snapshot, 80, 24))
    first_row, first_pair = [line.split() for line in lines if re.match("x0[ ,]", line)][:2]
    assert re.fullmatch(r"\.+==", first_row[-1])
    assert first_pair[:2] == ["x0,", "x63"]
    assert float(first_pair[3]) == pytest.approx(np.cov(rows.T)[0, 63], rel=1e-4)
    whole = [line for line in drawn(stream_detail(snapshot, 80, 1000)) if line.startswith("x0 ")]
    assert re.fullmatch(r"x0  #\.{62}=", whole[0])


@pytest.mark.parametrize("rows", [[[1, 2]], [[1, 7], [2, 7]]])
def test_undefined_figures_are_dashes(rows):
    snapshot = parsed(rows, window="60s")
    text = "\n".join(drawn(stream_detail(snapshot, 80, 24)) + drawn(stream_list([snapshot], 80)))
    assert re.search(r"x0, x1 +- ", text)
    assert "nan" not in text + plain_line(snapshot)


def test_a_window_shows_its_span_and_a_drift_flag():
    rows = sample(2, n=3000)
    rows[-200:] *= 5
    rows[-100:] /= 5
    snapshot = parsed(rows, window="3000s")
    text = "\n".join(drawn(stream_detail(snapshot, 80, 24)))
    assert "window  2023-11-14 22:13:20 to 2023-11-14 23:03:20" in text
    assert "n 3,000  late 0  drift p 0.03!" in text
    assert "0.03!" in drawn(stream_list([snapshot], 100))[2]
    assert "not yet full" in "".join(drawn(stream_detail(parsed(rows, window="1d"), 80, 24)))


def test_names_stay_text():
    snapshot = parsed(sample(2), "[red]\x1b[2J:dog:", features=["[/]\x9b", "\u202e\n"])
    views = drawn(stream_detail(snapshot, 120, 24)), drawn(stream_list([snapshot], 120))
    for text in *map("".join, views), plain_line(snapshot):
        assert text.isprintable()
        assert r"[red]\x1b[2J:dog:" in text
        assert r"[/]\x9b" in text


def with_every_part(rows, **settings):
    """A snapshot with every optional part; those of a constant matrix of 0.25s."""
    fields, p = json.loads(snapshot_of(rows, **settings)), rows.shape[1]
    quarter = np.full((p, p), 0.25).tolist()
    moments = {"since": 0, "covariance": quarter, "correlation": quarter}
    fields["pairs"] = np.full((p, p), 1234).tolist()
    fields["sampling"] = {"interval_ms": 60_000, "filled": {"x0": 3, "x1": 4}, "late": 5}
    fields["decayed"] = moments | {"half_life_ms": 7_200_000, "effective_n": 40.2, "mean": [0] * p}
    record = {"periods": 80, "covered": 0.953, "correlation_covered": 0.9}
    period = {"start": 0, "end": 86_400_000, "late": 0}
    fields["forecast"] = moments | period | {"bounds": fields["bounds"], "record": record}
    return Snapshot.from_json(json.dumps(fields))


def test_the_correlations_bounds_are_shown():
    snapshot = parsed(np.random.default_rng(1).normal(size=(1000, 2)))
    lower, upper = snapshot.bounds.correlation_lower[0, 1], snapshot.bounds.correlation_upper[0, 1]
    text = "\n".join(drawn(stream_detail(snapshot, 80, 24)))
    assert f"{lower:+.2f} to {upper:+.2f}" in text
    assert "warning" not in text + plain_line(snapshot) + "".join(
        drawn(stream_list([snapshot], 80))
    )


def test_every_view_shows_a_warning():
    snapshot = parsed(sample(2).cumsum(axis=0), "long-" * 40)
    assert snapshot.warnings == ("dependent",)
    assert "too narrow: the rows drift" in "".join(drawn(stream_detail(snapshot, 80, 24)))
    assert drawn(stream_list([snapshot], 120))[-1].endswith("dependent")
    listed = drawn(stream_list([snapshot], 70))
    assert listed[-1].startswith("bounds may be too narrow in long-")
    assert max(map(cell_len, listed)) <= 70
    assert plain_line(snapshot).endswith("warnings: dependent")


def test_the_optional_parts_are_shown():
    snapshot = with_every_part(sample(2))
    text = "\n".join(drawn(stream_detail(snapshot, 160, 40)))
    assert "sampled every 1m  filled 7  late 5" in text
    assert "half-life 2h  effective n 40" in text
    assert "1d from 1970-01-01 00:00:00  bounds held 95.3% over 80 periods" in text
    assert re.search(r"1,234 +\+0\.250 +\+0\.250", text)
    line = plain_line(snapshot)
    assert "of 1234 rows, filled 7, late 5, decayed cov 0.25, forecast cov 0.25 (" in line


@pytest.mark.parametrize("p", [2, 9, 64])
def test_every_part_and_warning_at_once_fits_80_by_24(p):
    rows = sample(p, 3000).cumsum(axis=0)
    rows[2500] += 5000
    snapshot = with_every_part(rows, window="3000s")
    assert drawn(stream_list([snapshot], 160))[-1].endswith("dependent, heavy tails")
    detail = drawn(stream_detail(snapshot, 80, 24))
    assert len(detail) <= 24
    assert max(map(cell_len, detail + drawn(stream_list([snapshot], 80)))) <= 80


def views(snapshot, width=80, height=24):
    lists = drawn(stream_list([snapshot], width))
    return "\n".join(lists), "\n".join(drawn(stream_detail(snapshot, width, height)))


def test_no_pair_is_strongest_before_the_first_row():
    snapshot = parsed([[np.nan, 1]], window="60s")
    assert snapshot.n == 0
    for text in *views(snapshot), plain_line(snapshot):
        assert "x0, x1" not in text
        assert "nan" not in text


def test_pointers_are_shortened_to_their_last_step():
    snapshot = parsed(sample(2), features=["/fields/temp", "/fields/dewp"])
    for text in views(snapshot):
        assert "temp, dewp" in text
        assert "/" not in text


@pytest.mark.parametrize(
    "features", [["/a/t", "/b/t"], ["/t", "t"], ["/v/0", "/v/1"], ["/a/", "/a/b", "/a/b/b"], ["/"]]
)
def test_short_names_stay_apart(features):
    names = set(short_names(features).values())
    assert len(names) == len(features)
    assert all(name and not name.isdecimal() for name in names)


def test_a_window_and_a_half_life_are_both_shown_with_the_last_events_time():
    rows = sample(4)
    rows[-40:, -1] *= -1
    snapshot = parsed(rows, "pump-1", window="100s", half_life="20s")
    listed, detail = views(snapshot)
    for text in listed, detail:
        for estimate in snapshot, snapshot.window, snapshot.decayed:
            assert f"{estimate.correlation[0, 3]:+.3f}" in text
        assert "2023-11-14 22:18:19" in text
    assert re.search("window +half-life", listed)
    assert re.search("window corr +half-life corr", detail)
    assert f"{snapshot.decayed.correlation[0, 3]:+.2f}\n" in detail + "\n"  # in its heat map


def test_every_view_marks_a_silent_feature_and_leaves_out_its_figures():
    last_seen = {"x0": 86_400_000, "x1": 86_400_000, "x2": 0}
    fields = fields_of(sample(3), "s", event_time=86_400_000, last_seen=last_seen)
    snapshot = Snapshot.from_json(as_json(fields))
    for text in *views(snapshot), plain_line(snapshot):
        assert "silent: x2 since 1970-01-01 00:00:00" in text
        assert "x0, x2" not in text
        assert "-0.99" not in text


def test_every_view_names_the_feature_to_blame_and_a_stuck_one():
    fields = fields_of(sample(3), "s", anomaly=anomaly("x1", since=0, stuck=["x2"]))
    snapshot = Snapshot.from_json(as_json(fields))
    for text in *views(snapshot, 100), plain_line(snapshot):
        assert "incident: x1 since 1970-01-01 00:00:00, read 71.5, expected 64.25" in text
        assert "stuck: x2" in text
