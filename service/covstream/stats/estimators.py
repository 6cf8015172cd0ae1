"""Three streaming estimators of the sample covariance, with the same verbs."""

import warnings
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covstream.errors import CovstreamError
from covstream.kernels.jit import Floats
from covstream.stats.summary import BLOCK_ROWS, merge, pack, summary_size, unpack, workspace
from covstream.stats.sweeps import add_each_row, add_to_tree

LARGEST_VALUE = 1e140
_MOST_CANCELLATION = 1e10  # of float64's 16 digits, this leaves about five


class CancellationWarning(RuntimeWarning):
    """A Gram estimate has lost most of its digits to the size of the mean."""


def as_floats(values: ArrayLike, name: str) -> Floats:
    """A caller's numbers as a float64 array, with NaN for None."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise CovstreamError(f"{name} must be an array of numbers: {error}") from None


def complete_rows(rows: ArrayLike, p: int) -> tuple[Floats, int]:
    """The rows that have no NaN, C-contiguous, and how many others there were."""
    given = as_floats(rows, "rows")
    if given.shape == (0,):
        given = given.reshape(0, p)
    if given.ndim != 2 or given.shape[1] != p:
        raise CovstreamError(f"expected rows of {p} numbers, not an array of shape {given.shape}")
    kept = given
    # One BLAS pass clears ordinary data; NaN, infinity and huge values all fail it.
    with np.errstate(all="ignore"):
        ordinary = np.vdot(given, given) <= LARGEST_VALUE**2
    if not ordinary:
        if (np.abs(given) > LARGEST_VALUE).any():
            raise CovstreamError(
                f"a value is infinite or beyond {LARGEST_VALUE:g}; no row was added"
            )
        kept = given[~np.isnan(given).any(axis=1)]
    return np.require(kept, requirements=["C", "A", "W"]), len(given) - len(kept)


def centre_gram(n: int, total: Floats, gram: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The comoment matrix of raw sums, and the features whose variance was lost on the way."""
    mean = total / max(n, 1)
    comoment = gram - np.outer(mean, mean) * n
    squares = np.diag(gram)
    # Sums of small whole numbers are exact, so only there is a constant known to be one.
    constant = (mean == np.round(mean)) & (squares < 2**53) & (np.diag(comoment) == 0)
    return comoment, (np.diag(comoment) < squares / _MOST_CANCELLATION) & ~constant & (n > 1)


def _positive(value: int, name: str) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise CovstreamError(f"{name} must be a whole number from 1 up, not {value!r}")
    return int(value)


class Estimator(ABC):
    """The mean and covariance of a stream of rows of `p` numbers.

    As in the worker, a row with a NaN is skipped whole and counted in `skipped`. What is
    undefined (the covariance of one row, the correlation of a constant) is NaN.
    """

    def __init__(self, p: int) -> None:
        self.p = _positive(p, "p")
        self.n = 0
        self.skipped = 0

    def update(self, row: ArrayLike) -> Self:
        """Add one row."""
        return self.update_many(as_floats(row, "a row")[np.newaxis])

    def update_many(self, rows: ArrayLike) -> Self:
        """Add an n x p array. If it raises CovstreamError, nothing was added."""
        kept, skipped = complete_rows(rows, self.p)
        self._add(kept)
        self.n += len(kept)
        self.skipped += skipped
        return self

    def merge(self, other: "Estimator") -> Self:
        """Add the rows that `other`, of any algorithm, has seen. `other` does not change."""
        if other.p != self.p:
            raise CovstreamError(f"cannot merge {other.p} features into {self.p}")
        self._absorb(other)
        self.n += other.n
        self.skipped += other.skipped
        return self

    @property
    def mean(self) -> Floats:
        _, anchor, offset, _ = unpack(self._summary(), self.p)
        return anchor + offset if self.n else np.full(self.p, np.nan)

    @property
    def covariance(self) -> Floats:
        """The unbiased sample covariance, with n - 1 as its divisor."""
        if self.n < 2:
            return np.full((self.p, self.p), np.nan)
        return unpack(self._summary(), self.p)[3] / (self.n - 1)

    @property
    def correlation(self) -> Floats:
        covariance = self.covariance
        variance = np.diag(covariance)
        sigma = np.sqrt(np.where(variance > 0, variance, np.nan))
        correlation: Floats = np.clip(covariance / np.outer(sigma, sigma), -1, 1)
        np.fill_diagonal(correlation, sigma / sigma)
        return correlation

    def __repr__(self) -> str:
        return f"<{type(self).__name__} p={self.p} n={self.n}>"

    @abstractmethod
    def _add(self, rows: Floats) -> None: ...

    @abstractmethod
    def _absorb(self, other: "Estimator") -> None: ...

    @abstractmethod
    def _summary(self) -> Floats:
        """A new packed summary of the rows so far."""


class Welford(Estimator):
    """Welford's update, a row at a time, accurate at any shift. Use it when rows come singly.

    >>> Welford(2).update([1e12 + 1, 2]).update([1e12 + 3, 6]).covariance.tolist()
    [[2.0, 4.0], [4.0, 8.0]]
    """

    def __init__(self, p: int) -> None:
        super().__init__(p)
        self._state = np.zeros(summary_size(self.p))
        self._settled = np.zeros(self.p * (self.p + 1) // 2)

    def _add(self, rows: Floats) -> None:
        add_each_row(self._state, self._settled, rows, np.empty(self.p))

    def _absorb(self, other: Estimator) -> None:
        merge(self._state, other._summary(), np.empty(self.p))

    def _summary(self) -> Floats:
        summary = self._state.copy()
        summary[-len(self._settled) :] += self._settled
        return summary


class CGL(Estimator):
    """Chan-Golub-LeVeque: blocks of `block_size` rows, merged in a balanced tree.

    Accurate at any shift, and fast on arrays. Use it unless you have a reason not to.

    >>> here, there = CGL(2).update_many([[1, 2], [3, 6]]), CGL(2).update([5, 10])
    >>> here.merge(there).covariance.tolist()
    [[4.0, 8.0], [8.0, 16.0]]
    """

    def __init__(self, p: int, block_size: int = BLOCK_ROWS) -> None:
        super().__init__(p)
        self.block_size = _positive(block_size, "block_size")
        self._levels = np.zeros((1, summary_size(self.p)))
        self._merged = np.zeros(summary_size(self.p))

    def _add(self, rows: Floats) -> None:
        depth = 1 + ((self.n + len(rows)) // self.block_size).bit_length()
        if depth > len(self._levels):
            spare = np.zeros((depth - len(self._levels), len(self._merged)))
            self._levels = np.concatenate([self._levels, spare])
        add_to_tree(self._levels, rows, self.block_size, workspace(self.p))

    def _absorb(self, other: Estimator) -> None:
        merge(self._merged, other._summary(), np.empty(self.p))

    def _summary(self) -> Floats:
        summary, gap = np.zeros_like(self._merged), np.empty(self.p)
        for part in (*self._levels, self._merged):
            merge(summary, part, gap)
        return summary


class Gram(Estimator):
    """Raw sums of rows and of their outer products. Use it only on data centred near zero.

    Its error grows with the square of mean / sigma. Once that ratio passes 1e5, reading the
    covariance gives a CancellationWarning.

    >>> Gram(2).update_many([[1, 2], [3, 6]]).covariance.tolist()
    [[2.0, 4.0], [4.0, 8.0]]
    """

    def __init__(self, p: int) -> None:
        super().__init__(p)
        self._sum = np.zeros(self.p)
        self._gram = np.zeros((self.p, self.p))

    @property
    def mean(self) -> Floats:
        return self._sum / self.n if self.n else np.full(self.p, np.nan)

    def _add(self, rows: Floats) -> None:
        self._sum += np.ones(len(rows)) @ rows
        self._gram += rows.T @ rows

    def _absorb(self, other: Estimator) -> None:
        if isinstance(other, Gram):
            total, gram = other._sum, other._gram
        else:
            n, anchor, offset, comoment = unpack(other._summary(), self.p)
            mean = anchor + offset
            total, gram = mean * n, comoment + np.outer(mean, mean) * n
        self._sum += total
        self._gram += gram

    def _summary(self) -> Floats:
        comoment, lost = centre_gram(self.n, self._sum, self._gram)
        if lost.any():
            warnings.warn(
                f"cancellation has eaten the variance of column {np.argmax(lost)}, whose mean is "
                "over 1e5 standard deviations from zero; use Welford or CGL",
                CancellationWarning,
                stacklevel=3,
            )
        if self.n == 1:
            comoment[:] = 0
        return pack(self.n, self._sum / max(self.n, 1), np.zeros(self.p), comoment)
