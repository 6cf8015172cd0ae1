"""One transaction for all that a command writes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.replies import PATIENCE_SECONDS, REQUEST_SECONDS, no_answer
from covstream.records.messages import Outgoing
from covstream.settings import Settings

_TIMEOUT_MS = 900_000  # the most that brokers allow by default


class LongTransaction:
    """Starting one ends any that the same command left open, and closing it aborts what is not
    committed. Its methods block, and raise CovstreamError."""

    def __init__(self, settings: Settings, command: str) -> None:
        self._settings, self._command = settings, command
        self._failure: KafkaError | None = None
        self._last_offset: int | None = None
        config = {
            "transactional.id": f"{settings.application_id}.{command}",
            "transaction.timeout.ms": _TIMEOUT_MS,
            "queue.buffering.max.kbytes": 64 << 10,
            "max.in.flight": 1,  # or a new topic can lose its first batch
            "on_delivery": self._note_delivery,
        }
        self._producer = clients.producer(settings, clients.TRANSACTIONAL | config)
        with self._explained():
            self._call(self._producer.init_transactions)
            self._producer.begin_transaction()

    def produce(self, records: Iterable[Outgoing]) -> int | None:
        """Wait for the records' delivery. Returns the offset of the last that was reported."""
        with self._explained():
            for record in records:
                clients.produce(self._producer, record)
            while self._producer.flush(0.2):  # in slices, so that Ctrl-C is heard
                pass
            if self._failure:
                raise KafkaException(self._failure)
        return self._last_offset

    def commit(self, offsets: list[TopicPartition]) -> None:
        """Commit, and give these offsets to the application's group, which must have no member."""
        with self._explained():
            if offsets:
                group = {"group.id": self._settings.application_id}
                outsider = clients.consumer(self._settings, group)
                credentials = outsider.consumer_group_metadata()
                in_background("close", outsider.close)
                self._call(
                    partial(self._producer.send_offsets_to_transaction, offsets, credentials)
                )
            self._call(self._producer.commit_transaction)

    def close(self) -> None:
        with suppress(KafkaException):
            self._call(self._producer.abort_transaction, REQUEST_SECONDS)

    def _call(self, call: Callable[[float], object], seconds: float = PATIENCE_SECONDS) -> None:
        try:
            in_background("commit", partial(call, seconds)).result(seconds + 1)
        except TimeoutError:
            raise no_answer("the transaction") from None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as failure:
            error = self._failure or failure.args[0]
            clients.raise_if_denied(error, f"the {self._command}")
            raise CovstreamError(
                f"the {self._command} failed: {error.str()}; run it again, as it writes all or "
                "nothing"
            ) from None

    def _note_delivery(self, error: KafkaError | None, message: Message) -> None:
        self._failure = self._failure or clients.delivery_error(error, message)
        self._last_offset = message.offset()
