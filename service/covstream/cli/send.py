"""`covstream send`: produces a file's rows to the first input topic."""

import argparse
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from confluent_kafka import KafkaException
from rich.console import Console
from rich.progress import Progress

from covstream.cli.file_flags import add_file_flags, open_file, settings_for, tell
from covstream.cli.flags import CLUSTER, SAMPLING, add_setting_flags, settings_from
from covstream.decode.times.parser import EARLIEST_MS
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk
from covstream.files.ordering import by_time, stored_away
from covstream.files.outgoing import records
from covstream.files.source import Source
from covstream.files.table import folded
from covstream.kafka import clients
from covstream.kafka.application import read_manifest
from covstream.kafka.bulk_producer import bulk_producer
from covstream.kafka.replies import REQUEST_SECONDS
from covstream.kafka.topics import ensure_input_topic
from covstream.settings import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *CLUSTER, "input_topics", "partitions", "replication_factor")
    add_setting_flags(parser, "manage_topics")
    # The worker does the sampling. These are taken so that a line for `compute` serves here too.
    add_setting_flags(parser, *SAMPLING, "incomplete_rows", "forecast")


def run(args: argparse.Namespace) -> int:
    wanted = settings_from(args)
    with open_file(args, wanted) as source:
        ensure_input_topic(wanted)
        settings = settings_for(source, wanted)
        twins = _as_typed(args, source, settings) | _as_stored(source, wanted)
        chunks = source.chunks()
        if source.is_pipe:  # which may never end, so is sorted only where order matters
            must_sort = source.is_long or bool(wanted.sample or wanted.forecast)
        else:
            # Half a file cannot be taken back, and would count twice when it is sent again.
            order = _Order()
            checked = order.watched(_with_progress(chunks, source, "checking"))
            kept = stored_away(checked, source.stack)
            chunks = (
                kept or source.stack.enter_context(open_file(args, wanted, quiet=True)).chunks()
            )
            must_sort = not order.is_kept
        if must_sort and source.roles.time:
            chunks = by_time(_with_progress(chunks, source, "sorting"), source.stack)
        chunks = _with_progress(chunks, source, "sending")
        sent = _send(chunks, settings, twins)
    tell(f"sent {sent:,} {'readings' if source.is_long else 'rows'} to {wanted.input_topics[0]}")
    # A worker with no list of features uses rows with gaps, and one that samples may fill them.
    is_known = wanted.features or "incomplete_rows" in wanted.model_fields_set
    summary = [source.summary()] if source.is_long or (is_known and not wanted.sample) else []
    hints = source.tally.hints() if summary else []
    for line in *summary, *hints, *source.remarks():
        tell(line)
    return 0


class _Order:
    """Notices an event time that is before the last."""

    is_kept = True

    def watched(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        last = EARLIEST_MS
        for chunk in chunks:
            if (times := chunk.event_times) is not None:
                self.is_kept &= bool((np.diff(times, prepend=last) >= 0).all())
                last = times[-1]
            yield chunk


def _as_typed(args: argparse.Namespace, source: Source, settings: Settings) -> dict[str, str]:
    """Second names for the fields that flags name, since a worker takes exact names only."""
    value = source.is_long and (args.value_column or source.roles.values[0].name)
    typed = [
        (settings.key_field, args.key_column),
        (settings.time_field, args.time_column),
        (settings.series_field, args.series_column),
    ]
    twins = {own: flag for own, flag in typed if own and flag and folded(own) == folded(flag)}
    return twins | ({settings.value_field: value} if value else {})


def _as_stored(source: Source, settings: Settings) -> dict[str, str]:
    """Second names for the columns that the application spells differently."""
    roles = source.roles
    if not roles.guessed or settings.series_field:
        return {}
    theirs = _stored_features(settings)
    if theirs is None:  # the commonest spelling will have to do
        return {name: name.lower() for name in source.columns if name != name.lower()}
    twins = {}
    for name in theirs:
        found = [column for column in roles.table.matching(name) if column in roles.values]
        if len(found) != 1:
            source.note(f"the worker's feature {name!r} is not among the numeric columns")
        elif found[0].name != name:
            twins[found[0].name] = name
    return twins


def _stored_features(settings: Settings) -> tuple[str, ...] | None:
    """The application's features; None if no worker has run, or this user may not see them."""
    admin = clients.connect(settings)
    with suppress(CovstreamError, KafkaException):
        # A list of all topics leaves out the forbidden ones, where asking for one is denied.
        if settings.checkpoint_topic in admin.list_topics(timeout=REQUEST_SECONDS).topics:
            manifest = read_manifest(settings, admin, threading.Event())
            return manifest.features if manifest else None
    return None


def _send(chunks: Iterable[Chunk], settings: Settings, twins: dict[str, str]) -> int:
    """Returns the number of rows, once the broker has them all."""
    topic = settings.input_topics[0]
    producer, problem = bulk_producer(settings, topic), None
    try:
        for lot in (lot for chunk in chunks for lot in records(chunk, settings, twins)):
            producer.produce(lot)
            if producer.failure:
                break
    except CovstreamError as error:
        problem = str(error)
    except KafkaException as error:
        producer.failure = producer.failure or error.args[0]
    producer.close()
    if (failure := producer.failure) and not problem:
        problem = f"cannot produce to {topic} at {settings.bootstrap_servers}: {failure.str()}"
    if problem:
        raise CovstreamError(f"{problem} ({producer.delivered:,} rows were sent, and will count)")
    return producer.delivered


def _with_progress(chunks: Iterable[Chunk], source: Source, doing: str) -> Iterator[Chunk]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(doing, total=None if source.is_pipe else 1)
        rows = 0
        for chunk in chunks:
            yield chunk
            rows += len(chunk.rows)
            # Sorted rows lag behind the reading of the file.
            share = source.progress() * rows / source.rows_read
            progress.update(task, completed=share, description=f"{doing} {rows:,} rows")
