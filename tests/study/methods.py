"""The ways to a covariance that the study compares."""

import numpy as np

from covstream.stats import CGL, Gram, Welford

ESTIMATORS = {"Gram": Gram, "Welford": Welford, "CGL": CGL}


def _whole(estimator):
    return lambda rows: estimator(rows.shape[1]).update_many(rows).covariance


METHODS = {name: _whole(estimator) for name, estimator in ESTIMATORS.items()}
METHODS["numpy.cov"] = lambda rows: np.cov(rows, rowvar=False)


def welford_as_printed(rows):
    """The textbook recurrence, whose mean is one float64."""
    mean, comoment = np.zeros(rows.shape[1]), 0
    for t, row in enumerate(rows, 1):
        gap = row - mean
        mean += gap / t
        comoment += np.outer(gap, row - mean)
    return comoment / (len(rows) - 1)
