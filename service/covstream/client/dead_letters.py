"""Finds the dead letters that have not been resent, and resends each at most once.

A resend's transaction also writes a receipt to the dead-letter topic: a record with the header
`resent` whose value lists the offsets, in its own partition, of the letters sent. Being behind them
in that partition, it lasts as long as they do, which a consumer group's offsets would not.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import orjson
from confluent_kafka import KafkaException

from covstream.decode.decoder import EVENT_TIME
from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.kafka.tail import Tail
from covstream.records.dead_letter import DeadLetter, read_dead_letters
from covstream.records.messages import Outgoing
from covstream.settings import Settings

_RECEIPT = [("resent", b"1")]  # The value is the version of the receipt's format.
_LETTERS_PER_TRANSACTION = 5000
_PATIENCE_SECONDS = 60
_ONE_AT_A_TIME = {"max.in.flight": 1}  # so that no batch is only presumed delivered


class Waiting(NamedTuple):
    """A dead letter, and where its last record is in the dead-letter topic."""

    letter: DeadLetter
    partition: int
    offset: int


def waiting(settings: Settings, reason: str | None = None) -> Iterator[Waiting]:
    """The dead letters there are now, less those resent. Any that come later are left out."""
    resent: dict[int, set[int]] = defaultdict(set)
    last: dict[int, int] = {}
    with Tail(settings, settings.dead_letter_topic) as tail:
        for record in tail.until_now():
            partition = record.partition() or 0
            last[partition] = record.offset() or 0
            if record.headers() == _RECEIPT:
                resent[partition].update(orjson.loads(record.value() or b"[]"))

    at = (0, 0)

    def records(tail: Tail) -> Iterator[Any]:
        nonlocal at
        for record in tail.until_now():
            at = record.partition() or 0, record.offset() or 0
            if at[1] <= last.get(at[0], -1):
                yield record.key(), record.value(), record.headers()

    with Tail(settings, settings.dead_letter_topic) as tail:
        for letter in read_dead_letters(records(tail)):
            if at[1] not in resent[at[0]] and reason in (None, letter.reason):
                yield Waiting(letter, *at)


def resend(settings: Settings, reason: str | None = None) -> int:
    """Send the waiting dead letters back to the input, and return how many.

    Raises CovstreamError, with the count so far, if Kafka refuses one.
    """
    clients.connect(settings)
    # With one fixed id, of two resends at once the earlier is fenced before the later reads.
    transactional = {"transactional.id": f"{settings.application_id}.resend"}
    producer = clients.producer(
        settings, transactional | {"compression.type": "zstd"} | _ONE_AT_A_TIME
    )
    sent = 0
    offsets: dict[int, list[int]] = defaultdict(list)

    def commit() -> None:
        nonlocal sent
        for partition, some in offsets.items():
            receipt = Outgoing(
                settings.dead_letter_topic, None, orjson.dumps(some), partition, _RECEIPT
            )
            clients.produce(producer, receipt)
        producer.commit_transaction(_PATIENCE_SECONDS)
        sent += sum(map(len, offsets.values()))
        offsets.clear()

    try:
        producer.init_transactions(_PATIENCE_SECONDS)
        for count, (letter, partition, offset) in enumerate(waiting(settings, reason), 1):
            if not offsets:
                producer.begin_transaction()
            offsets[partition].append(offset)
            clients.produce(producer, _as_input(letter, settings))
            if count % _LETTERS_PER_TRANSACTION == 0:
                commit()
        if offsets:
            commit()
    except KafkaException as error:
        raise CovstreamError(
            f"cannot resend after {sent:,} records; it is safe to try again: {error.args[0].str()}"
        ) from None
    finally:
        if offsets:  # An open transaction would hold back the worker's input until it timed out.
            with suppress(KafkaException):
                producer.abort_transaction(10)
    return sent


def _as_input(letter: DeadLetter, settings: Settings) -> Outgoing:
    """The original record, stamped now so that retention spares it, with its event time kept."""
    headers = list(letter.headers)
    if all(name != EVENT_TIME for name, _ in headers) and letter.timestamp != -1:
        headers.append((EVENT_TIME, b"%d" % letter.timestamp))
    # Rows refused while merging are labelled with the internal topic that carried them.
    topic = settings.input_topics[0] if letter.topic == settings.delta_topic else letter.topic
    return Outgoing(topic, letter.key, letter.value, headers=headers)
