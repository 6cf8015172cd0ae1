"""Which fields are features where no list names them, and what they are called."""

import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from covstream.decode.field_types import Types
from covstream.decode.json import connect
from covstream.decode.json.values import Path, Unusable, field_path, look_up, path_name
from covstream.records.messages import MAX_NAME_BYTES, Reason
from covstream.stats.estimators import LARGEST_VALUE

_NUMERAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def as_number(value: Any, numerals: bool = True) -> float:
    """NaN unless the value is a number, or text that JSON would take for one.

    >>> [as_number(value) for value in (7, "1.5", "007", True)]
    [7.0, 1.5, nan, nan]
    """
    if type(value) in (float, int, Decimal):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    if numerals and isinstance(value, str) and _NUMERAL.fullmatch(value):
        number = float(value)
        return number if abs(number) <= LARGEST_VALUE else math.nan  # a hex ID such as 12e456
    return math.nan


def checked_name(name: bytes) -> bytes:
    """A feature's name in UTF-8. Raises Unusable."""
    name = name.decode(errors="backslashreplace").encode()
    if len(name) > MAX_NAME_BYTES:
        detail = f"the name {name[:40].decode(errors='ignore')!r}... is over {MAX_NAME_BYTES} bytes"
        raise Unusable(Reason.TOO_LARGE, detail)
    return name


class Discovery:
    """The numeric fields of a row at any depth, for `*`, or of one object, for `/fields/*`."""

    def __init__(self, pattern: str, labels: Iterable[Path]) -> None:
        self.is_deep = pattern == "*"
        self.root = field_path(pattern)[:-1]
        self._labels = set(labels)

    def takes(self, path: Path, types: Types) -> bool:
        """Whether a number at this place in a row would be a feature."""
        is_inside = self.is_deep or (len(path) > len(self.root) and path[:-1] == self.root)
        is_time = bool(types.named) and connect.is_time(types.at(path))
        return is_inside and path not in self._labels and not is_time

    def looks_into(self, path: Path) -> bool:
        """Whether an object at this place in a row could hold features."""
        return self.is_deep or path == self.root[: len(path)]

    def name(self, path: Path) -> bytes:
        """Raises Unusable."""
        if sum(map(len, inside := path[len(self.root) :])) > MAX_NAME_BYTES:
            inside = tuple(step[: MAX_NAME_BYTES + 1] for step in inside)
        return checked_name(path_name(inside).encode(errors="backslashreplace"))

    def features(self, item: Any, types: Types) -> dict[bytes, float]:
        """Raises Unusable."""
        if isinstance(item, list) and not self.root:
            found = self._numbers(dict(enumerate(item)), (), types)
            return {b"x" + path[0].encode(): value for path, value in found if len(path) == 1}
        found = self._numbers(look_up(item, self.root), self.root, types)
        return {self.name(path): value for path, value in found}

    def _numbers(self, fields: Any, above: Path, types: Types) -> Iterator[tuple[Path, float]]:
        for name, value in fields.items() if isinstance(fields, dict) else ():
            if not self.takes(path := (*above, str(name)), types):
                continue
            if types.named and (schema := types.at(path))["name"] in connect.DECIMALS:
                value = connect.decimal(value, schema, path_name(path))
            if isinstance(value, dict):
                yield from self._numbers(value, path, types) if self.is_deep else ()
            elif not math.isnan(number := as_number(value, types.numerals)):
                yield path, number
