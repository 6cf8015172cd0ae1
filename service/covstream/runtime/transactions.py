"""Commits Kafka transactions on a thread of their own, so that the loop does not wait for them."""

import logging
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from covstream.errors import CovstreamError
from covstream.runtime import clients
from covstream.runtime.membership import Fenced, fatal_errors_fence
from covstream.runtime.metrics import Metrics
from covstream.settings import Settings
from covstream.steps.output import Output

log = logging.getLogger(__name__)

_CALL_SECONDS = 1.0
_PATIENCE_SECONDS = 30
_PURGED = {KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT}  # effects of an abort, not causes
_UNFIT = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
}


class Share(NamedTuple):
    """One step's part of a transaction. Its offsets are what lets the group fence it."""

    output: Output
    offsets: list[TopicPartition]
    credentials: Any
    settle: Callable[[bool], None]
    """Called on the loop's thread, with whether the transaction committed."""


class Committer:
    """Runs one transaction at a time."""

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._metrics = metrics
        self._producer = clients.producer(
            settings,
            {
                # The groups do the fencing, so the id has only to be unique.
                "transactional.id": f"{settings.application_id}.{uuid.uuid4().hex}",
                # A killed worker's open transaction holds up every reader for this long.
                "transaction.timeout.ms": 10_000,
                "retry.backoff.ms": 10,
                "on_delivery": self._check_delivery,
            },
        )
        self._failure: tuple[KafkaError, str] | None = None
        self._failing_since: float | None = None
        self._given_up = threading.Event()
        self._thread = ThreadPoolExecutor(1, "commit")

    def start(self) -> Future[bool]:
        """Register with the cluster. Wait for this before the first `submit`."""
        return self._thread.submit(self._register)

    def submit(self, shares: list[Share]) -> Future[bool]:
        """The future is true if the transaction committed, and false if it aborted.

        It raises Fenced where neither is known, and CovstreamError where trying again cannot help.
        """
        return self._thread.submit(self._metrics.stage("commit")(self._transact), shares)

    def close(self) -> None:
        """Give up on any transaction that is still being tried."""
        self._given_up.set()
        self._thread.shutdown()
        self._producer.purge(blocking=False)

    def _register(self) -> bool:
        try:
            self._repeat(self._producer.init_transactions)
        except KafkaException as failure:
            clients.raise_if_denied(failure.args[0], "starting transactions")
            raise CovstreamError(f"cannot start transactions: {failure.args[0].str()}") from None
        return True

    @fatal_errors_fence()
    def _transact(self, shares: list[Share]) -> bool:
        producer = self._producer
        self._failure = None
        try:
            producer.begin_transaction()
            for share in shares:
                for record in share.output.records:
                    clients.produce(producer, record)
            # Records first, then the group's check: whatever a former owner can still commit is
            # then in the log ahead of anything from the next.
            while producer.flush(_CALL_SECONDS):
                self._check_not_given_up()
            if self._failure:
                raise KafkaException(self._failure[0])
            for share in shares:
                self._repeat(producer.send_offsets_to_transaction, share.offsets, share.credentials)
            self._repeat(producer.commit_transaction)
        except KafkaException as failure:
            self._abort(failure.args[0])
            return False
        self._failing_since = None
        return True

    def _abort(self, error: KafkaError) -> None:
        try:
            self._repeat(self._producer.abort_transaction)
            fenced = None
        except KafkaException as failure:
            fenced = Fenced(f"{error.str()}; then {failure.args[0].str()}")
        cause, action = self._failure or (error, "committing")
        clients.raise_if_denied(cause, action)
        clients.raise_if_denied(error, "committing")
        if cause.code() in _UNFIT:
            raise CovstreamError(f"{action} failed: {cause.str()}; check the topic and its limits")
        if fenced:
            raise fenced
        log.warning("transaction aborted", extra={"cause": cause.str()})
        # A producer can lose track of a partition's leader for good; a new one starts clean.
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since > _PATIENCE_SECONDS:
            raise Fenced(f"no transaction has committed for {_PATIENCE_SECONDS} s")

    def _repeat(self, call: Callable[..., object], *arguments: object) -> None:
        """A call that timed out is still under way, so only the same call may follow it."""
        while True:
            try:
                call(*arguments, _CALL_SECONDS)
            except KafkaException as failure:
                if not failure.args[0].retriable():
                    raise
                self._check_not_given_up()
                self._given_up.wait(0.02)
            else:
                return

    def _check_not_given_up(self) -> None:
        if self._given_up.is_set():
            raise Fenced("the transaction was given up")

    def _check_delivery(self, error: KafkaError | None, message: Message) -> None:
        error = clients.delivery_error(error, message)
        if error and error.code() not in _PURGED and not self._failure:
            self._failure = error, f"writing to topic {message.topic()}"
