"""Reads blocks of delimited text with pyarrow, on other threads and ahead of need.

A block is taken only where the careful reader would make the same of it. Any other is given up to
that reader, which is also where every error comes from.
"""

import codecs
import csv
import os
import statistics
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.csv

from covstream.files.body import Body
from covstream.files.columnar import Columns, as_matrix, is_empty
from covstream.files.header import filled, is_value
from covstream.files.table import Block, Plan
from covstream.kernels.jit import Floats
from covstream.stats.estimators import LARGEST_VALUE

_AHEAD = 12
_CACHED_BYTES = 128 << 10
_NO_DECIMAL_MARK = "\x01"
"""Lets only whole numbers through, while the file's decimal mark is still open."""
_QUOTE, _LINE_FEED, _RETURN = b'"\n\r'


class _Parsed(NamedTuple):
    arrays: dict[int, pa.Array]
    numbers: Floats
    blank_rows: list[int]
    """Those with no feature, which may be titles or empty lines."""


class Bulk:
    """A queue of blocks that are being parsed."""

    def __init__(self, delimiter: str, body: Body, plan: Plan) -> None:
        header = body.header
        usual = statistics.mode(len(cells) for _, cells in header.data)
        cells = max(header.width, usual)  # more, where lines end with a delimiter
        self._delimiter, self._body, self._plan = delimiter, body, plan
        self._decimal = plan.style.decimal
        self._names = [str(i) for i in range(cells)]
        self._surplus = range(header.width, cells)
        texts = {column.index: pa.dictionary(pa.int32(), pa.string()) for column in plan.labels}
        texts |= dict.fromkeys([*(c.index for c in plan.times), *self._surplus], pa.string())
        self._types = texts | {column.index: pa.float64() for column in plan.numbers}
        self._has_two_roles = any(column.index in texts for column in plan.numbers)
        # A repeat of the header fails to parse, unless the features are named as values are.
        self._header = b""
        if (
            plan.numbers
            and header.names
            and all(is_value(header.names[c.index]) for c in plan.numbers)
        ):
            self._header = max(filled(header.names), key=lambda n: not is_value(n)).encode()
        spellings = (str, str.upper, str.title, lambda word: word.upper().replace("NAN", "NaN"))
        self._missing = sorted({spell(word) for word in plan.missing for spell in spellings})
        self._queue: deque[tuple[bytes, Future[_Parsed | None]]] = deque()
        self._threads = ThreadPoolExecutor(min(_AHEAD, os.cpu_count() or 1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)

    def has_room(self) -> bool:
        return len(self._queue) < _AHEAD

    def is_busy(self) -> bool:
        return bool(self._queue)

    def submit(self, block: bytes) -> None:
        self._queue.append((block, self._threads.submit(self._parse, block, self._decimal)))

    def take(self, first_line: int, last_line: int) -> Block | None:
        """The next block, or None if it must be given up or there is none."""
        if self._decimal != self._plan.style.decimal:  # the careful reader has just learnt it
            self._decimal = self._plan.style.decimal
            for _ in range(len(self._queue)):
                self.submit(self.give_up())
        if not self._queue or not (parsed := self._queue[0][1].result()):
            return None
        block, lines = self._queue[0][0], first_line + np.arange(len(parsed.numbers))
        if lines[-1] > last_line or self._plan.may_close(self._cells(_last_line(block))):
            return None
        if parsed.blank_rows:
            texts = block.splitlines()
            unlike = {texts[i] for i in parsed.blank_rows}
            if not all(self._body.is_plain(self._cells(line)) for line in unlike):
                return None
        self._queue.popleft()
        return Columns(parsed.arrays, parsed.numbers, lines)

    def give_up(self) -> bytes:
        """The text of the next block; empty if there is none."""
        return self._queue.popleft()[0] if self._queue else b""

    def _cells(self, line: bytes) -> list[str]:
        text = line.decode(errors="replace")
        return next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True)) or [""]

    def _parse(self, block: bytes, decimal: str | None) -> _Parsed | None:
        quoted = b'"' in block
        if self._has_two_roles or _has_odd_bytes(block) or (self._header and self._header in block):
            return None
        if quoted and not _is_well_quoted(block, self._delimiter):
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    column_names=self._names, use_threads=False, block_size=_CACHED_BYTES
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._delimiter, quote_char=quoted and '"', ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={str(i): kind for i, kind in self._types.items()},
                    include_columns=list(map(str, self._types)),
                    null_values=self._missing,
                    decimal_point=decimal or _NO_DECIMAL_MARK,
                ),
            )
        except pa.ArrowInvalid:
            return None
        (batch,) = table.combine_chunks().to_batches()
        arrays = dict(zip(self._types, batch.columns, strict=True))
        if not self._plan.numbers:  # only a look at some columns
            return _Parsed(arrays, np.empty((len(batch), 0)), [])
        features = [arrays[column.index] for column in self._plan.numbers]
        numbers = as_matrix(features)
        nulls = [array.null_count for array in features]
        if np.count_nonzero(abs(numbers) <= LARGEST_VALUE) + sum(nulls) < numbers.size:
            return None
        if not all(is_empty(arrays[i]) for i in self._surplus):
            return None
        blank = np.flatnonzero(np.isnan(numbers).all(axis=1)).tolist() if all(nulls) else []
        return _Parsed(arrays, numbers, blank)


def _last_line(block: bytes) -> bytes:
    end = len(block) - block.endswith((b"\n", b"\r")) - block.endswith(b"\r\n")
    start = block.rfind(b"\n", 0, end) + 1
    return block[max(start, block.rfind(b"\r", start, end) + 1) : end]


def _has_odd_bytes(block: bytes) -> bool:
    if b"\0" in block or b"\x1a" in block:
        return True
    return b"\xef" in block and codecs.BOM_UTF8 in block  # one byte is found much faster


def _is_well_quoted(block: bytes, delimiter: str) -> bool:
    """Whether quotes come in pairs that hold whole cells, and no line ends."""
    text = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    marks = np.flatnonzero((text == _QUOTE) | (text == _LINE_FEED) | (text == _RETURN))
    quotes = np.flatnonzero(text[marks] == _QUOTE)
    opening, closing = quotes[::2], quotes[1::2]
    if len(opening) != len(closing) or (closing != opening + 1).any():
        return False
    edges = [ord(delimiter), _QUOTE, _LINE_FEED, _RETURN]
    outside = np.append(text[marks[opening] - 1], text[marks[closing] + 1])
    return bool(np.isin(outside, edges).all())
