"""What the scanners of binary formats share: a schema gives each field that they read a column."""

import numpy as np

from covstream.decode.field_types import Types
from covstream.decode.json.values import Path
from covstream.decode.layout import Layout
from covstream.decode.scanning.found import Found
from covstream.decode.scanning.labels import Labels
from covstream.decode.scanning.scanner import Members
from covstream.decode.times.epoch import UNREAD
from covstream.decode.times.parser import Times
from covstream.kernels.jit import Ints
from covstream.kernels.scanning import Text
from covstream.kernels.strings import Strings


class ColumnScanner:
    """Most of a `Scanner`. A subclass asks about each field of its schema, and then finishes.

    Its kernel keeps a time that is a number in place of the start of the time's span.
    """

    def __init__(self, layout: Layout, labels: Labels, types: Types) -> None:
        self.types, self.width, self._layout = types, 0, layout
        self._columns = {path: k for k, path in enumerate(layout.paths)}
        self._above = {path[:n] for path in layout.paths for n in range(len(path))}
        self._labels = {field.path: k for k, field in enumerate(labels.fields)}
        self._time_label = labels.lone_time
        self._time_path = labels.fields[labels.lone_time].path if labels.lone_time >= 0 else None
        self._times: Times | None = None
        self._time_is_text = self._has_column = False
        if layout.rows_path or len(self._columns) < len(layout.paths):
            raise ValueError("rows in an array, or a field that is two features")

    def _column(self, path: Path, is_number: bool) -> int:
        """The field's column, or -1. A number gets one if it is discovered."""
        discovery = self._layout.discovery
        if discovery and not (is_number and discovery.takes(path, self.types)):
            return -1
        if discovery:
            self._columns.setdefault(path, len(self._columns))
        self._has_column |= path in self._columns
        return self._columns.get(path, -1)

    def _holds_columns(self, path: Path) -> bool:
        """Whether a listed feature lies within the field."""
        return path in self._above

    def _label(self, path: Path) -> int:
        """The label whose span is the field's, or -1."""
        return -1 if path == self._time_path else self._labels.get(path, -1)

    def _time(self, is_text: bool, unit: str | None = None) -> int:
        """Say how the time's field is written, and get its label."""
        if self._times:
            raise ValueError("a time of two types")
        self._times = self._layout.times(unit) if unit else self.types.times
        self._time_is_text = is_text
        return self._time_label

    def _finish(self) -> None:
        if not self._has_column:
            raise ValueError("nothing to read")
        self.width, self._paths = len(self._columns), list(self._columns)
        self._spellings = Strings.of([b"%d" % column for column in range(self.width)])

    def times(self, text: Text, starts: Ints, ends: Ints) -> Ints:
        if self._times is None:
            return np.full(len(starts), UNREAD)
        if self._time_is_text:
            return self._times.read_spans(text, starts, ends)
        numbers = np.where(ends > 0, starts, starts[ends.argmax()])
        return np.where(ends > 0, self._times.read_numbers(numbers, learn=False), UNREAD)

    def members(self, text: Text, found: Found, count: int) -> Members:
        spans = self.width * (np.arange(count)[:, None] + np.array([0.0, 1.0]))
        cells = np.tile(np.arange(self.width), count)
        return Members(spans, cells, found.rows[:count].ravel(), self._spellings)

    def path(self, spelling: bytes) -> Path:
        return self._paths[int(spelling)]
