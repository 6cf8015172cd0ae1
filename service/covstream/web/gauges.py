"""Chosen streams' statistics as Prometheus gauges, which docs/reference/serve.md lists."""

import logging
import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import combinations, islice
from typing import NamedTuple

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from covstream.client.condition import Condition
from covstream.web.latest import Latest, Stream
from covstream.web.pairs import Estimate, bounds_of, correlations, rows_of, scopes

log = logging.getLogger(__name__)

_MOST_TROUBLES = 10_000
_SUFFIXES = ("", "_lower", "_upper")
_ONE, _PAIR = ("stream", "scope", "feature"), ("stream", "scope", "feature", "other")
_FEATURE = ("stream", "feature")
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
    "stream_scored_rows": ("Rows that have been scored for anomalies.", ("stream",)),
    "stream_alarm_rows": ("Those of them that were alarms.", ("stream",)),
    "incident_open": ("1 while one is open, with the feature most to blame.", _FEATURE),
    "incident_blame": ("A feature's share of the blame for it.", _FEATURE),
    "incident_since_seconds": ("The event time of its first alarm.", ("stream",)),
    "sensor_silent": ("1 while the feature is silent.", _FEATURE),
    "sensor_stuck": ("1 while the feature is stuck on one value.", _FEATURE),
    "serve_incidents": ("Chosen streams with an open incident.", ()),
    "serve_streams": ("Chosen streams, by whether they fit under the cap.", ("state",)),
    "serve_series": ("Series of the covstream_stream_* gauges.", ()),
    "serve_max_series": ("The cap on those.", ()),
    "serve_current": ("1 once the topic has been read, while Kafka answers.", ()),
}


class _Sample(NamedTuple):
    gauge: str
    labels: tuple[str, ...]
    value: float | None
    """None or NaN where the snapshot leaves it undefined."""


def _defined(samples: Iterator[_Sample]) -> Iterator[_Sample]:
    return (s for s in samples if s.value is not None and not math.isnan(s.value))


class Gauges(Collector):
    """Streams that match `patterns` are shown whole, in name order, until one would pass the cap.

    What is wrong with a stream has a cap of its own, so that an alert can name any of them. No
    patterns choose every stream, and no `features` every feature.
    """

    def __init__(
        self, latest: Latest, patterns: Sequence[str], features: Sequence[str], max_series: int
    ) -> None:
        self._latest = latest
        self._patterns = patterns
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
        latest = self._latest
        chosen = [s for name in latest.names() if self._is_chosen(name) for s in latest.named(name)]
        yield from self._statistics(chosen)
        yield from self._troubles(chosen)
        yield _Sample("serve_max_series", (), self._max_series)
        yield _Sample("serve_current", (), latest.current)

    def _is_chosen(self, name: str) -> bool:
        patterns = self._patterns
        return not patterns or name in patterns or any(fnmatchcase(name, p) for p in patterns)

    def _statistics(self, chosen: list[Stream]) -> Iterator[_Sample]:
        room, shown, left_out = self._max_series, 0, 0
        for position, stream in enumerate(chosen):
            samples = list(islice(_defined(self._of_stream(stream)), room + 1))
            if len(samples) > room:
                left_out = len(chosen) - position
                self._warn_once(
                    f"the gauges leave out streams that would pass {self._max_series} series; "
                    "name the streams, give --feature, or raise --max-series"
                )
                break
            room, shown = room - len(samples), shown + bool(samples)
            yield from samples
        yield _Sample("serve_streams", ("shown",), shown)
        yield _Sample("serve_streams", ("left_out",), left_out)
        yield _Sample("serve_series", (), self._max_series - room)

    def _troubles(self, chosen: list[Stream]) -> Iterator[_Sample]:
        troubled = [(self._latest.label(s), s.condition) for s in chosen if s.condition.has_fault]
        samples = (s for of in (_alerts, _incident) for each in troubled for s in of(*each))
        yield from islice(_defined(samples), _MOST_TROUBLES)
        yield _Sample("serve_incidents", (), sum(c.incident is not None for _, c in troubled))

    def _of_stream(self, stream: Stream) -> Iterator[_Sample]:
        if not (snapshot := stream.snapshot()):
            return
        name, known = self._latest.label(stream), snapshot.features
        for feature in set(self._features).difference(known):
            self._warn_once(
                f"--feature {feature} is not among the features {', '.join(known[:20])}", feature
            )
        features = {k: f for k, f in enumerate(known) if not self._features or f in self._features}
        if snapshot.event_time is not None:
            yield _Sample("stream_event_time_seconds", (name,), snapshot.event_time / 1000)
        if snapshot.window:
            yield _Sample("stream_drift_p_value", (name,), snapshot.window.drift_p_value)
        if snapshot.anomaly:
            yield _Sample("stream_scored_rows", (name,), snapshot.anomaly.scored)
            yield _Sample("stream_alarm_rows", (name,), snapshot.anomaly.alarms)
        for scope, estimate in scopes(snapshot).items():
            yield from _of_scope((name, scope), estimate, features)

    def _warn_once(self, message: str, about: str = "") -> None:
        if about not in self._said:
            self._said.add(about)
            log.warning(message)


def _alerts(name: str, condition: Condition) -> Iterator[_Sample]:
    if incident := condition.incident:
        yield _Sample(
            "incident_open", (name, incident.blame[0].feature if incident.blame else ""), 1
        )
    yield from (_Sample("sensor_silent", (name, feature), 1) for feature in condition.silent)
    yield from (_Sample("sensor_stuck", (name, feature), 1) for feature in condition.stuck)


def _incident(name: str, condition: Condition) -> Iterator[_Sample]:
    if incident := condition.incident:
        yield from (_Sample("incident_blame", (name, b.feature), b.share) for b in incident.blame)
        if incident.since is not None:
            yield _Sample("incident_since_seconds", (name,), incident.since / 1000)


def _of_scope(
    scope: tuple[str, str], estimate: Estimate, features: dict[int, str]
) -> Iterator[_Sample]:
    bounds = bounds_of(estimate)
    yield _Sample("stream_rows", scope, rows_of(estimate))
    for warning in bounds.warnings if bounds else ():
        yield _Sample("stream_bounds_warning", (*scope, warning), 1)
    covariances = [estimate.covariance, *((bounds.lower, bounds.upper) if bounds else ())]
    for suffix, covariance in zip(_SUFFIXES, covariances, strict=False):
        for k, feature in features.items():
            deviation = math.sqrt(max(covariance.item(k, k), 0))
            yield _Sample(f"stream_standard_deviation{suffix}", (*scope, feature), deviation)
    for suffix, correlation in zip(_SUFFIXES, correlations(estimate), strict=False):
        for k, j in combinations(features, 2):
            pair = *scope, features[k], features[j]
            yield _Sample(f"stream_correlation{suffix}", pair, correlation.item(k, j))
