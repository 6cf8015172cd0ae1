"""The names and values of one batch's discovered features."""

from typing import Any

import numpy as np

from covstream.kernels.jit import Floats, Ints, inplace
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.records.messages import Cells

_u = np.uint64


@inplace
def _gather(spans: Floats, pool: Cells, cells: Cells, numbers: Ints, used: Ints) -> tuple[int, int]:
    """Copy the rows' cells that are not NaN, and number their names anew. Returns both counts."""
    features, values = pool.features, pool.values
    count = names = 0
    for row in range(len(spans)):
        first = count
        for i in range(int(spans[row, 0]), int(spans[row, 1])):
            name, value = _u(features[_u(i)]), values[_u(i)]
            if not np.isnan(value):
                if numbers[name] < 0:
                    numbers[name], used[names] = names, name
                    names += 1
                cells.features[_u(count)], cells.values[_u(count)] = numbers[name], value
                count += 1
        cells.sizes[row] = count - first
    return count, names


class CellPool:
    """A batch's discovered cells. On its way through the decoder, a row is its span of them."""

    def __init__(self) -> None:
        self.names = KeyNumbers()
        self._features: list[Ints] = []
        self._values: list[Floats] = []

    def add(self, features: Ints, values: Floats) -> int:
        """Keep cells whose features are numbered by `names`, and return where they start."""
        self._features.append(features)
        self._values.append(values)
        return sum(map(len, self._values[:-1]))

    def cells(self) -> tuple[Ints, Floats]:
        """The features and the values of all that was added, which may be changed in place."""
        self._features = [_joined(self._features, np.int64)]
        self._values = [_joined(self._values, np.float64)]
        return self._features[0], self._values[0]

    def gather(self, spans: Floats) -> tuple[Strings, Cells]:
        """The names that these rows use, and their cells."""
        features, values = self.cells()
        sizes = np.empty(len(spans), np.int64)
        cells = Cells(sizes, np.empty_like(features), np.empty_like(values))
        numbers, used = np.full((2, len(self.names)), -1, np.int64)
        count, names = _gather(spans, Cells(sizes, features, values), cells, numbers, used)
        return self.names.keys[used[:names]], Cells(
            sizes, cells.features[:count], cells.values[:count]
        )


def _joined(parts: list[Any], kind: type) -> Any:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, kind), *parts])
