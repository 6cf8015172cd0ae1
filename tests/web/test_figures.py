"""What `serve` works out for the page, against independent references."""

from itertools import combinations

import numpy as np
import pytest
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.spatial.distance import squareform

from covstream.client import Snapshot
from covstream.web.history import History
from covstream.web.matrix import as_csv, clustered
from covstream.web.pairs import highlights
from tests.support.fleet import as_json, fields_of, in_sectors


def snapshot_of(rows, **options):
    return Snapshot.from_json(as_json(fields_of(rows, "s", **options)))


def test_each_of_scipys_clusters_is_a_run_of_neighbours():
    correlation = np.corrcoef(in_sectors(60).T)
    position = np.argsort(clustered(correlation))
    _, nodes = to_tree(linkage(squareform(1 - correlation, checks=False), "average"), rd=True)
    assert all(np.ptp(position[node.pre_order()]) == node.count - 1 for node in nodes)


@pytest.mark.parametrize("p", [0, 1, 5])
def test_undefined_correlations_can_be_clustered(p):
    assert sorted(clustered(np.full((p, p), np.nan))) == list(range(p))


def test_changes_are_the_largest_moves_of_the_features_that_still_report():
    rows = in_sectors(12)
    moves = np.abs(np.corrcoef(rows[-40:].T) - np.corrcoef(rows.T))
    expected = sorted(combinations(range(1, 12), 2), key=lambda pair: -moves[pair])[:20]
    changes = highlights(snapshot_of(rows, recent=40), {"x0"}, 20).changes
    assert [(c.a, c.b) for c in changes] == [(f"x{i}", f"x{j}") for i, j in expected]
    assert [c.apart for c in changes] == [moves[pair] > 0.2 for pair in expected]
    assert {c.apart for c in changes} == {True, False}


def test_a_few_recent_rows_make_no_change():
    assert not highlights(snapshot_of(in_sectors(3), recent=9), (), 3).changes


@pytest.mark.parametrize(("room", "most"), [(10**9, 240), (10_000, 30), (100, 0)])
def test_a_history_stays_within_its_room_and_spans_the_last_day(room, most):
    rows, history = in_sectors(3), History()
    snapshot = snapshot_of(rows)
    for second in range(0, 2 * 86_400, 120):
        object.__setattr__(snapshot, "event_time", second)
        history.add(snapshot, second, room)
    readings = [reading for _, reading in history.readings("x2", "x0")]
    assert most // 2 <= len(readings) <= most
    r = np.corrcoef(rows.T)[0, 2]
    for _, *figures in readings:
        assert figures == pytest.approx([r, r - 0.1, r + 0.1], abs=1e-3)
    if most:
        assert np.diff([86_400, *(at for at, *_ in readings), 2 * 86_400]).max() < 4 * 86_400 / most


@pytest.mark.parametrize("name", ["=A1", "+1", "-1", "@x", "\tx", " =A1"])
def test_a_name_that_a_spreadsheet_would_run_gets_an_apostrophe(name):
    text = as_csv([name], np.array([[np.nan]]), [0]).decode()
    assert text == f'feature,"\'{name}"\r\n"\'{name}",\r\n'
