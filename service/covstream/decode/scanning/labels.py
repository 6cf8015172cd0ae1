"""Labels: the fields that a scanner finds but does not read, such as a key, a time or a series.

What a label means is asked of the careful reader's own functions, once for each spelling.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from covstream.decode.fields import Field, field_named, fields_in
from covstream.decode.layout import Layout
from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings

_MOST_SPELLINGS, _MOST_BYTES = 500_000, 16 << 20


class Use(NamedTuple):
    """What one setting reads: some labels, by their numbers, or else a field of the record."""

    labels: list[int]
    of_record: str | None = None


class Labels:
    """The layout's labels, as a scanner numbers them. Raises ValueError if none could read them."""

    def __init__(self, layout: Layout) -> None:
        self.fields: list[Field] = []
        self.key = self._use(fields_in(layout.key_field))
        self.series = self._use(fields_in(layout.series_field))
        self.cues = self._use([field_named(name) for name in layout.cues])
        self.where = [self._use([field_named(c.field)]) for c in layout.conditions]
        self.time = self._use(fields_in(layout.time_field))
        if "*" in layout.rows_path:
            raise ValueError("rows in several places")
        if any(field.outward > bool(layout.rows_path) for field in self.fields):
            raise ValueError("a field that is further out than anything can be")
        self.lone_time = self.time.labels[0] if len(self.time.labels) == 1 else -1
        """The time's label, if it is whole. A scanner of a binary format reads that one itself."""
        others = self.key, self.series, self.cues, *self.where
        if any(self.lone_time in use.labels for use in others):
            raise ValueError("a time with two uses")

    def _use(self, fields: Sequence[Field]) -> Use:
        if any(field.of_record for field in fields):
            if len(fields) > 1:
                raise ValueError("a field of the record among others")
            return Use([], fields[0].name)
        unnamed = [field._replace(name="") for field in fields]  # a and /a are one label
        self.fields += [field for field in dict.fromkeys(unnamed) if field not in self.fields]
        return Use([self.fields.index(field) for field in unnamed])


class Meanings:
    """Numbers the names that labels stand for: 0 for no name, then the `known`, then any other."""

    def __init__(self, name: Callable[[bytes], bytes], known: tuple[bytes, ...] = ()) -> None:
        self._name, self._known = name, known
        self._forget()

    def _forget(self) -> None:
        self._spellings, self.names = KeyNumbers(), KeyNumbers()
        self._numbers = np.empty(0, np.int64)

    def of(self, labels: Strings) -> Ints:
        if len(self._spellings) > _MOST_SPELLINGS or self._spellings.nbytes > _MOST_BYTES:
            self._forget()
        if not len(self.names):
            self.names.of(Strings.of([b"", *self._known]))
        spellings = self._spellings.of(labels)
        if len(self._spellings) > len(self._numbers):
            new = map(self._named, self._spellings.keys[len(self._numbers) :].tolist())
            self._numbers = np.append(self._numbers, self.names.of(Strings.of(list(new))))
        return self._numbers[spellings]

    def _named(self, label: bytes) -> bytes:
        try:
            return self._name(label)
        except Exception:  # the careful reader finds out what is wrong
            return b""
