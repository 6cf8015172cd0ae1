"""The independent reference: covariance in exact integer and rational arithmetic."""

from fractions import Fraction

import numpy as np


def exact_covariance(rows):
    """The sample covariance of the float64 rows, exact until one final rounding."""
    rows = np.asarray(rows, dtype=np.float64)
    n, p = rows.shape
    ratios = [value.as_integer_ratio() for value in rows.ravel().tolist()]
    scale = max(denominator for _, denominator in ratios)
    whole = np.array([top * (scale // bottom) for top, bottom in ratios], dtype=object)
    whole = whole.reshape(n, p)
    sums = whole.sum(axis=0)
    tops = n * (whole.T @ whole) - np.outer(sums, sums)
    return np.array([[float(Fraction(t, n * (n - 1) * scale**2)) for t in row] for row in tops])


def relative_error(covariance, reference):
    """The largest error of an entry, as a share of sigma_k sigma_l."""
    sigma = np.sqrt(np.diag(reference))
    return float(np.max(np.abs(np.asarray(covariance) - reference) / np.outer(sigma, sigma)))
