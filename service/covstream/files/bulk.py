"""Reads blocks of delimited text with a kernel, on other threads and ahead of need.

A block is taken only where the careful reader would make the same of it. Any other is given up to
that reader, which is also where every error comes from.
"""

import csv
import os
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from covstream.decode.times.parser import Times
from covstream.errors import CovstreamError
from covstream.files.body import Body
from covstream.files.closing import names_a_total
from covstream.files.header import filled, is_value
from covstream.files.numbers import split_sign
from covstream.files.scanner import Scanned, scan
from covstream.files.table import Block, Column, Plan
from covstream.files.text import Text
from covstream.kernels.jit import Floats, Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings

_AHEAD = 6


class _Spans(Block):
    """Rows whose cells are stretches of a block's text."""

    def __init__(self, scanned: Scanned, roles: Ints, text: Text, first_line: int) -> None:
        self.lines = first_line + np.arange(len(scanned.numbers))
        self._scanned, self._roles, self._decode = scanned, roles, text.decode
        self._coded: dict[int, tuple[list[str], Ints]] = {}

    def _cells(self, column: Column) -> list[Any]:
        cells, codes = self.coded(column)
        return list(map(cells.__getitem__, codes.tolist()))

    def numbers(self) -> Floats:
        return self._scanned.numbers

    def coded(self, column: Column) -> tuple[list[Any], Ints]:
        if column.constant is not None:
            return super().coded(column)
        if column.index not in self._coded:
            self._coded[column.index] = self._distinct(*self._spans([column]))
        return self._coded[column.index]

    def event_times(self, columns: Sequence[Column], times: Times) -> Ints:
        if any(column.constant is not None for column in columns):
            return super().event_times(columns, times)
        starts, ends = self._spans(columns)
        if len(columns) == 1:
            return times.read_texts(self._scanned.text, starts[0], ends[0])
        joined = Strings.of_spans(self._scanned.text, starts, ends, len(self.lines))
        sizes = joined.sizes()
        joined.text[joined.text == 0] = ord(" ")
        return times.read_texts(joined.text, joined.ends - sizes, joined.ends)

    def read_others(self, plan: Plan) -> bool:
        """Fill in the numbers that are not plain. Returns whether each needed no other cell."""
        places, starts, ends = self._scanned.others
        if not len(places):
            return True
        cells, codes = self._distinct(starts[None], ends[None])
        if any(split_sign(cell.strip())[1] for cell in cells):
            return False
        if plan.style.decimal is None and any("." in cell or "," in cell for cell in cells):
            return False
        values = np.array([plan.style.read(cell, plan.missing) for cell in cells])
        self._scanned.numbers.put(places, values[codes])
        return True

    def _spans(self, columns: Sequence[Column]) -> Ints:
        return self._scanned.spans.take([self._roles[column.index, 1] for column in columns], 1)

    def _distinct(self, starts: Ints, ends: Ints) -> tuple[list[str], Ints]:
        known = KeyNumbers()
        codes = known.of(Strings.of_spans(self._scanned.text, starts, ends, starts.shape[1]))
        cells = self._decode(b"\n".join(known.keys.tolist()), int(self.lines[0])).split("\n")
        return [c[1:-1].replace('""', '"') if c[:1] == '"' else c for c in cells], codes


class Bulk:
    """A queue of blocks that are being scanned."""

    def __init__(self, text: Text, delimiter: str, body: Body, plan: Plan) -> None:
        self._text, self._delimiter, self._body, self._plan = text, delimiter, body, plan
        self._decimal = plan.style.decimal
        self._roles = np.full((body.header.width, 2), -1, np.int64)
        texts = sorted({column.index for column in (*plan.labels, *plan.times)})
        for role, places in enumerate([[column.index for column in plan.numbers], texts]):
            self._roles[places, role] = np.arange(len(places))
        self._reads_one_twice = (self._roles[:, 0] >= 0).sum() < len(plan.numbers)
        # A repeat of the header holds no numbers, unless the features are named as values are.
        names, self._header = body.header.names, b""
        if plan.numbers and names and all(is_value(names[c.index]) for c in plan.numbers):
            self._header = max(filled(names), key=lambda name: not is_value(name)).encode()
        self._queue: deque[tuple[bytes, Future[Scanned | None]]] = deque()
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
        scanned = self._threads.submit(scan, block, self._delimiter, self._decimal, self._roles)
        self._queue.append((block, scanned))

    def take(self, first_line: int, last_line: int) -> Block | None:
        """The next block, or None if it must be given up or there is none."""
        if self._decimal != self._plan.style.decimal:  # the careful reader has just learnt it
            self._decimal = self._plan.style.decimal
            for _ in range(len(self._queue)):
                self.submit(self.give_up())
        if not self._queue or self._reads_one_twice or not (scanned := self._queue[0][1].result()):
            return None
        raw, block = self._queue[0][0], _Spans(scanned, self._roles, self._text, first_line)
        if block.lines[-1] > last_line or self._plan.may_close(self._cells(_last_line(raw))):
            return None
        try:
            if any(self._holds_a_new_total(block, column) for column in self._plan.labels):
                return None
            if (self._header and self._header in raw) or not block.read_others(self._plan):
                return None
        except (ValueError, CovstreamError):
            return None
        if not self._blank_rows_are_data(raw, scanned.numbers):
            return None
        self._queue.popleft()
        return block

    def give_up(self) -> bytes:
        """The text of the next block; empty if there is none."""
        return self._queue.popleft()[0] if self._queue else b""

    def _holds_a_new_total(self, block: Block, column: Column) -> bool:
        """The careful reader must see the first row that is labelled Total, to know it for data."""
        cells, _ = block.coded(column)
        rows = ([cell] for cell in cells) if column.index == 0 else ()
        return any(names_a_total(row) and self._plan.may_close(row) for row in rows)

    def _blank_rows_are_data(self, raw: bytes, numbers: Floats) -> bool:
        """A row with no feature may be a title, a comment or an empty line."""
        if not numbers.size or not np.isnan(numbers[:, 0]).any():
            return True
        blank = np.flatnonzero(np.isnan(numbers).all(axis=1)).tolist()
        unlike = set(map(raw.splitlines().__getitem__, blank)) if blank else ()
        return all(self._body.is_plain(self._cells(line)) for line in unlike)

    def _cells(self, line: bytes) -> list[str]:
        text = line.decode(errors="replace")
        return next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True)) or [""]


def _last_line(block: bytes) -> bytes:
    end = len(block) - block.endswith((b"\n", b"\r")) - block.endswith(b"\r\n")
    start = block.rfind(b"\n", 0, end) + 1
    return block[max(start, block.rfind(b"\r", start, end) + 1) : end]
