"""The records of one poll, column by column."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import Message

from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.headers import HeaderTable
from covstream.records.messages import Batch


@dataclass(frozen=True, slots=True)
class Fetched:
    """Record i is from topic `topics[topic_numbers[i]]`. Timestamps are as in a Batch."""

    keys: Strings
    values: Strings
    timestamps: Ints
    headers: HeaderTable
    topics: list[str]
    topic_numbers: Ints
    partitions: Ints
    offsets: Ints
    unreadable: Ints
    """The records with a header whose name is not UTF-8. None of their headers is given."""

    @staticmethod
    def of(messages: Sequence[Message]) -> "Fetched":
        def numbers(values: Any) -> Ints:
            return np.fromiter(values, np.int64, len(messages))

        headers, unreadable = _headers(messages)
        names: list[Any] = list(map(Message.topic, messages))
        topics = {topic: number for number, topic in enumerate(dict.fromkeys(names))}
        return Fetched(
            keys=Strings.of(list(map(Message.key, messages))),
            values=Strings.of(list(map(Message.value, messages))),
            timestamps=numbers(map(itemgetter(1), map(Message.timestamp, messages))),
            headers=HeaderTable.of(headers),
            topics=list(topics),
            topic_numbers=numbers(map(topics.get, names)),
            partitions=numbers(map(Message.partition, messages)),
            offsets=numbers(map(Message.offset, messages)),
            unreadable=np.array(unreadable, np.int64),
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def batch(self) -> Batch:
        topics = Strings.of([topic.encode() for topic in self.topics])[self.topic_numbers]
        return Batch(self.keys, self.values, self.timestamps, self.headers, topics)

    def origin(self, position: int) -> tuple[str, int, int]:
        """A record's topic, partition and offset."""
        topic = self.topics[self.topic_numbers[position]]
        return topic, int(self.partitions[position]), int(self.offsets[position])

    def readable(self) -> "Fetched":
        if not len(self.unreadable):
            return self
        kept = np.setdiff1d(np.arange(len(self)), self.unreadable)
        return Fetched(
            keys=self.keys[kept],
            values=self.values[kept],
            timestamps=self.timestamps[kept],
            headers=self.headers.select(kept),
            topics=self.topics,
            topic_numbers=self.topic_numbers[kept],
            partitions=self.partitions[kept],
            offsets=self.offsets[kept],
            unreadable=self.unreadable[:0],
        )


def _headers(messages: Sequence[Message]) -> tuple[list[Any], list[int]]:
    """Each record's headers, and the positions of the records whose headers cannot be read."""
    found: list[Any] = []
    failed: list[int] = []
    remaining = map(Message.headers, messages)
    while len(found) < len(messages):
        try:
            found.extend(remaining)
        except Exception:  # for a name that is not UTF-8; the client may crash if asked again
            failed.append(len(found))
            found.append(None)
    return found, failed
