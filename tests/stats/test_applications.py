import numpy as np
import pytest
import statsmodels.api as sm
from scipy.spatial.distance import cdist

from covstream import CovstreamError
from covstream.stats import (
    CGL,
    Gram,
    Welford,
    mahalanobis,
    pooled_covariance,
    principal_components,
    sandwich_covariance,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def rows(rng):
    return rng.normal(size=(300, 4)) @ rng.normal(size=(4, 4)) + 10


def with_redundant_columns(rows):
    return np.column_stack([rows, rows[:, 0] - 3 * rows[:, 1], np.full(len(rows), 7.3)])


@pytest.mark.parametrize("model", [sm.OLS, sm.Logit])
def test_sandwich_is_statsmodels_hc0_with_the_small_sample_factor(model, rng):
    design = sm.add_constant(rng.normal(size=(400, 3)))
    outcome = design @ [0.5, 1, -1, 0] + rng.normal(size=400) * (1 + abs(design[:, 1]))
    if model is sm.OLS:
        fit = sm.OLS(outcome, design).fit(cov_type="HC0")
        scores, hessian = design * fit.resid[:, None], design.T @ design
    else:
        fit = sm.Logit(outcome > 0, design).fit(cov_type="HC0", disp=False)
        scores, hessian = fit.model.score_obs(fit.params), fit.model.hessian(fit.params)
    streamed = Gram(4)
    for score in scores:
        streamed.update(score)
    expected = fit.cov_params() * 400 / 399
    np.testing.assert_allclose(sandwich_covariance(streamed, hessian), expected, rtol=1e-9)


def test_pooled_covariance_is_that_of_fixed_effects_residuals(rng):
    unit = np.repeat(np.arange(5), [1, 2, 30, 7, 60])
    panel = rng.normal(size=(100, 3)) + rng.normal(size=(5, 3))[unit] * 50
    fits = [sm.OLS(column, np.eye(5)[unit]).fit() for column in panel.T]
    residuals = np.array([fit.resid for fit in fits])
    pooled = pooled_covariance(CGL(3).update_many(panel[unit == i]) for i in range(6))
    np.testing.assert_allclose(pooled, residuals @ residuals.T / fits[0].df_resid, rtol=1e-11)


def test_mahalanobis_is_scipys(rows):
    expected = cdist(rows, [rows.mean(axis=0)], "mahalanobis", VI=np.linalg.inv(np.cov(rows.T)))
    estimator = Welford(4).update_many(rows)
    np.testing.assert_allclose(mahalanobis(estimator, rows), expected[:, 0], rtol=1e-10)
    assert mahalanobis(estimator, rows[0]) == pytest.approx(expected[0, 0])


def test_mahalanobis_does_not_depend_on_units_or_redundant_features(rows):
    expected = mahalanobis(CGL(4).update_many(rows), rows)
    wider = with_redundant_columns(rows) * [1e-30, 1, 1e30, 1, 1e9, 1]
    np.testing.assert_allclose(mahalanobis(CGL(6).update_many(wider), wider), expected, rtol=1e-9)


def test_mahalanobis_with_fewer_rows_than_features_is_scipys_with_a_pseudo_inverse(rng):
    rows = rng.normal(size=(5, 12))
    points = rng.dirichlet(np.ones(5), size=9) @ rows
    inverse = np.linalg.pinv(np.cov(rows.T), rcond=1e-12)
    expected = cdist(points, [rows.mean(axis=0)], "mahalanobis", VI=inverse)[:, 0]
    np.testing.assert_allclose(mahalanobis(CGL(12).update_many(rows), points), expected, rtol=1e-9)


def test_a_sample_that_never_varied_is_at_no_distance():
    assert mahalanobis(CGL(2).update_many([[1, 2], [1, 2]]), [1, 2]) == 0


@pytest.mark.parametrize("singular", [False, True])
def test_principal_components_are_the_centred_rows_singular_vectors(rows, singular):
    rows = with_redundant_columns(rows) if singular else rows
    _, values, vectors = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    variances, axes = principal_components(CGL(rows.shape[1]).update_many(rows))
    np.testing.assert_allclose(variances, values**2 / 299, atol=1e-12)
    np.testing.assert_allclose(np.abs(axes[:4] @ vectors[:4].T), np.eye(4), atol=1e-9)
    np.testing.assert_allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-12)
    assert variances.min() >= 0
    assert (axes.max(axis=1) == np.abs(axes).max(axis=1)).all()


def test_mistakes_are_named(rows):
    estimator = CGL(4).update_many(rows)
    mistakes = {
        "at least 2 rows": lambda: principal_components({"n": 1, "covariance": None}),
        "rows of 4": lambda: mahalanobis(estimator, [1, 2]),
        "singular": lambda: sandwich_covariance(estimator, np.ones((4, 4))),
        "must have shape": lambda: sandwich_covariance(estimator, np.eye(3)),
        "needs a unit": lambda: pooled_covariance([CGL(4)]),
        "same features": lambda: pooled_covariance([estimator, CGL(1).update_many([[1], [2]])]),
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(CovstreamError, match=cause):
            mistake()
