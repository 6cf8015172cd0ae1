"""What a covariance is used for. Each function takes estimators or snapshots alike."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covstream.errors import CovstreamError
from covstream.kernels.jit import Floats
from covstream.stats.estimators import as_floats
from covstream.stats.shrinkage import definite_correlation

_NEGLIGIBLE = 1e-13  # of the correlation matrix's largest eigenvalue: ten times its rounding error
_MOST_NAMES = 10


class RepairWarning(RuntimeWarning):
    """A pairwise covariance was not semi-definite, and one near it that is was used."""


class _Moments(Protocol):
    @property
    def covariance(self) -> Any: ...


Sample = _Moments | Mapping[str, Any]
"""An estimator; or a snapshot, its window, decayed part or forecast, from the client or as JSON."""


def _optional(sample: Sample, name: str) -> Any:
    return sample.get(name) if isinstance(sample, Mapping) else getattr(sample, name, None)


def _field(sample: Sample, name: str) -> Any:
    if (value := _optional(sample, name)) is None:
        raise CovstreamError(f"this needs a sample's {name}, and the one given has none")
    return value


def _rows(sample: Sample) -> Any:
    """n, or what a decayed estimate has in its place."""
    effective = _optional(sample, "effective_n")
    return _field(sample, "n") if effective is None else effective


def _is_pairwise(sample: Sample) -> bool:
    return _optional(sample, "pairs") is not None


def _may_be_indefinite(sample: Sample) -> bool:
    """A decayed estimate may have pairwise entries too, but has no `pairs` to show it."""
    return _is_pairwise(sample) or _optional(sample, "effective_n") is not None


def _names(sample: Sample, places: Iterable[int]) -> list[str]:
    features = _optional(sample, "features")
    return [str(features[i] if features else i) for i in places]


def _listed(sample: Sample, chosen: NDArray[np.bool_]) -> str:
    names = _names(sample, np.flatnonzero(chosen))
    if len(names) == 1:
        return f"feature {names[0]} has"
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return f"features {', '.join(names[:_MOST_NAMES])}{more} have"


def _entries(sample: Sample) -> Floats:
    """The covariance, in which only entries off the diagonal may be NaN."""
    if (n := _optional(sample, "n")) is not None and n < 2:
        raise CovstreamError(f"a covariance needs at least 2 rows, and this sample has {n}")
    covariance = as_floats(_field(sample, "covariance"), "the covariance")
    if covariance.ndim != 2 or not 0 < len(covariance) == len(covariance.T):
        raise CovstreamError(f"the covariance must be square, not of shape {covariance.shape}")
    if (undefined := np.isnan(np.diag(covariance))).any():
        raise CovstreamError(f"{_listed(sample, undefined)} too few rows to have a variance")
    return covariance


def _covariance(sample: Sample) -> Floats:
    covariance = _entries(sample)
    if np.isnan(covariance).any():
        first, second = _names(sample, np.argwhere(np.isnan(covariance))[0])
        raise CovstreamError(
            f"features {first} and {second} share too few rows to have a covariance; "
            "invertible_covariance estimates such entries"
        )
    return covariance


def _spectrum(covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard deviations (infinite for a constant), and the correlation's eigensystem."""
    variance = np.diag(covariance)
    sigma = np.sqrt(np.where(variance > 0, variance, np.inf))
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    return sigma, values, vectors


def _fault(values: Floats) -> str | None:
    if values[0] >= -_NEGLIGIBLE * values[-1]:
        return None
    least = f"the least eigenvalue of its correlation is {values[0]:.3g}"
    return f"the pairwise covariance is not semi-definite ({least})"


def _repaired(covariance: Floats, pairwise: bool) -> Floats:
    """Entries that come from different rows need not make a covariance matrix together."""
    if not pairwise:
        return covariance
    _, values, vectors = _spectrum(covariance)
    if not (fault := _fault(values)):
        return covariance
    warnings.warn(
        f"{fault}; repaired by raising negative eigenvalues to 0, keeping the variances",
        RepairWarning,
        stacklevel=3,
    )
    factors = vectors * np.sqrt(np.maximum(values, 0))
    lengths = np.linalg.norm(factors, axis=1)
    factors *= (np.sqrt(np.diag(covariance)) / np.where(lengths > 0, lengths, 1))[:, np.newaxis]
    return np.asarray(factors @ factors.T)


def oas_covariance(sample: Sample) -> tuple[Floats, float]:
    """Oracle Approximating Shrinkage: a well-conditioned covariance, and the shrinkage in 0 to 1.

    Use it before inverting a covariance of few rows for its features. The target is a multiple of
    the identity, so the features should share a unit. As in scikit-learn, the divisor is n.

    >>> covariance, shrinkage = oas_covariance({"n": 7, "covariance": [[14, 0], [0, 0]]})
    >>> covariance.round(9).tolist(), round(shrinkage, 9)
    ([[9.0, 0.0], [0.0, 3.0]], 0.5)
    """
    covariance, n = _repaired(_covariance(sample), _may_be_indefinite(sample)), _rows(sample)
    if _is_pairwise(sample):
        n = np.min(_field(sample, "pairs"))
    covariance, p = covariance * ((n - 1) / n), len(covariance)
    level = np.trace(covariance) / p
    if p == 1:
        return covariance, 0.0
    # In units of the mean variance, so that no square overflows or underflows.
    square = np.mean((covariance / level) ** 2) if level > 0 else 0.0
    shrinkage = min((square + 1) / ((n + 1) * (square - 1 / p)), 1.0) if square > 1 / p else 1.0
    return (1 - shrinkage) * covariance + shrinkage * level * np.eye(p), float(shrinkage)


def invertible_covariance(sample: Sample) -> Floats:
    """A positive definite matrix with the sample's own variances, for weights and distances.

    Correlations are shrunk by as much as their rows warrant, and those of pairs that never
    overlapped are estimated from the other features. The features' units do not matter. A feature
    with no variance is refused, as no such matrix can keep it.

    >>> invertible_covariance({"n": 11, "covariance": [[1, 3], [3, 9]]}).round(9).tolist()
    [[1.0, 2.4], [2.4, 9.0]]
    """
    covariance = _entries(sample)
    variance = np.diag(covariance)
    if np.isinf(covariance).any():
        raise CovstreamError("the covariance has an infinite entry")
    if (constant := variance <= 0).any():
        raise CovstreamError(
            f"{_listed(sample, constant)} no variance, so no matrix that keeps the variances can "
            "be inverted; leave out what is constant"
        )
    scale = np.outer(np.sqrt(variance), np.sqrt(variance))
    # A pair's own correlation is the better one, as its variances come from the same rows.
    own = _optional(sample, "correlation") if _may_be_indefinite(sample) else None
    correlation = covariance / scale if own is None else as_floats(own, "the correlation")
    counts = (_optional(sample, name) for name in ("pairs", "effective_n", "n"))
    rows = next((as_floats(count, "the counts") for count in counts if count is not None), None)
    if correlation.shape != scale.shape or (
        rows is not None and rows.shape not in ((), scale.shape)
    ):
        raise CovstreamError(f"the correlation and the pairs must have shape {scale.shape}")
    result: Floats = definite_correlation(correlation, rows) * scale
    np.fill_diagonal(result, variance)
    return result


def sandwich_covariance(scores: Sample, hessian: ArrayLike) -> Floats:
    """The heteroskedasticity-consistent covariance of an M-estimator's parameters.

    `scores` has seen each observation's score at the fitted parameters; `hessian` is the sum of
    their derivatives (X'X for least squares). The result is HC0 times n / (n - 1).

    >>> from covstream.stats import Welford
    >>> residuals = Welford(1).update_many([[-3], [-1], [1], [3]])  # of a fitted mean
    >>> sandwich_covariance(residuals, [[4]]).round(4).tolist()
    [[1.6667]]
    """
    meat = _repaired(_covariance(scores), _may_be_indefinite(scores)) * _rows(scores)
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
    comoment: Any = None
    freedom: Any = 0
    pairwise = False
    for unit in units:
        if (weight := _rows(unit) - 1) <= 0:
            continue
        pairwise |= _may_be_indefinite(unit)
        if _is_pairwise(unit):  # an entry that this unit lacks may come from the others
            weight = np.maximum(np.array(_field(unit, "pairs")) - 1, 0)
            part = np.nan_to_num(as_floats(_field(unit, "covariance"), "the covariance")) * weight
        else:
            part = _covariance(unit) * weight
        if comoment is not None and part.shape != comoment.shape:
            raise CovstreamError("the units must all have the same features")
        comoment = part if comoment is None else comoment + part
        freedom = freedom + weight
    if comoment is None or not np.all(freedom):
        raise CovstreamError("a pooled covariance needs a unit with at least 2 rows for each entry")
    return _repaired(comoment / freedom, pairwise)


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
    sigma, values, vectors = _spectrum(covariance)
    if _may_be_indefinite(sample) and (fault := _fault(values)):
        # A repair would make it singular, and hide moves in the very direction that is in doubt.
        raise CovstreamError(f"{fault}, so distances are refused; use invertible_covariance")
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
    values, vectors = np.linalg.eigh(_repaired(_covariance(sample), _may_be_indefinite(sample)))
    axes = vectors.T[::-1]
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1, keepdims=True), axis=1)
    return np.maximum(values[::-1], 0), axes * np.sign(largest)
