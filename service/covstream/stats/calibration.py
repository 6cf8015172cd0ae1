"""Split-conformal bounds from past trajectories: a quantile of the error, per entry and step."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from covstream.errors import CovstreamError
from covstream.kernels.jit import Floats
from covstream.stats.applications import pooled_covariance
from covstream.stats.estimators import CGL, Estimator, as_floats, complete_rows

_DEFAULT_STEPS = tuple(digit * 10**power for power in range(1, 12) for digit in (1, 2, 5))
_HELD_OUT = 5  # with no reference given, one trajectory in this many goes to estimating it


@dataclass(frozen=True, eq=False)
class Calibration:
    """The radius of each covariance entry's interval after each of `steps` rows."""

    alpha: float
    steps: tuple[int, ...]
    trajectories: tuple[int, ...]
    """How many trajectories were scored at each step."""
    radii: Floats
    """Shape (steps, p, p)."""
    held_out_rows: int
    """The rows that the reference was estimated from; 0 if it was given."""

    def radius(self, n: int) -> tuple[Floats, str] | None:
        """The radii after n rows with their guarantee, or None before the first step.

        At a calibrated step they are `finite-sample`. Elsewhere the step below is scaled by
        sqrt(step / n), which is `asymptotic`.
        """
        at = bisect_right(self.steps, n) - 1
        if at < 0:
            return None
        step = self.steps[at]
        return self.radii[at] * math.sqrt(step / n), "finite-sample" if n == step else "asymptotic"


def _miscoverage(alpha: float) -> Fraction:
    """Alpha as the decimal that was typed, so that rounding cannot move a rank."""
    if not 0 < alpha < 1:
        raise CovstreamError(f"alpha must be between 0 and 1, not {alpha}")
    return Fraction(str(alpha))


def fewest_trajectories(alpha: float) -> int:
    """The least m for which the conformal rank, ceil((m + 1)(1 - alpha)), is at most m."""
    return math.ceil(1 / _miscoverage(alpha)) - 1


def checked_steps(steps: Iterable[int]) -> tuple[int, ...]:
    """The steps in order, each once."""
    given = set(steps)
    if not given or not all(isinstance(step, Integral) and step >= 2 for step in given):
        raise CovstreamError("steps must be whole numbers of rows, from 2 up")
    return tuple(sorted(map(int, given)))


def checked_reference(reference: ArrayLike, p: int) -> Floats:
    """The reference as a symmetric p x p matrix."""
    matrix = as_floats(reference, "the reference")
    if matrix.shape != (p, p):
        raise CovstreamError(f"the reference must be a {p} x {p} matrix, not shape {matrix.shape}")
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise CovstreamError("the reference must be finite, with no negative variance")
    sigma = np.sqrt(np.diag(matrix))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(sigma, sigma)).any():
        raise CovstreamError("the reference must be symmetric")
    return (matrix + matrix.T) / 2


class Trajectory:
    """One past stream: takes its rows in order and keeps only the estimate at each step."""

    def __init__(self, estimator: Estimator, steps: Sequence[int] | None) -> None:
        self.estimator = estimator
        self.estimates: dict[int, Floats] = {}
        self._steps = steps or _DEFAULT_STEPS

    def extend(self, rows: ArrayLike) -> None:
        estimator = self.estimator
        left, _ = complete_rows(rows, estimator.p)
        for step in self._steps[len(self.estimates) :]:
            wanted = step - estimator.n
            if wanted > len(left):
                break
            self.estimates[step] = estimator.update_many(left[:wanted]).covariance
            left = left[wanted:]
        estimator.update_many(left)


def calibrate_trajectories(
    trajectories: Sequence[Trajectory],
    reference: ArrayLike | None,
    alpha: float,
    steps: Sequence[int] | None,
) -> Calibration:
    """Score finished trajectories, as `calibrate` describes."""
    usable = [t for t in trajectories if t.estimator.n >= 2]
    scored = fewest = fewest_trajectories(alpha)
    if reference is None:
        fewest += math.ceil(scored / (_HELD_OUT - 1))
    if len(usable) < fewest:
        spare = f" ({scored} to score, the rest for the reference)" if reference is None else ""
        raise CovstreamError(
            f"alpha {alpha} needs at least {fewest} trajectories{spare}, and there are "
            f"{len(usable)}; bring more, cut them shorter or raise alpha"
        )
    held_out = []
    if reference is None:
        held_out = [t.estimator for t in usable[::_HELD_OUT]]
        del usable[::_HELD_OUT]
        reference = pooled_covariance(held_out)
    target = checked_reference(reference, usable[0].estimator.p)

    estimates: dict[int, list[Floats]] = {step: [] for step in steps or ()}
    for trajectory in usable:
        last = {} if steps else {trajectory.estimator.n: trajectory.estimator.covariance}
        for step, estimate in (trajectory.estimates | last).items():
            estimates.setdefault(step, []).append(estimate)
    chosen = steps or sorted(step for step, found in estimates.items() if len(found) >= scored)
    radii = []
    for step in chosen or _DEFAULT_STEPS[:1]:
        found = estimates.get(step, [])
        if len(found) < scored:
            raise CovstreamError(
                f"alpha {alpha} needs {scored} scored trajectories of at least {step} rows, and "
                f"there are {len(found)}; bring longer ones or choose smaller steps"
            )
        rank = math.ceil((len(found) + 1) * (1 - _miscoverage(alpha)))
        radii.append(np.sort(np.abs(np.array(found) - target), axis=0)[rank - 1])
    counts = tuple(len(estimates[step]) for step in chosen)
    rows = sum(estimator.n for estimator in held_out)
    return Calibration(float(alpha), tuple(chosen), counts, np.array(radii), rows)


def calibrate(
    trajectories: Iterable[ArrayLike],
    reference: ArrayLike | None = None,
    *,
    alpha: float = 0.05,
    steps: Iterable[int] | None = None,
    estimator: Callable[[int], Estimator] = CGL,
) -> Calibration:
    """Calibrate on past streams, each an array of rows, exchangeable with those to come.

    `reference` is the true covariance. Without it, every fifth trajectory is held out and their
    pooled covariance stands in. `steps` defaults to 10, 20, 50, 100 and so on, and the
    trajectories' own length. Raises CovstreamError if too few trajectories reach a step.

    >>> past = np.random.default_rng(0).normal(size=(200, 50, 2))
    >>> table = calibrate(past, np.eye(2))
    >>> table.steps
    (10, 20, 50)
    >>> radius, guarantee = table.radius(50)
    >>> radius.round(1).tolist(), guarantee
    ([[0.4, 0.3], [0.3, 0.4]], 'finite-sample')
    """
    ordered = None if steps is None else checked_steps(steps)
    walked: list[Trajectory] = []
    for given in trajectories:
        rows = as_floats(given, "a trajectory")
        if rows.ndim != 2:
            raise CovstreamError(f"a trajectory must be an n x p array, not shape {rows.shape}")
        walked.append(
            Trajectory(estimator(walked[0].estimator.p if walked else rows.shape[1]), ordered)
        )
        walked[-1].extend(rows)
    return calibrate_trajectories(walked, reference, alpha, ordered)
