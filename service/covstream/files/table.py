"""What every kind of file has in common: named columns, and blocks of rows with line numbers."""

import re
import reprlib
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from covstream.decode.times import UNREAD, Times
from covstream.files.numbers import Numbers
from covstream.kernels.jit import Floats, Ints

CHUNK_ROWS = 1000
"""The careful readers pass on this many rows at a time, and the first lot decides the layout."""
Line = tuple[int, Any]
"""A row's line number, and the row."""


@dataclass(frozen=True)
class Column:
    name: str
    label: str
    """How an error names the column."""
    cell: Callable[[Any], Any]
    """Takes this column's cell from a row."""
    index: int = -1
    aliases: tuple[str, ...] = ()
    """What else the header calls it."""


class Block(ABC):
    """Consecutive rows. A subclass that holds whole columns reads them with no Python a row."""

    lines: Ints

    @abstractmethod
    def cells(self, column: Column) -> list[Any]: ...

    def numbers(self) -> Floats | None:
        """The plan's numbers, with NaN for the missing; None if they must be read one by one."""
        return None

    def coded(self, column: Column) -> tuple[list[Any], Ints]:
        """Some cells, and for each row which of them it has."""
        return self.cells(column), np.arange(len(self.lines))

    def joined_cells(self, columns: Sequence[Column]) -> list[Any]:
        """Each row's cells in these columns, with a space between them if there are several."""
        if len(columns) == 1:
            return self.cells(columns[0])
        return [" ".join(map(str, cells)) for cells in zip(*map(self.cells, columns), strict=True)]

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
        self._cells = [row for _, row in rows]

    def cells(self, column: Column) -> list[Any]:
        return list(map(column.cell, self._cells))


class Plan(NamedTuple):
    """The columns that will be asked of each block, and what a bulk reader must know."""

    numbers: Sequence[Column]
    labels: Sequence[Column]
    times: Sequence[Column]
    style: Numbers
    missing: Iterable[str]
    """The words that are missing in every column."""
    may_close: Callable[[list[str]], bool] = lambda cells: False
    """Whether a row could be one of totals, which only the careful reader sets aside."""


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    """JSON adds to these as rows bring new fields."""
    head: Rows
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
