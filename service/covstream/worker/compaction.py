"""Tells of the input that compaction removed before it could be read."""

import logging
import time
from collections import Counter

import numpy as np

from covstream.kafka.fetched import Fetched
from covstream.kafka.offsets import TopicAndPartition

log = logging.getLogger(__name__)
_REPEAT_SECONDS = 60


class CompactedInput:
    """An offset that holds no record was compacted away, or belongs to a transaction's marker or
    aborted record. A reader cannot tell which, so the count is exact only without transactions."""

    def __init__(self, topics: frozenset[str]) -> None:
        self._topics = topics
        self._untold: Counter[str] = Counter()
        self._tell_at = 0.0

    def missed(
        self,
        before: dict[TopicAndPartition, int],
        after: dict[TopicAndPartition, int],
        fetched: Fetched,
    ) -> int:
        """How many offsets a poll passed over, given the positions before and after it."""
        if not self._topics:
            return 0
        passed: Counter[str] = Counter()
        for tp, offset in after.items():
            if tp[0] in self._topics:
                passed[tp[0]] += offset - before[tp]
        for topic, read in zip(fetched.topics, np.bincount(fetched.topic_numbers), strict=True):
            passed -= Counter({topic: int(read)})
        self._untold += passed
        if self._untold and time.monotonic() >= self._tell_at:
            for topic, count in self._untold.items():
                log.warning(
                    "up to %d records of topic %s were compacted away before being read, "
                    "and do not count",
                    count,
                    topic,
                )
            self._untold, self._tell_at = Counter(), time.monotonic() + _REPEAT_SECONDS
        return passed.total()
