import io
import re

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

from covstream.client import Snapshot
from covstream.view.streams import plain_line, stream_detail, stream_list
from tests.support.snapshots import snapshot_of


def sample(p, n=300, scale=1.0):
    """Independent features, but the last is nearly minus the first."""
    rows = np.random.default_rng(0).normal(size=(n, p))
    rows[:, -1] = 0.1 * rows[:, -1] - rows[:, 0]
    return rows * scale


def parsed(rows, stream="s", **settings):
    return Snapshot.from_json(snapshot_of(rows, stream, **settings))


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


@pytest.mark.parametrize("rows", [[[np.nan, 1]], [[1, 2]], [[1, 7], [2, 7]]])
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
    assert "0.03!" in drawn(stream_list([snapshot], 80))[1]
    assert "not yet full" in "".join(drawn(stream_detail(parsed(rows, window="1d"), 80, 24)))


def test_names_stay_text():
    snapshot = parsed(sample(2), "[red]\x1b[2J:dog:", features=["[/]\x9b", "\u202e\n"])
    views = drawn(stream_detail(snapshot, 120, 24)), drawn(stream_list([snapshot], 120))
    for text in *map("".join, views), plain_line(snapshot):
        assert text.isprintable()
        assert r"[red]\x1b[2J:dog:" in text
        assert r"[/]\x9b" in text
