"""Keeps the totals and averages that close a grid from counting as data."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from covstream.files.header import filled, span
from covstream.files.table import Block, Line, Rows
from covstream.files.text import Text
from covstream.kernels.jit import Floats, Ints, inplace

_MOST_ROWS = 50
_TOTALS = "totals?|grand total|sum|summe|gesamt|average|mean"
_TOTAL = re.compile(_TOTALS)
# These may be names too, so a row that has one is believed only if its numbers agree.
_SUMMARIES = (
    f"{_TOTALS}|subtotal|total[ei]|totaal|somme|suma|averages|avg|mittelwert|moyenne|media|median"
    "|mode|min|minimum|max|maximum|range|count|n|std|stdev|stddev|sd|deviation|var|variance"
    r"|all|overall|\d\d%"
)
_SUMMARY = re.compile(f"(?:^|[ (_])(?:{_SUMMARIES})(?:$|[ ()._:])")


def _first(cells: list[str]) -> str:
    return next(filter(str.strip, cells), "").strip(" :").lower()


def _label(cells: list[str]) -> str | None:
    """The word that could make this a closing row; empty if it has no first cell; else None."""
    if _SUMMARY.search(first := _first(cells)):
        return first
    return None if cells[0].strip() else ""


def names_a_total(cells: list[str]) -> bool:
    return bool(_TOTAL.fullmatch(_first(cells)))


@inplace
def _add_up(rows: Floats, count: Floats, total: Floats, low: Floats, high: Floats) -> None:
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            value = rows[i, k]
            count[k] += value == value
            total[k] += value if value == value else 0.0
            low[k] = value if value < low[k] else low[k]
            high[k] = value if value > high[k] else high[k]


class _Totals:
    """Each feature's count, sum and extremes."""

    def __init__(self, p: int) -> None:
        self.count, self.sum = np.zeros(p), np.zeros(p)
        self.low, self.high = np.full(p, np.inf), np.full(p, -np.inf)

    def add(self, rows: Floats) -> None:
        _add_up(np.ascontiguousarray(rows), self.count, self.sum, self.low, self.high)

    def agreeing(self, row: Floats, label: str) -> int:
        """How many of a row's numbers are what its label says, or sums or means; 0 unless all."""
        said = {"min": self.low, "max": self.high, "cou": self.count, "n": self.count}
        usual = [self.sum, self.sum / np.maximum(self.count, 1)]
        figures = [said[label[:3]]] if label[:3] in said else usual
        agrees = np.any([_rounds_to(figure, row) for figure in figures], axis=0) & (self.count >= 3)
        return int(agrees.sum()) if (agrees | np.isnan(row)).all() else 0

    def add_up_to(self, row: Floats) -> bool:
        """Whether a row holds its columns' sums, in a way that chance would not explain."""
        beyond = abs(row) > np.maximum(self.high, -self.low)
        small_counts = (abs(row) < 10).all() and (row == row.round()).all()
        if small_counts or not beyond.any():
            return False
        sums = _rounds_to(self.sum, row) & beyond & (self.count >= 3)
        enough = sums.sum() > 1 or (sums.all() and self.count[0] >= 10)
        return bool(enough and self.agreeing(row, ""))


def _rounds_to(exact: Floats, written: Floats) -> Floats:
    """A whole number must be right to one place all the same, or too many would be."""
    places = [len(np.format_float_positional(value).partition(".")[2]) for value in written]
    half_a_place = 0.5 * 10.0 ** -np.maximum(places, 1)
    return np.asarray(abs(exact - written) <= half_a_place + 1e-9 * abs(written))


class Closing:
    """Holds back rows that may be totals until a later row, or the end, shows what they are."""

    def __init__(self, text: Text, p: int, told_the_end: bool) -> None:
        """Where the user has `told_the_end`, every row up to it is data."""
        self._text, self._told_the_end = text, told_the_end
        self._ordinary: set[str | None] = {None}
        self._held: list[Line] = []
        self._totals = _Totals(p)
        self._recent, self._recent_lines = np.empty((0, p)), np.empty(0, np.int64)
        """The last rows of data, which are not yet in the totals."""

    def may_close(self, cells: list[str]) -> bool:
        return not self._told_the_end and _label(cells) not in self._ordinary

    def add(self, rows: Floats, lines: Ints) -> None:
        """Take note of a block's numbers, before the next block is asked for."""
        self._totals.add(rows[:-_MOST_ROWS])
        recent = np.concatenate([self._recent, rows[-_MOST_ROWS:]])
        self._totals.add(recent[:-_MOST_ROWS])
        self._recent = recent[-_MOST_ROWS:]
        self._recent_lines = np.append(self._recent_lines, lines[-_MOST_ROWS:])[-_MOST_ROWS:]

    def data(self, blocks: Iterator[Block], read: Callable[[Line], Floats]) -> Iterator[Block]:
        """The blocks less their closing rows. `read` gives a row's numbers, or NaN for others."""
        for block in blocks:
            rows = self._sift(block.rows) if isinstance(block, Rows) else self._release()
            if rows:
                yield Rows(rows)
            if not isinstance(block, Rows):
                yield block
        self._check_recent()
        while self._held:
            if self._closes(self._held[0], read):
                what = "rows" if self._held[1:] else "a row"
                self._text.note(f"{span(self._held)} taken as {what} of totals, and ignored")
                return
            line, cells = self._held.pop(0)
            if (label := _label(cells)) and label not in self._ordinary:
                remedy = f"if it is a summary, give --last-line {line - 1}"
                self._text.note(f"line {line} ({filled(cells)[0]}) counts as data; {remedy}")
            self._ordinary.add(label)
            yield Rows([(line, cells)])
            self._check_recent()

    def _sift(self, rows: list[Line]) -> list[Line]:
        data = []
        for row in rows:
            is_footnote = self._held and len(filled(row[1])) == 1
            if (is_footnote or self.may_close(row[1])) and len(self._held) < _MOST_ROWS:
                self._held.append(row)
                continue
            if self._held:
                data += self._release()
            data.append(row)
        return data

    def _release(self) -> list[Line]:
        held, self._held = self._held, []
        for line, cells in held:
            if names_a_total(cells) and _label(cells) not in self._ordinary:
                self._text.note(f"line {line} ({filled(cells)[0]}) is not at the end, so it counts")
            self._ordinary.add(_label(cells))
        return held

    def _closes(self, row: Line, read: Callable[[Line], Floats]) -> bool:
        label = _label(row[1])
        if label in self._ordinary or not self._totals.count.any():
            return False
        if label and [_label(cells) for _, cells in self._held].count(label) > 1:
            return False
        if label and _TOTAL.fullmatch(label):
            return True
        # One number may agree by chance, so under a word it takes two, or another such row.
        needed = 2 if label and len(self._held) == 1 and len(self._totals.sum) > 1 else 1
        return self._totals.agreeing(read(row), label or "") >= needed

    def _check_recent(self) -> None:
        for row, line in zip(self._recent, self._recent_lines.tolist(), strict=True):
            if self._totals.add_up_to(row):
                problem = "holds the sums of the rows above"
                if not self._told_the_end:
                    remedy = f"give --last-line {line - 1} to end before it"
                    counted = f"--last-line {self._text.line} to count every row"
                    raise self._text.error(line, f"{problem}; {remedy}, or {counted}")
                self._text.note(f"line {line} {problem}, and counts")
            self._totals.add(row[None])
        self._recent, self._recent_lines = self._recent[:0], self._recent_lines[:0]
