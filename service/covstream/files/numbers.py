"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from covstream.decode.json_values import ABSENT, MISSING_WORDS
from covstream.stats.estimators import LARGEST_VALUE

_SPACES = " '\u2019\u00a0\u202f\u2009"
_TRUTH = {"true": 1.0, "false": 0.0}


def _style(decimal: str, grouping: str) -> tuple[re.Pattern[str], dict[int, Any]]:
    group = f"[{grouping}{_SPACES}]"
    # Groups of two before the last group of three are the Indian style.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    pattern = rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(pattern), str.maketrans(decimal + "\u2212", ".-", grouping + _SPACES)


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def _read(text: str, decimal: str) -> float | None:
    pattern, plain = _STYLES[decimal]
    return float(text.translate(plain)) if pattern.fullmatch(text) else None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number in either style.

    >>> [is_number(cell) for cell in ("1.234,5", "1,234.5", "1.2.3", "NA", True)]
    [True, True, False, False, False]
    """
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell.strip()) for pattern, _ in _STYLES.values())
    return type(cell) in (int, float) and cell == cell


class Numbers:
    """Reads one file's numbers. Unless it is given, the decimal mark is learnt from the cells."""

    def __init__(self, decimal: str | None, missing: Sequence[str], point_is_usual: bool) -> None:
        self._decimal = decimal
        self._point_is_usual = point_is_usual
        self._words = MISSING_WORDS | {word.strip().lower() for word in missing}
        self._sentinels = {_read(word.strip(), ".") for word in missing} - {None}

    def learn(self, cells: Iterable[Any]) -> None:
        """Settle the decimal mark, if these cells show it."""
        if self._decimal:
            return
        texts = [cell.strip() for cell in cells if isinstance(cell, str)]
        marked = [text for text in texts if ("." in text or "," in text) and is_number(text)]
        misfits = {mark: sum(_read(text, mark) is None for text in marked) for mark in _STYLES}
        if any(misfits.values()):
            self._decimal = min(misfits, key=misfits.__getitem__)
        elif marked and self._point_is_usual and not any("," in text for text in marked):
            self._decimal = "."

    def is_missing(self, cell: Any) -> bool:
        if isinstance(cell, str):
            return cell.strip().lower() in self._words
        return cell is None or cell is ABSENT or cell != cell

    def read(self, cell: Any) -> float:
        """The cell's value, or NaN if it is missing. Raises ValueError with the remedy."""
        try:
            if isinstance(cell, str) and (self._decimal != "." or "_" in cell):
                raise ValueError
            value = float(cell)
        except OverflowError:
            value = math.inf
        except (TypeError, ValueError):
            value = self._unusual(cell)
        if value in self._sentinels:
            return math.nan
        if abs(value) > LARGEST_VALUE:
            if self.is_missing(cell):
                return math.nan
            raise ValueError(f"is beyond {LARGEST_VALUE:g}; correct it, or name it with --missing")
        return value

    def _unusual(self, cell: Any) -> float:
        if self.is_missing(cell):
            return math.nan
        if not isinstance(cell, str):
            raise ValueError("is not a number")
        text = cell.strip()
        value = _read(text, self._decimal or ".")
        if value is not None:
            if self._decimal is None and value != _read(text, ","):
                raise ValueError(
                    "may have a decimal mark or a thousands separator; "
                    "give --decimal point or --decimal comma"
                )
            return value
        if is_number(text):
            mark = "comma" if self._decimal == "," else "point"
            raise ValueError(
                f"does not fit this file's decimal {mark}; correct it, or give --decimal"
            )
        with suppress(KeyError):
            return _TRUTH[text.lower()]
        raise ValueError("is not a number; correct it, or name it with --missing")
