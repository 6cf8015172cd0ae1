"""The catalogue of metrics. docs/reference/metrics.md and the dashboard are checked against it."""

import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager

import confluent_kafka
import numpy as np
from numpy.typing import NDArray
from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from covstream import __version__
from covstream.pipeline.output import Output
from covstream.records.messages import Reason
from covstream.worker.health import Health

# Folding is counted under "merge". Its own label stays, at 0, for the queries that name it.
STAGES = ("poll", "accumulate", "merge", "fold", "publish", "checkpoint", "commit")
_LATENCY_EDGES = np.array(
    [0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.75, 1, 1.25, 1.5, 2, 3, 5, 10, 30, 60, 300]
)


class LatencyHistogram(Collector):
    """A histogram that takes many records at once, as spans of time."""

    def __init__(self) -> None:
        self._totals = np.zeros(len(_LATENCY_EDGES) + 2)  # the buckets, +Inf and the sum

    def observe(
        self, least: NDArray[np.float64], most: NDArray[np.float64], counts: NDArray[np.float64]
    ) -> None:
        """Count `counts[i]` latencies, spread evenly from `least[i]` to `most[i]` seconds."""
        least, most = np.maximum(least, 0), np.maximum(most, 0)
        below = (_LATENCY_EDGES[:, None] - least) / np.maximum(most - least, 1e-9)
        buckets = np.rint(below.clip(0, 1) * counts).sum(axis=1)
        total = ((least + most) / 2 * counts).sum()
        self._totals = self._totals + np.append(buckets, [counts.sum(), total])

    def collect(self) -> Iterator[HistogramMetricFamily]:
        *buckets, total = self._totals.tolist()
        edges = [*map(str, _LATENCY_EDGES.tolist()), "+Inf"]
        yield HistogramMetricFamily(
            "covstream_end_to_end_latency_seconds",
            "From an input record's timestamp to the commit of the first snapshot that has it.",
            buckets=list(zip(edges, buckets, strict=True)),
            sum_value=total,
        )


class Metrics:
    """One worker's metrics, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(name, meaning, labels, namespace="covstream", registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(name, meaning, labels, namespace="covstream", registry=registry)

        self.rows = counter("rows", "Input rows committed, skipped ones included.")
        self.input_bytes = counter("input_bytes", "Bytes of input values committed.")
        self.skipped_rows = counter("skipped_rows", "Rows skipped for a missing feature.")
        self.tombstones = counter("tombstones", "Input records with a null value.")
        self.dead_letters = counter("dead_letters", "Records dead-lettered.", "reason")
        self.input_gaps = counter("input_gaps", "Times that lost input was passed over.")
        self.compacted_offsets = counter(
            "compacted_offsets", "Offsets of compacted input that held no record when read."
        )
        self.repairs = counter("repairs", "Times that a delta partition made good a loss.")
        self.duplicate_deltas = counter("duplicate_deltas", "Deltas dropped for coming twice.")
        self.input_pauses = counter("input_pauses", "Times that input waited for the registry.")
        self.unmatched = counter("unmatched", "Rows and readings that WHERE passed over.")
        self.other_messages = counter("other_messages", "Messages that held no row or reading.")
        self.surplus_values = counter("surplus_values", "Values of features that had no room.")
        self.readings = counter("readings", "Readings of features taken in.")
        self.other_series = counter("other_series", "Readings of series that are not features.")
        self.empty_readings = counter("empty_readings", "Readings with a missing value.")
        self.late_readings = counter("late_readings", "Readings whose interval had closed.")
        self.sampled_rows = counter("sampled_rows", "Rows made from intervals.")
        self.filled_values = counter("filled_values", "Values that FILL carried into a row.")
        self.snapshots = counter("snapshots", "Snapshots committed.")
        self.dependent_warnings = counter(
            "dependent_warnings", "Snapshots whose bounds warn of drift or long memory."
        )
        self.heavy_tail_warnings = counter(
            "heavy_tail_warnings", "Snapshots whose bounds warn of heavy tails."
        )
        self.drift_flags = counter("drift_flags", "Closed panes with drift_p_value <= 0.05.")
        self.forecast_judged_entries = counter(
            "forecast_judged_entries", "Covariance entries judged against a forecast's bounds."
        )
        self.forecast_missed_entries = counter(
            "forecast_missed_entries", "Judged entries that fell outside those bounds."
        )
        self.forecast_late_rows = counter(
            "forecast_late_rows", "Rows left out of the forecast, as their period had closed."
        )
        self.delta_bytes = counter("delta_bytes", "Bytes of deltas committed.")
        self.checkpoint_bytes = counter("checkpoint_bytes", "Bytes of checkpoints committed.")
        self.stage_seconds = counter("stage_seconds", "Time spent in each stage.", "stage")
        self.commits = counter("commits", "Transactions committed.")
        self.aborts = counter("aborts", "Transactions aborted.")
        self.producer_epochs = counter(
            "producer_epochs", "New epochs taken to shut out a late end of a transaction."
        )
        self.rebalances = counter("rebalances", "Changes to this worker's partitions.")
        self.latency = LatencyHistogram()
        registry.register(self.latency)

        self.lag = gauge("lag_records", "Offsets not yet read.", "topic", "partition")
        self._ready = gauge("ready", "1 while /readyz succeeds.")
        self._contact_age = gauge("last_contact_age_seconds", "Time since Kafka last answered.")
        self._commit_age = gauge("last_commit_age_seconds", "Time since the last commit.")
        self.held_partitions = gauge(
            "held_partitions", "Input partitions paused for running ahead of the others."
        )
        self.read_mark_age = gauge(
            "read_mark_age_seconds", "How long ago the time is that all input has been read to."
        )
        self.unpublished_age = gauge(
            "unpublished_age_seconds", "How long the stalest changed stream has waited."
        )
        self.streams = gauge("streams", "Streams in memory.")
        self.max_streams = gauge("max_streams", "The most that MAX_STREAMS and memory admit.")
        self.alpha = gauge("alpha", "The miscoverage that bounds are made for.")
        self.state_bytes = gauge("state_bytes", "Memory that the streams' state takes.")
        self.state_budget = gauge("state_budget_bytes", "The most that it may take, or 0.")
        self.unloaded = gauge("unloaded_partitions", "Partitions that do not fit in memory.")
        self.checkpoint_age = gauge(
            "checkpoint_age_seconds", "Age of the oldest change that no checkpoint covers."
        )
        self.undeleted_deltas = gauge("undeleted_deltas", "Covered deltas still in their topic.")
        self.restoring = gauge("restoring_partitions", "Partitions that are being restored.")
        self.restore_seconds = gauge("restore_seconds", "Duration of the latest restore.")
        gauge("build_info", "Always 1.", "version", "python", "librdkafka").labels(
            __version__, platform.python_version(), confluent_kafka.libversion()[0]
        ).set(1)

        for reason in Reason:
            self.dead_letters.labels(reason.value)
        self._stages = {stage: self.stage_seconds.labels(stage) for stage in STAGES}
        self._lagging: set[tuple[str, int]] = set()

    def follow(self, health: Health) -> None:
        """These are worked out at each scrape, so they move on even while the loop is stuck."""
        self._ready.set_function(lambda: health.alive and health.ready)
        self._contact_age.set_function(lambda: time.monotonic() - health.last_contact)
        self._commit_age.set_function(lambda: time.monotonic() - health.last_commit)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of a block of code to a stage."""
        started = time.perf_counter()
        yield
        self._stages[name].inc(time.perf_counter() - started)

    def count(self, output: Output) -> None:
        """Count a step's output, which has just been committed."""
        for name, amount in output.counts.items():
            getattr(self, name).inc(amount)
        for reason, amount in output.dead_letters.items():
            self.dead_letters.labels(reason).inc(amount)
        if output.waits:
            oldest, newest, rows = np.concatenate(output.waits, axis=1)
            now = time.time()
            self.latency.observe(now - newest / 1000, now - oldest / 1000, rows)

    def set_lags(self, lags: dict[tuple[str, int], int]) -> None:
        """Show the lag of these partitions, and of no others."""
        for tp in self._lagging - lags.keys():
            self.lag.remove(*tp)
        for tp, lag in lags.items():
            self.lag.labels(*tp).set(lag)
        self._lagging = set(lags)
