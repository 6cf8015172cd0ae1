"""Tells of input that the deltas hold twice, as when Kafka commits only part of a transaction."""

import logging

from covstream.kafka.offsets import Place, place_name
from covstream.records.origin import Spans

log = logging.getLogger(__name__)


class RepeatWatch:
    """Follows one delta partition. The records of one transaction all name the same spans, so a
    repeat of exactly the same input cannot be told from those."""

    def __init__(self, place: Place) -> None:
        self._place = place
        self._latest: dict[Place, tuple[int, int]] = {}

    def note(self, spans: Spans) -> None:
        """Take the input that the next delta's transaction read."""
        for source, span in spans.items():
            first, end = span
            if first == end:
                continue
            latest, self._latest[source] = self._latest.get(source, span), span
            first, end = max(first, latest[0]), min(end, latest[1])
            if span != latest and first < end:
                facts = {"input": place_name(source), "first": first, "last": end - 1}
                log.error("input counted twice", extra=facts | {"deltas": place_name(self._place)})
