import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from covstream import CovstreamError
from covstream.client import Snapshot
from tests.support.snapshots import snapshot_of

ROWS = np.random.default_rng(0).normal(size=(600, 3))


def test_matrices_bounds_and_window_are_arrays():
    snapshot = Snapshot.from_json(snapshot_of(ROWS, window="300s"))
    np.testing.assert_allclose(snapshot.mean, ROWS.mean(axis=0), atol=1e-14)
    np.testing.assert_allclose(snapshot.covariance, np.cov(ROWS.T), atol=1e-14)
    assert (snapshot.bounds.lower < snapshot.covariance).all()
    assert (snapshot.covariance < snapshot.bounds.upper).all()
    window = snapshot.window
    assert (window.n, window.end - window.start, window.full) == (300, 300_000, True)
    np.testing.assert_allclose(window.correlation, np.corrcoef(ROWS[300:].T), atol=1e-14)


def test_what_is_undefined_is_nan_in_the_usual_shape():
    empty = Snapshot.from_json(snapshot_of([[np.nan, 1]]))
    assert (empty.n, empty.skipped, empty.missing) == (0, 1, {"x0": 1, "x1": 0})
    assert np.isnan(empty.mean).tolist() == [True, True]
    assert np.isnan(empty.covariance).tolist() == [[True, True]] * 2
    assert empty.bounds is None
    constant = Snapshot.from_json(snapshot_of([[1, 7], [2, 7]]))
    assert np.isnan(constant.correlation).tolist() == [[False, True], [True, True]]


def test_later_fields_are_ignored_and_a_later_schema_is_refused():
    fields = json.loads(snapshot_of(ROWS, window="300s"))
    for part in fields, fields["bounds"], fields["window"]:
        part["added"] = {"later": 1}
    assert Snapshot.from_json(json.dumps(fields)).window.n == 300
    with pytest.raises(CovstreamError, match="upgrade"):
        Snapshot.from_json(json.dumps({"schema": 2}))


@pytest.mark.parametrize("value", [b"", b"\xff", b"[]", b"1", b'{"schema": 1}', b'{"schema": "1"}'])
def test_other_values_are_not_snapshots(value):
    with pytest.raises(ValueError, match="not a covstream snapshot"):
        Snapshot.from_json(value)


def test_frames_are_labelled_as_pandas_labels_them(monkeypatch):
    snapshot = Snapshot.from_json(snapshot_of(ROWS, features="c,a,b"))
    table = pd.DataFrame(ROWS, columns=["c", "a", "b"])
    pd.testing.assert_frame_equal(snapshot.frame(), table.cov())
    pd.testing.assert_frame_equal(snapshot.frame(snapshot.correlation), table.corr())
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(CovstreamError, match="pip install pandas"):
        snapshot.frame()


def test_the_client_and_watch_load_neither_numba_nor_pandas():
    code = "import sys, covstream.client, covstream.cli.watch; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded
    assert not {"numba", "pandas"} & set(loaded)
