"""Notices what is read as told, but looks as if something else were meant."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from covstream.files.table import Column, Table, folded
from covstream.kernels.jit import Floats
from covstream.records.messages import stream_name

_SERIES_NAMES = {"field", "metric", "name", "sensor", "series", "symbol", "ticker", "variable"}
_VALUE_NAMES = {"price", "reading", "val", "value"}
_MARK = re.compile(r"-?99+(\.9*)?|-?9\.9+e\+\d+|-200|-888+|-3276[78]|32767|65535|-?1e\+(20|3\d)")
_MOST_NAMES = 10_000


def series_column(
    table: Table, words: Sequence[Column], key: Sequence[Column], numeric: Sequence[Column]
) -> Column | None:
    """The column of words that would name the series, if the table looks long."""
    has_values = any(folded(column.name) in _VALUE_NAMES for column in numeric)
    if len(numeric) > 1 and not has_values:
        return None
    words = [*words, *key] if has_values else words
    for column in sorted(words, key=lambda column: folded(column.name) not in _SERIES_NAMES):
        cells = [cell for cell in table.head.cells(column) if isinstance(cell, str)]
        names = set(cells)
        repeats = 2 * len(names) <= len(cells) and not any(name[:1].isdigit() for name in names)
        if repeats and (len(names) > 1 or (names and folded(column.name) in _SERIES_NAMES)):
            return column
    return None


class Sentinels:
    """Looks for a round value such as -9999 that lies far from the rest of its column."""

    def __init__(self, p: int) -> None:
        self._suspects: list[set[float]] = [set() for _ in range(p)]
        self._low, self._high = np.full(p, np.inf), np.full(p, -np.inf)

    def add(self, rows: Floats) -> None:
        low, high = np.fmin.reduce(rows, initial=np.inf), np.fmax.reduce(rows, initial=-np.inf)
        for k in np.flatnonzero((low <= -99) | (high >= 99)).tolist():
            values = rows[:, k]
            while suspects := [end for end in (low[k], high[k]) if _MARK.fullmatch(_typed(end))]:
                self._suspects[k].update(suspects)
                values = values[~np.isin(values, suspects)]
                low[k] = np.fmin.reduce(values, initial=np.inf)
                high[k] = np.fmax.reduce(values, initial=-np.inf)
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)

    def hints(self, names: Sequence[str]) -> list[str]:
        columns: dict[float, list[str]] = {}
        for name, suspects, low, high in zip(
            names, self._suspects, self._low, self._high, strict=True
        ):
            for value in sorted(suspects) if low <= high else ():
                if max(low - value, value - high) > high - low or value < 0 <= low:
                    columns.setdefault(value, []).append(name)
        hints = []
        for value, own in columns.items():
            # A positive mark may well be a true value of another column.
            marks = [_typed(value)] if value < 0 else [f"{name}={_typed(value)}" for name in own]
            flags = " ".join(f"--missing{'=' if 'e+' in mark else ' '}{mark}" for mark in marks)
            hints.append(
                f"{_typed(value)} lies far from the other values of {', '.join(own)}, and counts; "
                f"if it marks a missing value, give {flags}"
            )
        return hints


def _typed(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


class LookAlikes:
    """Finds names that look the same, and differ only in how Unicode composes them."""

    def __init__(self) -> None:
        self._spellings: dict[str, bytes] = {}

    def among(self, names: list[bytes]) -> list[str]:
        """Those of these names that were met before in another spelling."""
        if b"".join(names).isascii() or len(self._spellings) > _MOST_NAMES:
            return []
        plain = {name: unicodedata.normalize("NFKC", stream_name(name)) for name in set(names)}
        return [p for name, p in plain.items() if self._spellings.setdefault(p, name) != name]
