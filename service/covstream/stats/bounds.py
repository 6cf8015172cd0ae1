"""Bounds on a covariance and a correlation, from how a sample's consecutive blocks differ.

Each block gives each entry a score: its estimate of the error of the whole. The radius is the
greater of the scores' conformal quantile and Student's radius, which allows for their
autocorrelation. docs/methods/bounds.md says what is proved of that, and what is measured.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Flags, Floats, Ints, inner, inplace
from covstream.kernels.lanes import LANES, load, spread, store
from covstream.stats.diagnostics import Critical, critical_values, diagnose
from covstream.stats.quantiles import student_quantile, student_table
from covstream.stats.rounding import round_outward
from covstream.stats.summary import diagonal, mean_gap

FEWEST_ROWS = 100
"""A stream or window with fewer rows has no bounds."""
_MOST_AUTOCORRELATION = 0.9
_ROUNDING = 1e-12  # what is left of a difference of nearly equal numbers, relative to them
_LARGEST = 1e300


class Bounds(NamedTuple):
    """For each stream: packed triangles, with NaN for no bound, and two warnings."""

    lower: Floats
    upper: Floats
    correlation_lower: Floats
    correlation_upper: Floats
    dependent: NDArray[np.bool_]
    heavy_tails: NDArray[np.bool_]

    @classmethod
    def none(cls, streams: int, entries: int) -> Self:
        triangles = np.full((4, streams, entries), np.nan)
        return cls._make([*triangles, *np.zeros((2, streams), np.bool_)])


class Judged(NamedTuple):
    """Which streams may have warnings, rare enough that those of `together` can be taken as one."""

    streams: Flags
    together: int


class _Scores(NamedTuple):
    """What is kept of the blocks' scores: those of the covariance, then of the correlation."""

    latest: Floats
    previous: Floats
    squares: Floats
    lagged: Floats
    largest: Floats
    """The greatest absolute scores, in descending rows."""


class _Scratch(NamedTuple):
    """Room for `_score_block`, and for the series that it leaves to `diagnose`."""

    gap: Floats
    factors: Floats
    gaps: Floats
    """The outer product of `gap`, which is the block's mean less the whole's."""
    units: Floats
    """What turns the whole's comoment into its correlation."""
    rest_units: Floats
    """The same, for the whole without the block."""
    means: Floats
    variances: Floats
    roots: Floats
    spare: Floats


def blocks_for(alpha: float) -> int:
    """How many closed blocks to keep for miscoverage `alpha`.

    >>> blocks_for(0.2), blocks_for(0.05), blocks_for(0.01)
    (32, 32, 160)
    """
    return math.ceil(1.6 / min(alpha, 0.05) - 1e-9)


@inplace
def _set_outer(triangle: Floats, vector: Floats) -> None:
    p = len(vector)
    for j in range(0, p, LANES):
        values = load(vector, j, 0, p - j)
        for k in range(min(j + LANES, p)):
            store(triangle, diagonal(k, p) + j - k, k - j, p - j, spread(vector[k]) * values)


@inner
def _score_block(
    block: Floats, total: Floats, correlation: Floats, j: int, scores: Floats, work: _Scratch
) -> None:
    """Score block j, with covariances in `work.units` so that no square overflows or underflows.

    A covariance's score is the block's second moment about the whole's mean, less the whole's. A
    correlation's is the jackknife's: how far Fisher's z moves when the block is left out.
    """
    p, size = len(work.gap), len(correlation)
    part, whole, gaps = block[1 + 2 * p :], total[1 + 2 * p :], work.gaps
    rows, all_rows = block[0], total[0]
    other_rows = max(all_rows - rows, 1.0)
    pull, scale = rows * all_rows / other_rows, math.sqrt(rows / other_rows)
    mean_gap(total, block, work.gap)
    _set_outer(gaps, work.gap)
    work.roots[j] = math.sqrt(rows)
    for k in range(p):
        at = diagonal(k, p)
        precision = work.units[at] * all_rows
        work.means[k, j] = work.gap[k] * math.sqrt(precision) * work.roots[j]
        work.variances[k, j] = (part[at] / rows + gaps[at]) * precision
        rest = whole[at] - part[at] - pull * gaps[at]
        work.factors[k] = 1 / math.sqrt(rest) if rest > _ROUNDING * whole[at] else np.nan
    _set_outer(work.rest_units, work.factors)

    per_row, per_all_rows, units, rest_units = 1 / rows, 1 / all_rows, work.units, work.rest_units
    for i in range(size):
        scores[i] = (part[i] * per_row + gaps[i] - whole[i] * per_all_rows) * units[i] * scale
    moves, per_scale = scores[size:], 1 / scale
    for i in range(size):
        r, without = correlation[i], (whole[i] - part[i] - pull * gaps[i]) * rest_units[i]
        room = max(1 - r * r, _ROUNDING) * max(1 - without * without, _ROUNDING)
        # This is the sinh of the move: never less than it, and far cheaper than a logarithm.
        moves[i] = (r - without) / math.sqrt(room) * per_scale


@inner
def _tally(scores: _Scores, kept: int) -> None:
    latest, previous, squares, lagged = (
        scores.latest,
        scores.previous,
        scores.squares,
        scores.lagged,
    )
    for i in range(len(latest)):
        score = latest[i]
        squares[i] += score * score
        lagged[i] += score * previous[i]
        previous[i], latest[i] = score, abs(score)
    for place in range(kept):  # insert into each entry's descending list
        row = scores.largest[place]
        for i in range(len(latest)):
            held, score = row[i], latest[i]
            row[i], latest[i] = (score, held) if score > held else (held, score)


@inplace
def _student_radius(squares: float, lagged: float, m: int, table: Floats) -> float:
    """As if the scores were a first-order autoregression, which has fewer that are independent."""
    if not squares > 0:
        return squares
    r = lagged / squares
    r = min(max(r + (1 + 3 * r) / m, 0.0), _MOST_AUTOCORRELATION)  # the estimate is biased low
    inflation = (1 + r) / (1 - r)
    freedom = max(m / inflation - 1, 2.0)
    return student_quantile(table, freedom) * math.sqrt(inflation * squares / m)


@inner
def _set_intervals(
    out: Bounds,
    stream: int,
    covariance: Floats,
    correlation: Floats,
    scores: _Scores,
    conformal: Floats,
    m: int,
    table: Floats,
    work: _Scratch,
) -> None:
    p, size, at = len(work.gap), len(covariance), 0
    for k in range(p):
        for j in range(k, p):
            value, r, other = covariance[at], correlation[at], size + at
            student = _student_radius(scores.squares[at], scores.lagged[at], m, table)
            student, radius = student / work.units[at], conformal[at] / work.units[at]
            if j == k and value > 0:  # a variance's error is skewed, and its logarithm's less so
                factor = math.exp(student / value)
                lower = max(min(value - radius, value / factor), 0.0)
                upper = min(max(value + radius, value * factor), _LARGEST)
            else:
                lower, upper = value - max(radius, student), value + max(radius, student)
            out.lower[stream, at], out.upper[stream, at] = lower, upper

            if j == k or math.isnan(r):
                lower = upper = r
            else:
                student = _student_radius(scores.squares[other], scores.lagged[other], m, table)
                step = 1 - 2 / (math.exp(2 * max(student, conformal[other])) + 1)  # the tanh
                if step < 1 and not math.isnan(student):
                    lower = max(min((r - step) / (1 - r * step), r), -1.0)
                    upper = min(max((r + step) / (1 + r * step), r), 1.0)
                else:  # one block holds all of a feature's variation
                    lower, upper = -1.0, 1.0
            out.correlation_lower[stream, at], out.correlation_upper[stream, at] = lower, upper
            at += 1


@inplace
def _bound(
    pool: Floats,
    ids: Ints,
    totals: Floats,
    covariances: Floats,
    correlations: Floats,
    ranks: Ints,
    table: Floats,
    judged: Flags,
    critical: Critical,
    scores: _Scores,
    work: _Scratch,
    out: Bounds,
) -> None:
    p = len(work.gap)
    for i in range(len(ids)):
        if ranks[i] < 1:
            continue
        total, m = totals[i], 0
        for k in range(p):
            work.factors[k] = 1 / math.sqrt(max(total[1 + 2 * p + diagonal(k, p)], 1 / _LARGEST))
        _set_outer(work.units, work.factors)
        for at in range(len(scores.latest)):
            scores.previous[at] = scores.squares[at] = scores.lagged[at] = 0.0
        for place in range(ranks[i]):
            scores.largest[place].fill(0.0)
        for block in ids[i]:
            if block:
                _score_block(pool[block], total, correlations[i], m, scores.latest, work)
                _tally(scores, ranks[i])
                m += 1
        conformal = scores.largest[ranks[i] - 1]
        _set_intervals(out, i, covariances[i], correlations[i], scores, conformal, m, table, work)
        round_outward(out.lower[i], out.upper[i])
        round_outward(out.correlation_lower[i], out.correlation_upper[i])
        if judged[i]:
            out.dependent[i], out.heavy_tails[i] = diagnose(
                work.means, work.variances, work.roots[:m], total[0], critical, work.spare
            )


def block_bounds(
    pool: Floats,
    ids: Ints,
    totals: Floats,
    covariances: Floats,
    correlations: Floats,
    alpha: float,
    judged: Judged | None = None,
) -> Bounds:
    """Bounds for each stream i, whose blocks are the summaries `pool[ids[i]]`, oldest first.

    Id 0 is no block, and `totals[i]` is their merge. By default, each has warnings of its own.
    """
    (streams, size), most = covariances.shape, ids.shape[1]
    out, p = Bounds.none(streams, size), math.isqrt(2 * size)
    m = np.count_nonzero(ids, axis=1)
    # The conformal quantile is the ceil((m + 1)(1 - alpha))-th smallest score. Count from the top.
    ranks = np.minimum(m + 1 - np.ceil((m + 1) * (1 - alpha) - 1e-9).astype(np.int64), m)
    ranks[(m < 2) | (totals[:, 0] < FEWEST_ROWS)] = 0
    if ranks.any():
        latest, previous, squares, lagged = np.empty((4, 2 * size))
        scores = _Scores(latest, previous, squares, lagged, np.empty((ranks.max(), 2 * size)))
        work = _Scratch(
            gap=np.empty(p),
            factors=np.empty(p),
            gaps=np.empty(size),
            units=np.empty(size),
            rest_units=np.empty(size),
            means=np.empty((p, most)),
            variances=np.empty((p, most)),
            roots=np.empty(most),
            spare=np.empty((2, most)),
        )
        warns, together = judged or Judged(np.ones(streams, np.bool_), 1)
        tables = student_table(alpha), warns, critical_values(p, most, together)
        _bound(pool, ids, totals, covariances, correlations, ranks, *tables, scores, work, out)
    return out
