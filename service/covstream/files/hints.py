"""Notices what is read as told, but looks as if something else were meant."""

import shlex
import unicodedata
import zlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from covstream.decode.hints.clashes import Clashes
from covstream.decode.hints.quality import is_bad_quality
from covstream.files.chunk import Chunk
from covstream.files.numbers import is_number
from covstream.files.table import Block, Column, Mask, Table, folded
from covstream.kernels.jit import Ints
from covstream.records.messages import stream_name

_SERIES_NAMES = {"field", "metric", "name", "sensor", "series", "symbol", "ticker", "variable"}
_VALUE_NAMES = {"price", "reading", "val", "value"}
_LONGEST_LABEL = 100
_MOST_MARKS = 8
_MOST_READINGS = 4000
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # as a multiplier, it spreads nearby numbers far apart
_MOST_NAMES = 3000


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


def may_be_label(cells: list[Any]) -> bool:
    """Whether a column's first cells are short words or whole numbers that come again."""
    texts = [str(cell) for cell in cells if type(cell) in (str, int, bool)]
    if any(len(text) > _LONGEST_LABEL or ("." in text and is_number(text)) for text in texts):
        return False
    return len(set(texts)) < len(texts)


class BadQuality:
    """Counts the values that another column marks as bad."""

    def __init__(self) -> None:
        self._marks: dict[str, Counter[str]] = {}

    def add(self, block: Block, column: Column, counted: Mask) -> None:
        bad = counted & block.where(column, partial(is_bad_quality, column.name))
        if bad.any():
            cells, codes = block.coded(column)
            marks = self._marks.setdefault(column.name, Counter())
            for code, count in Counter(codes[bad].tolist()).items():
                if (mark := str(cells[code]).strip()) in marks or len(marks) < _MOST_MARKS:
                    marks[mark] += count

    def hints(self) -> Iterator[str]:
        for name, marks in self._marks.items():
            flags = " ".join(f"--where {shlex.quote(f'{name}!={mark}')}" for mark in marks)
            yield (
                f"{name} is {' or '.join(marks)} for {marks.total():,} of the lines that count; to "
                f"leave those out, give {flags}, or --where {shlex.quote(name)}= and the good mark"
            )


class SharedTimes:
    """Finds the column that tells apart readings with one stream, series and time.

    Such readings may be any distance apart in a file. So it keeps all those of a sample of such
    places, chosen by a hash, and halves the sample whenever that is too large.
    """

    def __init__(self) -> None:
        self._limit = 1 << 64
        self._kept: list[tuple[int, tuple[Hashable, ...], float, dict[str, Any]]] = []

    def add(self, chunk: Chunk, block: Block, rows: Ints, columns: Sequence[Column]) -> None:
        """The chunk holds these `rows` of the block."""
        times = chunk.event_times
        assert times is not None
        labels = [own for own in (chunk.streams, chunk.series) if own]
        sums = times + sum(np.array(list(map(zlib.crc32, own.names)))[own.codes] for own in labels)
        hashes = sums.view(np.uint64) * np.uint64(_GOLDEN_RATIO)
        has_value = ~np.isnan(chunk.rows).all(axis=1)
        while True:
            chosen = np.flatnonzero((hashes < self._limit) & has_value)
            if len(chosen) + len(self._kept) <= _MOST_READINGS:
                break
            self._limit //= 2
            self._kept = [reading for reading in self._kept if reading[0] < self._limit]
        coded = {column.name: block.coded(column) for column in columns if len(chosen)}
        for i in chosen.tolist():
            feature = int(np.isnan(chunk.rows[i]).argmin())
            names = [own.names[own.codes[i]] for own in labels]
            fields = {name: cells[codes[rows[i]]] for name, (cells, codes) in coded.items()}
            place = (*names, feature, int(times[i]))
            self._kept.append((int(hashes[i]), place, chunk.rows[i, feature], fields))

    def hints(self, are_readings: bool) -> Iterator[str]:
        clashes = Clashes()
        for _, place, value, fields in self._kept:
            clashes.add(place, value, fields)
        if name := clashes.field():
            quoted = shlex.quote(name)
            who = "readings share a series" if are_readings else "rows share a stream"
            yield (
                f"{who} and a time but differ in {name}, and only the last counts; give "
                f"--key-column {quoted} for a stream each, or --where {quoted}=... for one of "
                "them, or name it in --series-column"
            )


class LookAlikes:
    """Finds the first name that is another's but for its case, a closing period or its Unicode."""

    def __init__(self) -> None:
        self._spellings: dict[str, bytes] = {}
        self._seen: set[bytes] = set()
        self._pair: tuple[bytes, bytes] | None = None

    def add(self, names: list[bytes]) -> None:
        if self._pair or len(self._seen) > _MOST_NAMES:
            return
        for name in [name for name in dict.fromkeys(names) if name not in self._seen]:
            self._seen.add(name)
            plain = unicodedata.normalize("NFKC", stream_name(name))
            # In a short name, such as Co or CO, case has a meaning.
            plain = plain.casefold().removesuffix(".") if len(plain) > 2 else plain
            if (other := self._spellings.setdefault(plain, name)) != name:
                self._pair = other, name

    def hints(self) -> Iterator[str]:
        if self._pair:
            one, other = map(stream_name, self._pair)
            yield (
                f"{one!r} is spelt in two ways that look alike, also as {other!a}, and they count "
                "apart; respell one if they are the same"
            )
