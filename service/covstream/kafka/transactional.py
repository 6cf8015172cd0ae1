"""A transactional producer that knows when a request to end a transaction may still be on its way.

That request (EndTxn) names the producer's epoch, and not the transaction. If its connection breaks,
the client sends it again, and the first copy can arrive later and end the next transaction
(KAFKA-17754). Only a new epoch shuts that copy out.
"""

import json
import time
from collections.abc import Callable
from typing import Any

from covstream.kafka import clients
from covstream.settings import Settings

_LEAST_REPORT_MS, _MOST_REPORT_MS = 10, 100
_LEAST_JITTER = 0.8  # the client shortens a back-off by up to a fifth


class TransactionalProducer:
    """Its `client` must be polled even while idle, or its statistics pile up."""

    def __init__(self, settings: Settings, config: dict[str, Any]) -> None:
        # The callback holds a list, as a reference to this object would make a cycle.
        reports: list[str] = []

        def note(report: str) -> None:
            reports[:] = [report]

        report_ms = min(max(settings.commit_interval_ms, _LEAST_REPORT_MS), _MOST_REPORT_MS)
        statistics = {"statistics.interval.ms": report_ms, "stats_cb": note}
        self.client = clients.producer(settings, clients.TRANSACTIONAL | config | statistics)
        own = settings.kafka.get("retry.backoff.ms")
        backoff_ms = int(
            own.get_secret_value() if own else clients.TRANSACTIONAL["retry.backoff.ms"]
        )
        self._quickest_retry = _LEAST_JITTER * backoff_ms / 1000
        self._reports = reports
        self._commits = 0
        self._aborted = self._slow = False

    def commit(self, repeat: Callable[[Callable[..., object]], None]) -> None:
        """`repeat` makes a call of the client's until it has an outcome."""
        started = time.monotonic()
        repeat(self.client.commit_transaction)
        self._commits += 1
        self._slow = time.monotonic() - started >= self._quickest_retry
        self.client.poll(0)
        self._reports.clear()

    def abort(self, repeat: Callable[[Callable[..., object]], None]) -> None:
        self._aborted = True
        repeat(self.client.abort_transaction)

    def needs_new_epoch(self) -> bool:
        """Whether the last transaction was aborted, or its EndTxn was sent more than once.

        The client counts the requests that it sends. Waiting for its next report takes up to
        a commit interval, and is needless after a commit that was too quick to have held a retry.
        """
        if self._aborted or not self._slow:
            return self._aborted
        while not self._reports:
            self.client.poll(_LEAST_REPORT_MS / 1000)
        brokers = json.loads(self._reports[0])["brokers"].values()
        return bool(sum(broker["req"]["EndTxn"] for broker in brokers) > self._commits)
