"""`covstream send`: produces a file's rows to the first input topic."""

import argparse
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message
from rich.console import Console
from rich.progress import Progress

from covstream.cli.file_flags import add_file_flags, open_file, settings_for, tell
from covstream.cli.flags import CLUSTER, SAMPLING, add_setting_flags, settings_from
from covstream.decode.times import EARLIEST_MS
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk
from covstream.files.ordering import by_time
from covstream.files.outgoing import records
from covstream.files.source import Source
from covstream.files.table import folded
from covstream.kafka import clients
from covstream.kafka.replies import REQUEST_SECONDS
from covstream.kafka.topics import ensure_input_topic
from covstream.records.messages import Outgoing
from covstream.settings import Settings
from covstream.worker.application import read_manifest

_PATIENCE_MS = 60_000


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *CLUSTER, "input_topics")
    # The worker does the sampling. These are taken so that a line for `compute` serves here too.
    add_setting_flags(parser, *SAMPLING, "incomplete_rows")


def run(args: argparse.Namespace) -> int:
    wanted = settings_from(args)
    with open_file(args, wanted) as source:
        ensure_input_topic(wanted)
        settings = settings_for(source, wanted)
        twins = _as_typed(args, source, settings) | _as_stored(source, wanted)
        chunks = source.chunks()
        if source.text.is_pipe:  # which may never end, so is sorted only where order matters
            must_sort = source.is_long or bool(wanted.sample or wanted.forecast)
        else:
            # Half a file cannot be taken back, and would count twice when it is sent again.
            with open_file(args, wanted, quiet=True) as rehearsal:
                must_sort = not _in_order(_with_progress(rehearsal.chunks(), rehearsal, "checking"))
        if must_sort and source.roles.time:
            chunks = by_time(_with_progress(chunks, source, "sorting"), source.text.stack)
        chunks = _with_progress(chunks, source, "sending")
        sent = _send(chunks, settings, twins)
    tell(f"sent {sent:,} {'readings' if source.is_long else 'rows'} to {wanted.input_topics[0]}")
    hints = [] if wanted.sample else source.tally.hints()
    for line in source.summary(), *hints, *source.remarks():
        tell(line)
    return 0


def _in_order(chunks: Iterable[Chunk]) -> bool:
    """Whether no event time is before the last. It reads every chunk."""
    in_order, last = True, EARLIEST_MS
    for chunk in chunks:
        if (times := chunk.event_times) is not None:
            in_order, last = in_order and bool((np.diff(times, prepend=last) >= 0).all()), times[-1]
    return in_order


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
        return {name: name.lower() for name in roles.features if name != name.lower()}
    twins = {}
    for name in theirs:
        found = [column for column in roles.table.matching(name) if column in roles.values]
        if len(found) != 1:
            source.text.note(f"the worker's feature {name!r} is not among the numeric columns")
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
    delivered = 0
    failures: list[KafkaError] = []

    def report(error: KafkaError | None, message: Message) -> None:
        nonlocal delivered
        error = clients.delivery_error(error, message)
        if error is None:
            delivered += 1
        elif not failures:
            failures.append(error)

    defaults = {"on_delivery": report, "message.timeout.ms": _PATIENCE_MS}
    producer = clients.producer(settings, defaults)
    problem = None
    try:
        for lot in (lot for chunk in chunks for lot in records(chunk, settings, twins)):
            for key, value, headers in lot:
                try:
                    producer.produce(topic, value, key, headers=headers)
                except BufferError:
                    clients.produce(producer, Outgoing(topic, key, value, headers=headers))
            producer.poll(0)
            if failures:
                break
    except CovstreamError as error:
        problem = str(error)
    except KafkaException as error:
        failures.append(error.args[0])
    while producer.flush(0.2):  # in slices, so that Ctrl-C is heard
        pass
    if failures and not problem:
        problem = f"cannot produce to {topic} at {settings.bootstrap_servers}: {failures[0].str()}"
    if problem:
        raise CovstreamError(f"{problem} ({delivered:,} rows were sent, and will count)")
    return delivered


def _with_progress(chunks: Iterable[Chunk], source: Source, doing: str) -> Iterator[Chunk]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(doing, total=None if source.text.is_pipe else 1)
        rows = 0
        for chunk in chunks:
            yield chunk
            rows += len(chunk.rows)
            # Sorted rows lag behind the reading of the file.
            share = (source.text.progress() or 0) * rows / source.rows_read
            progress.update(task, completed=share, description=f"{doing} {rows:,} rows")
