"""Where the JSON scanner notes the members of a row, when any of them may be a feature."""

from typing import NamedTuple

import numpy as np

from covstream.decode.scanning.found import UNSURE
from covstream.kernels.jit import Floats, Ints, Records, inner
from covstream.kernels.scanning import Text, eight_bytes, same_bytes
from covstream.kernels.strings import Strings

_u = np.uint64
_SPELLING = np.dtype([(name, "i8") for name in ("start", "end", "above")])
"""A member's `"name":` in the text, and the spelling of the member that holds it, or 0."""
_QUOTE, _MINUS, _PLUS, _ZERO, _POINT, _E, _T, _F = b'"-+0.etf'
_ESCAPED_ASCII = int.from_bytes(b"\\u00", "little")
_DEEPEST, _PROBES = 8, 4


class Notes(NamedTuple):
    """Each member's spelling and value, and how many members and spellings there are."""

    cells: Ints
    values: Floats
    spellings: Records
    counts: Ints
    recent: Ints
    """Spellings by their hash. One that finds no room here is only noted once more."""

    @staticmethod
    def room(members: int, spellings: int) -> "Notes":
        """`spellings` is how many are expected: a power of two."""
        cells, values = np.empty(members, np.int64), np.empty(members)
        counts, recent = np.zeros(2, np.int64), np.zeros(4 * spellings, np.int64)
        return Notes(cells, values, np.empty(members + 1, _SPELLING), counts, recent)

    def clear(self) -> None:
        self.spellings[0], self.counts[:], self.recent[:] = (0, 0, 0), (0, 1), 0

    def paths(self, text: Text, longest: int) -> Strings:
        """Each spelling after those above it, joined by NULs. One that is too long is empty."""
        spellings, levels = self.spellings[: self.counts[1]], []
        level = spellings
        for _ in range(_DEEPEST):
            levels.append(level)
            if not (too_deep := level["above"] > 0).any():
                break
            level = spellings[level["above"]]
        starts, ends = (np.array([own[name] for own in levels[::-1]]) for name in ("start", "end"))
        ends[:, too_deep | ((ends - starts).sum(axis=0) > longest)] = 0
        return Strings.of_spans(text, starts, ends, len(spellings))


@inner
def is_full(notes: Notes) -> bool:
    return bool(max(notes.counts[0], notes.counts[1]) >= len(notes.cells))


@inner
def spelling_of(notes: Notes, text: Text, start: int, end: int, above: int) -> int:
    digest = _u(above)
    for at in range(start, end, 8):
        digest ^= eight_bytes(text, at) << _u(64 - 8 * min(end - at, 8))
        digest = (digest ^ digest >> _u(32)) * _u(0x9E3779B97F4A7C15)
    for probe in range(_PROBES):
        slot = (digest >> _u(32)) + _u(probe) & _u(len(notes.recent) - 1)
        known = notes.spellings[_u(notes.recent[slot])]
        if notes.recent[slot] == 0:
            break
        is_alike = known.above == above and known.end - known.start == end - start
        if is_alike and same_bytes(text, known.start, text, start, end - start):
            return int(notes.recent[slot])
    notes.recent[slot] = number = int(notes.counts[1])
    spelling = notes.spellings[_u(number)]
    spelling.start, spelling.end, spelling.above = start, end, above
    notes.counts[1] += 1
    return number


@inner
def note_member(notes: Notes, spelling: int, value: float) -> None:
    notes.cells[_u(notes.counts[0])], notes.values[_u(notes.counts[0])] = spelling, value
    notes.counts[0] += 1


@inner
def as_feature(text: Text, at: int, value: float) -> float:
    """NaN for a truth value, and for a string that is surely no number; else the value."""
    if text[_u(at)] == _T or text[_u(at)] == _F:
        return np.nan
    if text[_u(at)] != _QUOTE or value != UNSURE:
        return value
    at += 1 + (text[_u(at + 1)] == _MINUS)
    if text[_u(at)] == _ZERO and 0 <= text[_u(at + 1)] - _ZERO <= 9:
        return np.nan
    first, points = at, 0
    while True:
        byte = text[_u(at)]
        is_sign = byte in (_MINUS, _PLUS) and text[_u(at - 1)] | 0x20 == _E
        is_mark = at > first and (byte == _POINT or byte | 0x20 == _E or is_sign)
        if not (0 <= byte - _ZERO <= 9 or is_mark):
            break
        at, points = at + 1, points + (byte == _POINT)
    is_escaped = eight_bytes(text, at) & _u(0xFFFFFFFF) == _ESCAPED_ASCII
    return UNSURE if is_escaped or (at > first and points < 2 and byte == _QUOTE) else np.nan
