"""How a model learns the weighted mean and covariance of the previous row and the row."""

import math

import numpy as np

from covstream.kernels.jit import Floats, inner, inplace
from covstream.kernels.rows import clear_row, copy_row
from covstream.stats.anomaly.matrices import add_square, copy_block, rescale, sweep
from covstream.stats.anomaly.state import (
    CONSTANT,
    FIRST_VALUES,
    INNOVATION,
    MARGINAL,
    MOMENTS,
    PRECISION,
    SMOOTHED_MOMENTS,
    SMOOTHED_PRECISION,
    VARYING,
    WAITING,
    Models,
    Work,
)

HALF_LIFE = 2000
"""In rows."""
SMOOTHING = 0.1
"""The latest innovation's weight in the smoothed one."""
_RIDGE = 1e-8  # added to the correlation matrix, so that collinear columns can be inverted
_LEAST_WEIGHT = 10  # of rows whose mean and scale are better than those of the first values
_ROWS_A_FEATURE = 3  # before a model is ready; it has two columns for each


@inner
def _resolution(mean: float) -> float:
    """Values this close to the mean differ from it only by rounding."""
    return max(1e-14 * abs(mean), 1e-300)


@inner
def has_moved(feature: np.void, mean: float, value: float) -> bool:
    """Whether this value is news for a feature that has been constant."""
    return bool(feature["status"] == CONSTANT and abs(value - mean) > _resolution(mean))


@inplace
def learn(models: Models, m: int, weight: float, work: Work) -> None:
    """Add the row that model m has just judged."""
    head, columns, features = models.heads[m], models.columns[m], models.features[m]
    p, moments, vector = len(features), models.joint[m, MOMENTS], work.vector
    root = math.sqrt(weight)
    for i in range(2 * p):
        columns[i]["total"] += weight * work.deviations[i]
        vector[i] = root * work.deviations[i]
    add_square(moments, 2 * p, vector, 1.0)
    if work.verdict[0]["gaps"]:
        # As in the EM algorithm, a gap adds its conditional variance, or variances would shrink.
        for i in range(2 * p):
            if work.missing[i]:
                for j in range(2 * p):
                    moments[i, j] -= weight * work.swept[i, j] * work.missing[j]
    if head["ready"]:
        for j in range(p):
            vector[j] = root * features[j]["smoothed"]
        add_square(models.single[m, SMOOTHED_MOMENTS], p, vector, 1.0)
        head["smoothed_weight"] += weight
    head["weight"] += weight
    head["squares"] += weight * weight
    head["unfactorised"] += 1
    # A factorisation costs as much as some p rows, and an old model changes slowly.
    if head["unfactorised"] >= max(16.0, head["rank"] / 2, head["weight"] / 32):
        head["stale"] = 1


@inplace
def collect(models: Models, m: int, row: Floats, work: Work) -> None:
    """Keep the first values of each feature that is new, or was constant until now."""
    features = models.features[m]
    for j in range(len(row)):
        feature, value = features[j], row[j]
        mean = models.columns[m, len(row) + j]["mean"]
        if has_moved(feature, mean, value):
            feature["earlier_move"], feature["move"] = feature["move"], abs(value - mean)
            feature["status"], feature["collected"] = WAITING, 0
        if feature["status"] != WAITING or math.isnan(value):
            continue
        ordered, at = models.first_values[m, j], feature["collected"]
        while at and ordered[at - 1] > value:
            ordered[at] = ordered[at - 1]
            at -= 1
        ordered[at] = value
        feature["collected"] += 1
        if feature["collected"] == FIRST_VALUES:
            _admit(models, m, j, work)


@inner
def _admit(models: Models, m: int, j: int, work: Work) -> None:
    """Give a feature a centre and a scale from quantiles, which a glitch does not move."""
    head, ordered, p = models.heads[m], models.first_values[m, j], models.features.shape[1]
    feature, middle, tenth = models.features[m, j], ordered[FIRST_VALUES // 2], FIRST_VALUES // 10
    scale = (ordered[-1 - tenth] - ordered[tenth]) / 2.5
    if scale <= _resolution(middle):
        scale = (ordered[-2] - ordered[1]) / 4
    if scale <= _resolution(middle):
        # One move of a constant may be a glitch. After two it is a switch, or a coarse sensor.
        scale = min(feature["move"], feature["earlier_move"]) / 2
    varies = scale > _resolution(middle)
    if varies:
        # The rows so far must pass for rows in which it was independent of the others. The less
        # they weigh, the sooner its true correlations are learnt.
        kept = max(FIRST_VALUES, _ROWS_A_FEATURE * head["marginal_rank"])
        _rescale(models, m, min(1.0, kept / max(head["weight"], 1.0)), work)
        head["stale"] = 1
    feature["status"] = VARYING if varies else CONSTANT
    for i in range(j, 2 * p, p):
        models.columns[m, i]["mean"], models.columns[m, i]["scale"] = middle, scale
        models.joint[m, MOMENTS, i, i] = head["weight"] * varies


@inplace
def _rescale(models: Models, m: int, decay: float, work: Work) -> None:
    """Move each column's mean and scale to those of the rows so far, and then age those rows."""
    head, columns, features = models.heads[m], models.columns[m], models.features[m]
    p, weight, vector = len(features), head["weight"], work.vector
    moments = models.joint[m, MOMENTS]
    if weight < _LEAST_WEIGHT:
        return
    for i in range(2 * p):
        column = columns[i]
        vector[i] = column["total"] / math.sqrt(weight)
        column["mean"] += column["scale"] * (column["total"] / weight)
        column["total"] = 0.0
    add_square(moments, 2 * p, vector, -1.0)
    for j in range(p):
        varied = min(moments[j, j], moments[p + j, p + j]) > _RIDGE * weight
        if features[j]["status"] == VARYING and not varied:  # only its first values did
            features[j]["status"], features[j]["collected"] = WAITING, 0
    for i in range(2 * p):
        column, vector[i] = columns[i], 0.0
        if features[i % p]["status"] == VARYING:
            scale = column["scale"] * math.sqrt(moments[i, i] / weight)
            scale = min(max(scale, _resolution(column["mean"])), 1e300)
            vector[i], column["scale"] = column["scale"] / scale, scale
    rescale(moments, vector, decay)
    rescale(models.single[m, SMOOTHED_MOMENTS], vector[p:], decay)
    for j in range(p):
        features[j]["smoothed"] *= vector[p + j]
    head["weight"] *= decay
    head["squares"] *= decay * decay
    head["smoothed_weight"] *= decay
    head["unfactorised"] = 0


@inplace
def factorise(models: Models, m: int, work: Work) -> None:
    """Bring the matrices that rows are judged by up to date."""
    head, features, single = models.heads[m], models.features[m], models.single[m]
    p, precision = len(features), models.joint[m, PRECISION]
    _rescale(models, m, 0.5 ** (head["unfactorised"] / HALF_LIFE), work)
    varying = 0
    for j in range(p):
        varying += features[j]["status"] == VARYING
    head["n"] = head["weight"] ** 2 / head["squares"] if head["weight"] else 0.0
    head["ready"] = head["n"] >= max(FIRST_VALUES, _ROWS_A_FEATURE * varying)
    head["stale"] = 0

    # A model that is not ready still has to fill gaps and to tell a wild row.
    ridge = _RIDGE if head["ready"] else min(1.0, varying / max(head["n"], 1.0))
    copy_block(precision, models.joint[m, MOMENTS], 0, 2 * p, 1 / max(head["weight"], 1e-300))
    for i in range(2 * p):
        precision[i, i] += ridge * (features[i % p]["status"] == VARYING)
    for k in range(2 * p):
        if k == p:
            copy_block(single[MARGINAL], precision, 0, p, -1.0)
            copy_block(single[INNOVATION], precision, p, p, 1.0)
        sweep(precision, 2 * p, k, work.vector)
    copy_block(precision, precision, 0, 2 * p, -1.0)
    head["rank"] = head["marginal_rank"] = varying
    for j in range(p):
        head["rank"] -= _RIDGE * precision[p + j, p + j]
        head["marginal_rank"] -= _RIDGE * single[MARGINAL, j, j]

    # Innovations are never quite independent, so theory is mixed with what has been seen.
    seen = 0.5 / (head["smoothed_weight"] + 2 / SMOOTHING)
    theory = (1 - seen * head["smoothed_weight"]) * SMOOTHING / (2 - SMOOTHING)
    smoothed = single[SMOOTHED_PRECISION]
    for i in range(p):
        for j in range(p):
            smoothed[i, j] = theory * single[INNOVATION, i, j]
            smoothed[i, j] += seen * single[SMOOTHED_MOMENTS, i, j]
    for k in range(p):
        sweep(smoothed, p, k, work.vector)
    copy_block(smoothed, smoothed, 0, p, -1.0)


@inplace
def copy_model(models: Models, target: int, source: int) -> None:
    copy_row(models.heads, target, source)
    copy_row(models.columns, target, source)
    copy_row(models.features, target, source)
    copy_row(models.usual_scores, target, source)
    copy_row(models.usual_features, target, source)
    copy_row(models.first_values, target, source)
    copy_row(models.joint, target, source)
    copy_row(models.single, target, source)


@inplace
def clear_model(models: Models, m: int) -> None:
    clear_row(models.heads, m)
    clear_row(models.columns, m)
    clear_row(models.features, m)
    clear_row(models.usual_scores, m)
    clear_row(models.usual_features, m)
    clear_row(models.first_values, m)
    clear_row(models.joint, m)
    clear_row(models.single, m)
