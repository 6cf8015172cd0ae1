"""How abnormal a row is for one model, in which way, and which features are to blame.

A row's innovation is what the previous row does not predict of it, and a feature's residual is
what the other features do not predict of its innovation. A row's score is the greatest of these:

    JUMP    the Mahalanobis distance of the innovation
    SHIFT   that of the innovations of the last 10 or so rows, smoothed
    SPIKE   the largest residual, against the size of that feature's recent ones
    DRIFT   the largest mean of a feature's last 100 or so residuals
    NOISE   the largest mean size of a feature's last 20 or so residuals
    MOVED   infinite, if a constant has changed
"""

import math

import numpy as np

from covstream.kernels.jit import Floats, Records, inner, inplace
from covstream.stats.anomaly.learning import HALF_LIFE, SMOOTHING, has_moved
from covstream.stats.anomaly.matrices import copy_block, multiply, sweep
from covstream.stats.anomaly.state import (
    DRIFT,
    INNOVATION,
    JUMP,
    MARGINAL,
    MOVED,
    NOISE,
    PRECISION,
    SHIFT,
    SMOOTHED_PRECISION,
    SPIKE,
    VARYING,
    WAITING,
    Models,
    Work,
)

_FARTHEST = 1e6  # scales; beyond that, deviations are alike, and their squares stay finite
_GLITCH = 30.0  # scales; a value so far out predicts nothing of the next row
_SMOOTHED_CLIP = 4.0  # of a squared distance per dimension, so that one row cannot make a shift
_RESIDUAL_CLIP = 3.0
_DAMPED_FROM = 3.0
_LEAST_DEVIATION = 0.1  # of a score; a stream of equal rows would have none

_DRIFT_STEP, _NOISE_STEP = 0.01, 0.05
_MEAN_SIZE = math.sqrt(2 / math.pi)  # of a standard normal
# These steps give a drift and a noise of variance 1 to independent standard normal residuals.
_DRIFT_UNIT = math.sqrt(_DRIFT_STEP / (2 - _DRIFT_STEP))
_NOISE_UNIT = math.sqrt(_NOISE_STEP / (2 - _NOISE_STEP) * (1 - _MEAN_SIZE**2))
_TAIL_FREEDOM = 4  # a spike is judged as if rows were Student's t, which are large all together

# A smoothed statistic that is high by chance stays high, as it would in an incident. So it has to
# clear the alarm threshold by a margin, in standard deviations, to count towards one.
SHIFT_MARGIN, _DRIFT_MARGIN, _NOISE_MARGIN = 1.5, 2.5, 3.0
_HIGHEST = 9.0  # a drift or a noise is held to this, so that it falls soon after its fault ends


@inner
def _deviation(usual: np.void, least: float) -> float:
    return math.sqrt(max(1 + usual["excess_variance"], least * least))


@inner
def _standard(usual: np.void, value: float, least_deviation: float) -> float:
    return float((value - usual["mean"]) / _deviation(usual, least_deviation))


@inner
def _track(usual: np.void, value: float, clip: float, prior_count: float) -> None:
    """Take in a value, as if it were within `clip` standard deviations."""
    usual["count"] = min(usual["count"] + 1, HALF_LIFE / math.log(2))
    step, limit = 1 / (usual["count"] + prior_count), clip * _deviation(usual, _LEAST_DEVIATION)
    gap = min(max(value - usual["mean"], -limit), limit)
    usual["mean"] += step * gap
    usual["excess_variance"] += step * (gap * gap - 1 - usual["excess_variance"])


@inplace
def _normal_score(f: float, above: float, below: float) -> float:
    """Paulson's approximation, from an F with these degrees of freedom to a standard normal."""
    root, a, b = max(f, 0.0) ** (1 / 3), 2 / (9 * above), 2 / (9 * below)
    return float(((1 - b) * root - (1 - a)) / math.sqrt(b * root * root + a))


@inplace
def _distance(precision: Floats, work: Work) -> tuple[float, int]:
    """The squared distance of the leading deviations, without the gaps; and how many those are."""
    n, gaps = len(precision), 0
    for k in range(n):
        if work.missing[k]:
            if not gaps:
                copy_block(work.swept, precision, 0, n, 1.0)
            sweep(work.swept, n, k, work.vector)
            gaps += 1
    return multiply(work.swept if gaps else precision, n, work.deviations, work.pulls), gaps


@inplace
def judge(models: Models, m: int, sensors: Records, row: Floats, work: Work) -> bool:
    """Fill `work` with model m's view of a row. Returns whether it has any value to judge."""
    head, columns, features = models.heads[m], models.columns[m], models.features[m]
    p, verdict, moved, known = len(row), work.verdict[0], False, False
    for j in range(p):
        moved |= has_moved(features[j], columns[p + j]["mean"], row[j])
        known |= features[j]["status"] != WAITING and not math.isnan(row[j])
        before = now = 0.0
        if features[j]["status"] == VARYING:
            before = (sensors[j]["previous"] - columns[j]["mean"]) / columns[j]["scale"]
            now = (row[j] - columns[p + j]["mean"]) / columns[p + j]["scale"]
        work.missing[j], work.missing[p + j] = not abs(before) <= _GLITCH, math.isnan(now)
        work.deviations[j] = 0.0 if work.missing[j] else before
        work.deviations[p + j] = 0.0 if math.isnan(now) else min(max(now, -_FARTHEST), _FARTHEST)
    if not known:
        return False

    before, earlier_gaps = _distance(models.single[m, MARGINAL], work)
    distance, gaps = _distance(models.joint[m, PRECISION], work)
    for i in range(2 * p if gaps else 0):
        if work.missing[i]:
            work.deviations[i], work.pulls[i] = -work.pulls[i], 0.0
    rank = max(1.0, head["rank"] - (gaps - earlier_gaps))
    dimensions = rank + max(0.0, head["marginal_rank"] - earlier_gaps)
    verdict["distance"], verdict["dimensions"], verdict["gaps"] = distance, dimensions, gaps
    if not head["ready"]:
        return True

    # As for any prediction from a regression, this allows for the error of the model itself.
    freedom = max(head["n"] - dimensions, 3.0)
    shrink = freedom / (head["n"] + 1 + before)
    jump = max(0.0, shrink * (distance - before))
    shift = _smooth(models, m, math.sqrt(shrink / max(1.0, jump / rank / _SMOOTHED_CLIP)), work)
    smoothed_rank = max(1.0, head["rank"])
    verdict["jump"] = _normal_score(jump / rank, rank, freedom)
    verdict["shift"] = _normal_score(shift / smoothed_rank, smoothed_rank, freedom)
    verdict["spike"] = 3 * math.log1p(_spike(models, m, math.sqrt(shrink), jump, rank, work))

    usual = models.usual_scores[m]
    verdict["score"], verdict["kind"] = np.inf if moved else -np.inf, MOVED
    _consider(verdict, JUMP, _damped(_standard(usual[JUMP], verdict["jump"], _LEAST_DEVIATION)))
    _consider(verdict, SPIKE, _damped(_standard(usual[SPIKE], verdict["spike"], _LEAST_DEVIATION)))
    _follow_residuals(models, m, work)
    shift = _standard(usual[SHIFT], verdict["shift"], _LEAST_DEVIATION)
    verdict["evidence"] = max(verdict["score"], shift - SHIFT_MARGIN)
    _consider(verdict, SHIFT, shift)
    return True


@inner
def _damped(score: float) -> float:
    """Of one row alone. Where wild rows are common, a fault that lasts must still outrank them."""
    return score if score <= _DAMPED_FROM else _DAMPED_FROM + math.log1p(score - _DAMPED_FROM)


@inner
def _consider(verdict: np.void, kind: int, score: float) -> None:
    if score > verdict["score"]:
        verdict["score"], verdict["kind"] = score, kind


@inner
def _has_residual(features: Records, j: int, work: Work) -> bool:
    return bool(features[j]["status"] == VARYING and not work.missing[len(features) + j])


@inner
def _smooth(models: Models, m: int, factor: float, work: Work) -> float:
    """Smooth in a multiple of the innovation, and return the result's squared distance."""
    features, vector, p = models.features[m], work.vector, len(work.shifts)
    multiply(models.single[m, INNOVATION], p, work.pulls[p:], vector)
    for j in range(p):
        features[j]["smoothed"] += SMOOTHING * (factor * vector[j] - features[j]["smoothed"])
        vector[j] = features[j]["smoothed"]
    return multiply(models.single[m, SMOOTHED_PRECISION], p, vector, work.shifts)


@inner
def _spike(models: Models, m: int, factor: float, jump: float, rank: float, work: Work) -> float:
    """Find the residuals. Returns the largest, against its recent ones and the rest of the row."""
    features, p, spike = models.features[m], len(work.residuals), 0.0
    precision = work.swept if work.verdict[0]["gaps"] else models.joint[m, PRECISION]
    for j in range(p):
        if _has_residual(features, j, work):
            residual = factor * work.pulls[p + j] / math.sqrt(max(precision[p + j, p + j], 1e-12))
            rest = (_TAIL_FREEDOM + max(jump - residual**2, 0.0)) / (_TAIL_FREEDOM + rank - 1)
            spike = max(spike, (residual / _recent_size(features[j])) ** 2 / rest)
            work.residuals[j] = residual
    return math.sqrt(spike)


@inner
def _follow_residuals(models: Models, m: int, work: Work) -> None:
    """Bring each feature's drift and noise up to date, and consider them."""
    features, verdict = models.features[m], work.verdict[0]
    for j in range(len(features)):
        # Without its previous value, a feature's residual holds some of its slow swings.
        if work.missing[j] or not _has_residual(features, j, work):
            continue
        feature, usual = features[j], models.usual_features[m, j]
        residual = min(max(work.residuals[j], -_RESIDUAL_CLIP), _RESIDUAL_CLIP)
        size = abs(residual) - _MEAN_SIZE
        feature["drift"] += _DRIFT_STEP * (residual / _DRIFT_UNIT - feature["drift"])
        feature["noise"] += _NOISE_STEP * (size / _NOISE_UNIT - feature["noise"])
        drift = _standard(usual[0], feature["drift"], 1.0)
        noise = _standard(usual[1], feature["noise"], 1.0)
        if abs(drift) > _HIGHEST:
            excess = drift - math.copysign(_HIGHEST, drift)
            feature["drift"] -= excess * _deviation(usual[0], 1.0)
        if noise > _HIGHEST:
            feature["noise"] -= (noise - _HIGHEST) * _deviation(usual[1], 1.0)
        _consider(verdict, DRIFT, min(abs(drift), _HIGHEST) - _DRIFT_MARGIN)
        _consider(verdict, NOISE, min(noise, _HIGHEST) - _NOISE_MARGIN)


@inner
def _recent_size(feature: np.void) -> float:
    """Of a feature's residuals, against the usual. A quiet spell makes it only so small."""
    return max(0.25, 1 + float(feature["noise"]) * (_NOISE_UNIT / _MEAN_SIZE))


@inplace
def track(models: Models, m: int, work: Work) -> None:
    """Learn what is usual for each statistic, from the row that model m has just judged."""
    verdict, features, p = work.verdict[0], models.features[m], len(work.residuals)
    for kind, value in enumerate((verdict["jump"], verdict["shift"], verdict["spike"])):
        _track(models.usual_scores[m, kind], value, 4.0, 1.0)
    for j in range(p):
        if _has_residual(features, j, work) and not work.missing[j]:
            # A tight clip keeps a slow fault from being learnt as fast as it grows.
            _track(models.usual_features[m, j, 0], features[j]["drift"], 2.5, 1 / _DRIFT_STEP)
            _track(models.usual_features[m, j, 1], features[j]["noise"], 2.5, 1 / _NOISE_STEP)


@inplace
def blame(models: Models, m: int, row: Floats, work: Work) -> None:
    """Fill `work.blame`: how much of the verdict's statistic goes if one feature is corrected."""
    p, kind, features = len(row), work.verdict[0]["kind"], models.features[m]
    precision = work.swept if work.verdict[0]["gaps"] else models.joint[m, PRECISION]
    marginal, total = models.single[m, MARGINAL], 0.0
    multiply(marginal, p, work.deviations[p:], work.vector)
    for j in range(p):
        feature, column, usual = features[j], models.columns[m, p + j], models.usual_features[m, j]
        share = expected = 0.0
        if kind == MOVED:
            share = 1.0 * has_moved(feature, column["mean"], row[j])
        elif _has_residual(features, j, work):
            if kind == JUMP:
                share = work.residuals[j] ** 2
            elif kind == SPIKE:
                share = (work.residuals[j] / _recent_size(feature)) ** 2
            elif kind == SHIFT:
                share = work.shifts[j] ** 2 / models.single[m, SMOOTHED_PRECISION, j, j]
            elif kind == DRIFT:
                share = _standard(usual[0], feature["drift"], 1.0) ** 2
            else:
                share = max(0.0, _standard(usual[1], feature["noise"], 1.0)) ** 2
            # A lasting fault is in the previous row too, which would predict the faulty value.
            if kind in (JUMP, SPIKE):
                expected = work.deviations[p + j] - work.pulls[p + j] / precision[p + j, p + j]
            else:
                expected = work.deviations[p + j] - work.vector[j] / marginal[j, j]
        own = work.blame[j]
        own["share"], own["value"] = share, row[j]
        own["expected"] = column["mean"] + column["scale"] * expected
        total += share
    for j in range(p if total else 0):
        work.blame[j]["share"] /= total
