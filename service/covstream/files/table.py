"""What every kind of file has in common: named columns, and blocks of rows with line numbers."""

import re
import reprlib
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.decode.json.values import ABSENT
from covstream.decode.times.parser import UNREAD, Times, joined_time
from covstream.files.numbers import Marks, Numbers
from covstream.kernels.jit import Floats, Ints

CHUNK_ROWS = 1000
"""The careful readers pass on this many rows at a time, and the first lot decides the layout."""
Mask = NDArray[np.bool_]
Line = tuple[int, Any]
"""A row's line number, and the row."""
INDEX_NAMES = ("x0", "index", "")
"""What a first column with no name, such as pandas' index, may be called."""


@dataclass(frozen=True)
class Column:
    name: str
    label: str
    """How an error names the column."""
    index: int = -1
    """Its place in a grid or a Parquet file."""
    find: Callable[[Any], Any] | None = None
    """Takes its cell from a row, where no index can."""
    aliases: tuple[str, ...] = ()
    """What else it may be called."""
    hidden: bool = False
    """Whether it is used only if it is named."""
    constant: str | None = None
    """The cell of every row, where the column comes from the file's path."""


class Block(ABC):
    """Consecutive rows. A subclass that holds whole columns reads them with no Python a row."""

    lines: Ints

    @abstractmethod
    def _cells(self, column: Column) -> list[Any]: ...

    def cells(self, column: Column) -> list[Any]:
        if column.constant is not None:
            return [column.constant] * len(self.lines)
        return self._cells(column)

    def numbers(self) -> Floats | None:
        """The plan's numbers, with NaN for the missing; None if they must be read one by one."""
        return None

    def coded(self, column: Column) -> tuple[list[Any], Ints]:
        """Some cells, and for each row which of them it has."""
        if column.constant is not None:
            return [column.constant], np.zeros(len(self.lines), np.int64)
        return self.cells(column), np.arange(len(self.lines))

    def lacking(self, columns: Sequence[Column]) -> Mask:
        """The rows that have none of these fields, as a heartbeat among messages has none."""
        if not all(column.find for column in columns):
            return np.zeros(len(self.lines), bool)
        lacks = np.ones(len(self.lines), bool)
        for column in columns:
            if lacks.any():
                lacks &= [cell is ABSENT for cell in self.cells(column)]
        return lacks

    def where(self, column: Column, test: Callable[[Any], bool]) -> Mask:
        """The rows whose cell passes a test, which is made once for each text."""
        cells, codes = self.coded(column)
        known = {text: test(text) for text in {cell for cell in cells if type(cell) is str}}
        return np.array([known[c] if type(c) is str else test(c) for c in cells], bool)[codes]

    def joined_cells(self, columns: Sequence[Column]) -> list[Any]:
        """Each row's cells in these columns, with a space between them if there are several."""
        if len(columns) == 1:
            return self.cells(columns[0])
        return list(map(joined_time, zip(*map(self.cells, columns), strict=True)))

    def event_times(self, columns: Sequence[Column], times: Times) -> Ints:
        """Epoch ms, or UNREAD."""
        cells = self.joined_cells(columns)
        times.learn(cells)
        read = np.full(len(cells), UNREAD)
        for i, cell in enumerate(cells):
            try:
                read[i] = times.read(cell)
            except ValueError:
                continue
        return read


class Rows(Block):
    """Rows as Python objects."""

    def __init__(self, rows: list[Line]) -> None:
        self.rows = rows
        self.lines = np.array([line for line, _ in rows], np.int64)
        self._bare = [row for _, row in rows]

    def _cells(self, column: Column) -> list[Any]:
        return list(map(column.find or itemgetter(column.index), self._bare))


class Plan(NamedTuple):
    """The columns that will be asked of each block, and what a bulk reader must know."""

    numbers: Sequence[Column]
    labels: Sequence[Column]
    times: Sequence[Column]
    style: Numbers
    missing: Marks
    """Those of every column."""
    may_close: Callable[[list[str]], bool] = lambda cells: False
    """Whether a row could be one of totals, which only the careful reader sets aside."""


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    """JSON adds to these as rows bring new fields."""
    head: Block
    blocks: Callable[[Plan], Iterator[Block]]
    """All the rows, from the head on. It can be called once."""
    is_grid: bool = False
    """Whether people lay such files out, so that not every row need be data."""
    may_grow: bool = False
    point_is_usual: bool = True
    """Whether 1.234, with nothing else to go by, is safe to read as a decimal."""

    def matching(self, name: str) -> list[Column]:
        """The columns with just this name, or else those that differ only in case and spacing."""
        plain = folded(name)
        return (
            [column for column in self.columns if column.name == name]
            or [column for column in self.columns if folded(column.name) == plain]
            or [column for column in self.columns if plain in map(folded, column.aliases)]
        )


def stored(columns: Iterable[Column]) -> list[Column]:
    """Those that the file itself holds."""
    return [column for column in columns if column.constant is None]


def in_blocks(items: Iterable[Line | Block]) -> Iterator[Block]:
    """Gather the single rows into blocks."""
    rows: list[Line] = []
    for item in items:
        if isinstance(item, tuple):
            rows.append(item)
        if rows and (isinstance(item, Block) or len(rows) == CHUNK_ROWS):
            yield Rows(rows)
            rows = []
        if isinstance(item, Block):
            yield item
    if rows:
        yield Rows(rows)


def folded(name: str) -> str:
    """
    >>> folded(" Wind  Speed") == folded("wind_speed") == folded("/wind/speed")
    True
    """
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_./]+|(?<=\w)-", " ", plain).strip()


def by_position(count: int) -> Sequence[str]:
    """The names that a count of features stands for."""
    return tuple(f"x{i}" for i in range(count))


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(reprlib.repr, names[:20])) + (", ..." if len(names) > 20 else "")
