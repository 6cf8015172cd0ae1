"""Snapshots: a stream's estimates as strict JSON."""

from typing import Any

import numpy as np
import orjson

from covstream.kernels.jit import Ints
from covstream.records.calibration_table import load_table
from covstream.records.json_matrices import symmetric_json
from covstream.records.messages import stream_name
from covstream.settings import Settings
from covstream.state.estimates import LOWER, Estimates, set_bounds
from covstream.state.store import Report, Store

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

    def write(self, keys: list[bytes], report: Report) -> list[bytes]:
        """The snapshots of the report's streams."""
        overall = self._statistics(report.overall, self._calibrate(report.overall))
        recent = self._statistics(report.recent, {}) if report.recent else []
        snapshots = []
        for i, key in enumerate(keys):
            snapshot = {
                "schema": SCHEMA,
                "stream": stream_name(key),
                "features": self._features_json,
                "n": overall[i]["n"],
                "skipped": report.skipped[i],
                "missing": dict(zip(self._features, report.missing[i].tolist(), strict=True))
                if report.skipped[i]
                else self._none_missing,
                "event_time": report.event_time[i],
                **overall[i],
                "window": None,
            }
            if recent and (window := report.windows[i]):
                snapshot["window"] = {
                    "start": window.start,
                    "end": window.end,
                    "full": window.full,
                    "late": window.late,
                    **recent[i],
                    "drift_p_value": window.drift_p_value,
                }
            snapshots.append(orjson.dumps(snapshot))  # NaN becomes null
        return snapshots

    def _calibrate(self, estimates: Estimates) -> dict[int, str]:
        """Set the bounds that the calibration table has, and return each one's guarantee."""
        if not self._calibration:
            return {}
        guarantees = {}
        for i, n in enumerate(_counts(estimates)):
            if found := self._calibration.radius(n):
                set_bounds(estimates.triangles[i], found[0][self._upper], len(self._features))
                guarantees[i] = found[1]
        return guarantees

    def _statistics(self, estimates: Estimates, calibrated: dict[int, str]) -> list[dict[str, Any]]:
        bounded = ~np.isnan(estimates.triangles[:, LOWER, 0])
        bounded[list(calibrated)] = True
        moments = symmetric_json(estimates.triangles[:, :LOWER])
        limits = iter(symmetric_json(estimates.triangles[bounded, LOWER:]))
        means = estimates.mean.tolist()
        statistics: list[dict[str, Any]] = [
            {
                "n": n,
                "mean": means[i] if n else None,
                "covariance": moments[2 * i] if n > 1 else None,
                "correlation": moments[2 * i + 1] if n > 1 else None,
                "bounds": None,
            }
            for i, n in enumerate(_counts(estimates))
        ]
        for i in np.flatnonzero(bounded).tolist():
            statistics[i]["bounds"] = {
                "alpha": self._alpha,
                "method": "calibrated" if i in calibrated else "blocks",
                "guarantee": calibrated.get(i, "asymptotic"),
                "lower": next(limits),
                "upper": next(limits),
            }
        return statistics


def _counts(estimates: Estimates) -> list[int]:
    counts: list[int] = np.minimum(estimates.n, 2**62).astype(np.int64).tolist()
    return counts
