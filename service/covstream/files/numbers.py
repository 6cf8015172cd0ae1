"""Numbers as people write them: with a decimal point or comma, grouped digits and signs."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from covstream.decode.json.values import ABSENT, MISSING_WORDS
from covstream.kernels.jit import Floats
from covstream.stats.estimators import LARGEST_VALUE

_SPACES = " '\u2019\u00a0\u202f\u2009"
_FULL_WIDTH = str.maketrans("\uff0e\uff0c\uff0d\uff0b\uff05", ".,-+%")
_SHEET_ERRORS = {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
TRUTH = {"true": 1.0, "false": 0.0}


def _style(decimal: str, grouping: str) -> tuple[re.Pattern[str], dict[int, Any]]:
    group = f"[{grouping}{_SPACES}]"
    # Groups of two before the last group of three are the Indian style.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    pattern = rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(pattern), str.maketrans(decimal + "\u2212", ".-", grouping + _SPACES)


_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_CURRENCY = r"(?:[A-Z]{0,2}\$|[\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uffe5])"
_SIGN = re.compile(rf"[(%$]|{_CURRENCY}")
_AMOUNT = re.compile(
    rf"""\(?(?P<minus>[-+\u2212]?)(?:(?P<before>{_CURRENCY})\s*)?\(?
    (?P<digits>[-\u2212]?[\d.,](?:[\d.,{_SPACES}]*\d)?)
    \)?(?:\s?(?P<after>{_CURRENCY}|%))?\)?""",
    re.VERBOSE,
)
_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def split_sign(text: str) -> tuple[str, str]:
    """A number's text without its currency or percent sign, and that sign.

    >>> split_sign("-$1.50"), split_sign("($1.50)"), split_sign("2,5 %"), split_sign("7")
    (('-1.50', '$'), ('-1.50', '$'), ('2,5', '%'), ('7', ''))
    """
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    if text.endswith("-") and text[-2:-1].isdecimal():  # as ledgers write a debit
        text = f"-{text[:-1]}"
    match = _SIGN.search(text) and _AMOUNT.fullmatch(text)
    if not match:
        return text, ""
    signs, digits = [sign for sign in match.group("before", "after") if sign], match["digits"]
    opened, closed = text.count("("), text.count(")")
    # Accounts put a loss in brackets, but a bare (1) is more likely a footnote.
    if len(signs) > 1 or opened != closed or (not signs and digits.isdecimal()):
        return text, ""
    return "-" * opened + match["minus"] + digits, "".join(signs)


def _read(text: str, decimal: str) -> float | None:
    pattern, plain = _STYLES[decimal]
    text = split_sign(text)[0]
    return float(text.translate(plain)) if pattern.fullmatch(text) else None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number in either style.

    >>> [is_number(cell) for cell in ("1.234,5", "1,234.5", "1.2.3", "NA", True)]
    [True, True, False, False, False]
    """
    if isinstance(cell, str):
        if _PLAIN.fullmatch(cell):
            return True
        bare = split_sign(cell.strip())[0]
        return any(pattern.fullmatch(bare) for pattern, _ in _STYLES.values())
    return type(cell) in (int, float) and cell == cell


class Marks:
    """What stands for a missing value in a column: the usual words, and those that are given."""

    def __init__(self, given: Sequence[str] = ()) -> None:
        self._given = [mark.strip() for mark in given]
        self._words = MISSING_WORDS | _SHEET_ERRORS | {mark.lower() for mark in self._given}

    def __contains__(self, cell: Any) -> bool:
        if isinstance(cell, str):
            return cell.strip().lower() in self._words
        return cell is None or cell is ABSENT or cell != cell

    def values(self, decimal: str | None) -> list[float]:
        """The marks that are numbers, as typed with a point or as the file writes them."""
        read = (_read(mark, style) for mark in self._given for style in {".", decimal or "."})
        return [value for value in read if value is not None]


class Numbers:
    """Reads one file's numbers. Unless it is given, the decimal mark is learnt from the cells."""

    def __init__(self, decimal: str | None, point_is_usual: bool) -> None:
        self.decimal = decimal
        self._point_is_usual = point_is_usual

    def learn(self, cells: Iterable[Any]) -> None:
        """Settle the decimal mark, if these cells show it."""
        if self.decimal:
            return
        texts = [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]
        if texts and self._point_is_usual and all(map(_PLAIN.fullmatch, texts)):
            self.decimal = "."
            return
        marked = [text.strip() for text in texts if is_number(text)]
        misfits = {mark: sum(_read(text, mark) is None for text in marked) for mark in _STYLES}
        if any(misfits.values()):
            self.decimal = min(misfits, key=misfits.__getitem__)
        elif marked and self._point_is_usual and not any("," in text for text in marked):
            self.decimal = "."

    def read_plain(self, cells: list[Any]) -> Floats | None:
        """The values, if every cell is a number as Python writes one, and in range."""
        with suppress(TypeError, ValueError):
            if self.decimal == "." and "_" not in "".join(cells):
                values = np.fromiter(map(float, cells), np.float64, len(cells))
                return None if (abs(values) > LARGEST_VALUE).any() else values
        return None

    def read(self, cell: Any, marks: Marks) -> float:
        """The cell's value, or NaN if it is missing. Raises ValueError with the remedy."""
        try:
            if isinstance(cell, str) and (self.decimal != "." or "_" in cell):
                raise ValueError
            value = float(cell)
        except OverflowError:
            value = math.inf
        except (TypeError, ValueError):
            value = math.nan if cell in marks else self._unusual(cell)
        if abs(value) > LARGEST_VALUE:
            if cell in marks or value in marks.values(self.decimal):
                return math.nan
            raise ValueError(f"is beyond {LARGEST_VALUE:g}; correct it, or name it with --missing")
        return value

    def _unusual(self, cell: Any) -> float:
        if not isinstance(cell, str):
            raise ValueError("is not a number")
        text = cell.strip()
        value = _read(text, self.decimal or ".")
        if value is not None:
            if self.decimal is None and value != _read(text, ","):
                raise ValueError(
                    "may have a decimal mark or a thousands separator; "
                    "give --decimal point or --decimal comma"
                )
            return value
        if is_number(text):
            mark = "comma" if self.decimal == "," else "point"
            raise ValueError(
                f"does not fit this file's decimal {mark}; correct it, or give --decimal"
            )
        with suppress(KeyError):
            return TRUTH[text.lower()]
        raise ValueError("is not a number; correct it, or name it with --missing")
