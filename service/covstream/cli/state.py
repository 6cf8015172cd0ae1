"""`covstream state`: saves an application's state to a file, or loads one into a new one."""

import argparse
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from covstream.backup.convert import held_durations
from covstream.backup.load import Loaded, load
from covstream.backup.save import save
from covstream.cli.flags import CLUSTER, EVERY_SETTING, add_setting_flags, settings_from
from covstream.decode.times.parser import iso_time
from covstream.errors import printable
from covstream.kafka.offsets import TopicAndPartition
from covstream.settings import PREFIX, duration_text

_MOST_OFFSETS_SHOWN = 12
_CALENDAR = "TIME_ZONE", "DAY_START", "WEEK_START"


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary, own in [
        ("export", "save the state and the input positions; workers may go on", CLUSTER),
        ("import", "load an export into a new application, with its workers' flags", EVERY_SETTING),
    ]:
        action = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        action.add_argument("file", metavar="FILE", type=Path, help="the export")
        add_setting_flags(action, *own)


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    if args.action == "import":
        lines = list(_describe(load(settings, args.file)))
    else:
        contents, streams = save(settings, args.file)
        lines = [f"exported {streams:,} streams of {contents.application_id} to {args.file}"]
        positions = {(name, number): at.offset for name, number, at in contents.positions}
        lines += [f"{name} was read up to {text}" for name, text in _offsets(positions).items()]
    print(*map(printable, lines), sep="\n", file=sys.stderr)
    return 0


def _describe(loaded: Loaded) -> Iterator[str]:
    contents, settings = loaded.contents, loaded.settings
    yield (
        f"imported {loaded.streams:,} streams into {settings.application_id}, on "
        f"{loaded.partitions} partitions, as {contents.application_id} had them at "
        f"{iso_time(contents.exported_at)}"
    )
    needed = [f"{PREFIX}FEATURES={settings.feature_pattern or ','.join(settings.features)}"]
    for name, length in held_durations(contents).items():
        was = f"{PREFIX}{name.upper()}={duration_text(length)}"
        if getattr(settings, name) == length:
            needed.append(was)
        else:
            yield f"what was kept for {was} is dropped, and starts again with the new length"
    for name in "sample", "fill", "change", "max_gap":
        if value := getattr(settings, name):
            text = duration_text(value) if isinstance(value, int) else value
            needed.append(f"{PREFIX}{name.upper()}={text}")
    calendar = zip(_CALENDAR, contents.manifest.calendar.split(), strict=False)
    needed += [f"{PREFIX}{name}={value}" for name, value in calendar]
    if settings.incomplete_rows == "pairwise":
        needed.append(f"{PREFIX}INCOMPLETE_ROWS=pairwise")
    yield f"start its workers with {' '.join(needed)}"
    for name, text in _offsets({tp: at.offset for tp, at in loaded.same.items()}).items():
        if name in settings.input_topics:
            yield f"{name} goes on from {text}, so every row counts once"
        else:
            yield f"to go on from the export's position in {name}, put it in {PREFIX}INPUT_TOPICS"
    for name, text in _offsets(loaded.other).items():
        yield (
            f"{name} is not a topic that the export has read, so it starts at {text}; "
            "rows there that the export holds will count again"
        )


def _offsets(offsets: Mapping[TopicAndPartition, int]) -> dict[str, str]:
    """Each topic's offsets, in the order of its partitions."""
    texts = {}
    for topic in sorted({topic for topic, _ in offsets}):
        own = [str(offsets[tp]) for tp in sorted(offsets) if tp[0] == topic]
        rest = ", ..." * (len(own) > _MOST_OFFSETS_SHOWN)
        texts[topic] = f"offset{'s' * (len(own) > 1)} {', '.join(own[:_MOST_OFFSETS_SHOWN])}{rest}"
    return texts
