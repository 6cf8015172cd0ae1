"""Independent references for the decayed estimate and the forecast, and a count of what held."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.support.exact import relative_error
from tests.support.steps import Steps

# Records come to `Steps` at time 0, so every event time is ahead of them.
ON = {"forecast": "10s", "grace": "1s", "future_allowance": "36500d"}


def decayed_reference(rows, times, half_life):
    """`numpy.cov` with those weights. Subtracting a row is exact, and spares NumPy the shift."""
    weights = np.exp2((times - times.max()) / half_life)
    newest = rows[times.argmax()]
    return {
        "effective_n": weights.sum() ** 2 / (weights**2).sum(),
        "mean": newest + np.average(rows - newest, axis=0, weights=weights),
        "covariance": np.atleast_2d(np.cov((rows - newest).T, aweights=weights)),
    }


def assert_decayed(decayed, rows, times):
    expected = decayed_reference(rows, times, decayed["half_life_ms"])
    sigma = np.sqrt(np.diag(expected["covariance"]))
    correlation = expected["covariance"] / np.outer(sigma, sigma)
    assert relative_error(decayed["covariance"], expected["covariance"]) <= 1e-12
    np.testing.assert_allclose(decayed["correlation"], correlation, rtol=0, atol=1e-12)
    np.testing.assert_allclose(decayed["mean"], expected["mean"], rtol=1e-15, atol=1e-12)
    np.testing.assert_allclose(decayed["effective_n"], expected["effective_n"], rtol=1e-12)


def forecast_reference(rows, times, period, start):
    """The weighted mean of the sample covariances of the periods before `start`."""
    numbers = times // period
    samples = [rows[numbers == k] for k in np.unique(numbers[times < start])]
    covariances = [np.cov((own - own[0]).T) for own in samples if len(own) >= 4]
    return np.average(covariances, axis=0, weights=np.exp2(np.arange(len(covariances)) / 4))


def period_by_period(rows, times, **settings):
    """The snapshot after each period's rows."""
    steps, snapshots = Steps(rows.shape[1], **ON | settings), []
    numbers = times // steps.settings.forecast
    for number in np.unique(numbers):
        steps.send(b"k", rows[numbers == number], times[numbers == number])
        steps.partition.close(None)
        snapshots.append(steps.snapshot())
    return snapshots


def assert_same(ours, theirs, rtol=1e-9):
    """Two pieces of snapshots are equal, but for rounding."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for name in theirs:
            assert_same(ours[name], theirs[name], rtol)
    elif isinstance(theirs, list | float):
        np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol, 1e-13)
    else:
        assert ours == theirs


class Outcomes(NamedTuple):
    """For each period, and each distinct entry: NaN where there were no bounds, or no outcome."""

    starts: np.ndarray
    forecast: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    outcome: np.ndarray

    @property
    def judged(self):
        return ~np.isnan(self.lower + self.upper + self.outcome)

    @property
    def inside(self):
        return (self.lower <= self.outcome) & (self.outcome <= self.upper)

    @property
    def covered(self):
        return self.inside.sum() / self.judged.sum()


def outcomes(snapshots, rows):
    """What became of one stream's published bounds: those of covariances, then of correlations.

    `rows` is a frame indexed by epoch ms. The last snapshot's period is still open.
    """
    forecasts = {f["start"]: f for s in snapshots if (f := s["forecast"]) and f["bounds"]}
    del forecasts[snapshots[-1]["forecast"]["start"]]
    rows, p = rows.sort_index(kind="stable"), rows.shape[1]
    covariances, correlations = [], []
    for start, forecast in forecasts.items():
        own = rows.iloc[slice(*np.searchsorted(rows.index, [start, forecast["end"]]))]
        own, bounds = own - own.min(), forecast["bounds"]  # a constant column is then exactly 0
        limits = bounds["correlation_lower"], bounds["correlation_upper"]
        happened = _covariance(own), own.corr(min_periods=4)
        covariances.append([forecast["covariance"], bounds["lower"], bounds["upper"], happened[0]])
        correlations.append([forecast["correlation"], *limits, happened[1].clip(-1, 1)])
    return [
        Outcomes(np.array(list(forecasts)), *matrices[..., *np.triu_indices(p, k)].swapaxes(0, 1))
        for k, matrices in enumerate(np.array(m, float) for m in (covariances, correlations))
    ]


def _covariance(rows):
    return rows.cov(min_periods=4) if len(rows) >= 4 else pd.DataFrame(np.nan, *[rows.columns] * 2)


def width_against_hindsight(correlations, alpha=0.05):
    """The bounds' mean width, over that of the least fixed radius on Fisher's scale that would
    have held as many as they promise, chosen for each entry."""
    judged = correlations.judged
    with np.errstate(all="ignore"):
        forecast, outcome = np.arctanh([correlations.forecast, correlations.outcome])
        scores = np.where(judged, np.nan_to_num(abs(outcome - forecast), posinf=50), np.nan)
    radii = [np.nanquantile(s, 1 - alpha) if (~np.isnan(s)).any() else 0 for s in scores.T]
    fixed = np.tanh(forecast + radii) - np.tanh(forecast - radii)
    return (correlations.upper - correlations.lower)[judged].mean() / fixed[judged].mean()
