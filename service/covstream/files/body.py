"""The rows below a grid's header: which are data, and where a second table starts."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from covstream.errors import CovstreamError
from covstream.files.closing import names_a_total
from covstream.files.header import COMMENT_MARKS, Header, extent, filled, read_header
from covstream.files.numbers import is_number
from covstream.files.options import Request
from covstream.files.table import CHUNK_ROWS, Block, Line, Rows, Table, in_blocks
from covstream.files.text import NoRows, Text

_WORD = re.compile(r"[^\W\d_]{3}|[\u3040-\u9fff]")


def read_grid(
    text: Text, items: Iterator[Line | Block], request: Request, aligned: bool = False
) -> tuple[Table, "Body"]:
    """A table from the rows that are not empty. No block may come until the table asks for one."""
    options = request.options
    count = CHUNK_ROWS + max(0, (options.data_line or 0) - options.first_line)
    first = [item for item in islice(items, count) if isinstance(item, tuple)]
    if not first:
        raise NoRows(f"{text.name} is empty{' there' if options.first_line > 1 else ''}")
    header = read_header(text, first, request)
    body = Body(text, header, aligned)
    rows = body.rows(chain(header.data, items))
    head = [item for item in islice(rows, len(header.data)) if isinstance(item, tuple)]
    table = Table(header.columns, Rows(head), lambda _: in_blocks(chain(head, rows)), is_grid=True)
    return table, body


class _Title(NamedTuple):
    """A row with one cell of words. The next row shows whether it heads a table."""

    line: int
    cells: list[str]
    set_apart: bool
    """Whether it follows the first empty line among the data."""


class Body:
    """Checks the rows of one grid, in order."""

    def __init__(self, text: Text, header: Header, aligned: bool) -> None:
        """In a grid that is `aligned` with spaces, an empty cell leaves no trace."""
        self._text, self.header, self._aligned = text, header, aligned
        self._figures = header.figures
        first = [cells for _, cells in header.data[:10]]
        numeric = Counter(i for row in first for i, cell in enumerate(row) if is_number(cell))
        self._probe = max(header.figures.columns, key=numeric.__getitem__, default=0)
        """A column in which a number shows at a glance that its row is data."""
        self._repeats = not all(map(is_number, filled(header.names)))
        labels = [cells[0].strip() for _, cells in header.data]
        self._labels = set(labels[: len(labels) // 2])
        self._title: _Title | None = None
        self._previous = self._last_data = header.data[0][0] - 1 if header.data else 0
        self._gaps = 0

    def rows(self, items: Iterable[Line | Block]) -> Iterator[Line | Block]:
        """The data, with as many cells a row as the header has."""
        for item in items:
            if isinstance(item, Block):
                self._end_title(data_follows=True)
                self._previous = self._last_data = int(item.lines[-1])
                yield item
                continue
            line, cells = item
            gap, self._previous = line > self._previous + 1, line
            self._gaps += gap
            if self._is_usual(cells):
                self._end_title(data_follows=True)
            elif not self._is_data(line, cells, gap):
                self._text.pass_over()
                continue
            cells = cells if len(cells) == self.header.width else self._evened(line, cells)
            if not self._title and not names_a_total(cells):
                self._last_data = line
            yield line, cells
        self._end_title(data_follows=False)

    def is_plain(self, cells: list[str]) -> bool:
        """Whether a row with no feature in it is data all the same."""
        return bool(filled(cells)) and not self._is_comment(cells) and not self._is_title(cells)

    def _is_usual(self, cells: list[str]) -> bool:
        if len(cells) <= self._probe or not is_number(cells[self._probe]):
            return False
        return not self._repeats or cells != self.header.names

    def _is_data(self, line: int, cells: list[str], gap: bool) -> bool:
        if cells == self.header.names and self._repeats:  # as where files are joined
            if self._title:
                raise self._second_table(self._title.line)
            return False
        if cells in self.header.others and not self._figures.count(cells):
            return False
        if self._is_comment(cells):
            self._text.note("lines that start with a comment mark and hold no figure are ignored")
            return False
        if self._is_title(cells):
            self._title = self._title or _Title(line, cells, gap and self._gaps == 1)
            return len(cells) > 1 or self.header.width == 1
        if self._figures.is_heading(cells):
            names = set(self._figures.words(cells))
            if self._title or (gap and self._gaps == 1) or len(names) > 1:
                raise self._second_table(self._title.line if self._title else line)
        self._end_title(data_follows=True)
        return True

    def _is_comment(self, cells: list[str]) -> bool:
        label = cells[0].strip()
        if not label.startswith(COMMENT_MARKS) or self._figures.count(cells):
            return False
        is_cell = len(cells) == self.header.width and not self._figures.is_word(label)
        return not is_cell  # as #N/A is

    def _is_title(self, cells: list[str]) -> bool:
        (title, *others) = filled(cells)
        if others or title in self._labels:
            return False
        return self._figures.is_word(title) and bool(_WORD.search(title))

    def _end_title(self, data_follows: bool) -> None:
        title, self._title = self._title, None
        if title and title.set_apart and data_follows:
            raise self._second_table(title.line)
        if title:
            self._evened(title.line, title.cells)

    def _second_table(self, line: int) -> CovstreamError:
        return self._text.error(
            line,
            f"a second table starts here; give --last-line {self._last_data} to read the first, "
            "or --header-line to read this one",
        )

    def _evened(self, line: int, cells: list[str]) -> list[str]:
        width = self.header.width
        short = len(cells) < width and (len(cells) == 1 or self._aligned)
        if short or extent(cells) > width:
            count = len(cells) if short else extent(cells)
            remedy = (
                f"give --last-line {self._last_data} if the data ends there"
                if short
                else "quote cells with a delimiter"
            )
            problem = f"the header has {width} columns and this line has {count}"
            raise self._text.error(line, f"{problem}; correct it, or {remedy}")
        if len(cells) < width:
            self._text.note("some lines are short of cells, which are taken as empty at the end")
        return cells + [""] * (width - len(cells))
