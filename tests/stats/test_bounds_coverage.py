"""Bounds and the drift signal through both steps. The study measures the whole grid."""

import numpy as np
import pytest

from tests.study.streams import (
    ARRIVALS,
    ORDINARY,
    measure_blocks,
    measure_power,
    measure_window,
    snapshots_of,
    windows_of,
)


@pytest.mark.parametrize("arrival", ARRIVALS)
@pytest.mark.parametrize("kind", ORDINARY)
def test_short_streams_are_covered_however_they_arrive(kind, arrival):
    # Blocks cannot see the autocorrelation of rows that partitions have dealt apart.
    dealt = kind == "AR(1) 0.5" and arrival in ("partitions", "dealt backlog")
    outcome = measure_blocks(kind, 200, arrival, 0.05, 6000 if dealt else 800)
    for held in outcome.covariance, outcome.correlation:
        assert held.coverage >= (0.93 if dealt else 0.94)


@pytest.mark.parametrize(("t", "arrival"), [(1000, "bursts"), (5000, "one gulp")])
@pytest.mark.parametrize("kind", ORDINARY)
def test_long_streams_are_covered(kind, t, arrival):
    outcome = measure_blocks(kind, t, arrival, 0.05, 600)
    for held in outcome.covariance, outcome.correlation:
        assert held.coverage >= 0.94
        assert held.width <= (1.3 if kind == "Gaussian" else 1.5)


@pytest.mark.parametrize(("alpha", "least"), [(0.01, 0.98), (0.2, 0.78)])
@pytest.mark.parametrize("kind", ["Gaussian", "exponential", "AR(1) 0.5"])
def test_other_alphas(kind, alpha, least):
    outcome = measure_blocks(kind, 200, "one gulp", alpha, 2000)
    assert min(outcome.covariance.coverage, outcome.correlation.coverage) >= least


@pytest.mark.parametrize(
    ("kind", "t", "arrival"),
    [
        ("AR(1) 0.9", 200, "bursts"),
        ("AR(1) 0.9", 1000, "partitions"),
        ("AR(1) 0.99", 200, "one gulp"),
        ("AR(1) 0.99", 1000, "dealt backlog"),
        ("GARCH", 1000, "bursts"),
        ("drifting", 1000, "bursts"),
    ],
)
def test_bounds_that_fall_short_seldom_do_so_in_silence(kind, t, arrival):
    outcome = measure_blocks(kind, t, arrival, 0.05, 400)
    assert outcome.covariance.coverage < 0.93
    assert max(outcome.covariance.silent, outcome.correlation.silent) <= 0.065


@pytest.mark.parametrize(
    ("p", "t", "alpha"), [(1, 100, 0.05), (3, 1000, 0.05), (16, 200, 0.05), (8, 200, 0.01)]
)
def test_independent_gaussian_streams_are_seldom_warned(p, t, alpha):
    data = np.random.default_rng(0).normal(size=(600, t, p))
    snapshots = snapshots_of([data], 600, p, alpha=alpha)
    assert np.mean([bool(snapshot["bounds"]["warnings"]) for snapshot in snapshots]) <= 0.1


@pytest.mark.parametrize("scale", [2.0**-450, 2.0**450])
def test_bounds_scale_with_the_data_and_are_zero_for_a_constant(scale):
    data = np.random.default_rng(0).normal(size=(1, 500, 3))
    data[..., 2] = 7.3
    plain, scaled = (snapshots_of([data * s], 1, 3)[0]["bounds"] for s in (1, scale))
    rounding = np.subtract(plain["upper"], plain["lower"]) / 1000
    for end in "lower", "upper":
        assert (np.abs(np.array(scaled[end]) / scale**2 - plain[end]) <= rounding).all()
        assert plain[end][2] == [0, 0, 0]
        assert scaled[f"correlation_{end}"] == plain[f"correlation_{end}"]
        assert plain[f"correlation_{end}"][2] == [None] * 3


@pytest.mark.parametrize("kind", ["Gaussian", "exponential", "AR(1) 0.5"])
def test_a_stationary_window_is_covered_and_seldom_flagged(kind):
    outcome, flagged = measure_window(kind, [50] * 32 + [20], 1500)
    for held in outcome.covariance, outcome.correlation:
        assert held.coverage >= 0.94
        assert held.width <= 1.4
    assert flagged == pytest.approx(1 / 29, abs=0.015)  # three standard errors


@pytest.mark.parametrize(("alpha", "fewest"), [(0.05, 19), (0.2, 4), (0.5, 2)])
def test_a_window_with_too_few_panes_has_no_bounds(alpha, fewest):
    data = np.random.default_rng(0).normal(size=(1, 100 * fewest, 2))
    assert windows_of(data, [100] * (fewest - 1), alpha)[0]["bounds"] is None
    assert windows_of(data, [100] * fewest, alpha)[0]["bounds"]["alpha"] == alpha


@pytest.mark.parametrize("changed", [2, 4])
def test_the_first_closed_pane_flags_a_correlation_going_from_02_to_08(changed):
    assert measure_power(changed, 500) >= 0.9
