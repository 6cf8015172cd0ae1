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
    # Autocorrelated rows over partitions are close to the target, so they need more streams.
    streams = 6000 if kind == "AR(1) 0.5" and arrival in ("partitions", "dealt backlog") else 800
    coverage, width = measure_blocks(kind, 200, arrival, 0.05, streams)
    assert coverage >= 0.93
    assert width <= 1.4


@pytest.mark.parametrize(("t", "arrival"), [(1000, "bursts"), (5000, "one gulp")])
@pytest.mark.parametrize("kind", ORDINARY)
def test_long_streams_are_covered(kind, t, arrival):
    coverage, width = measure_blocks(kind, t, arrival, 0.05, 600)
    assert coverage >= 0.93
    assert width <= 1.4


@pytest.mark.parametrize(("alpha", "least"), [(0.01, 0.98), (0.2, 0.78)])
@pytest.mark.parametrize("kind", ["Gaussian", "exponential", "AR(1) 0.5"])
def test_other_alphas(kind, alpha, least):
    coverage, width = measure_blocks(kind, 200, "one gulp", alpha, 2000)
    assert coverage >= least
    assert width <= 1.4


@pytest.mark.parametrize("scale", [2.0**-450, 2.0**450])
def test_bounds_scale_with_the_data_and_are_zero_for_a_constant(scale):
    data = np.random.default_rng(0).normal(size=(1, 500, 3))
    data[..., 2] = 7.3
    plain, scaled = (snapshots_of([data * s], 1, 3)[0]["bounds"] for s in (1, scale))
    for end in "lower", "upper":
        np.testing.assert_allclose(scaled[end], np.array(plain[end]) * scale**2, rtol=1e-12)
        assert plain[end][2] == [0, 0, 0]


@pytest.mark.parametrize("kind", ["Gaussian", "exponential", "AR(1) 0.5"])
def test_a_stationary_window_is_covered_and_seldom_flagged(kind):
    coverage, width, flagged = measure_window(kind, [50] * 32 + [20], 1500)
    assert coverage >= 0.93
    assert width <= 1.4
    assert flagged == pytest.approx(1 / 29, abs=0.015)  # three standard errors


@pytest.mark.parametrize(("alpha", "fewest"), [(0.05, 19), (0.2, 4), (0.5, 2)])
def test_a_window_with_too_few_panes_has_no_bounds(alpha, fewest):
    data = np.random.default_rng(0).normal(size=(1, 100 * fewest, 2))
    assert windows_of(data, [100] * (fewest - 1), alpha)[0]["bounds"] is None
    assert windows_of(data, [100] * fewest, alpha)[0]["bounds"]["alpha"] == alpha


@pytest.mark.parametrize("changed", [2, 4])
def test_the_first_closed_pane_flags_a_correlation_going_from_02_to_08(changed):
    assert measure_power(changed, 500) >= 0.9
