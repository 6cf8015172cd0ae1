"""A file's rows as stream IDs, float64 values and event times, a chunk at a time."""

import os
import reprlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from covstream.decode.hints import nearest
from covstream.decode.json_values import ABSENT, Unusable, stream_key
from covstream.decode.times import Times
from covstream.errors import CovstreamError
from covstream.files.delimited import read_delimited
from covstream.files.json_lines import is_json, read_json_lines
from covstream.files.numbers import Numbers, is_number
from covstream.files.table import CHUNK_ROWS, Column, Line, Table
from covstream.files.text import Text
from covstream.records.messages import MAX_KEY_BYTES
from covstream.settings import MAX_FEATURES, Settings

_Value = TypeVar("_Value")
_LINES_TO_TELL_JSON = 10
_FIRST_YEARS_MS = 10**11


@dataclass(frozen=True)
class FileOptions:
    """What the file flags say; docs/files.md describes each."""

    key_column: str | None = None
    time_column: str | None = None
    missing: Sequence[str] = ()
    decimal: str | None = None
    date_order: str | None = None


class Chunk(NamedTuple):
    """Consecutive rows. A missing value is NaN; `event_times` is None with no time column."""

    keys: list[bytes]
    rows: NDArray[np.float64]
    event_times: list[int] | None
    lines: list[int]


class Source:
    """One pass over a file. Whatever is wrong with it raises CovstreamError, with the place."""

    def __init__(self, text: Text, settings: Settings, options: FileOptions) -> None:
        self._text = text
        self.progress = text.progress
        key, time = options.key_column, options.time_column
        named = [key or settings.key_field, time or settings.time_field, *settings.features]
        self._table = _table(text, settings.features, list(filter(None, named)), options)
        if not self._table.first_rows:
            raise CovstreamError(f"{text.name} has no rows of data")
        self._numbers = Numbers(options.decimal, options.missing, self._table.point_is_usual)
        self._dates = Times(settings.time_format, options.date_order)
        self.key = self._optional_column(key, settings.key_field)
        self.time = self._optional_column(time, settings.time_field)
        self._columns = [self._column(name) for name in settings.features] or self._numeric()
        self.features = settings.features or tuple(column.name for column in self._columns)
        self.rows_read = self._skipped = 0
        self._missing = np.zeros(len(self.features), np.int64)

    def chunks(self) -> Iterator[Chunk]:
        lines = self._table.first_rows
        while lines:
            yield self._chunk(lines)
            lines = list(islice(self._table.other_rows, CHUNK_ROWS))

    def discount(self, rows: NDArray[np.float64]) -> None:
        """Leave rows that were refused further on out of the summary."""
        self._count(rows, -1)

    def summary(self) -> str:
        """The rows used and skipped so far, and the column most to blame."""
        used = self.rows_read - self._skipped
        line = f"{self._text.name}: {used:,} rows used, {self._skipped:,} skipped"
        if not self._skipped:
            return line
        worst = int(self._missing.argmax())
        count = int(self._missing[worst])
        line += (
            f" for a missing value; {self.features[worst]!r} is missing most, "
            f"in {count:,} ({count / self.rows_read:.0%})"
        )
        most = 2 * count > self.rows_read and len(self.features) > 1
        return f"{line}; leave it out with --features" if most else line

    def _column(self, name: str) -> Column:
        found = self._table.matching(name)
        if len(found) == 1:
            return found[0]
        if found:
            labels = " and ".join(column.label for column in found[:2])
            problem = f"{name!r} could be either of the columns {labels}; rename one"
            raise CovstreamError(f"{self._text.name}: {problem}")
        names = [column.name for column in self._table.columns]
        raise CovstreamError(
            f"{self._text.name} has no column {name!r}; the nearest is {nearest(name, names)!r}, "
            f"of {_listed(names)}"
        )

    def _optional_column(self, flag: str | None, field: str | None) -> Column | None:
        """The flag's column, or else the configured field's if the file has it."""
        if flag is None and field is not None and self._table.matching(field):
            flag = field
        return None if flag is None else self._column(flag)

    def _numeric(self) -> list[Column]:
        """The columns in which most of the first cells that hold anything hold a number."""
        chosen, others = [], []
        for column in self._table.columns:
            if column not in (self.key, self.time):
                cells = [column.cell(row) for _, row in self._table.first_rows]
                present = [cell for cell in cells if not self._numbers.is_missing(cell)]
                if present and 2 * sum(map(is_number, present)) >= len(present):
                    chosen.append(self._column(column.name))
                else:
                    others.append(column.name)
        if not chosen:
            names = _listed([column.name for column in self._table.columns])
            raise CovstreamError(
                f"{self._text.name} has no numeric column among {names}; "
                "separate columns with commas, semicolons or tabs, or name them with --features"
            )
        if len(chosen) > MAX_FEATURES:
            raise CovstreamError(
                f"{self._text.name} has {len(chosen)} numeric columns; "
                f"choose at most {MAX_FEATURES} with --features"
            )
        left_out = f" (not numeric: {_listed(others)})" if others else ""
        self._text.note(f"features: {', '.join(column.name for column in chosen)}{left_out}")
        return chosen

    def _chunk(self, lines: list[Line]) -> Chunk:
        numbers, rows = [number for number, _ in lines], [row for _, row in lines]

        def read(column: Column, convert: Callable[[Any], _Value]) -> list[_Value]:
            values: list[_Value] = []
            try:
                values.extend(map(convert, map(column.cell, rows)))
            except ValueError as error:
                cell = column.cell(rows[len(values)])
                problem = f"{'nothing' if cell is ABSENT else reprlib.repr(cell)} {error}"
                raise self._text.error(numbers[len(values)], problem, column.label) from None
            return values

        self._numbers.learn(column.cell(row) for column in self._columns for row in rows)
        matrix = np.column_stack([read(column, self._numbers.read) for column in self._columns])
        keys = read(self.key, _key) if self.key else [os.fsencode(self._text.stem)] * len(rows)
        times = None
        if self.time:
            self._dates.learn(map(self.time.cell, rows))
            times = read(self.time, self._dates.read)
            if is_number(self.time.cell(rows[0])) and 0 <= times[0] < _FIRST_YEARS_MS:
                self._text.note(
                    f"{self.time.name} holds small numbers, which are read as seconds from 1970; "
                    "if they are a spreadsheet's dates, save them as text"
                )
        self._count(matrix, 1)
        return Chunk(keys, matrix, times, numbers)

    def _count(self, rows: NDArray[np.float64], sign: int) -> None:
        gaps = np.isnan(rows)
        self.rows_read += sign * len(rows)
        self._skipped += sign * int(gaps.any(axis=1).sum())
        self._missing += sign * gaps.sum(axis=0)


def _table(text: Text, features: Sequence[str], wanted: list[str], options: FileOptions) -> Table:
    lines = text.lines()
    head = list(islice(lines, _LINES_TO_TELL_JSON))
    if is_json([line for line in head if line.strip()]):
        return read_json_lines(text, chain(head, lines), features, wanted)
    return read_delimited(text, chain(head, lines), features, wanted, options.decimal == ",")


def _key(cell: Any) -> bytes:
    try:
        return stream_key(cell.strip() if isinstance(cell, str) else cell, "")
    except Unusable:
        raise ValueError(f"cannot name a stream, which takes 1 to {MAX_KEY_BYTES} bytes") from None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(reprlib.repr, names[:20])) + (", ..." if len(names) > 20 else "")
