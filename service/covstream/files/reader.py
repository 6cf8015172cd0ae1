"""Turns the cells of one file into stream IDs, float64 values and event times."""

import reprlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from covstream.clock import now_ms
from covstream.decode.hints.quality import is_quality_field
from covstream.decode.json.values import ABSENT, Unusable, joined_key, stream_key
from covstream.decode.times.parser import UNREAD, iso_time
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk, Labels
from covstream.files.clock import Clock
from covstream.files.closing import Closing
from covstream.files.findings import Findings
from covstream.files.hints import may_be_label
from covstream.files.numbers import Numbers, is_number, split_sign
from covstream.files.options import FileOptions
from covstream.files.roles import Roles
from covstream.files.table import Block, Column, Line, Mask, Plan, stored
from covstream.kernels.jit import Floats, Ints
from covstream.records.messages import MAX_KEY_BYTES, Reason, name_bytes
from covstream.settings import PREFIX, Settings

_MOST_WATCHED = 16


class Reader:
    """One pass over a file. Whatever is wrong with it raises CovstreamError, with the place."""

    def __init__(
        self,
        roles: Roles,
        settings: Settings,
        options: FileOptions,
        stream: str | None,
        findings: Findings,
    ) -> None:
        """Every row is of the one `stream`, if that is given."""
        self.text, self.roles, self._stream, self._findings = roles.text, roles, stream, findings
        self._clock = Clock(roles, settings, options) if roles.time else None
        spare, head = roles.spare(), roles.table.head
        self._qualities = [column for column in spare if is_quality_field(column.name)]
        self._qualities = [c for c in self._qualities if may_be_label(head.cells(c) * 2)]
        labels = (column for column in spare if may_be_label(head.cells(column)))
        self._watched = list(islice(labels, _MOST_WATCHED)) if settings.sample else []
        """The columns that could tell apart readings with one series and time."""
        self._numbers = Numbers(options.decimal, roles.table.point_is_usual)
        self._numbers.learn(cell for own in roles.values for cell in roles.table.head.cells(own))
        self._marks = [roles.marks(column) for column in roles.values]
        self._signs: dict[int, str] = {}
        self._closing = Closing(self.text, len(roles.values), options.last_line is not None)

    def chunks(self, future_limit_ms: int | None) -> Iterator[Chunk]:
        """Each has at least one row."""
        roles = self.roles
        labels = [*roles.key, *roles.series, *roles.unsettled, *self._qualities, *self._watched]
        labels += [column for column, _ in roles.conditions]
        marks, may_close = roles.missing, self._closing.may_close
        blocks = roles.table.blocks(
            Plan(roles.values, stored(labels), stored(roles.time), self._numbers, marks, may_close)
        )
        known = len(roles.table.columns)
        for block in self._closing.data(blocks, self._lenient) if roles.table.is_grid else blocks:
            if roles.guessed and self.text.is_pipe:
                self._check_unsettled(block, known)
            if len((chunk := self._chunk(block, future_limit_ms)).rows):
                yield chunk

    def _chunk(self, block: Block, future_limit_ms: int | None) -> Chunk:
        roles, kept = self.roles, np.ones(len(block.lines), bool)
        self._leave_out(block, kept, block.lacking(roles.values), "being no row or reading")
        for column, condition in roles.conditions:
            self._leave_out(block, kept, ~block.where(column, condition.matches), "--where")
        series = self._series(block, kept) if roles.series else None
        if self._stream:
            streams = Labels([name_bytes(self._stream)], np.zeros(len(kept), np.int64))
        else:
            streams = self._labels(block, roles.key, kept, "an empty key")
        rows = self._values(block, kept, series)
        self._closing.add(rows, block.lines)
        times = self._event_times(self._clock, block, kept, rows) if self._clock else None
        chunk = Chunk(streams, rows, block.lines, times, series)
        chunk = chunk if kept.all() else chunk.take(kept)
        for column in self._qualities:
            self._findings.bad_quality.add(block, column, kept & ~np.isnan(rows).all(axis=1))
        if not self._clock or not kept.any():
            return chunk
        chunk = self._clock.settled(chunk)
        if self._watched:
            self._findings.shared_times.add(chunk, block, np.flatnonzero(kept), self._watched)
        return chunk if future_limit_ms is None else self._until(chunk, future_limit_ms)

    def _until(self, chunk: Chunk, limit: int) -> Chunk:
        """The rows that a worker would not dead-letter as too far ahead of the clock."""
        times = chunk.event_times
        if times is None or not (ahead := times > now_ms() + limit).any():
            return chunk
        at = ahead.argmax()
        detail = (
            f": {iso_time(int(times[at]))} is more than {limit / 1000:g} s ahead of the clock "
            f"({PREFIX}FUTURE_ALLOWANCE)"
        )
        fate = f"refused as {Reason.FUTURE_TIME}"
        self._findings.count(fate, int(ahead.sum()), self.text.name, chunk.lines[at], detail)
        return chunk.take(~ahead)

    def _series(self, block: Block, kept: Mask) -> Labels:
        series = self._labels(block, self.roles.series, kept, "an empty series name")
        self._findings.series.update((series if kept.all() else series.take(kept).in_use()).names)
        if self.roles.features:
            other = ~series.are(*self.roles.features)
            self._leave_out(block, kept, other, "a series that is not among the features")
        return series

    def _labels(self, block: Block, columns: list[Column], kept: Mask, if_empty: str) -> Labels:
        parts = [self._names(block, column) for column in columns]
        labels = parts[0]
        if len(parts) > 1:
            codes = np.column_stack([part.codes for part in parts])
            distinct, which = np.unique(codes, axis=0, return_inverse=True)
            own = [Labels(part.names, distinct[:, i]).tolist() for i, part in enumerate(parts)]
            keys = [joined_key(list(n)) if all(n) else b"" for n in zip(*own, strict=True)]
            labels = Labels(keys, which.ravel())
        self._findings.look_alikes.add(labels.names)
        if not all(labels.names):
            self._leave_out(block, kept, labels.are(""), if_empty)
        return labels

    def _names(self, block: Block, column: Column) -> Labels:
        cells, codes = block.coded(column)
        with suppress(TypeError, UnicodeError):
            names = list(map(str.encode, map(str.strip, cells)))
            if max(map(len, names)) <= MAX_KEY_BYTES:
                return Labels(names, codes)
        names = []
        for i, cell in enumerate(cells):
            cell = cell.strip() if isinstance(cell, str) else cell
            try:
                names.append(b"" if cell in ("", None, ABSENT) else stream_key(cell, ""))
            except Unusable:
                problem = f"cannot be a name, which is text or an integer of {MAX_KEY_BYTES} bytes"
                at = int((codes == i).argmax())
                raise self._error(block, at, [column], f"{problem} at most") from None
        return Labels(names, codes)

    def _leave_out(self, block: Block, kept: Mask, rows: Mask, why: str) -> None:
        if (rows := rows & kept).any():
            line = block.lines[rows.argmax()]
            self._findings.count(f"left out for {why}", int(rows.sum()), self.text.name, line)
            kept &= ~rows

    def _values(self, block: Block, kept: Mask, series: Labels | None) -> Floats:
        marked = [(series.are(n), marks) for n, marks in self.roles.series_marks] if series else []
        rows = block.numbers()
        if rows is None:
            for own, marks in marked:
                kept = kept & ~(own & block.where(self.roles.values[0], marks.__contains__))
            columns = [block.cells(column) for column in self.roles.values]
            self._numbers.learn(cell for cells in columns for cell in cells)
            rows = np.array([self._column(block, k, own, kept) for k, own in enumerate(columns)]).T
        for k, marks in enumerate(self._marks):
            if values := marks.values(self._numbers.decimal):
                rows[np.isin(rows[:, k], values), k] = np.nan
        for own, marks in marked:
            rows[own & np.isin(rows[:, 0], marks.values(self._numbers.decimal))] = np.nan
        return rows

    def _column(self, block: Block, k: int, cells: list[Any], kept: Mask) -> Floats:
        if (values := self._numbers.read_plain(cells)) is not None:
            return values
        values, marks = np.full(len(cells), np.nan), self._marks[k]
        for i in np.flatnonzero(kept).tolist():
            try:
                values[i] = self._numbers.read(cells[i], marks)
                self._check_sign(k, cells[i])
            except ValueError as error:
                raise self._error(block, i, [self.roles.values[k]], str(error)) from None
        return values

    def _check_sign(self, k: int, cell: Any) -> None:
        """Dollars and euros do not belong in one column, but a bare number may be either."""
        if self.roles.series or not isinstance(cell, str):
            return
        if (sign := split_sign(cell.strip())[1]) and self._signs.setdefault(k, sign) != sign:
            raise ValueError(f"is in {sign}, and others of its column are in {self._signs[k]}")

    def _lenient(self, row: Line) -> Floats:
        values = np.full(len(self._marks), np.nan)
        for k, column in enumerate(self.roles.values):
            with suppress(ValueError):
                values[k] = self._numbers.read(row[1][column.index], self._marks[k])
        return values

    def _event_times(self, clock: Clock, block: Block, kept: Mask, rows: Floats) -> Ints:
        times = clock.read(block)
        if ((unread := times == UNREAD) & kept).any():
            empty = unread & np.isnan(rows).all(axis=1)
            self._leave_out(block, kept, empty, "having neither a time nor a value")
        if (unread := unread & kept).any():
            at = int(unread.argmax())
            raise self._error(block, at, self.roles.time, clock.problem(block, at))
        return times

    def _check_unsettled(self, block: Block, known: int) -> None:
        """A pipe cannot be read ahead, so its features were chosen by its first rows."""
        roles = self.roles
        for column in roles.unsettled + roles.table.columns[known:]:
            marks = roles.marks(column)
            if any(is_number(cell) and cell not in marks for cell in block.coded(column)[0]):
                at = [is_number(c) and c not in marks for c in block.cells(column)].index(True)
                problem = "is in a column that was empty so far; say which count with --features"
                raise self._error(block, at, [column], problem)

    def _error(self, block: Block, at: int, columns: list[Column], problem: str) -> CovstreamError:
        cell = block.joined_cells(columns)[at]
        shown = "nothing" if cell is ABSENT else reprlib.repr(cell)
        where = " and ".join(column.label for column in columns)
        return self.text.error(int(block.lines[at]), f"{shown} {problem}", where)
