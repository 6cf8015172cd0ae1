import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.spatial.distance import cdist
from sklearn.covariance import OAS

from covstream import CovstreamError
from covstream.client import Snapshot
from covstream.stats import (
    CGL,
    Gram,
    RepairWarning,
    Welford,
    mahalanobis,
    oas_covariance,
    pooled_covariance,
    principal_components,
    sandwich_covariance,
)
from tests.support.snapshots import snapshot_of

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


@pytest.mark.parametrize(("n", "p"), [(2, 2), (10, 40), (50, 1), (60, 8), (5000, 3)])
def test_oas_equals_scikit_learn(n, p):
    rng = np.random.default_rng(n)
    rows = rng.normal(size=(n, p)) @ rng.normal(size=(p, p))
    wanted = OAS().fit(rows)
    text = snapshot_of(rows, window="365d")
    snapshot = Snapshot.from_json(text)
    decayed = {"effective_n": float(n), "covariance": snapshot.covariance}
    for sample in CGL(p).update_many(rows), snapshot, snapshot.window, json.loads(text), decayed:
        covariance, shrinkage = oas_covariance(sample)
        np.testing.assert_allclose(covariance, wanted.covariance_, rtol=1e-10, atol=1e-13)
        assert shrinkage == pytest.approx(wanted.shrinkage_, rel=1e-10)


@pytest.mark.parametrize("scale", [1e-130, 1e130])
def test_oas_does_not_depend_on_the_unit(scale):
    rows = np.random.default_rng(0).normal(size=(30, 3)) * [1, 2, 5]
    _, shrinkage = oas_covariance(CGL(3).update_many(rows * scale))
    assert shrinkage == pytest.approx(OAS().fit(rows).shrinkage_)


def test_oas_of_constants_is_zero():
    covariance, _ = oas_covariance(CGL(2).update_many([[7.3, 1]] * 5))
    assert covariance.tolist() == [[0, 0], [0, 0]]


def pairwise(table):
    present = table.notna().astype(int)
    return {
        "features": list(table),
        "n": len(table),
        "mean": table.mean().tolist(),
        "covariance": json.loads(table.cov().to_json(orient="values", double_precision=15)),
        "pairs": (present.T @ present).to_numpy().tolist(),
    }


# a goes with b, and b with c, but a goes against c.
X = np.arange(-5.0, 6)
CONTRADICTORY = pd.concat(
    pd.DataFrame(part) for part in ({"a": X, "b": X}, {"b": X, "c": X}, {"a": X, "c": -X})
)


def test_a_pairwise_matrix_that_is_not_semi_definite_is_repaired_or_refused():
    sample = pairwise(CONTRADICTORY)
    variances = np.diag(sample["covariance"])
    assert np.linalg.eigvalsh(sample["covariance"])[0] < -1
    with pytest.warns(RepairWarning, match="repaired") as caught:
        pooled = pooled_covariance([sample])
    assert caught[0].filename == __file__
    assert np.linalg.eigvalsh(pooled)[0] > -1e-12
    np.testing.assert_allclose(np.diag(pooled), variances)
    with pytest.warns(RepairWarning):
        assert principal_components(sample)[0].sum() == pytest.approx(variances.sum())
    with pytest.warns(RepairWarning):
        np.testing.assert_allclose(sandwich_covariance(sample, np.eye(3)), pooled * 33)
    with pytest.warns(RepairWarning):
        shrunk, _ = oas_covariance(sample)
    assert np.linalg.eigvalsh(shrunk)[0] > 0.1
    with pytest.raises(CovstreamError, match=r"not semi-definite.*refused"):
        mahalanobis(sample, [1, 2, 3])
    assert mahalanobis({"mean": sample["mean"], "covariance": shrunk}, [1, 2, 3]) > 0


@pytest.mark.filterwarnings("error")
def test_a_sound_pairwise_matrix_is_used_as_it_stands():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(200, 3))).mask(rng.random((200, 3)) < 0.2)
    variances, _ = principal_components(pairwise(table))
    np.testing.assert_allclose(variances[::-1], np.linalg.eigvalsh(table.cov()))


def test_an_undefined_pair_is_refused_by_name_unless_another_unit_has_it():
    sample = pairwise(CONTRADICTORY[:22] * [1, 0.1, 1])
    with pytest.raises(CovstreamError, match="features a and c share too few rows"):
        principal_components(sample)
    with pytest.raises(CovstreamError, match="for each entry"):
        pooled_covariance([sample])
    rows = np.random.default_rng(2).normal(size=(500, 3))
    pooled = pooled_covariance([sample, CGL(3).update_many(rows)])
    assert pooled[0, 2] == pytest.approx(np.cov(rows.T)[0, 2])


def test_a_forecast_has_axes_but_no_distances():
    forecast = {"start": 0, "end": 1, "covariance": [[4, 0], [0, 9]]}
    assert principal_components(forecast)[0].tolist() == [9, 4]
    with pytest.raises(CovstreamError, match="needs a sample's mean"):
        mahalanobis(forecast, [1, 1])
