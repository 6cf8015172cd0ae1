"""What the two kinds of file have in common: named columns, and rows with line numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

CHUNK_ROWS = 1000
"""Rows are read this many at a time, and the first chunk decides a file's layout."""
Line = tuple[int, Any]
"""A row's line number, and the row."""


@dataclass(frozen=True)
class Column:
    name: str
    label: str
    """How an error names the column."""
    cell: Callable[[Any], Any]
    """Takes this column's cell from a row."""


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    first_rows: list[Line]
    other_rows: Iterator[Line]
    point_is_usual: bool = True
    """Whether 1.234, with nothing else to go by, is safe to read as a decimal."""

    def matching(self, name: str) -> list[Column]:
        """The columns with just this name, or else those that differ only in case and spacing."""
        exact = [column for column in self.columns if column.name == name]
        return exact or [column for column in self.columns if folded(column.name) == folded(name)]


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
