"""Finds the header of a grid of cells: the row of names, any title above and any units below."""

import re
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from covstream.files.numbers import TRUTH, Marks, is_number
from covstream.files.options import Request
from covstream.files.table import INDEX_NAMES, Column, Line, by_position, folded
from covstream.files.text import Text

SNIFFED_ROWS = 100
COMMENT_MARKS = ("#", "//", "%")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d")
_DATE_OR_CLOCK = re.compile(r"\d[-/.:]\d+[-/.:]\d|\d:\d\d|\d{4}-\d\d")
_INFINITE = re.compile(r"[-+]?inf(inity)?")
_LABEL = re.compile(r":\s*$|^\s*units?\s*$", re.IGNORECASE)
_USUAL_MARKS = Marks()


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or a word for a missing one."""
    return is_number(cell) or (bool(cell.strip()) and cell in _USUAL_MARKS)


def is_date(cell: object) -> bool:
    """Whether a cell looks like a date or a time of day."""
    return isinstance(cell, str) and bool(_DATE_OR_CLOCK.search(cell)) and not is_number(cell)


def filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def extent(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


class Figures:
    """The columns that hold figures, which are numbers and times. A word there is not data."""

    def __init__(self, rows: list[list[str]], missing: Sequence[str]) -> None:
        self._marks = Marks([*missing, *(mark.rpartition("=")[2] for mark in missing)])
        balance: Counter[int] = Counter()
        dates: Counter[int] = Counter()
        seen = set()
        for cells in rows:
            for i, cell in enumerate(cells):
                if _STARTS_AS_NUMBER.match(cell):
                    balance[i] += 1
                    dates[i] += is_date(cell)
                    seen.add(i)
                elif self.is_word(cell):
                    balance[i] -= 1
        self.columns = sorted(i for i in seen if balance[i] >= 0)
        self._starts_with_date = 0 in self.columns and 2 * dates[0] > len(rows)

    def is_word(self, cell: str) -> bool:
        plain = cell.strip().lower()
        if plain in self._marks or plain in TRUTH:
            return False
        return not (_STARTS_AS_NUMBER.match(plain) or _INFINITE.fullmatch(plain))

    def words(self, cells: list[str]) -> list[str]:
        """The words that stand where figures belong."""
        return [cell for cell in self._own(cells) if self.is_word(cell)]

    def count(self, cells: list[str]) -> int:
        """How many figures stand where they belong."""
        return sum(is_number(cell) or is_date(cell) for cell in self._own(cells))

    def is_heading(self, cells: list[str]) -> bool:
        return bool(self.words(cells)) and not self.count(cells)

    def is_labelled(self, cells: list[str]) -> bool:
        """Whether a row starts with a word where the data has a figure, or with `Name:`."""
        return self.is_word(cells[0]) and (0 in self.columns or bool(_LABEL.search(cells[0])))

    def describes(self, cells: list[str]) -> bool:
        """Whether a row above the data tells of the columns, even if it does so in numbers."""
        if self.is_heading(cells):
            return True
        is_sure = self._starts_with_date or bool(_LABEL.search(cells[0]))
        return is_sure and self.is_labelled(cells)

    def _own(self, cells: list[str]) -> list[str]:
        return [cells[i] for i in self.columns if i < len(cells)]


class Header(NamedTuple):
    columns: list[Column]
    width: int
    names: list[str]
    """The row of names as it is written; empty if there is none."""
    others: list[list[str]]
    """The titles and units around it."""
    figures: Figures
    data: list[Line]


def read_header(text: Text, first: list[Line], request: Request) -> Header:
    """Split a grid's first rows into its header and its data."""
    options = request.options
    sniffed = first[:SNIFFED_ROWS]
    later = [cells for _, cells in sniffed[len(sniffed) // 2 :]]
    figures = Figures(later, request.settings.missing)
    if options.header_line is None:
        at = _names_at(sniffed, figures, request)
    elif options.header_line and first[0][0] != options.header_line:
        raise text.error(options.header_line, "is empty; check --header-line")
    else:
        at = 0 if options.header_line else None
    if at is None:
        data = [row for row in first if row[0] >= (options.data_line or 0)]
        names = _by_position(text, data, request) if data else []
        return Header(_columns(names, []), len(names), [], [], figures, data)

    line, written = first[at]
    if at:
        text.note(f"the header is on line {line}; the lines above it are ignored")
    below = _headings_below(first, at, figures)
    if options.data_line:
        if options.data_line <= line:
            raise text.error(
                line, "is the header, so --data-line must be later; or --header-line 0"
            )
        below = [row for row in below if row[0] < options.data_line]
        data = [row for row in first if row[0] >= options.data_line]
    else:
        data = first[at + 1 + len(below) :]
        if below:
            text.note(f"{span(below)} taken as units or more of the header, and not as data")
    names = _names(text, line, written, [cells for _, cells in data])
    others = [cells for _, cells in first[:at] + below]
    columns = _columns(names, [cells for _, cells in below])
    return Header(columns, len(names), written, others, figures, data)


def span(rows: list[Line]) -> str:
    """
    >>> span([(2, [])]), span([(2, []), (4, [])])
    ('line 2 is', 'lines 2 to 4 are')
    """
    return f"lines {rows[0][0]} to {rows[-1][0]} are" if rows[1:] else f"line {rows[0][0]} is"


def _names_at(lines: list[Line], figures: Figures, request: Request) -> int | None:
    """Which row names the columns; None if the grid starts with data."""
    guess = _likeliest(lines, figures)
    wanted, features = set(map(folded, request.names)), set(map(folded, request.features))

    def matches_in(cells: list[str]) -> int:
        names = [folded(cell.lstrip("#")) for cell in cells]
        if figures.count(cells):  # a long file has the features' names among its data
            names = [n for i, n in enumerate(names) if i in figures.columns or n not in features]
        return len(wanted.intersection(names))

    matches = [matches_in(cells) for _, cells in lines]
    if not max(matches):
        return guess
    best = matches.index(max(matches))
    # A row such as `Date,,` under the names may hold a name that was given, but no others.
    if guess is not None and lines[best] in _headings_below(lines, guess, figures):
        return best if len(filled(lines[best][1])) >= len(filled(lines[guess][1])) else guess
    return best


def _likeliest(lines: list[Line], figures: Figures) -> int | None:
    rows = [cells for _, cells in lines]
    later = rows[len(rows) // 2 :]
    usual = statistics.median_low(map(extent, later))
    is_data = [
        any(map(is_value, cells)) and len(figures.words(cells)) < max(1, figures.count(cells))
        for cells in rows
    ]
    start = next((i for i, row in enumerate(rows) if is_data[i] and extent(row) >= usual), None)
    if start is None:
        return 0
    # Rows such as `Multiplier:,1,1` may stand above the names.
    for i in reversed(range(start + 1, _end_of_headings(lines, start, figures))):
        is_full = len(filled(rows[i])) >= usual
        if is_full and figures.is_heading(rows[i]) and not _LABEL.search(rows[i][0]):
            return i

    def merit(i: int) -> tuple[int, ...]:
        return (
            extent(rows[i]) <= max(map(len, rows[start:])),
            len(filled(rows[i][1:])),  # an index has no name, where a title has nothing else
            not figures.count(rows[i]),
            lines[i + 1][0] == lines[i][0] + 1,
            not rows[i][0].startswith(COMMENT_MARKS),
        )

    if wordy := [i for i in range(start) if not is_data[i] and extent(rows[i]) >= usual - 1]:
        best = max(wordy, key=merit)
        if len(filled(rows[best])) > 1 or usual == 1 or not _stands_out(rows[start:], figures):
            return best
    return start if _stands_out(rows[start:], figures) else None


def _stands_out(rows: list[list[str]], figures: Figures) -> bool:
    """Whether a first row with numbers in it is unlike the others, and so holds names."""
    first, others = rows[0], rows[1:]
    if not others:
        return False
    if any(
        figures.is_word(name) and is_number(cell)
        for name, cell in zip(first, others[-1], strict=False)
    ):
        return True
    if len(first) > 2 and first == ["", *map(str, range(len(first) - 1))]:
        return True  # as pandas writes unnamed columns
    # Such as `sample` above s1 and s2, or nothing above dates.
    labels = [cells[0] for cells in others]
    numbered = all(re.search(r"\d", label) and not is_number(label) for label in labels)
    return numbered and not re.search(r"\d", first[0]) and len(filled(first[1:])) == len(first) - 1


def _headings_below(lines: list[Line], at: int, figures: Figures) -> list[Line]:
    return lines[at + 1 : _end_of_headings(lines, at + 1, figures)]


def _end_of_headings(lines: list[Line], start: int, figures: Figures) -> int:
    """Where the data begins, if the rows from `start` on may tell of the columns."""
    end = start
    above = [cells for _, cells in lines[:start]]
    for i, (_, cells) in enumerate(lines[start:], start):
        if cells in above and i > end:  # as where files are joined
            return end
        if figures.describes(cells):
            end = i + 1
        elif not figures.is_labelled(cells):
            return end
    # With no data below them, labelled rows are the data.
    return next((i for i in range(start, end) if not figures.is_heading(lines[i][1])), end)


def _by_position(text: Text, rows: list[Line], request: Request) -> list[str]:
    names = by_position(max(extent(cells) for _, cells in rows))
    if request.options.header_line is None and request.features != names:
        named = request.features or request.names
        if not named or not set(named) <= set(names):
            raise text.error(
                rows[0][0],
                f"holds numbers, not column names; give --features {len(names)} to take every "
                f"column or some of x0 to {names[-1]}, or --header-line {rows[0][0]} if it does "
                "hold the names",
            )
        text.note(f"there is no header, so the columns are x0 to {names[-1]}")
    return list(names)


def _names(text: Text, line: int, header: list[str], rows: list[list[str]]) -> list[str]:
    names = [" ".join(cell.split()) for cell in header[: extent(header)]]
    names[0] = names[0].removeprefix("# ")
    width = len(names) + 1
    if not rows or max(map(extent, rows)) != width or min(map(len, rows)) < width:
        return names
    if len(header) >= width:
        return [*names, ""]
    if len({cells[0] for cells in rows}) < len(rows) or (
        width == 2 and all(is_number(",".join(cells)) for cells in rows)
    ):
        problem = f"has {len(names)} names for {width} columns; add a name, or give --decimal comma"
        raise text.error(line, problem)
    text.note("the header is one name short, so the first column is taken as row names")
    return ["", *names]


def _columns(names: list[str], below: list[list[str]]) -> list[Column]:
    """A name that is given twice takes in the heading below it, as in `Close AAA`."""
    uses = Counter(names)
    columns = []
    for i, written in enumerate(names):
        lower = filled([cells[i] for cells in below if i < len(cells)])
        name = " ".join([written, *lower[:1]]) if written and uses[written] > 1 else written
        name = name or "".join(lower[-1:])
        aliases = tuple(filled([written.lstrip("#/% "), *lower]))
        if name:
            columns.append(Column(name, f"{i + 1} ({name})", i, aliases=aliases))
        elif f"x{i}" not in uses:
            aliases = (f"Unnamed: {i}", *(INDEX_NAMES if i == 0 else ()))
            columns.append(Column(f"x{i}", str(i + 1), i, aliases=aliases, hidden=True))
    return columns
