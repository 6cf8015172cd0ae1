"""CSV and its kin: finds the delimiter, and reads with the csv module what is not read in bulk."""

import csv
import statistics
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

from covstream.files.body import read_grid
from covstream.files.bulk import Bulk
from covstream.files.header import COMMENT_MARKS, SNIFFED_ROWS, filled, is_value
from covstream.files.numbers import is_number
from covstream.files.options import Request
from covstream.files.table import Block, Line, Plan, Table, folded
from covstream.files.text import MAX_LINE, SMALL_BLOCK, SMALL_FILE, Text

SPACES = " "
"""As a delimiter, any run of spaces and tabs."""
_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_NO_DELIMITER = "\x1f"
_BULK_DELIMITERS = _DELIMITERS + _NO_DELIMITER + ":~^!"  # none can be part of a number


def read_delimited(text: Text, pieces: Iterator[bytes], request: Request) -> Table:
    csv.field_size_limit(MAX_LINE)
    options = request.options
    reader = _Reader(text, text.blocks(pieces), options.last_line)
    reader.skip_to(options.first_line)
    delimiter = options.delimiter or _delimiter(reader.peek(SNIFFED_ROWS), request)
    if delimiter == SPACES and not options.delimiter:
        text.note("the columns are separated by spaces; if they are not, give --delimiter")
    table, body = read_grid(text, reader.items(delimiter), request, aligned=delimiter == SPACES)

    def blocks(plan: Plan) -> Iterator[Block]:
        if delimiter in _BULK_DELIMITERS:
            reader.start_bulk = partial(Bulk, text, delimiter, body, plan)
        return table.blocks(plan)

    return replace(table, blocks=blocks, point_is_usual=delimiter != ";")


class _Reader:
    """Takes each block of text in bulk if it can, and otherwise line by line."""

    def __init__(self, text: Text, blocks: Iterator[bytes], last_line: int | None) -> None:
        self.start_bulk: Callable[[], Bulk] | None = None
        self._text, self._blocks = text, blocks
        self._last_line = last_line or sys.maxsize
        self._bulk: Bulk | None = None
        self._waiting: deque[bytes] = deque()
        self._bytes = 0

    def skip_to(self, line: int) -> None:
        while self._text.line < line - 1 and (self._waiting or self._fetch()):
            self._waiting.popleft()
            self._text.line += 1

    def peek(self, count: int) -> list[str]:
        count = max(0, min(count, self._last_line - self._text.line))
        while len(self._waiting) < count and self._fetch():
            pass
        lines = enumerate(islice(self._waiting, count), self._text.line + 1)
        return [self._text.decode(line, number) for number, line in lines]

    def items(self, delimiter: str) -> Iterator[Line | Block]:
        """The rows that are not empty, and the blocks that were read in bulk."""
        text = self._text
        rows = _split(self._lines(), delimiter, strict=True)
        while True:
            if not self._waiting and (block := self._in_bulk()):
                text.line += len(block.lines)
                yield block
                continue
            line = text.line + 1
            try:
                if (cells := next(rows, None)) is None:
                    return
            except csv.Error as error:
                problem = f"a quotation mark is unclosed or misplaced ({error})"
                remedy = "correct it, or pass over a title with --header-line"
                raise text.error(line, f"{problem}; {remedy}") from None
            if any(map(str.strip, cells)):
                yield line, cells
            else:
                text.pass_over()

    def _lines(self) -> Iterator[str]:
        text = self._text
        while text.line < self._last_line and (self._waiting or self._fetch()):
            text.line += 1
            yield text.decode(self._waiting.popleft(), text.line)

    def _fetch(self) -> bool:
        block = (self._bulk and self._bulk.give_up()) or next(self._blocks, b"")
        self._bytes += len(block)
        self._waiting.extend(block.splitlines(keepends=True))
        return bool(block)

    def _in_bulk(self) -> Block | None:
        if self._bytes < SMALL_FILE - SMALL_BLOCK or not self.start_bulk:
            return None
        if not self._bulk:
            self._bulk = self._text.stack.enter_context(self.start_bulk())
        while self._bulk.has_room() and not (self._bulk.is_busy() and self._text.is_idle()):
            if not (block := next(self._blocks, b"")):
                break
            self._bulk.submit(block)
        return self._bulk.take(self._text.line + 1, self._last_line)


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (_closed_up(line.replace("\t", " ").strip()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _closed_up(line: str) -> str:
    """A comment mark before the names is no column of its own."""
    mark, _, rest = line.partition(" ")
    return f"{mark}\N{NO-BREAK SPACE}{rest.lstrip()}" if mark in COMMENT_MARKS else line


def _delimiter(head: list[str], request: Request) -> str:
    """Of those that split most lines, the one that best explains them."""
    merits = {}
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            rows = [cells for cells in _split(head, delimiter) if filled(cells)]
            if request.options.decimal == delimiter == "," and rows and len(rows[0]) == 1:
                rows = [cells for cells in rows if len(cells) > 2 or not is_number(",".join(cells))]
            body = rows[len(rows) // 2 :]
            if body and 2 * sum(len(cells) > 1 for cells in body) >= len(body):
                merits[delimiter] = _merit(rows, body)
    with suppress(csv.Error):
        if _is_aligned(head, request, list(merits)):
            return SPACES
    return max(merits, key=merits.__getitem__, default=_NO_DELIMITER)


def _merit(rows: list[list[str]], body: list[list[str]]) -> tuple[bool, float, float]:
    """Whether there are names for the cells, how many hold no other delimiter, and how many are
    numbers. The last alone would favour the comma, which makes two numbers of `1,5`."""
    width = statistics.mode(map(len, body))
    names = [cells for cells in rows[: -len(body)] if not any(map(is_number, cells))]
    is_named = any(len(cells) > 1 and abs(len(cells) - width) <= 1 for cells in names)
    cells = [cell for row in body for cell in filled(row)]
    whole = [is_number(cell) or set(cell).isdisjoint(_DELIMITERS) for cell in cells]
    return is_named, statistics.fmean(whole), _share_of_values(body)


def _share_of_values(rows: list[list[str]]) -> float:
    cells = [cell for row in rows for cell in filled(row)]
    return sum(map(is_value, cells)) / len(cells)


def _is_aligned(head: list[str], request: Request, rivals: list[str]) -> bool:
    """Whether spaces cut the rows alike, and the names likewise where nothing else cuts them."""
    lines = [line.strip() for line in head if line.strip()]
    rows = [next(_split([line], SPACES)) for line in lines]
    later = rows[len(rows) // 2 :]
    if not later or set(rivals) - {","}:
        return False
    width, alike = Counter(map(len, later)).most_common(1)[0]
    if width < 2 or 2 * alike <= len(later) or not _share_of_values(later):
        return False
    headings = [i for i in range(len(rows) - len(later) or 1) if not all(map(is_number, rows[i]))]
    if rivals:  # commas, which would have to be decimal marks
        are_marks = all(is_number(cell) for row in later for cell in row if "," in cell)
        return are_marks and any(len(rows[i]) == width and "," not in lines[i] for i in headings)
    if not all(map(is_value, lines[-len(later) :])):
        return True
    # `1 100` is one number or two, and only the names can tell which.
    if {folded(lines[i]) for i in headings} & set(map(folded, request.names)):
        return False
    if not headings:
        return len(request.features) != 1 or request.features[0] != "x0"
    return alike == len(later) and any(len(rows[i]) == width for i in headings)
