"""`covstream compute`: a file's snapshots, with no broker."""

import argparse
import sys
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import SAMPLING, STATISTICS, add_setting_flags, settings_from
from covstream.cli.offline import in_commits, read_through, telling_of_compiles
from covstream.client.snapshot import WARNINGS
from covstream.clock import now_ms
from covstream.decode.times import iso_time
from covstream.files.chunk import Chunk
from covstream.files.outgoing import decoded
from covstream.files.source import Source
from covstream.files.table import listed
from covstream.files.tally import Tally
from covstream.records.messages import Reason
from covstream.records.snapshot import warnings_in
from covstream.settings import PREFIX, Settings, milliseconds
from covstream.steps.offline import Pipeline


class _Counts(msgspec.Struct):
    """The parts of a snapshot that the closing summary needs."""

    stream: str
    n: int
    skipped: int
    missing: dict[str, int]


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *STATISTICS, *SAMPLING)
    parser.add_argument(
        "--every",
        type=_duration,
        metavar="DURATION",
        help="print a stream's snapshot after each such interval in which it has rows",
    )


def _duration(text: str) -> int:
    try:
        return milliseconds(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{error}, not {text!r}") from None


def run(args: argparse.Namespace) -> int:
    wanted = settings_from(args)
    latest: dict[str, _Counts] = {}
    warnings: dict[str, set[str]] = {}
    with open_file(args, wanted) as source, telling_of_compiles():
        settings, chunks = read_through(source, wanted, args.every)
        future = _Future(source, settings)
        chunks = in_commits(future.left_out_of(chunks), source)
        for snapshot in _snapshots(chunks, settings, args.every):
            sys.stdout.buffer.write(snapshot + b"\n")
            counts = msgspec.json.decode(snapshot, type=_Counts)
            latest[counts.stream], warnings[counts.stream] = counts, warnings_in(snapshot)
    sys.stdout.flush()
    for line in *_summary(source, settings, latest.values()), *source.remarks(), *future.remarks():
        tell(line)
    for warning, meaning in WARNINGS.items():
        if streams := [stream for stream, own in warnings.items() if warning in own]:
            tell(f"bounds may be too narrow ({warning}: {meaning}) for {listed(streams)}")
    return 0


def _snapshots(chunks: Iterable[Chunk], settings: Settings, every: int | None) -> Iterator[bytes]:
    pipeline = Pipeline(settings)
    sample, current = settings.sample or 1, None
    for chunk in chunks:
        if not every or chunk.event_times is None:
            pipeline.feed_decoded(decoded(chunk, settings))
            continue
        # A sampled row's time is the start of its interval, whatever its readings' times are.
        for start, part in chunk.runs(chunk.event_times // sample * sample // every * every):
            if current is not None and start != current:
                pipeline.close(-(-(current + every) // sample) * sample)
                yield from pipeline.snapshots()
            current = start
            pipeline.feed_decoded(decoded(part, settings))
    pipeline.close()
    yield from pipeline.snapshots()


def _summary(source: Source, settings: Settings, streams: Iterable[_Counts]) -> list[str]:
    if not settings.sample:
        return [source.summary(), *source.tally.hints()]
    tally = Tally(settings.features, settings)
    for counts in streams:
        tally.used += counts.n
        tally.skipped += counts.skipped
        tally.missing += [counts.missing.get(name, 0) for name in settings.features]
    read = f"{source.rows_read:,} {'readings' if source.is_long else 'lines'}"
    return [f"{source.text.name}: {read}, sampled: {tally.summary()}", *tally.hints()]


class _Future:
    """Leaves out the rows that a worker would dead-letter as too far ahead of the clock."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self._source, self._limit = source, settings.future_limit_ms
        self._count, self._first = 0, ""

    def left_out_of(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            if self._limit is not None and chunk.event_times is not None:
                ahead = chunk.event_times > now_ms() + self._limit
                if np.any(ahead):
                    at = ahead.argmax()
                    when = iso_time(int(chunk.event_times[at]))
                    self._first = self._first or f"line {chunk.lines[at]}: {when}"
                    self._count += int(ahead.sum())
                    self._source.tally.add(chunk.rows[ahead], -1)
                    chunk = chunk.take(~ahead)
            if len(chunk.rows):
                yield chunk

    def remarks(self) -> Iterator[str]:
        if self._count and self._limit:
            yield (
                f"{self._count:,} more refused as {Reason.FUTURE_TIME}, first on {self._first} is "
                f"more than {self._limit / 1000:g} s ahead of the clock ({PREFIX}FUTURE_ALLOWANCE)"
            )
