"""Records to produce, as one buffer for each of their parts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from covstream.kernels.strings import Strings


@dataclass(frozen=True)
class RecordColumns:
    keys: Strings
    values: Strings
    headers: dict[str, Strings]

    def __iter__(self) -> Iterator[tuple[bytes, bytes, list[Any]]]:
        """Each record's key, value and headers."""
        rows = zip(*(column.tolist() for column in self.headers.values()), strict=True)
        headers = (list(zip(self.headers, row, strict=True)) for row in rows)
        return zip(self.keys.tolist(), self.values.tolist(), headers, strict=True)
