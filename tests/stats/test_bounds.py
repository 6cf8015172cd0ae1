"""`blocks` bounds against their definition, worked out from the rows with NumPy and SciPy."""

import math
from decimal import Decimal

import numpy as np
import orjson
import pytest
from scipy import stats

from covstream.pipeline.snapshots import largest_snapshot
from covstream.records.snapshot import warnings_in
from covstream.settings import load_settings
from covstream.stats.quantiles import student_quantile, student_table
from covstream.stats.rounding import round_outward
from tests.study.streams import draw, snapshots_of, windows_of
from tests.support.snapshots import snapshot_of


def radii(scores, alpha):
    """The conformal quantile and Student's radius."""
    m = len(scores)
    conformal = np.sort(np.abs(scores), axis=0)[math.ceil((m + 1) * (1 - alpha)) - 1]
    r = (scores[1:] * scores[:-1]).sum(axis=0) / (scores**2).sum(axis=0)
    r = np.clip(r + (1 + 3 * r) / m, 0, 0.9)
    inflation = (1 + r) / (1 - r)
    quantile = stats.t.isf(alpha / 2, np.maximum(m / inflation - 1, 2))
    return conformal, quantile * np.sqrt(inflation * (scores**2).mean(axis=0))


def by_definition(rows, sizes, alpha):
    """The covariance's intervals, and those of the correlations above the diagonal."""
    t, above = len(rows), np.triu_indices(rows.shape[1], 1)
    centred, covariance = rows - rows.mean(axis=0), np.cov(rows.T)
    z = np.arctanh(np.corrcoef(rows.T)[above])
    moments, moves = [], []
    for block in np.split(np.arange(t), np.cumsum(sizes)[:-1]):
        scale = math.sqrt(len(block) / (t - len(block)))
        moment = centred[block].T @ centred[block] / len(block)
        moments.append((moment - np.cov(rows.T, ddof=0)) * scale)
        without = np.corrcoef(np.delete(rows, block, axis=0).T)[above]
        moves.append(np.sinh(z - np.arctanh(without)) / scale)
    conformal, student = radii(np.array(moments), alpha)
    radius, variance = np.maximum(conformal, student), np.diag(covariance)
    lower, upper = covariance - radius, covariance + radius
    factor, least = np.exp(np.diag(student) / variance), np.diag(conformal)
    np.fill_diagonal(lower, np.maximum(np.minimum(variance / factor, variance - least), 0))
    np.fill_diagonal(upper, np.maximum(variance * factor, variance + least))
    radius = np.maximum(*radii(np.array(moves), alpha))
    return (lower, upper), (np.tanh(z - radius), np.tanh(z + radius))


def assert_as_defined(bounds, rows, sizes, alpha):
    covariance, correlation = by_definition(rows, sizes, alpha)
    above = np.triu_indices(rows.shape[1], 1)
    for prefix, entries, (lower, upper) in (
        ("", ..., covariance),
        ("correlation_", above, correlation),
    ):
        below = lower - np.array(bounds[prefix + "lower"])[entries]
        beyond = np.array(bounds[prefix + "upper"])[entries] - upper
        # Rounding takes a thousandth, and looking up Student's quantile a little more.
        for excess in below / (upper - lower), beyond / (upper - lower):
            assert excess.min() >= -1e-6
            assert excess.max() <= 0.002


@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.parametrize("kind", ["Gaussian", "Student t3", "AR(1) 0.9", "drifting"])
def test_a_stream_has_the_bounds_that_are_defined(kind, alpha):
    data, _ = draw(kind, np.random.default_rng(1), 5, 32 * 40)
    for rows, snapshot in zip(data, snapshots_of([data], 5, 3, alpha=alpha), strict=True):
        assert_as_defined(snapshot["bounds"], rows, [40] * 32, alpha)


def test_a_window_of_uneven_panes_has_them_too_wherever_its_ring_starts():
    rng = np.random.default_rng(2)
    sizes = rng.integers(1, 60, size=43)
    data = rng.normal(size=(1, sizes.sum(), 19)).cumsum(axis=1) * 0.1
    data += rng.normal(size=data.shape)
    (window,) = windows_of(data, sizes)
    assert_as_defined(window["bounds"], data[0, sizes[:13].sum() :], sizes[13:], 0.05)


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.5])
def test_students_quantile_is_never_low_and_seldom_high(alpha):
    for freedom in np.geomspace(2, 2000, 200):
        ratio = student_quantile(student_table(alpha), freedom) / stats.t.isf(alpha / 2, freedom)
        assert 1 - 1e-5 < ratio < 1.001


def test_rounding_is_outward_slight_and_short_at_any_scale():
    rng = np.random.default_rng(3)
    middle = rng.normal(size=20_000) * 10.0 ** rng.integers(-280, 280, size=20_000)
    radius = np.abs(middle) * 10 ** rng.uniform(-2, 1, size=20_000)
    lower, upper = middle - radius, middle + radius
    round_outward(lower, upper)
    for excess in middle - radius - lower, upper - (middle + radius):
        assert ((excess >= 0) & (excess <= 2 * radius / 1000)).all()
    digits = [len(Decimal(repr(end)).normalize().as_tuple().digits) for end in lower.tolist()]
    assert max(digits) <= 6


@pytest.mark.parametrize("p", [3, 16])
def test_all_the_bounds_take_less_room_than_two_matrices_in_full(p):
    (snapshot,) = snapshots_of([np.random.default_rng(4).normal(size=(1, 5000, p))], 1, p)
    covariance = np.array(snapshot["covariance"])
    in_full = {name: snapshot["bounds"][name] for name in ("alpha", "method", "guarantee")}
    in_full |= {"lower": (covariance - 0.04).tolist(), "upper": (covariance + 0.04).tolist()}
    assert len(orjson.dumps(snapshot["bounds"])) < len(orjson.dumps(in_full))


def test_intervals_that_need_every_digit_do_not_outgrow_the_record_limit():
    rng, p = np.random.default_rng(5), 60
    signs = np.resize([1.0, -1.0], (1, 1280, 1))
    data = (signs + rng.normal(size=(1, 1280, p)) * 1e-6) * rng.normal(size=p) * 1e-100
    (snapshot,) = snapshots_of([data], 1, p)
    assert snapshot["bounds"]["correlation_lower"] is None
    assert len(orjson.dumps(snapshot)) <= largest_snapshot(load_settings(features=p))


def test_proportional_features_are_sure_and_one_that_moved_once_is_not():
    rows = np.zeros((640, 3))
    rows[:, 0] = np.random.default_rng(6).normal(size=640)
    rows[:, 1], rows[100, 2] = -3 * rows[:, 0], 1e13
    bounds = snapshots_of([rows[np.newaxis]], 1, 3)[0]["bounds"]
    assert bounds["correlation_lower"][0] == pytest.approx([1, -1, -1], abs=1e-12)
    assert bounds["correlation_upper"][0] == pytest.approx([1, -1, 1], abs=1e-12)


def test_each_warning_names_its_cause():
    rows = np.random.default_rng(7).normal(size=(3200, 2))
    assert warnings_in(snapshot_of(rows)) == set()
    assert warnings_in(snapshot_of(rows + np.linspace(0, 1, 3200)[:, np.newaxis])) == {"dependent"}
    rows[1234, 1] = 30
    assert warnings_in(snapshot_of(rows)) == {"heavy_tails"}
