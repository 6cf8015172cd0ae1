"""Snapshots: a stream's estimates as strict JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from covstream.kernels.jit import Ints
from covstream.records.calibration_table import load_table
from covstream.records.json_matrices import symmetric_json
from covstream.records.messages import stream_name
from covstream.settings import Settings
from covstream.state.estimates import Estimates
from covstream.state.store import Report, Store
from covstream.stats.bounds import Bounds

SCHEMA = 1
_NUMBER_BYTES = 25  # -1.2345678901234567e-100 and a comma
_WARNINGS = {
    (False, False): [],
    (True, False): ["dependent"],
    (False, True): ["heavy_tails"],
    (True, True): ["dependent", "heavy_tails"],
}


def largest_snapshot(settings: Settings) -> int:
    """A size in bytes that no snapshot record passes."""
    p = len(settings.features)
    # The four rounded matrices of `blocks` bounds get the room of two.
    matrices = 2 if settings.bounds == "off" else 4
    matrices += settings.incomplete_rows == "pairwise"
    matrices *= 2 if settings.window else 1
    vectors, names = (9, 3) if settings.sample else (8, 2)
    if settings.half_life:
        matrices, vectors = matrices + 2, vectors + 1
    matrices += 6 if settings.forecast else 0
    text = names * len(orjson.dumps(settings.features)) + 10_000
    return (matrices * p + vectors) * (p + 1) * _NUMBER_BYTES + text


def warnings_in(snapshot: bytes) -> set[str]:
    """The warnings of a snapshot's bounds, and of its window's."""
    if b'"warnings":["' not in snapshot:
        return set()
    fields = orjson.loads(snapshot)
    bounds = (part["bounds"] or {} for part in (fields, fields["window"]) if part)
    return {warning for found in bounds for warning in found.get("warnings", ())}


class SnapshotWriter:
    """Writes snapshots with the configured features and bounds."""

    def __init__(self, settings: Settings) -> None:
        self._features = settings.features
        self._features_json = orjson.Fragment(orjson.dumps(self._features))
        self._none_missing = orjson.Fragment(orjson.dumps(dict.fromkeys(self._features, 0)))
        self._alpha = settings.alpha
        self.alphas = (
            settings.alpha if settings.bounds == "blocks" else None,
            None if settings.bounds == "off" else settings.alpha,
        )
        """Of the bounds that come from blocks, and from panes. None is no such bounds."""
        self._calibration = None
        if settings.bounds == "calibrated" and settings.calibration_file:
            self._calibration = load_table(settings.calibration_file, self._features, self._alpha)
        self._upper = np.triu_indices(len(self._features))
        self._largest = largest_snapshot(settings)

    def report(self, store: Store, slots: Ints) -> Report:
        """What `write` needs to know of these streams."""
        return store.report(slots, *self.alphas)

    def write(
        self, keys: list[bytes], report: Report, fields: Sequence[dict[str, Any]] | None = None
    ) -> list[bytes]:
        """The snapshots of the report's streams. Snapshot i also gets `fields[i]`."""
        overall = self._statistics(report.overall)
        if self._calibration:
            self._calibrate(report.overall, overall)
        recent = self._statistics(report.recent) if report.recent else []
        any_missing = report.missing.sum(axis=1).tolist()
        snapshots = []
        for i, key in enumerate(keys):
            snapshot: dict[str, Any] = {
                "schema": SCHEMA,
                "stream": stream_name(key),
                "features": self._features_json,
                "n": overall[i]["n"],
                "skipped": report.skipped[i],
                "missing": dict(zip(self._features, report.missing[i].tolist(), strict=True))
                if any_missing[i]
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
            if fields:
                snapshot |= fields[i]
            snapshots.append(self._dump(snapshot, len(key)))
        return snapshots

    def _dump(self, snapshot: dict[str, Any], key_bytes: int) -> bytes:
        text = orjson.dumps(snapshot)  # NaN becomes null
        if len(text) + key_bytes <= self._largest:
            return text
        # Intervals so narrow that every digit counts can outgrow the output topic's limit.
        for part in snapshot, snapshot["window"]:
            if part and "correlation_lower" in (bounds := part["bounds"] or {}):
                bounds["correlation_lower"] = bounds["correlation_upper"] = None
        return orjson.dumps(snapshot)

    def _statistics(self, estimates: Estimates) -> list[dict[str, Any]]:
        covariances = symmetric_json(estimates.covariance)
        correlations = symmetric_json(estimates.correlation)
        means, bounds = estimates.mean.tolist(), self._bounds(estimates.bounds)
        statistics: list[dict[str, Any]] = [
            {
                "n": n,
                "mean": means[i] if n else None,
                "covariance": covariances[i] if n > 1 else None,
                "correlation": correlations[i] if n > 1 else None,
                "bounds": bounds.get(i),
            }
            for i, n in enumerate(np.minimum(estimates.n, 2**62).astype(np.int64).tolist())
        ]
        if estimates.pairs is not None:
            matrices = symmetric_json(np.minimum(estimates.pairs, 2**62).astype(np.int64))
            for stream, pairs in zip(statistics, matrices, strict=True):
                stream["pairs"] = pairs
        return statistics

    def _bounds(self, bounds: Bounds) -> dict[int, dict[str, Any]]:
        """The bounds of the streams that have any."""
        bounded = np.flatnonzero(~np.isnan(bounds.lower).all(axis=1))
        if not len(bounded):
            return {}
        lower, upper = symmetric_json(bounds.lower[bounded]), symmetric_json(bounds.upper[bounded])
        correlation_lower = symmetric_json(bounds.correlation_lower[bounded])
        correlation_upper = symmetric_json(bounds.correlation_upper[bounded])
        dependent, heavy_tails = bounds.dependent.tolist(), bounds.heavy_tails.tolist()
        return {
            stream: {
                "alpha": self._alpha,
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

    def _calibrate(self, estimates: Estimates, statistics: list[dict[str, Any]]) -> None:
        """Give each stream the bounds that the calibration table has for its n."""
        rows, columns = self._upper
        least = np.where(rows == columns, 0.0, -np.inf)  # no variance is bounded below 0
        for covariance, stream in zip(estimates.covariance, statistics, strict=True):
            if self._calibration and (found := self._calibration.radius(stream["n"])):
                radius, guarantee = found[0][self._upper], found[1]
                ends = np.array([np.maximum(covariance - radius, least), covariance + radius])
                lower, upper = symmetric_json(ends)
                stream["bounds"] = {
                    "alpha": self._alpha,
                    "method": "calibrated",
                    "guarantee": guarantee,
                    "lower": lower,
                    "upper": upper,
                }
