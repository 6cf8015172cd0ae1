"""The statistics, usable on their own. Nothing here knows of Kafka, JSON or settings.

The names in `__all__` are public. Importing them compiles nothing; the first update does.
"""

from covstream.stats.applications import (
    RepairWarning,
    invertible_covariance,
    mahalanobis,
    oas_covariance,
    pooled_covariance,
    principal_components,
    sandwich_covariance,
)
from covstream.stats.calibration import Calibration, calibrate
from covstream.stats.detector import Detector
from covstream.stats.estimators import CGL, CancellationWarning, Estimator, Gram, Welford

__all__ = [
    "CGL",
    "Calibration",
    "CancellationWarning",
    "Detector",
    "Estimator",
    "Gram",
    "RepairWarning",
    "Welford",
    "calibrate",
    "invertible_covariance",
    "mahalanobis",
    "oas_covariance",
    "pooled_covariance",
    "principal_components",
    "sandwich_covariance",
]
