"""Wide snapshots with known matrices, made with no worker."""

import numpy as np

from covstream.records.wide import Triangle


def matrix(p, seed):
    """Symmetric, with an undefined pair."""
    half = np.random.default_rng(seed).normal(size=(p, p))
    half[0, 1] = np.nan
    return half + half.T


def wide_fields(stream, n, p=400, window=False):
    """A snapshot whose covariance is `matrix(p, n)`, and whose other matrices follow from that."""
    packed = matrix(p, n)[np.triu_indices(p)]
    statistics = {
        "n": n,
        "mean": [0.5] * p,
        "covariance": Triangle(packed),
        "correlation": Triangle(np.tanh(packed)),
        "bounds": None,
        "pairs": Triangle(np.arange(len(packed))),
    }
    times = {"start": 0, "end": 9, "full": True, "late": 0, "drift_p_value": None}
    return {
        "schema": 1,
        "stream": stream,
        "features": [f"x{i}" for i in range(p)],
        "skipped": 0,
        "missing": {},
        "event_time": 1,
        **statistics,
        "window": times | statistics | {"covariance": Triangle(-packed)} if window else None,
    }
