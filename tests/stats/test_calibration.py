import numpy as np
import pytest

from covstream import CovstreamError
from covstream.stats import CGL, Gram, Welford, calibrate

TRUTH = np.eye(3)


def past(count, length, seed=0):
    return np.random.default_rng(seed).exponential(size=(count, length, 3))


@pytest.mark.parametrize(("m", "alpha", "rank"), [(19, 0.05, 19), (99, 0.05, 95), (9, 0.7, 3)])
def test_the_radius_is_the_score_of_conformal_rank(m, alpha, rank):
    trajectories = past(m, 30)
    table = calibrate(trajectories, TRUTH, alpha=alpha, steps=[30, 5])
    for step in 5, 30:
        scores = np.sort([abs(np.cov(rows[:step].T) - TRUTH) for rows in trajectories], axis=0)
        np.testing.assert_allclose(table.radius(step)[0], scores[rank - 1], rtol=1e-11)


@pytest.mark.parametrize("estimator", [Gram, Welford, CGL])
@pytest.mark.parametrize("reference", [TRUTH, None], ids=["given", "held-out"])
def test_fresh_streams_are_covered_at_the_nominal_rate(estimator, reference):
    table = calibrate(past(1500, 40), reference, alpha=0.1, steps=[10, 40], estimator=estimator)
    fresh = past(1500, 40, seed=1)
    for step in table.steps:
        errors = [abs(estimator(3).update_many(rows[:step]).covariance - TRUTH) for rows in fresh]
        # Three standard errors of the two samples' 1500 draws, over six entries.
        assert np.mean(errors <= table.radius(step)[0]) == pytest.approx(0.9, abs=0.02)


def test_only_a_calibrated_step_is_finite_sample():
    table = calibrate(past(30, 100), TRUTH, steps=[25, 100])
    assert table.radius(24) is None
    guarantees = [table.radius(n)[1] for n in (25, 26, 100, 400)]
    assert guarantees == ["finite-sample", "asymptotic"] * 2
    assert np.array_equal(table.radius(400)[0], table.radius(100)[0] / 2)


def test_held_out_trajectories_make_the_reference_and_are_not_scored():
    trajectories = past(25, 20)
    table = calibrate(trajectories)
    reference = np.mean([np.cov(rows.T) for rows in trajectories[::5]], axis=0)
    given = calibrate(np.delete(trajectories, np.s_[::5], axis=0), reference)
    assert (table.trajectories, table.held_out_rows) == ((20, 20), 100)
    np.testing.assert_allclose(table.radii, given.radii, rtol=1e-11)


def test_default_steps_go_as_far_as_enough_trajectories_do():
    table = calibrate([*past(3, 500), *past(19, 75), *past(5, 12)], TRUTH)
    assert (table.steps, table.trajectories) == ((10, 20, 50, 75), (27, 22, 22, 19))


def test_steps_count_complete_rows():
    trajectories = past(19, 10)
    with_gaps = np.insert(trajectories, [0, 4], np.nan, axis=1)
    assert np.array_equal(calibrate(with_gaps, TRUTH).radii, calibrate(trajectories, TRUTH).radii)


@pytest.mark.parametrize(
    ("alpha", "reference", "fewest"),
    [(0.05, TRUTH, 19), (0.01, TRUTH, 99), (0.3, TRUTH, 3), (0.05, None, 24), (0.2, None, 5)],
)
def test_too_few_trajectories_are_refused_with_the_number_needed(alpha, reference, fewest):
    assert calibrate(past(fewest, 10), reference, alpha=alpha).steps == (10,)
    with pytest.raises(CovstreamError, match=f"at least {fewest} trajectories"):
        calibrate(past(fewest - 1, 10), reference, alpha=alpha)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"steps": [11]}, "at least 11 rows"),
        ({"steps": [1]}, "from 2 up"),
        ({"steps": []}, "from 2 up"),
        ({"alpha": 0}, "between 0 and 1"),
        ({"reference": np.eye(2)}, "3 x 3"),
        ({"reference": np.tri(3)}, "symmetric"),
        ({"reference": TRUTH * np.nan}, "finite"),
        ({"trajectories": past(1, 30)[0]}, "n x p"),
        ({"trajectories": [np.eye(3), np.eye(2)]}, "rows of 3"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(CovstreamError, match=cause):
        calibrate(**{"trajectories": past(30, 10), "reference": TRUTH} | arguments)
