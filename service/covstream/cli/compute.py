"""`covstream compute`: a file's snapshots, with no broker."""

import argparse
import sys
from collections.abc import Iterable, Iterator

import msgspec

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import FEATURES, SAMPLING, STATISTICS, add_setting_flags, settings_from
from covstream.cli.offline import rows_of, telling_of_compiles
from covstream.client.snapshot import WARNINGS
from covstream.eventtime.calendar import Calendar
from covstream.files.chunk import Chunk
from covstream.files.outgoing import decoded
from covstream.files.source import Source
from covstream.files.table import listed
from covstream.files.tally import Tally
from covstream.pipeline.offline import Pipeline
from covstream.records.snapshot import warnings_in
from covstream.settings import Settings, milliseconds


class _Counts(msgspec.Struct):
    """The parts of a snapshot that the closing summary needs."""

    stream: str
    n: int
    skipped: int
    missing: dict[str, int]


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *FEATURES, *STATISTICS, *SAMPLING)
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
        settings, chunks = rows_of(source, wanted, args.every)
        for snapshot in _snapshots(chunks, settings, args.every):
            sys.stdout.buffer.write(snapshot + b"\n")
            counts = msgspec.json.decode(snapshot, type=_Counts)
            latest[counts.stream], warnings[counts.stream] = counts, warnings_in(snapshot)
    sys.stdout.flush()
    for line in *_summary(source, settings, latest.values()), *source.remarks():
        tell(line)
    for warning, meaning in WARNINGS.items():
        if streams := [stream for stream, own in warnings.items() if warning in own]:
            tell(f"bounds may be too narrow ({warning}: {meaning}) for {listed(streams)}")
    return 0


def _snapshots(chunks: Iterable[Chunk], settings: Settings, every: int | None) -> Iterator[bytes]:
    pipeline = Pipeline(settings)
    samples, periods = (Calendar.of(settings, length or 1) for length in (settings.sample, every))
    current = None
    for chunk in chunks:
        if not every or chunk.event_times is None:
            pipeline.feed_decoded(decoded(chunk, settings))
            continue
        # A sampled row's time is the start of its interval, whatever its readings' times are.
        for period, part in chunk.runs(periods.numbers(samples.floor(chunk.event_times))):
            if current is not None and period != current:
                last_sample = samples.numbers(periods.starts(current + 1) - 1)
                pipeline.close(int(samples.starts(last_sample + 1)))
                yield from pipeline.snapshots()
            current = period
            pipeline.feed_decoded(decoded(part, settings))
    pipeline.close()
    yield from pipeline.snapshots()


def _summary(source: Source, settings: Settings, streams: Iterable[_Counts]) -> list[str]:
    if not settings.sample:
        return [source.summary(), *source.tally.hints()]
    tally = Tally(source.features, settings)
    for counts in streams:
        tally.used += counts.n
        tally.skipped += counts.skipped
        tally.missing += [counts.missing.get(name, 0) for name in source.features]
    read = f"{source.rows_read:,} {'readings' if source.is_long else 'lines'}"
    return [f"{source.name}: {read}, sampled: {tally.summary()}", *tally.hints()]
