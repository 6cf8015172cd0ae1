"""BOUNDS: what a snapshot says of an estimate's error. The mathematics is in `stats.bounds`.

Bounds keep no state. They come from the blocks of the moments, from the panes of a window, or from
a calibration table.
"""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from covstream.estimators.estimator import Fields
from covstream.kernels.jit import Floats
from covstream.records.calibration_table import load_table
from covstream.records.json_matrices import matrices
from covstream.settings import Settings
from covstream.stats.bounds import Bounds, blocks_for
from covstream.stats.calibration import Calibration

_WARNINGS = {
    (False, False): [],
    (True, False): ["dependent"],
    (False, True): ["heavy_tails"],
    (True, True): ["dependent", "heavy_tails"],
}


def blocks_needed(settings: Settings) -> int:
    """How many closed blocks a stream must keep."""
    return blocks_for(settings.alpha) if settings.bounds == "blocks" else 1


def matrix_count(settings: Settings) -> int:
    """How many matrices' room bounds take in a snapshot. Four rounded ones get that of two."""
    return 0 if settings.bounds == "off" else 2


def fields_by_stream(bounds: Bounds, alpha: float) -> dict[int, Fields]:
    """The bounds of the streams that have any."""
    bounded = np.flatnonzero(~np.isnan(bounds.lower).all(axis=1))
    if not len(bounded):
        return {}
    lower, upper, correlation_lower, correlation_upper = (matrices(m[bounded]) for m in bounds[:4])
    dependent, heavy_tails = bounds.dependent.tolist(), bounds.heavy_tails.tolist()
    return {
        stream: {
            "alpha": alpha,
            "method": "blocks",
            "guarantee": "asymptotic",
            "lower": lower[i],
            "upper": upper[i],
            "correlation_lower": correlation_lower[i],
            "correlation_upper": correlation_upper[i],
            "warnings": _WARNINGS[dependent[stream], heavy_tails[stream]],
        }
        for i, stream in enumerate(bounded.tolist())
    }


def calibration(settings: Settings) -> Calibration | None:
    """The table that BOUNDS=calibrated uses. Raises CovstreamError."""
    if settings.bounds != "calibrated" or not (path := settings.calibration_file):
        return None
    with suppress(OSError):  # `load_table` says what is wrong
        return _table(path, path.stat().st_mtime_ns, settings.features, settings.alpha)
    return load_table(path, settings.features, settings.alpha)


@lru_cache(maxsize=1)
def _table(path: Path, changed_at: int, features: tuple[str, ...], alpha: float) -> Calibration:
    """All of a worker's partitions share one copy."""
    return load_table(path, features, alpha)


def calibrated(table: Calibration, n: int, covariance: Floats) -> Fields | None:
    """The bounds that the table has for a covariance of n rows."""
    if not (found := table.radius(n)):
        return None
    rows, columns = np.triu_indices(len(found[0]))
    radius, guarantee = found[0][rows, columns], found[1]
    least = np.where(rows == columns, 0.0, -np.inf)  # no variance is bounded below 0
    lower, upper = matrices(np.array([np.maximum(covariance - radius, least), covariance + radius]))
    return {
        "alpha": table.alpha,
        "method": "calibrated",
        "guarantee": guarantee,
        "lower": lower,
        "upper": upper,
    }
