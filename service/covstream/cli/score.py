"""`covstream score`: a file's anomaly events, with no broker."""

import argparse
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np
import orjson

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import ANOMALIES, FEATURES, SAMPLING, add_setting_flags, settings_from
from covstream.cli.offline import rows_of, telling_of_compiles
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk
from covstream.files.ordering import by_time
from covstream.files.outgoing import decoded
from covstream.pipeline.offline import Pipeline
from covstream.records.messages import stream_name
from covstream.settings import Settings
from covstream.stats.anomaly.scorers import MOST_FEATURES
from covstream.terminal.incidents import IncidentTable

Event = dict[str, Any]
_SCORING_ALONE = {"anomaly_output": "rows", "bounds": "off"} | dict.fromkeys(
    ["window", "half_life", "forecast", "calibration"]
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *FEATURES, *SAMPLING)
    add_setting_flags(parser, anomaly_rate=0.01)
    parser.add_argument(
        "--anomaly-output",
        metavar="incidents|alarms|rows",
        help="print the events that a worker would publish (default: only each row's score)",
    )
    add_setting_flags(parser, *ANOMALIES)
    parser.add_argument("--sort", action="store_true", help="put the rows in order of time first")


def run(args: argparse.Namespace) -> int:
    wanted = settings_from(args)
    if not wanted.anomaly_rate:
        raise CovstreamError("--anomaly-rate cannot be off here")
    output = wanted.anomaly_output if "anomaly_output" in wanted.model_fields_set else None
    counts: Counter[str] = Counter()
    with open_file(args, wanted) as source, telling_of_compiles():
        settings, chunks = rows_of(source, wanted.model_copy(update=_SCORING_ALONE))
        if len(settings.features) > MOST_FEATURES:
            raise CovstreamError(
                f"{len(settings.features)} features are too many to score; "
                f"choose at most {MOST_FEATURES} with --features"
            )
        if not (timed := bool(source.roles.time)):
            if args.sort:
                advice = source.roles.time_advice()
                raise CovstreamError(f"--sort needs each row's time; give {advice}")
            chunks = _timed_by_number(chunks)
        table = IncidentTable(timed)
        for event in _events(by_time(chunks, source.stack) if args.sort else chunks, settings):
            if event["type"] == "row":
                counts["rows"] += 1
                counts["scored"] += event["p_value"] is not None
                counts["alarms"] += event["alarm"]
            else:
                table.add(event)
            if _is_printed(event, output):
                if not timed:
                    event = event | dict.fromkeys(event.keys() & {"event_time", "since"})
                sys.stdout.buffer.write(orjson.dumps(event, option=orjson.OPT_APPEND_NEWLINE))
    sys.stdout.flush()
    for line in *source.remarks(), f"{source.name}: {_summary(counts)}", *table.lines():
        tell(line)
    return 0


def _timed_by_number(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Each row's number in its stream stands in for a time, so that `since` is one too."""
    numbers: dict[bytes, Iterator[int]] = defaultdict(count)
    for chunk in chunks:
        yield chunk._replace(event_times=np.array([next(numbers[key]) for key in chunk.keys]))


def _events(chunks: Iterable[Chunk], settings: Settings) -> Iterator[Event]:
    """The pipeline gathers each stream's rows, so their events are put back in order."""
    pipeline = Pipeline(settings)

    def new_events() -> list[Event]:
        events = list(map(orjson.loads, pipeline.events()))
        return sorted(events, key=itemgetter("event_time")) if settings.sample else events

    for chunk in chunks:
        pipeline.feed_decoded(decoded(chunk, settings))
        yield from new_events() if settings.sample else _in_order_of(chunk, new_events())
    pipeline.close()
    yield from new_events()


def _in_order_of(chunk: Chunk, events: list[Event]) -> Iterator[Event]:
    by_stream: dict[str, deque[Event]] = defaultdict(deque)
    for event in events:
        by_stream[event["stream"]].append(event)
    for own in map(by_stream.__getitem__, map(stream_name, chunk.keys)):
        row = own[0]["row"] if own else None
        while own and own[0]["row"] == row:
            yield own.popleft()


def _is_printed(event: Event, output: str | None) -> bool:
    if event["type"] != "row":
        return output is not None
    return output in (None, "rows") or (output == "alarms" and event["alarm"])


def _summary(counts: Counter[str]) -> str:
    rows, scored, alarms = counts["rows"], counts["scored"], counts["alarms"]
    if not scored:
        return f"{rows:,} rows, none scored: a stream's first 160 or more only teach its model"
    return f"{rows:,} rows, {scored:,} scored, {alarms:,} alarms ({alarms / scored:.1%})"
