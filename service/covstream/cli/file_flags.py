"""The flags of the commands that read a file, and the opening of that file."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from covstream.cli.flags import add_setting_flags, settings_from
from covstream.decode.times import ORDERS
from covstream.errors import printable
from covstream.files.source import FileOptions, Source
from covstream.files.text import Text
from covstream.settings import Settings

_DECIMALS = {"point": ".", "comma": ","}


def add_file_flags(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """Add FILE, `--features` and the flags that say how to read the file."""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if optional else None,
        help="CSV, TSV or JSON Lines, plain or gzipped; - is standard input",
    )
    add_setting_flags(parser, "features")
    add = parser.add_argument_group("reading the file").add_argument
    add("--key-column", metavar="NAME", help="names each row's stream (default: the file's name)")
    add("--time-column", metavar="NAME", help="holds each row's event time (default: now)")
    add("--missing", metavar="TEXT", action="append", help="marks a missing value; repeatable")
    add("--decimal", choices=_DECIMALS, help="the decimal mark, where the file leaves it open")
    add("--date-order", choices=ORDERS, help="the order in dates such as 01/02/2013")
    add("--encoding", metavar="NAME", help="the code page, such as cp1251, if not UTF-8 or UTF-16")


def tell(message: str) -> None:
    """Print a line on standard error, with whatever a terminal would act on escaped."""
    print(printable(message), file=sys.stderr)


@contextmanager
def open_file(
    args: argparse.Namespace, *, quiet: bool = False, **overrides: Any
) -> Iterator[tuple[Settings, Source]]:
    """Open the file, with settings that name its features and its key and time fields.

    Each choice made for the user is told once, unless `quiet`.
    """
    settings = settings_from(args, **overrides)
    options = FileOptions(
        key_column=args.key_column,
        time_column=args.time_column,
        missing=args.missing or (),
        decimal=_DECIMALS.get(args.decimal),
        date_order=args.date_order,
    )

    @cache
    def note(message: str) -> None:
        if not quiet:
            tell(f"{text.name}: {message}")

    with Text(args.file, args.encoding, note) as text:
        source = Source(text, settings, options)
        chosen: dict[str, Any] = {"features": source.features}
        # Records carry these columns by name too, for a worker that takes them from the payload.
        for field, column in (("key_field", source.key), ("time_field", source.time)):
            taken = (*source.features, *chosen.values(), settings.key_field, settings.time_field)
            if column and not getattr(settings, field) and column.name not in taken:
                chosen[field] = column.name
        yield settings.model_copy(update=chosen), source
