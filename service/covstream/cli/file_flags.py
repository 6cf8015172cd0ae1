"""The flags of the commands that read a file, and the opening of that file."""

import argparse
import sys
from dataclasses import fields
from typing import Any, cast

from covstream.cli.flags import CALENDAR, INPUT, add_setting_flags
from covstream.decode.times.parser import ORDERS
from covstream.errors import CovstreamError, printable
from covstream.files.numbers import is_number
from covstream.files.options import FileOptions
from covstream.files.source import Source
from covstream.setting_values import split
from covstream.settings import Settings

_READING = [name for name in INPUT if name not in ("input_format", "max_record_bytes")]
_DECIMALS = {"point": ".", "comma": ","}
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


def add_file_flags(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """Add FILE, `--features` and the flags that say how to read the file."""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if optional else None,
        help="CSV, JSON, Parquet or a workbook, perhaps compressed; a folder of such; or -",
    )
    parser.add_argument(
        "more_files", metavar="FILE", nargs="*", default=[], help="@file is each one's name"
    )
    add = parser.add_argument_group("the columns").add_argument
    add("--key-column", metavar="NAME", help="names each row's stream (default: the file's name)")
    add("--time-column", metavar="NAME", help="holds each row's event time; date,time joins two")
    add("--series-column", metavar="NAME", help="names the feature, where a line is one reading")
    add("--value-column", metavar="NAME", help="holds that reading's number (default: value)")
    add = parser.add_argument_group("the cells").add_argument
    add("--decimal", choices=_DECIMALS, help="the decimal mark, where the file leaves it open")
    add("--date-order", choices=ORDERS, help="the order in dates such as 01/02/2013")
    add("--encoding", metavar="NAME", help="the code page, such as cp1251, if not UTF-8 or UTF-16")
    add = parser.add_argument_group("the layout, where it is not found").add_argument
    add("--delimiter", type=_delimiter, metavar="MARK", help="one character, tab or space")
    add("--header-line", type=_line, metavar="N", help="the line of names; 0 if there is none")
    add("--data-line", type=_line, metavar="N", help="the first line of data")
    add("--last-line", type=_line, metavar="N", help="the last line of data")
    add("--sheet", metavar="NAME", help="a workbook's sheet (default: the first)")
    add_setting_flags(parser, "features", *_READING, *CALENDAR)
    parser._option_string_actions["--missing"].type = _marks


def _marks(text: str) -> list[str]:
    """Commas part the marks, as in the variable, but a file's own marks may have one too.

    >>> _marks("a=-99,9"), _marks("a=-1,b=-2"), _marks("no, broken")
    (['a=-99,9'], ['a=-1', 'b=-2'], ['no', 'broken', 'no, broken'])
    """
    name, _, mark = text.rpartition("=")
    if "\\," not in text and "=" not in name and (is_number(mark) or "," in name):
        return [text]
    parts = list(cast(tuple[str, ...], split(text)))
    return [*parts, text] if parts[1:] and not name else parts


def _delimiter(text: str) -> str:
    mark = _DELIMITERS.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"takes one character, tab or space, not {text!r}")
    return mark


def _line(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise argparse.ArgumentTypeError(f"takes a line's number, not {text!r}")
    return int(text)


def tell(message: str) -> None:
    """Print a line on standard error, with whatever a terminal would act on escaped."""
    print(printable(message), file=sys.stderr)


def open_file(args: argparse.Namespace, settings: Settings, *, quiet: bool = False) -> Source:
    """Each choice made for the user is told once, unless `quiet`. Use it in a `with`."""
    given = {field.name: getattr(args, field.name) for field in fields(FileOptions)}
    given["decimal"] = _DECIMALS.get(args.decimal)
    if args.last_line is not None and args.last_line < max(1, args.data_line or 0):
        raise CovstreamError("--last-line comes before the first line of data")
    note = (lambda _: None) if quiet else tell
    return Source([args.file, *args.more_files], settings, FileOptions(**given), note)


def settings_for(source: Source, settings: Settings) -> Settings:
    """The settings with a field for each of the file's columns that is not a feature.

    Records carry those columns by name, for a worker that takes them from the payload.
    """
    roles = source.roles
    chosen: dict[str, Any] = {}
    taken = [settings.key_field, settings.time_field, settings.series_field]
    taken += [settings.value_field] if source.is_long else source.columns
    own = {"series_field": roles.series, "key_field": roles.key, "time_field": roles.time}
    for field, columns in own.items():
        # To a worker, a name that starts with @ is no field of the value.
        name = ",".join(column.name.removeprefix("@") for column in columns)
        if name and not getattr(settings, field) and name not in taken:
            chosen[field] = name
            taken.append(name)
    return settings.model_copy(update=chosen)
