"""Reads input again for the delta partitions that lack it, and sends it to them through the log.

A repair needs no transaction and no owner: whatever of it comes twice is dropped.
"""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import NamedTuple

from confluent_kafka import KafkaException

from covstream.decode.decoder import Decoder
from covstream.kafka import clients, topics
from covstream.kafka.application import Application
from covstream.kafka.background import in_background
from covstream.kafka.fetched import Fetched
from covstream.kafka.offsets import TopicAndPartition, partition_name
from covstream.kafka.reader import STALL_SECONDS, TO_THE_END, Displaced, Reader
from covstream.kafka.replies import no_answer, refresh
from covstream.pipeline.partition import Partition
from covstream.pipeline.positions import Gap
from covstream.records.messages import Outgoing, TryLater
from covstream.records.origin import Span
from covstream.records.watermarks import Watermarks
from covstream.worker.intake import Intake
from covstream.worker.locate import locate_spans
from covstream.worker.metrics import Metrics

log = logging.getLogger(__name__)
_RETRY_SECONDS = 1.0
_NO_END = 1 << 62


class _Done(NamedTuple):
    last_offsets: dict[TopicAndPartition, int]
    losses: int


class Repairs:
    """One at a time, on a thread of its own."""

    def __init__(self, app: Application, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics
        self._running: Future[_Done] | None = None
        self._cancelled = threading.Event()
        self._sent_until: dict[int, int] = {}
        self._told: set[int] = set()

    def step(self, partitions: Iterable[Partition]) -> None:
        """Start a repair if one is due. Raises CovstreamError if its input is gone."""
        if self._running:
            if not self._running.done():
                return
            done, self._running = self._running.result(), None
            self._metrics.input_gaps.inc(done.losses)
            self._sent_until |= {
                number: last + 1 for (_, number), last in done.last_offsets.items()
            }
        gaps = {part: gap for part in partitions if (gap := part.inputs.gap())}
        self._told &= {part.number for part in gaps}
        # What a partition lacks may be further on in its log.
        due = [
            part
            for part in gaps
            if part.position >= max(part.replay_until, self._sent_until.get(part.number, 0))
        ]
        if due:
            gap = gaps[due[0]]
            numbers = [part.number for part in due if gaps[part].spans == gap.spans]
            self._tell(gap, numbers)
            repair = partial(_repair, self._app, gap, numbers, due[0].watermarks, self._cancelled)
            self._running = in_background("repair", repair)

    def close(self) -> None:
        self._cancelled.set()

    def _tell(self, gap: Gap, numbers: list[int]) -> None:
        """Once for each partition, however many repairs it takes to make it whole."""
        if news := sorted(set(numbers) - self._told):
            self._told.update(news)
            self._metrics.repairs.inc(len(news))
            offsets = {partition_name(s.source[:2]): [s.first, s.end - 1] for s in gap.spans}
            facts = {"delta_partitions": news, "input": offsets}
            log.warning("deltas were lost or overlap; reading their input again", extra=facts)


def _repair(
    app: Application,
    gap: Gap,
    numbers: list[int],
    watermarks: Watermarks,
    cancelled: threading.Event,
) -> _Done:
    """What a failure leaves undone is still a gap, and is tried again."""
    try:
        # Of a topic that was made again, one source is taken at a time.
        spans = {span.source[:2]: span for span in gap.spans}
        starts = locate_spans(app, spans)
        for tp, (position, _) in starts.items():
            spans[tp] = spans[tp]._replace(start=position.start or 0, first=position.offset)
        intake = Intake(app, Decoder(app.settings))
        if intake.watermarks:
            inputs = topics.partitions_of(app.admin, app.settings.input_topics)
            intake.watermarks.note_ends(dict.fromkeys(inputs, _NO_END), gap.read_by, gap.read_by)
            intake.watermarks.ahead(watermarks)
        deltas = _deltas(app, intake, spans, numbers, gap.read_by, cancelled)
        last_offsets = clients.deliver(app.settings, deltas)
        return _Done(last_offsets, sum(bool(start.loss) for start in starts.values()))
    except (KafkaException, TryLater, Displaced) as failure:
        log.debug("a repair will be tried again: %s", failure)
        if not cancelled.wait(_RETRY_SECONDS):
            refresh(app.admin)
        return _Done({}, 0)


def _deltas(
    app: Application,
    intake: Intake,
    spans: dict[TopicAndPartition, Span],
    numbers: list[int],
    read_by: int,
    cancelled: threading.Event,
) -> Iterator[Outgoing]:
    """The clock stays at `read_by`, so that a time that lay in the future still does."""
    with closing(Reader(app.settings, TO_THE_END)) as reader:
        reader.read_from({tp: s.first for tp, s in spans.items() if s.first < s.end})
        reached, moved_at = {tp: span.first for tp, span in spans.items()}, time.monotonic()
        while not cancelled.is_set():
            messages = reader.poll(intake.batch_records, 0.05)
            ends = (spans[m.topic() or "", m.partition() or 0].end for m in messages)
            if wanted := [
                m for m, end in zip(messages, ends, strict=True) if (m.offset() or 0) < end
            ]:
                intake.add(Fetched.of(wanted), read_by)
            now = {p: min(reader.positions.get(p, span.end), span.end) for p, span in spans.items()}
            if now != reached:
                reached, moved_at = now, time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                raise no_answer("the input to read again")
            finished = [tp for tp, span in spans.items() if reached[tp] == span.end]
            reader.pause(finished)
            if intake.full or len(finished) == len(spans):
                read = [span._replace(end=reached[tp]) for tp, span in spans.items()]
                records = intake.take(read, numbers, read_by).records
                yield from (r for r in records if r.topic == app.settings.delta_topic)
                if len(finished) == len(spans):
                    return
                spans = {p: span._replace(first=reached[p]) for p, span in spans.items()}
