"""A kernel that cuts a block of delimited text into cells, and reads those that are plain numbers.

It follows the csv module's rules, and declines a block in which a line is not just one row.
"""

from typing import NamedTuple

import numpy as np

from covstream.decode.json.numbers import read_number
from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.kernels.scanning import PADDING, Text
from covstream.stats.estimators import LARGEST_VALUE

_u = np.uint64
_DECLINED = -1
_QUOTE, _FEED, _RETURN, _SPACE, _PLUS, _END_OF_FILE = b'"\n\r +\x1a'
_BYTE_ORDER_MARK = 0xEF, 0xBB, 0xBF


class Scanned(NamedTuple):
    text: Text
    numbers: Floats
    """NaN for a cell that is empty, or is among the `others`."""
    spans: Ints
    """Cell i of text column k is `text[spans[0, k, i] : spans[1, k, i]]`.

    It has its quotation marks only if there are more within it.
    """
    others: Ints
    """For each cell that is no plain number: its flat index in `numbers`, its start and its end."""


@inplace
def _count_lines(text: Text) -> int:
    count = 0
    for i in range(len(text) - 1):
        count += (text[i] == _FEED) | ((text[i] == _RETURN) & (text[i + 1] != _FEED))
    return count


@inner
def _ends_line(byte: int) -> bool:
    return (byte == _FEED) | (byte == _RETURN)


@inner
def _is_odd(text: Text, at: int) -> bool:
    """Whether this byte is one that the careful reader drops or refuses."""
    if text[_u(at)] == _BYTE_ORDER_MARK[0]:
        return (text[_u(at)], text[_u(at + 1)], text[_u(at + 2)]) == _BYTE_ORDER_MARK
    return bool(text[_u(at)] == 0 or text[_u(at)] == _END_OF_FILE)


@inner
def _cell(text: Text, at: int, delimiter: int) -> tuple[int, int, int]:
    """The cell's start and end, and the position of what ends it; or _DECLINED for that."""
    while text[_u(at)] == _SPACE:
        at += 1
    start, quotes = at, 0
    is_quoted = text[_u(at)] == _QUOTE
    while not _ends_line(text[_u(at)]) and (text[_u(at)] != delimiter or quotes % 2):
        if is_quoted and text[_u(at)] == _QUOTE:
            quotes += 1
        elif _is_odd(text, at) or (is_quoted and quotes % 2 == 0):
            return 0, 0, _DECLINED
        at += 1
    if quotes % 2:
        return 0, 0, _DECLINED
    return start + (quotes == 2), at - (quotes == 2), at


@inplace
def _scan(digits: Text, delimiter: int, roles: Ints, found: Scanned) -> int:
    """Returns how many `others` there are, or _DECLINED."""
    text, numbers, spans, others = found
    at = count = 0
    for row in range(len(numbers)):
        for column in range(len(roles)):
            if column and _ends_line(text[_u(at - 1)]):
                return _DECLINED
            number, span = roles[column]
            if number >= 0 and span < 0:  # most cells need no more than this
                value, end = read_number(digits, at)
                is_whole = end >= 0 and (text[_u(end)] == delimiter or _ends_line(text[_u(end)]))
                if is_whole and abs(value) <= LARGEST_VALUE:
                    numbers[_u(row), _u(number)], at = value, end + 1
                    continue
            start, end, at = _cell(text, at, delimiter)
            if at == _DECLINED:
                return _DECLINED
            at += 1
            if span >= 0:
                spans[0, span, row], spans[1, span, row] = start, end
            if number < 0:
                continue
            while end > start and text[_u(end - 1)] == _SPACE:
                end -= 1
            has_plus = text[_u(start)] == _PLUS and text[_u(start + 1)] >= ord("0")
            value, stop = read_number(digits, start + has_plus)
            if stop != end or not abs(value) <= LARGEST_VALUE:
                value = np.nan
                others[0, count], others[1, count] = row * numbers.shape[1] + number, start
                others[2, count] = end
                count += end > start
            numbers[row, number] = value
        while not _ends_line(text[_u(at - 1)]):  # a line may end with more delimiters
            start, end, at = _cell(text, at, delimiter)
            if at == _DECLINED or end > start:
                return _DECLINED
            at += 1
        at += (text[_u(at - 1)] == _RETURN) & (text[_u(at)] == _FEED)
    return count


def _padded(block: bytes) -> Text:
    """With a last line end, and room to read a number from any place in it."""
    ending = b"" if block.endswith((b"\n", b"\r")) else b"\n"
    parts = block, ending + PADDING * 2
    return np.concatenate([np.frombuffer(part, np.uint8) for part in parts])


def scan(block: bytes, delimiter: str, decimal: str | None, roles: Ints) -> Scanned | None:
    """`roles` give each column's place among the numbers and among the texts, or -1.

    With no `decimal` mark, only whole numbers are plain.
    """
    text = digits = _padded(block)
    if decimal != ".":
        is_comma = decimal == "," != delimiter
        digits = _padded(block.translate(bytes.maketrans(b".,", b"_." if is_comma else b"_,")))
    rows, (p, texts) = _count_lines(text), roles.max(axis=0) + 1
    if rows * len(roles) > len(block) + 1:  # too many lines for each to have its delimiters
        return None
    spans, others = np.empty((2, texts, rows), np.int64), np.empty((3, rows * p), np.int64)
    found = Scanned(text, np.empty((rows, p)), spans, others)
    count = _scan(digits, ord(delimiter), roles, found)
    return None if count == _DECLINED else found._replace(others=others[:, :count].copy())
