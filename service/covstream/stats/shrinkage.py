"""Turns noisy, incomplete or contradictory correlations into a positive definite matrix."""

import numpy as np

from covstream.kernels.jit import Floats

_EXACT_ROWS = 1e18  # for a sample that does not say how many it has
_LEAST_EIGENVALUE = 1e-10  # as a share of the largest, so that an inverse keeps six digits
_FILL_ROUNDS, _FILLED = 10, 0.01  # each round costs an eigendecomposition


def definite_correlation(correlation: Floats, rows: Floats | None) -> Floats:
    """`correlation` is NaN where it is unknown. `rows` are behind all its entries, or each."""
    p = len(correlation)
    known = ~np.isnan(correlation) & ~np.eye(p, dtype=bool)
    freedom = np.where(known, np.maximum((_EXACT_ROWS if rows is None else rows) - 1, 0), 0.0)
    observed = np.clip(np.where(known, correlation, 0), -1, 1)
    kept = _kept_shares(observed, freedom)
    if not (most_kept := kept.max()):
        return np.eye(p)

    # An entry with fewer rows than the best makes up the difference from the common factors.
    # Left at 0, a pair that never overlapped would contradict all that the two move with.
    lacking = (1 - kept / most_kept) * ~np.eye(p, dtype=bool)
    matrix = shrunk = kept * observed + np.eye(p)
    values, vectors = np.linalg.eigh(matrix)
    for _ in range(_FILL_ROUNDS):
        filled = shrunk + lacking * _common_part(values, vectors)
        if np.abs(filled - matrix).max() < _FILLED:
            break
        values, vectors = np.linalg.eigh(matrix := filled)

    # A negative eigenvalue shows how wrong the entries are together, so none smaller is believed.
    least = max(1 - most_kept, -values[0], _LEAST_EIGENVALUE * values[-1])
    factors = vectors * np.sqrt(np.maximum(values, least))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    return np.asarray(factors @ factors.T)


def _common_part(values: Floats, vectors: Floats) -> Floats:
    """What the factors explain: the axes of more than average variance, less the others' level."""
    count = max(np.count_nonzero(values <= 1), 1)
    level, factors = max(values[:count].mean(), 0), vectors[:, count:]
    return np.asarray((factors * (values[count:] - level)) @ factors.T)


def _kept_shares(observed: Floats, freedom: Floats) -> Floats:
    """The share of each correlation that minimises its expected squared error.

    Of standardised normal features with correlation r, a sample covariance has the variance
    (1 + r²) / freedom. What the mean square of the entries has beyond that is signal.
    """
    if not freedom.any():
        return np.zeros_like(observed)
    square = np.average(observed**2, weights=freedom)
    noise = 1 + square
    signal = max(square - noise / freedom[freedom > 0].mean(), 0)
    return np.asarray(signal * freedom / (signal * freedom + noise))
