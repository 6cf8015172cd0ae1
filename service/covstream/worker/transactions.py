"""Commits Kafka transactions on a thread of their own, so that the loop does not wait for them."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from covstream.errors import CovstreamError
from covstream.kafka import clients, topics
from covstream.kafka.application import Application
from covstream.kafka.background import in_background
from covstream.kafka.offsets import TopicAndPartition
from covstream.kafka.replies import Gone, confirmed
from covstream.kafka.transactional import TransactionalProducer
from covstream.pipeline.output import Output
from covstream.worker.membership import Fenced, fatal_errors_fence
from covstream.worker.metrics import Metrics

log = logging.getLogger(__name__)

_TIMEOUT_MS = 10_000  # a killed worker's open transaction holds up every reader for this long
_OVERDUE_SECONDS = 3  # past the timeout, after which the cluster would abort the transaction
_CALL_SECONDS = 1.0
_PATIENCE_SECONDS = 30
_PURGED = {KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT}  # effects of an abort, not causes
_UNFIT = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.INVALID_RECORD,
}
_NO_TRANSACTIONS = {KafkaError.INVALID_TRANSACTION_TIMEOUT, KafkaError._UNSUPPORTED_FEATURE}
_UNKNOWN = {KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION}


class Outcome(NamedTuple):
    committed: bool
    last_offsets: dict[TopicAndPartition, int]
    """The last record that the transaction wrote to each partition."""


class PendingCommit(NamedTuple):
    """What one step puts in a transaction. Its offsets are what lets the group fence it."""

    output: Output
    offsets: list[TopicPartition]
    credentials: Any
    settle: Callable[[Outcome], None]
    """Called on the loop's thread."""


class Committer:
    """Runs one transaction at a time, and gives up on one that outlasts its deadline."""

    def __init__(self, app: Application, metrics: Metrics, transactional_id: str) -> None:
        """Start to register with the cluster, which ends any transaction that this id left open."""
        self._app = app
        self._metrics = metrics
        own_timeout = app.settings.kafka.get("transaction.timeout.ms")
        self._config = {
            "transactional.id": transactional_id,
            "transaction.timeout.ms": _TIMEOUT_MS,
            "on_delivery": self._check_delivery,
        }
        self._producer = TransactionalProducer(app.settings, self._config)
        timeout_ms = int(own_timeout.get_secret_value()) if own_timeout else _TIMEOUT_MS
        self._allowed_seconds = timeout_ms / 1000 + _OVERDUE_SECONDS
        self._failure: tuple[KafkaError, str] | None = None
        self._last_offsets: dict[TopicAndPartition, int] = {}
        self._failing_since: float | None = None
        self._given_up = threading.Event()
        self._start(self._register, _PATIENCE_SECONDS)

    def submit(self, pending: list[PendingCommit]) -> None:
        """Start a transaction. What came before must have its outcome."""
        transact = self._metrics.stage("commit")(partial(self._transact, pending))
        self._start(transact, self._allowed_seconds)

    def outcome(self, timeout: float) -> Outcome | None:
        """None while the transaction is under way.

        Raises Fenced where it will never be known, and CovstreamError where trying again cannot
        help. The deadline is kept here, as the client can ignore a call's own timeout.
        """
        if wait([self._running], timeout).done:
            return Outcome(self._running.result(), self._last_offsets)
        if time.monotonic() > self._deadline:
            raise Fenced("the cluster did not end a transaction in time")
        return None

    def rest(self) -> None:
        """Call now and then while no transaction is under way."""
        with suppress(KafkaException, SystemError):  # the next transaction meets a fatal error too
            self._producer.client.poll(0)

    def close(self) -> None:
        """Give up on any transaction that is still being tried, without waiting for it."""
        self._given_up.set()
        in_background("close", self._close_producer)

    def _start(self, work: Callable[[], bool], seconds: float) -> None:
        self._running = in_background("commit", work)
        self._deadline = time.monotonic() + seconds

    def _close_producer(self) -> None:
        self._producer.client.purge(blocking=False)
        wait([self._running])
        self._producer.client.purge()
        self._producer.client.close()

    def _fence(self) -> None:
        """Take a new epoch, in which no request of the last transaction is valid."""
        in_background("close", self._producer.client.close)
        self._producer = TransactionalProducer(self._app.settings, self._config)
        self._metrics.producer_epochs.inc()
        self._register()

    @fatal_errors_fence()
    def _register(self) -> bool:
        try:
            self._repeat(self._producer.client.init_transactions)
        except KafkaException as failure:
            clients.raise_if_denied(failure.args[0], "starting transactions")
            if failure.args[0].code() in _NO_TRANSACTIONS:
                raise CovstreamError(
                    f"cannot start transactions: {failure.args[0].str()}"
                ) from None
            raise Fenced(f"starting transactions: {failure.args[0].str()}") from None
        return True

    @fatal_errors_fence()
    def _transact(self, pending: list[PendingCommit]) -> bool:
        self._failure, self._last_offsets = None, {}
        try:
            if self._producer.needs_new_epoch():
                self._fence()
            producer = self._producer.client
            producer.begin_transaction()
            for commit in pending:
                for record in commit.output.records:
                    clients.produce(producer, record)
            # Records first, then the group's check: whatever a former owner can still commit is
            # then in the log ahead of anything from the next.
            while producer.flush(_CALL_SECONDS):
                self._check_not_given_up()
            if self._failure:
                raise KafkaException(self._failure[0])
            for commit in pending:
                self._repeat(
                    producer.send_offsets_to_transaction, commit.offsets, commit.credentials
                )
            self._producer.commit(self._repeat)
        except KafkaException as failure:
            self._abort(failure.args[0])
            return False
        self._failing_since = None
        return True

    def _abort(self, error: KafkaError) -> None:
        try:
            self._producer.abort(self._repeat)
            fenced = None
        except KafkaException as failure:
            fenced = Fenced(f"{error.str()}; then {failure.args[0].str()}")
        cause, action = self._failure or (error, "committing")
        clients.raise_if_denied(cause, action)
        clients.raise_if_denied(error, "committing")
        if cause.code() in _UNFIT:
            raise CovstreamError(f"{action} failed: {cause.str()}; check the topic and its limits")
        if cause.code() in _UNKNOWN:
            with suppress(KafkaException):
                confirmed(self._app.admin, self._check_topics)
            raise Fenced(f"{action} failed: {cause.str()}")
        if fenced:
            raise fenced
        log.warning("transaction aborted", extra={"cause": cause.str()})
        # A producer can lose track of a partition's leader for good; a new one starts clean.
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since > _PATIENCE_SECONDS:
            raise Fenced(f"no transaction has committed for {_PATIENCE_SECONDS} s")

    def _check_topics(self) -> None:
        for name in topics.written_topics(self._app.settings):
            if not topics.partition_count(self._app.admin, name):
                raise Gone(f"topic {name} was deleted; start the worker again to see what is lost")

    def _repeat(self, call: Callable[..., object], *arguments: object) -> None:
        """A call that timed out is still under way, so only the same call may follow it."""
        while True:
            self._check_not_given_up()
            try:
                call(*arguments, _CALL_SECONDS)
            except KafkaException as failure:
                if not failure.args[0].retriable():
                    raise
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
        else:
            tp = message.topic() or "", message.partition() or 0
            self._last_offsets[tp] = message.offset() or 0
