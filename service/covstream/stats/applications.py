"""What a covariance is used for. Each function takes estimators or snapshots alike."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from covstream.errors import CovstreamError
from covstream.kernels.jit import Floats
from covstream.stats.estimators import as_floats

_NEGLIGIBLE = 1e-13  # of the correlation matrix's largest eigenvalue: ten times its rounding error


class _Moments(Protocol):
    @property
    def n(self) -> int: ...
    @property
    def mean(self) -> Any: ...
    @property
    def covariance(self) -> Any: ...


Sample = _Moments | Mapping[str, Any]
"""An estimator, a snapshot or its window from the client, or a snapshot's parsed JSON."""


def _field(sample: Sample, name: str) -> Any:
    return sample[name] if isinstance(sample, Mapping) else getattr(sample, name)


def _covariance(sample: Sample) -> Floats:
    if (n := _field(sample, "n")) < 2:
        raise CovstreamError(f"a covariance needs at least 2 rows, and this sample has {n}")
    return as_floats(_field(sample, "covariance"), "the covariance")


def sandwich_covariance(scores: Sample, hessian: ArrayLike) -> Floats:
    """The heteroskedasticity-consistent covariance of an M-estimator's parameters.

    `scores` has seen each observation's score at the fitted parameters; `hessian` is the sum of
    their derivatives (X'X for least squares). The result is HC0 times n / (n - 1).

    >>> from covstream.stats import Welford
    >>> residuals = Welford(1).update_many([[-3], [-1], [1], [3]])  # of a fitted mean
    >>> sandwich_covariance(residuals, [[4]]).round(4).tolist()
    [[1.6667]]
    """
    meat = _covariance(scores) * _field(scores, "n")
    bread = as_floats(hessian, "the hessian")
    if bread.shape != meat.shape:
        raise CovstreamError(f"the hessian must have shape {meat.shape}, not {bread.shape}")
    try:
        sandwich = np.linalg.solve(bread, np.linalg.solve(bread, meat).T)
    except np.linalg.LinAlgError:
        raise CovstreamError("the hessian is singular; drop the redundant parameters") from None
    return np.asarray((sandwich + sandwich.T) / 2, dtype=np.float64)


def pooled_covariance(units: Iterable[Sample]) -> Floats:
    """The within-unit covariance of a panel: each unit about its own mean, weighted by n - 1.

    >>> from covstream.stats import CGL
    >>> units = [CGL(1).update_many([[0], [2]]), CGL(1).update_many([[100], [104]])]
    >>> pooled_covariance(units).tolist()
    [[5.0]]
    """
    comoment, freedom = None, 0
    for unit in units:
        if (weight := _field(unit, "n") - 1) > 0:
            part = _covariance(unit) * weight
            if comoment is not None and part.shape != comoment.shape:
                raise CovstreamError("the units must all have the same features")
            comoment = part if comoment is None else comoment + part
            freedom += weight
    if comoment is None:
        raise CovstreamError("a pooled covariance needs a unit with at least 2 rows")
    return np.asarray(comoment / freedom)


def mahalanobis(sample: Sample, rows: ArrayLike) -> Floats:
    """The Mahalanobis distance from the sample's mean to one row, or to each of many.

    A singular covariance is pseudo-inverted, so directions in which the sample never varied do
    not count. Rank is judged on the correlation matrix, so the features' units do not matter.

    >>> snapshot = {"n": 50, "mean": [0, 0, 7], "covariance": [[4, 0, 0], [0, 1, 0], [0, 0, 0]]}
    >>> mahalanobis(snapshot, [[6, 4, 7], [0, 0, 7]]).tolist()
    [5.0, 0.0]
    """
    covariance, points = _covariance(sample), as_floats(rows, "rows")
    if points.shape[-1:] != covariance.shape[:1]:
        raise CovstreamError(
            f"expected rows of {len(covariance)} numbers, not an array of shape {points.shape}"
        )
    variance = np.diag(covariance)
    sigma = np.sqrt(np.where(variance > 0, variance, np.inf))
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    kept = values > _NEGLIGIBLE * values[-1]
    standard = (points - as_floats(_field(sample, "mean"), "the mean")) / sigma
    distance: Floats = np.linalg.norm(standard @ vectors[:, kept] / np.sqrt(values[kept]), axis=-1)
    return distance


def principal_components(sample: Sample) -> tuple[Floats, Floats]:
    """The variances along the principal axes, largest first, and the axes as rows.

    No variance is negative, and each axis has its largest entry positive.

    >>> snapshot = {"n": 50, "mean": [0, 0], "covariance": [[9, 12], [12, 16]]}
    >>> variances, axes = principal_components(snapshot)
    >>> variances.round(9).tolist(), axes[0].round(9).tolist()
    ([25.0, 0.0], [0.6, 0.8])
    """
    values, vectors = np.linalg.eigh(_covariance(sample))
    axes = vectors.T[::-1]
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1, keepdims=True), axis=1)
    return np.maximum(values[::-1], 0), axes * np.sign(largest)
