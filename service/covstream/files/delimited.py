"""CSV and TSV: finds the delimiter and the header, then streams rows through the csv module."""

import csv
import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter

from covstream.decode.json_values import MISSING_WORDS
from covstream.errors import CovstreamError
from covstream.files.numbers import is_number
from covstream.files.table import CHUNK_ROWS, Column, Line, Table, by_position, folded
from covstream.files.text import MAX_LINE, Text

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_NO_DELIMITER = "\x1f"
_SNIFFED_ROWS = 100
_TOTALS = frozenset(["total", "totals", "grand total", "sum", "summe", "gesamt", "average", "mean"])


def read_delimited(
    text: Text, lines: Iterator[str], features: Sequence[str], wanted: Sequence[str], comma: bool
) -> Table:
    """`wanted` are all the column names that the user gave; `comma` is `--decimal comma`."""
    csv.field_size_limit(MAX_LINE)
    head = list(islice(lines, _SNIFFED_ROWS))
    delimiter = _delimiter(head, comma)
    rows = _split(text, chain(head, lines), delimiter)
    first = list(islice(rows, CHUNK_ROWS))
    if not first:
        raise CovstreamError(f"{text.name} is empty")
    at = _header_at(first[:_SNIFFED_ROWS], wanted)
    header: list[str] = []
    if at is None:
        width = max(_extent(cells) for _, cells in first)
        if features != by_position(width):
            problem = "holds numbers, not column names; add a header line, or give --features"
            raise text.error(first[0][0], f"{problem} {width} to take every column")
        names = list(features)
    else:
        (line, header), first = first[at], first[at + 1 :]
        if at:
            text.note(f"the header is on line {line}; the lines above it are ignored")
        names = _names(text, line, header, [cells for _, cells in first])
    columns = [Column(name, f"{i + 1} ({name})", itemgetter(i)) for i, name in enumerate(names)]
    even = _evened(text, _without_total(text, chain(first, rows)), len(names), header)
    named = [column for column in columns if column.name]
    return Table(named, list(islice(even, CHUNK_ROWS)), even, point_is_usual=delimiter != ";")


def _split(text: Text, lines: Iterable[str], delimiter: str) -> Iterator[Line]:
    """The rows that are not empty."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise text.error(line, f"a quotation mark is unclosed or misplaced ({error})") from None


def _delimiter(head: list[str], decimal_comma: bool) -> str:
    """Of those that split most lines, the one that leaves the greatest share of numbers."""
    shares = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            reader = csv.reader(head, delimiter=delimiter, skipinitialspace=True)
            rows = [cells for cells in reader if _filled(cells)]
            if decimal_comma and delimiter == "," and len(rows[0] if rows else ()) == 1:
                rows = [cells for cells in rows if len(cells) > 2 or not is_number(",".join(cells))]
            body = rows[len(rows) // 2 :]
            if body and 2 * sum(len(cells) > 1 for cells in body) >= len(body):
                cells = [cell for row in body for cell in row if cell.strip()]
                shares[delimiter] = sum(map(_is_value, cells)) / len(cells)
    return max(shares, key=shares.__getitem__, default=_NO_DELIMITER)


def _is_value(cell: str) -> bool:
    return is_number(cell) or (bool(cell.strip()) and cell.strip().lower() in MISSING_WORDS)


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _extent(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _header_at(lines: list[Line], wanted: Sequence[str]) -> int | None:
    """Which row names the columns, below any title; None if the file starts with data."""
    rows = [cells for _, cells in lines]
    names = set(map(folded, wanted))
    matches = [len(names & {folded(cell.lstrip("#")) for cell in cells}) for cells in rows]
    if max(matches):
        return matches.index(max(matches))
    usual = statistics.median_low(map(_extent, rows[len(rows) // 2 :]))
    valued = [any(map(_is_value, cells)) for cells in rows]
    start = next((i for i, row in enumerate(rows) if valued[i] and _extent(row) >= usual), None)
    if start is None:
        return 0
    wordy = [i for i in range(start) if not valued[i] and _extent(rows[i]) >= usual - 1]
    if wordy:  # the fullest; among equals, the first with no empty line below it
        return max(wordy, key=lambda i: (_filled(rows[i]), lines[i + 1][0] == lines[i][0] + 1))
    words_above_numbers = any(
        name.strip() and not _is_value(name) and is_number(cell)
        for name, cell in zip(rows[start], rows[-1], strict=False)
    )
    return start if words_above_numbers or _counts_up(rows[start]) else None


def _counts_up(cells: list[str]) -> bool:
    """Whether these are the names that pandas gives to unnamed columns, after an index."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _names(text: Text, line: int, header: list[str], rows: list[list[str]]) -> list[str]:
    names = [" ".join(cell.split()) for cell in header[: _extent(header)]]
    names[0] = names[0].removeprefix("# ")
    width = len(names) + 1
    if not rows or max(map(_extent, rows)) != width or min(map(len, rows)) < width:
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


def _without_total(text: Text, rows: Iterator[Line]) -> Iterator[Line]:
    """The rows, less the last if it is the only one that starts with a word such as Total."""
    for line, cells in rows:
        if cells[0].strip(" :").lower() not in _TOTALS:
            yield line, cells
        elif following := next(rows, None):
            yield from chain([(line, cells), following], rows)
        else:
            text.note(f"line {line} is taken as a row of totals, and ignored")


def _evened(text: Text, rows: Iterable[Line], width: int, header: list[str]) -> Iterator[Line]:
    """The rows with at least `width` cells each, less any repeat of the header."""
    for line, cells in rows:
        if len(cells) != width:
            if _extent(cells) > width or len(cells) == 1:
                count = len(cells) if len(cells) == 1 else _extent(cells)
                problem = f"the header has {width} columns and this line has {count}"
                raise text.error(line, f"{problem}; correct it, or quote cells with a delimiter")
            if len(cells) < width:
                text.note("some lines are short of cells, which are taken as empty at the end")
                cells = cells + [""] * (width - len(cells))
        if cells != header or any(map(is_number, header)):
            yield line, cells
