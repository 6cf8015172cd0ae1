"""A batch's headers, column by column, so that no Python runs for each record."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter

import numpy as np

from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.messages import Headers


@dataclass(frozen=True, slots=True)
class HeaderTable:
    """Header i is `names[numbers[i]]` with `values` i, on the record at `positions[i]`.

    >>> table = HeaderTable.of([[("a", b"1"), ("b", None)], None, [("A", b"2")]])
    >>> positions, values = table.named("a", any_case=True)
    >>> positions.tolist(), values.tolist(), table.of_record(0)
    ([0, 2], [b'1', b'2'], [('a', b'1'), ('b', None)])
    """

    positions: Ints
    numbers: Ints
    names: list[str]
    values: Strings

    @staticmethod
    def none() -> "HeaderTable":
        return _NONE

    @staticmethod
    def of(headers: "HeaderTable | Sequence[Headers | None]") -> "HeaderTable":
        if isinstance(headers, HeaderTable):
            return headers
        if not (having := list(filter(None, headers))):
            return _NONE
        pairs = list(chain.from_iterable(having))
        names = list(map(itemgetter(0), pairs))
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        positions = np.flatnonzero(np.frombuffer(bytes(map(bool, headers)), bool))
        return HeaderTable(
            positions.repeat(np.fromiter(map(len, having), np.int64, len(having))),
            np.fromiter(map(numbers.__getitem__, names), np.int64, len(names)),
            list(numbers),
            Strings.of(list(map(itemgetter(1), pairs))),
        )

    def __len__(self) -> int:
        return len(self.positions)

    def named(self, name: str, any_case: bool = False) -> tuple[Ints, Strings]:
        """The positions of the records with this header, and its values. Nulls are left out."""
        is_it = [(own.lower() if any_case else own) == name for own in self.names]
        if not any(is_it):
            return _NONE.positions, _NONE.values
        chosen = np.flatnonzero(np.array(is_it)[self.numbers] & ~self.values.nulls())
        return self.positions[chosen], self.values[chosen]

    def of_record(self, position: int) -> Headers:
        own = range(*np.searchsorted(self.positions, [position, position + 1]))
        return [(self.names[self.numbers[i]], self.values.get(i)) for i in own]

    def select(self, records: Ints) -> "HeaderTable":
        """The table of just these records, which are in order."""
        kept = np.flatnonzero(np.isin(self.positions, records))
        positions = np.searchsorted(records, self.positions[kept])
        return HeaderTable(positions, self.numbers[kept], self.names, self.values[kept])


_NONE = HeaderTable(np.empty(0, np.int64), np.empty(0, np.int64), [], Strings.none())
