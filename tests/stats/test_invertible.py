import json

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

from covstream import CovstreamError
from covstream.client import Snapshot
from covstream.stats import (
    CGL,
    RepairWarning,
    invertible_covariance,
    mahalanobis,
    principal_components,
)
from tests.support.needs import shared_data
from tests.support.snapshots import snapshot_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HELD_DAYS = 21
PEGGED = ["BGN", "CYP", "DKK", "EEK", "HRK", "LTL", "LVL", "MTL", "SIT"]


def pairwise(table):
    present = table.notna().to_numpy(int)
    return {
        "features": list(table),
        "n": len(table),
        "covariance": table.cov().to_numpy(),
        "correlation": table.corr().to_numpy(),
        "pairs": present.T @ present,
    }


def correlation_of(covariance):
    sigma = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sigma, sigma)


def checked(sample, variances):
    matrix = invertible_covariance(sample)
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_array_equal(np.diag(matrix), variances)
    assert np.linalg.eigvalsh(correlation_of(matrix))[0] > 1e-11
    return matrix


def factor_rows(rng, n, p):
    return 2 * rng.normal(size=(n, 1)) + rng.normal(size=(n, p))  # each correlation is 0.8


@pytest.mark.parametrize("seed", range(60))
def test_any_rows_and_gaps_give_a_definite_matrix_with_their_variances(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([2, 3, 10, 200]), rng.choice([1, 2, 7, 40])
    rows = factor_rows(rng, n, p)
    rows[:, -1] = -rows[:, 0]
    rows *= 10.0 ** rng.integers(-60, 60, p)
    complete = CGL(p).update_many(rows)
    checked(complete, np.diag(complete.covariance))
    checked({"covariance": complete.covariance}, np.diag(complete.covariance))
    gaps = rng.random((n, p)) < rng.choice([0.2, 0.9])
    for column in gaps.T:
        column[rng.choice(n, 2, replace=False)] = False
    sample = pairwise(pd.DataFrame(rows).mask(gaps))
    checked(sample, np.diag(sample["covariance"]))
    checked(sample | {"correlation": None}, np.diag(sample["covariance"]))


def test_units_do_not_matter_and_many_rows_are_left_nearly_as_they_are():
    rows = factor_rows(np.random.default_rng(0), 20_000, 5)
    units = np.array([1e-9, 1, -3, 1e4, 1e12])
    plain = invertible_covariance(CGL(5).update_many(rows))
    np.testing.assert_allclose(plain, np.cov(rows.T), rtol=1e-3)
    scaled = invertible_covariance(CGL(5).update_many(rows * units))
    np.testing.assert_allclose(scaled, plain * np.outer(units, units), rtol=1e-10)


def test_pairs_that_never_overlapped_follow_from_the_features_that_both_met():
    rows = factor_rows(np.random.default_rng(1), 4000, 12)
    rows[:2000, :3] = rows[2000:, 3:6] = np.nan
    sample = pairwise(pd.DataFrame(rows))
    matrix = checked(sample, np.diag(sample["covariance"]))
    np.testing.assert_allclose(correlation_of(matrix), 0.8 + 0.2 * np.eye(12), atol=0.05)


@pytest.fixture(scope="module")
def gappy():
    """Features a and c never overlap."""
    rows = factor_rows(np.random.default_rng(2), 60, 3)
    rows[:30, 0] = rows[30:, 2] = np.nan
    settings = {"incomplete_rows": "pairwise", "half_life": "1m", "window": "1h"}
    return snapshot_of(rows, features="a,b,c", **settings)


def test_it_takes_each_part_of_a_snapshot_and_its_json(gappy):
    snapshot, fields = Snapshot.from_json(gappy), json.loads(gappy)
    for part, raw in (snapshot, fields), (snapshot.decayed, fields["decayed"]):
        matrix = checked(part, np.diag(part.covariance))
        np.testing.assert_array_equal(invertible_covariance(raw), matrix)
        assert mahalanobis({"mean": part.mean, "covariance": matrix}, [9, 0, 0]) > 3


@pytest.mark.parametrize("part", ["window", "decayed"])
def test_errors_name_the_features_of_a_snapshots_parts(gappy, part):
    with pytest.raises(CovstreamError, match="features a and c share too few rows"):
        mahalanobis(getattr(Snapshot.from_json(gappy), part), [0, 0, 0])


def test_a_decayed_matrix_that_contradicts_itself_is_not_taken_for_sound():
    covariance = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    decayed = {"effective_n": 50.0, "mean": [0, 0, 0], "covariance": covariance}
    with pytest.raises(CovstreamError, match="not semi-definite"):
        mahalanobis(decayed, [1, -1, 1])
    with pytest.warns(RepairWarning):
        principal_components(decayed)
    checked(decayed, [1, 1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": [[1, 0], [0, 0]]}, "feature b has no variance"),
        ({"covariance": [[None, None], [None, None]]}, "features a, b have too few rows"),
        ({"covariance": [[1, 0], [0, np.inf]]}, "infinite"),
        ({"covariance": [1, 2]}, "must be square"),
        ({"pairs": [[5]]}, "must have shape"),
        ({"n": 1}, "at least 2 rows"),
    ],
)
def test_what_cannot_be_made_invertible_is_refused(change, message):
    with pytest.raises(CovstreamError, match=message):
        invertible_covariance({"features": ["a", "b"], "n": 5, "covariance": np.eye(2)} | change)


@pytest.fixture(scope="module")
def returns():
    rates = pd.read_csv(shared_data("euro-rates.csv.gz"), index_col=0).sort_index()
    return np.log(rates.dropna(axis=1, how="all")).diff().iloc[1:]


def least_variance(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def volatility_ratio(returns, days):
    """Of our portfolio to Ledoit and Wolf's, each fitted on `days` and held for the next month."""
    held, table = [], returns.to_numpy()
    for start in range(0, len(table) - days - HELD_DAYS, HELD_DAYS):
        span = table[start : start + days + HELD_DAYS]
        quoted = ~np.isnan(span).any(axis=0) & (np.ptp(span[:days], axis=0) > 0)
        past, future = span[:days, quoted], span[days:, quoted]
        ours = invertible_covariance({"n": days, "covariance": np.cov(past.T)})
        theirs = LedoitWolf(store_precision=False).fit(past).covariance_
        held.append(future @ np.column_stack([least_variance(ours), least_variance(theirs)]))
    ours, theirs = np.concatenate(held).std(axis=0)
    return ours / theirs


@pytest.mark.parametrize("days", [20, 60, 250])
def test_on_the_euro_rates_its_portfolio_is_no_riskier_than_ledoit_wolfs(returns, days):
    ratio = volatility_ratio(returns, days)
    others = (
        volatility_ratio(returns.drop(columns=out), days) for out in (PEGGED, [*PEGGED, "CHF"])
    )
    print(f"{days} days: {ratio:.2f}; unpegged: {next(others):.2f}; nor CHF: {next(others):.2f}")
    assert ratio <= 1


def test_all_the_euro_rates_together_become_invertible(returns):
    sample = pairwise(returns.loc[:, returns.var() > 0])
    assert np.isnan(sample["covariance"]).any()
    checked(sample, np.diag(sample["covariance"]))
