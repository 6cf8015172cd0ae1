"""Snapshots: a stream's estimates as strict JSON."""

import math
from typing import Any

import numpy as np
import orjson

from covstream.formats.calibration_table import load_table
from covstream.formats.records import stream_name
from covstream.settings import Settings
from covstream.stats.estimates import (
    CORRELATION,
    COVARIANCE,
    LOWER,
    UPPER,
    Estimates,
    set_bounds,
)
from covstream.stats.jit import Ints
from covstream.stats.store import Report, Store

SCHEMA = 1
_NUMBER_BYTES = 25  # -1.2345678901234567e-100 and a comma


def largest_snapshot(settings: Settings) -> int:
    """A size in bytes that no snapshot record passes."""
    p = len(settings.features)
    matrices = (2 if settings.bounds == "off" else 4) * (2 if settings.window else 1)
    names = 2 * len(orjson.dumps(settings.features))
    return (matrices * p + 8) * (p + 1) * _NUMBER_BYTES + names + 10_000


class SnapshotWriter:
    """Writes snapshots with the configured features and bounds."""

    def __init__(self, settings: Settings) -> None:
        self._features = settings.features
        self._features_json = orjson.Fragment(orjson.dumps(self._features))
        self._none_missing = orjson.Fragment(orjson.dumps(dict.fromkeys(self._features, 0)))
        self._alpha = settings.alpha
        self._window_alpha = None if settings.bounds == "off" else settings.alpha
        self._blocks_alpha = settings.alpha if settings.bounds == "blocks" else None
        self._calibration = None
        if settings.bounds == "calibrated" and settings.calibration_file:
            self._calibration = load_table(settings.calibration_file, self._features, self._alpha)
        self._upper = np.triu_indices(len(self._features))

    def report(self, store: Store, slots: Ints) -> Report:
        """What `write` needs to know of these streams."""
        return store.report(slots, self._blocks_alpha, self._window_alpha)

    def write(self, key: bytes, report: Report, i: int) -> bytes:
        """The snapshot of the report's i-th stream."""
        overall = self._statistics(report.overall, i)
        if self._calibration and (found := self._calibration.radius(overall["n"])):
            matrices = report.overall.matrices[i]
            set_bounds(matrices, found[0][self._upper])
            overall["bounds"] = self._bounds(matrices, "calibrated", found[1])
        snapshot = {
            "schema": SCHEMA,
            "stream": stream_name(key),
            "features": self._features_json,
            "n": overall["n"],
            "skipped": report.skipped[i],
            "missing": dict(zip(self._features, report.missing[i], strict=True))
            if report.skipped[i]
            else self._none_missing,
            "event_time": report.event_time[i],
            **overall,
            "window": None,
        }
        if report.recent and (window := report.windows[i]):
            snapshot["window"] = {
                "start": window.start,
                "end": window.end,
                "full": window.full,
                "late": window.late,
                **self._statistics(report.recent, i),
                "drift_p_value": window.drift_p_value,
            }
        return orjson.dumps(snapshot, option=orjson.OPT_SERIALIZE_NUMPY)  # NaN becomes null

    def _statistics(self, estimates: Estimates, i: int) -> dict[str, Any]:
        n, matrices = int(min(estimates.n[i], 2**62)), estimates.matrices[i]
        bounded = not math.isnan(matrices[LOWER, 0, 0])
        return {
            "n": n,
            "mean": estimates.mean[i] if n else None,
            "covariance": matrices[COVARIANCE] if n > 1 else None,
            "correlation": matrices[CORRELATION] if n > 1 else None,
            "bounds": self._bounds(matrices, "blocks", "asymptotic") if bounded else None,
        }

    def _bounds(self, matrices: Any, method: str, guarantee: str) -> dict[str, Any]:
        return {
            "alpha": self._alpha,
            "method": method,
            "guarantee": guarantee,
            "lower": matrices[LOWER],
            "upper": matrices[UPPER],
        }
