"""Chosen streams' statistics as Prometheus gauges. docs/serve.md is checked against them."""

import logging
import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import combinations, islice
from typing import Any, NamedTuple

import orjson
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from covstream.view.latest import Latest

log = logging.getLogger(__name__)

_ONE, _PAIR = ("stream", "scope", "feature"), ("stream", "scope", "feature", "other")
_CATALOGUE = {
    "stream_rows": ("Rows behind the estimates.", ("stream", "scope")),
    "stream_correlation": ("The correlation of two features.", _PAIR),
    "stream_correlation_lower": ("Its lower bound.", _PAIR),
    "stream_correlation_upper": ("Its upper bound.", _PAIR),
    "stream_standard_deviation": ("A feature's standard deviation.", _ONE),
    "stream_standard_deviation_lower": ("Its lower bound.", _ONE),
    "stream_standard_deviation_upper": ("Its upper bound.", _ONE),
    "stream_bounds_warning": ("1 while the bounds carry it.", ("stream", "scope", "warning")),
    "stream_drift_p_value": ("The window's drift_p_value.", ("stream",)),
    "stream_event_time_seconds": ("The greatest event time so far.", ("stream",)),
    "serve_streams": ("Chosen streams, by whether they fit under the cap.", ("state",)),
    "serve_series": ("Series of the gauges above that are about a stream.", ()),
    "serve_max_series": ("The cap on those.", ()),
    "serve_current": ("1 once the topic has been read, while Kafka answers.", ()),
}


class _Sample(NamedTuple):
    gauge: str
    labels: tuple[str, ...]
    value: float | None
    """None where the snapshot leaves it undefined."""


class Gauges(Collector):
    """Streams that match `patterns` are shown whole, in name order, until one would pass the cap.

    No patterns choose every stream, and no `features` every feature.
    """

    def __init__(
        self, latest: Latest, patterns: Sequence[str], features: Sequence[str], max_series: int
    ) -> None:
        self._latest = latest
        self._patterns = patterns or ["*"]
        self._features = features
        self._max_series = max_series
        self._said: set[str] = set()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(f"covstream_{name}", meaning, labels=labels)
            for name, (meaning, labels) in _CATALOGUE.items()
        }
        for gauge, labels, value in self._samples():
            families[gauge].add_metric(labels, value or 0)
        yield from families.values()

    def _samples(self) -> Iterator[_Sample]:
        chosen = [name for name in self._latest.names() if self._is_chosen(name)]
        room, shown, left_out = self._max_series, 0, 0
        for position, name in enumerate(chosen):
            if (value := self._latest.get(name)) is None:
                continue
            defined = (s for s in self._of_stream(name, value) if s.value is not None)
            samples = list(islice(defined, room + 1))
            if len(samples) > room:
                left_out = len(chosen) - position
                self._warn_once(
                    f"the gauges leave out streams that would pass {self._max_series} series; "
                    "name the streams, give --feature, or raise --max-series"
                )
                break
            room, shown = room - len(samples), shown + 1
            yield from samples
        yield _Sample("serve_streams", ("shown",), shown)
        yield _Sample("serve_streams", ("left_out",), left_out)
        yield _Sample("serve_series", (), self._max_series - room)
        yield _Sample("serve_max_series", (), self._max_series)
        yield _Sample("serve_current", (), self._latest.current)

    def _is_chosen(self, name: str) -> bool:
        return name in self._patterns or any(fnmatchcase(name, p) for p in self._patterns)

    def _of_stream(self, name: str, value: bytes) -> Iterator[_Sample]:
        snapshot = orjson.loads(value)
        known = snapshot["features"]
        for feature in set(self._features).difference(known):
            self._warn_once(f"--feature {feature} is not among the features {', '.join(known)}")
        features = {k: f for k, f in enumerate(known) if f in (self._features or known)}
        if snapshot["event_time"] is not None:
            yield _Sample("stream_event_time_seconds", (name,), snapshot["event_time"] / 1000)
        if window := snapshot.get("window"):
            yield _Sample("stream_drift_p_value", (name,), window["drift_p_value"])
        yield from _of_scope((name, "all"), snapshot, features)
        for scope in "window", "decayed", "forecast":
            if estimates := snapshot.get(scope):
                yield from _of_scope((name, scope), estimates, features)

    def _warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning(message)


def _of_scope(
    scope: tuple[str, str], estimates: dict[str, Any], features: dict[int, str]
) -> Iterator[_Sample]:
    bounds = estimates.get("bounds") or {}
    yield _Sample("stream_rows", scope, estimates.get("n", estimates.get("effective_n")))
    for warning in bounds.get("warnings", ()):
        yield _Sample("stream_bounds_warning", (*scope, warning), 1)
    for suffix, covariance, correlation in (
        ("", estimates["covariance"], estimates["correlation"]),
        ("_lower", bounds.get("lower"), bounds.get("correlation_lower")),
        ("_upper", bounds.get("upper"), bounds.get("correlation_upper")),
    ):
        for k, feature in features.items():
            if covariance and covariance[k][k] is not None:
                deviation = math.sqrt(max(covariance[k][k], 0))
                yield _Sample(f"stream_standard_deviation{suffix}", (*scope, feature), deviation)
        if correlation:
            for k, j in combinations(features, 2):
                pair = *scope, features[k], features[j]
                yield _Sample(f"stream_correlation{suffix}", pair, correlation[k][j])
