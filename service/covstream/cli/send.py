"""`covstream send`: produces a file's rows to the first input topic."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from confluent_kafka import KafkaError, KafkaException, Message
from rich.console import Console
from rich.progress import Progress

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import CLUSTER, add_setting_flags
from covstream.errors import CovstreamError
from covstream.files.outgoing import records
from covstream.files.source import Chunk, Source
from covstream.kafka import clients
from covstream.kafka.topics import ensure_input_topic
from covstream.settings import Settings

_PATIENCE_MS = 60_000


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *CLUSTER, "input_topics")


def run(args: argparse.Namespace) -> int:
    with open_file(args) as (settings, source):
        ensure_input_topic(settings)
        if args.file != "-" and Path(args.file).is_file():
            # Half a file cannot be taken back, and would count twice when it is sent again.
            with open_file(args, quiet=True) as (_, rehearsal):
                for _chunk in _with_progress(rehearsal, "checking"):
                    pass
        sent = _send(source, settings)
    tell(f"sent {sent:,} rows to {settings.input_topics[0]}")
    tell(source.summary())
    return 0


def _send(source: Source, settings: Settings) -> int:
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
        for chunk in _with_progress(source, "sending"):
            for record in records(chunk, settings):
                clients.produce(producer, record)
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


def _with_progress(source: Source, doing: str) -> Iterator[Chunk]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(doing, total=None if source.progress() is None else 1)
        for chunk in source.chunks():
            yield chunk
            rows = f"{doing} {source.rows_read:,} rows"
            progress.update(task, completed=source.progress(), description=rows)
