"""Which of a file's columns are its features, and which give the stream, the time or the series."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from covstream.decode.hints import nearest
from covstream.decode.json.values import field_path
from covstream.decode.layout import RECORD_KEY
from covstream.decode.where import Where
from covstream.errors import CovstreamError
from covstream.files.closing import names_a_total
from covstream.files.formats import read_table
from covstream.files.header import is_date
from covstream.files.hints import series_column
from covstream.files.numbers import Marks, Numbers, is_number
from covstream.files.options import FileOptions, Request
from covstream.files.paths import FILE_NAME
from covstream.files.table import Block, Column, Plan, Rows, listed, stored
from covstream.files.text import NoRows, Text
from covstream.settings import MAX_FEATURES, Settings


class Roles:
    """Opens a file's table and casts its columns. Raises CovstreamError if they do not fit."""

    def __init__(
        self, text: Text, fields: Mapping[str, str], settings: Settings, options: FileOptions
    ) -> None:
        """`fields` are the cells that the file's path gives all of its rows."""
        self.text, self._options = text, options
        self._request = _request(settings, options)
        self.table = read_table(text, self._request)
        if not len(self.table.head.lines):
            raise NoRows(f"{text.name} has no rows of data")
        self.table.columns.extend(
            Column(name, name, hidden=True, constant=cell)
            for name, cell in fields.items()
            if not self.table.matching(name)
        )
        self.key = self._optional(options.key_column, settings.key_field)
        self.time = self._optional(options.time_column, settings.time_field)
        if (options.series_column or settings.series_field) == RECORD_KEY:
            if not options.key_column:
                raise CovstreamError("the series is each record's key; give --series-column")
            self.series, self.key = self.key, self._optional(None, settings.key_field)
        else:
            self.series = self._optional(options.series_column, settings.series_field)
        self._general, self._particular, self.series_marks = self._split_marks()
        self.missing = Marks(self._general)
        self.conditions = [(self._column(c.field), c) for c in Where(settings.where).conditions]
        self.unsettled: list[Column] = []
        """The columns of a pipe that are empty so far, and so were not taken as features."""
        self.features = settings.features
        self.guessed = not self.features and not self.series
        if self.series:
            self.values = [self._value(settings.value_field)]
        elif options.value_column:
            raise CovstreamError("--value-column needs --series-column, to say whose value it is")
        elif self.features:
            self.values = [self._column(name) for name in self.features]
        else:
            self.values = self._numeric(settings.feature_prefix)
            self.features = tuple(_member(c.name, settings.feature_prefix) for c in self.values)

    def marks(self, column: Column) -> Marks:
        own = [mark for other, mark in self._particular if other == column]
        return Marks([*self._general, *own])

    def spare(self) -> list[Column]:
        """The columns with no role, which may show that something else was meant."""
        cast = {*self.values, *self._cast()}
        return [column for column in self.table.columns if column not in cast]

    def time_advice(self) -> str:
        """The flag for the time, with the first column that seems to hold one."""
        for column in stored(self.table.columns):
            if any(map(is_date, self.table.head.cells(column)[:10])):
                return f"--time-column {shlex.quote(column.name)}"
        return "--time-column"

    def _split_marks(self) -> tuple[list[str], list[tuple[Column, str]], list[tuple[str, Marks]]]:
        """The marks of every column, and those that are given as COLUMN=MARK or SERIES=MARK."""
        general, of_columns, of_series = [], [], []
        for given in self._request.settings.missing:
            name, _, mark = given.rpartition("=")
            if name and self.series and not self.table.matching(name):
                of_series.append((name, Marks([mark])))
            elif name and (self.table.matching(name) or is_number(mark)):
                of_columns.append((self._column(name), mark))
            else:
                general.append(given)
        return general, of_columns, of_series

    def _column(self, name: str) -> Column:
        found = self.table.matching(name)
        if not found and self.table.may_grow and not self.text.is_pipe:
            self._survey([])
            found = self.table.matching(name)
        if len(found) == 1:
            return found[0]
        if found:
            labels = " and ".join(column.label for column in found[:2])
            problem = f"{name!r} could be either of the columns {labels}; rename one"
            raise CovstreamError(f"{self.text.name}: {problem}")
        problem = f"{self.text.name} has no column {name!r}"
        for column in self.table.columns if name in self._request.features else ():
            if name in self.table.head.cells(column):
                remedy = f"for readings, give --series-column {column.name} and --sample"
                raise CovstreamError(f"{problem}, but {column.name} holds that name; {remedy}")
        names = self._names()
        among = f"; the nearest is {near!r}, of" if (near := nearest(name, names)) else " among"
        raise CovstreamError(f"{problem}{among} {listed(names)}")

    def _names(self) -> list[str]:
        return [column.name for column in self.table.columns if column.name != FILE_NAME]

    def _optional(self, flag: str | None, field: str | None) -> list[Column]:
        """The flag's columns, or else the configured field's if the file has them."""
        given = field or None if flag is None else flag
        if given is None:
            return []
        names = [given] if self.table.matching(given) else _parts(given)
        if flag is None and not all(map(self.table.matching, names)):
            return []
        return list(map(self._column, names))

    def _value(self, field: str) -> Column:
        if (flag := self._options.value_column) or self.table.matching(field):
            return self._column(flag or field)
        numeric = [c for c in self._others() if self._is_numeric(c, self.table.head.cells(c))]
        if len(numeric) != 1:
            names = listed([column.name for column in numeric] or self._names())
            problem = f"{self.text.name} has no column {field!r}"
            raise CovstreamError(f"{problem}; choose among {names} with --value-column")
        self.text.note(f"the values are those of {numeric[0].name}")
        return numeric[0]

    def _cast(self) -> set[Column]:
        return {*self.key, *self.time, *self.series, *(column for column, _ in self.conditions)}

    def _others(self) -> list[Column]:
        cast = self._cast()
        return [column for column in self.table.columns if column not in cast and not column.hidden]

    def _is_numeric(self, column: Column, cells: Iterable[Any]) -> bool | None:
        """Whether most of the cells that hold anything hold a number; None if none does."""
        marks = self.marks(column)
        present = [cell for cell in cells if cell not in marks]
        return 2 * sum(map(is_number, present)) >= len(present) if present else None

    def _numeric(self, prefix: str) -> list[Column]:
        head, name = self._without_totals(self.table.head), self.text.name
        numeric = {
            column: self._is_numeric(column, head.cells(column)) for column in self._others()
        }
        empty = [column for column, known in numeric.items() if known is None]
        if self.text.is_pipe:
            self.unsettled = empty
        elif empty or self.table.may_grow:
            numeric |= self._survey(empty)
        candidates = [column for column in self._others() if _member(column.name, prefix)]
        chosen = [self._column(column.name) for column in candidates if numeric.get(column)]
        if not chosen and prefix:
            raise CovstreamError(
                f"{name} has no number at {prefix}/* among {listed(self._names())}"
            )
        if not chosen:
            raise CovstreamError(
                f"{name} has no numeric column among {listed(self._names())}"
                "; give the --delimiter or the --header-line, or name the columns with --features"
            )
        if len(chosen) > MAX_FEATURES:
            raise CovstreamError(
                f"{name} has {len(chosen)} numeric columns; "
                f"choose at most {MAX_FEATURES} with --features"
            )
        others = [column for column in candidates if not numeric.get(column)]
        left_out = f" (not numeric: {listed([c.name for c in others])})" if others else ""
        self.text.note(f"features: {', '.join(column.name for column in chosen)}{left_out}")
        if series := series_column(self.table, others, self.key, chosen):
            self.text.note(
                f"if each line is one reading, give --series-column {series.name}, "
                "--value-column, --time-column and --sample"
            )
        return chosen

    def _without_totals(self, block: Block) -> Block:
        """The total of an empty column is 0, which does not make it numeric."""
        if not self.table.is_grid or not isinstance(block, Rows):
            return block
        return Rows([row for row in block.rows if not names_a_total(row[1])] or block.rows)

    def _survey(self, empty: list[Column]) -> dict[Column, bool | None]:
        """Read ahead until these columns have cells, and to the end if new ones may appear."""
        waiting, found = list(empty), {}
        with self.text.again() as text:
            table = read_table(text, self._request)
            known = {column.name for column in self.table.columns}
            plan = Plan((), empty, (), Numbers(None, True), self.missing, names_a_total)
            for block in table.blocks(plan):
                new = [column for column in table.columns if column.name not in known]
                known.update(column.name for column in new)
                self.table.columns.extend(new)
                data = self._without_totals(block)
                for column in waiting + new:
                    found[column] = self._is_numeric(column, data.coded(column)[0])
                waiting = [column for column in waiting + new if found[column] is None]
                if not waiting and not table.may_grow:
                    break
        return found


def _member(name: str, prefix: str) -> str:
    """A column's name as a member of the object at `prefix`; empty if it is none.

    >>> _member("/fields/a", "/fields"), _member("/tags/a", "/fields"), _member("/tags/a", "")
    ('a', '', '/tags/a')
    """
    if not prefix:
        return name
    *above, last = field_path(name)
    return last if tuple(above) == field_path(prefix) else ""


def _parts(names: str) -> list[str]:
    return [name.strip() for name in names.split(",")]


def _request(settings: Settings, options: FileOptions) -> Request:
    series = options.series_column or settings.series_field
    features = () if options.series_column else settings.features
    given = [
        options.key_column or settings.key_field,
        options.time_column or settings.time_field,
        series,
        series and (options.value_column or settings.value_field),
    ]
    names = [name for own in filter(None, given) for name in (own, *_parts(own))]
    names += [condition.field for condition in Where(settings.where).conditions]
    return Request(options, features, settings, list(dict.fromkeys([*names, *features])))
