"""`covstream compute`: a file's final snapshots, with no broker."""

import argparse
import sys
from collections import Counter

from covstream.cli.file_flags import add_file_flags, open_file, tell
from covstream.cli.flags import STATISTICS, add_setting_flags
from covstream.files.outgoing import batch
from covstream.records.messages import Reason
from covstream.steps.offline import Pipeline


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    add_setting_flags(parser, *STATISTICS)


def run(args: argparse.Namespace) -> int:
    refused: Counter[Reason] = Counter()
    first: dict[Reason, str] = {}
    with open_file(args) as (settings, source):
        pipeline = Pipeline(settings)
        for chunk in source.chunks():
            rejections = pipeline.feed(batch(chunk, settings))
            source.discount(chunk.rows[[rejection.position for rejection in rejections]])
            for position, reason, detail in rejections:
                refused[reason] += 1
                first.setdefault(reason, f"line {chunk.lines[position]}: {detail}")
    for snapshot in pipeline.snapshots():
        sys.stdout.buffer.write(snapshot + b"\n")
    sys.stdout.flush()
    tell(source.summary())
    for reason, count in refused.items():
        tell(f"{count:,} more refused as {reason}, first on {first[reason]}")
    return 0
