"""A file's rows as stream IDs, float64 values and event times, a chunk at a time."""

import os
import reprlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covstream.decode.hints import nearest
from covstream.decode.json_values import ABSENT, Unusable, joined_key, stream_key
from covstream.decode.times import UNREAD, Times, in_1970
from covstream.errors import CovstreamError
from covstream.files.chunk import Chunk, Labels
from covstream.files.closing import Closing
from covstream.files.hints import LookAlikes, Sentinels
from covstream.files.numbers import Numbers, is_number
from covstream.files.options import FileOptions
from covstream.files.roles import Roles
from covstream.files.table import Block, Column, Line, Plan, listed
from covstream.files.tally import Tally
from covstream.files.text import Text
from covstream.kernels.jit import Floats, Ints
from covstream.records.messages import MAX_KEY_BYTES, stream_name
from covstream.settings import MAX_FEATURES, Settings

Mask = NDArray[np.bool_]


class Source:
    """One pass over a file. Whatever is wrong with it raises CovstreamError, with the place."""

    def __init__(self, text: Text, settings: Settings, options: FileOptions) -> None:
        self.text = text
        time_format = options.time_format or settings.time_format
        self._times, self._unit_in_doubt = Times(time_format, options.date_order), not time_format
        self.roles = roles = Roles(text, settings, options)
        self.is_long = bool(roles.series)
        self.rows_read = 0
        self.tally = Tally([roles.values[0].name] if self.is_long else roles.features, settings)
        self._stream = settings.stream or (None if roles.key else text.stem)
        self._numbers = Numbers(options.decimal, roles.table.point_is_usual)
        self._numbers.learn(cell for own in roles.values for cell in roles.table.head.cells(own))
        self._marks = [roles.marks(column) for column in roles.values]
        self._closing = Closing(text, len(roles.values), options.last_line is not None)
        self._sentinels, self._look_alikes = Sentinels(len(roles.values)), LookAlikes()
        self._series_seen: set[bytes] = set()
        self._left_out: Counter[str] = Counter()
        self._first_left_out: dict[str, int] = {}

    @property
    def features(self) -> tuple[str, ...]:
        """Unless they were named, a long file's are known once it has been read."""
        if self.roles.features:
            return self.roles.features
        if len(self._series_seen) > MAX_FEATURES:
            raise CovstreamError(
                f"{self.text.name} has {len(self._series_seen):,} series; "
                f"choose at most {MAX_FEATURES} with --features"
            )
        return tuple(sorted(map(stream_name, self._series_seen)))

    def chunks(self) -> Iterator[Chunk]:
        """Each has at least one row."""
        roles = self.roles
        labels = [*roles.key, *roles.series, *roles.unsettled]
        words, may_close = roles.missing.words, self._closing.may_close
        blocks = roles.table.blocks(
            Plan(roles.values, labels, roles.time, self._numbers, words, may_close)
        )
        known = len(roles.table.columns)
        for block in self._closing.data(blocks, self._lenient) if roles.table.is_grid else blocks:
            if roles.guessed and self.text.is_pipe:
                self._check_unsettled(block, known)
            if len((chunk := self._chunk(block)).rows):
                yield chunk
        self._check_outcome()

    def summary(self) -> str:
        if self.is_long:
            used, empty = self.tally.used, self.tally.skipped
            return f"{self.text.name}: {used:,} readings used, {empty:,} with no value"
        return f"{self.text.name}: {self.tally.summary()}"

    def remarks(self) -> list[str]:
        """What else was left out, and what looks wrong."""
        remarks = [
            f"{count:,} more left out for {why}, first on line {self._first_left_out[why]}"
            for why, count in self._left_out.items()
        ]
        return remarks + self._sentinels.hints([column.name for column in self.roles.values])

    def _chunk(self, block: Block) -> Chunk:
        roles, kept = self.roles, np.ones(len(block.lines), bool)
        series = self._series(block, kept) if self.is_long else None
        if self._stream:
            streams = Labels([os.fsencode(self._stream)], np.zeros(len(kept), np.int64))
        else:
            streams = self._labels(block, roles.key, kept, "an empty key")
        rows = self._values(block, kept)
        times = self._event_times(block, kept) if roles.time else None
        chunk = Chunk(streams, rows, block.lines, times, series)
        self._closing.add(rows, block.lines)
        chunk = chunk if kept.all() else chunk.take(kept)
        self.rows_read += len(chunk.rows)
        self.tally.add(chunk.rows)
        self._sentinels.add(chunk.rows)
        return chunk

    def _series(self, block: Block, kept: Mask) -> Labels:
        series = self._labels(block, self.roles.series, kept, "an empty series name")
        self._series_seen.update(filter(None, series.names))
        if wanted := set(map(os.fsencode, self.roles.features)):
            other = np.array([name not in wanted for name in series.names])[series.codes]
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
        if not all(labels.names):
            empty = np.array([not name for name in labels.names])[labels.codes]
            self._leave_out(block, kept, empty, if_empty)
        for name in self._look_alikes.among(labels.names):
            self.text.note(
                f"{name!r} is spelt in two ways that look alike, with different Unicode "
                "characters, and they count apart; respell one if they are the same"
            )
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
            self._left_out[why] += int(rows.sum())
            self._first_left_out.setdefault(why, int(block.lines[rows.argmax()]))
            kept &= ~rows

    def _values(self, block: Block, kept: Mask) -> Floats:
        rows = block.numbers()
        if rows is None:
            columns = [block.cells(column) for column in self.roles.values]
            self._numbers.learn(cell for cells in columns for cell in cells)
            rows = np.array([self._column(block, k, own, kept) for k, own in enumerate(columns)]).T
        for k, marks in enumerate(self._marks):
            if values := marks.values(self._numbers.decimal):
                rows[np.isin(rows[:, k], values), k] = np.nan
        return rows

    def _column(self, block: Block, k: int, cells: list[Any], kept: Mask) -> Floats:
        if (values := self._numbers.read_plain(cells)) is not None:
            return values
        values, marks = np.full(len(cells), np.nan), self._marks[k]
        for i in np.flatnonzero(kept).tolist():
            try:
                values[i] = self._numbers.read(cells[i], marks)
            except ValueError as error:
                raise self._error(block, i, [self.roles.values[k]], str(error)) from None
        return values

    def _lenient(self, row: Line) -> Floats:
        values = np.full(len(self._marks), np.nan)
        for k, column in enumerate(self.roles.values):
            with suppress(ValueError):
                values[k] = self._numbers.read(column.cell(row[1]), self._marks[k])
        return values

    def _event_times(self, block: Block, kept: Mask) -> Ints:
        columns = self.roles.time
        times = block.event_times(columns, self._times)
        if (unread := (times == UNREAD) & kept).any():
            at, problem = int(unread.argmax()), "is not a time"
            try:
                self._times.read(block.joined_cells(columns)[at])
            except ValueError as error:
                problem = str(error)
            raise self._error(block, at, columns, problem)
        if self._unit_in_doubt and in_1970(times):
            self._unit_in_doubt = False
            self._note_1970(block.cells(columns[0])[0], columns[0])
        return times

    def _note_1970(self, cell: Any, column: Column) -> None:
        if is_number(cell):
            self.text.note(
                f"{column.name} holds small numbers, which as seconds land in 1970; "
                "give their unit with --time-format, such as excel for a spreadsheet's dates"
            )

    def _check_unsettled(self, block: Block, known: int) -> None:
        """A pipe cannot be read ahead, so its features were chosen by its first rows."""
        roles = self.roles
        for column in roles.unsettled + roles.table.columns[known:]:
            marks = roles.marks(column)
            if any(is_number(cell) and cell not in marks for cell in block.coded(column)[0]):
                at = [is_number(c) and c not in marks for c in block.cells(column)].index(True)
                problem = "is in a column that was empty so far; say which count with --features"
                raise self._error(block, at, [column], problem)

    def _check_outcome(self) -> None:
        seen = sorted(map(stream_name, self._series_seen))
        for name in self.roles.features if self.is_long else ():
            if name not in seen:
                near = nearest(name, seen)
                problem = f"has no series {name!r}" + (f"; the nearest is {near!r}" if near else "")
                if not self.rows_read:
                    raise CovstreamError(f"{self.text.name} {problem}, of {listed(seen)}")
                self.text.note(f"it {problem}")
        if not self.rows_read:
            reasons = "; ".join(self.remarks())
            raise CovstreamError(f"{self.text.name} has no row to use; {reasons}")

    def _error(self, block: Block, at: int, columns: list[Column], problem: str) -> CovstreamError:
        cell = block.joined_cells(columns)[at]
        shown = "nothing" if cell is ABSENT else reprlib.repr(cell)
        where = " and ".join(column.label for column in columns)
        return self.text.error(int(block.lines[at]), f"{shown} {problem}", where)
