"""A kernel that reads Avro records made of records, unions and simple types alone."""

import numpy as np

from covstream.decode.scanning.found import FULL, UNSURE, Found, begin_row
from covstream.kernels.jit import Ints, Records, inner, inplace
from covstream.kernels.scanning import Text, eight_bytes

STEP = np.dtype([(name, "i8") for name in ("kind", "next", "size", "column", "time")])
"""A step reads one thing. `size` is a fixed's, a count of choices, a scale or a label."""
END, NULL, BOOLEAN, FLOAT, DOUBLE, FIXED, OPEN, CLOSE = range(8)
LONG, ENUM, UNION, BYTES, DECIMAL = range(8, 13)  # these start with a variable-length integer
TENS = np.array([float(10**n) for n in range(23)])
"""The powers of ten that a float holds exactly."""

_u = np.uint64


@inner
def _long(text: Text, at: int) -> tuple[int, int]:
    """A zigzag integer of up to nine bytes and the position after it, or -1 for that."""
    bits = 0
    for i in range(9):
        bits |= (text[_u(at + i)] & 0x7F) << 7 * i
        if text[_u(at + i)] < 0x80:
            return (bits >> 1) ^ -(bits & 1), at + i + 1
    return 0, -1


@inner
def _decimal(text: Text, at: int, size: int, scale: int) -> float:
    """Both numbers are exact as floats, so their quotient is the nearest float."""
    if not 0 < size <= 6:
        return UNSURE
    digits = -1 if text[_u(at)] >= 0x80 else 0
    for i in range(at, at + size):
        digits = 256 * digits + text[_u(i)]
    return float(digits / TENS[_u(scale)])


@inplace
def scan_avro(
    text: Text, ends: Ints, sizes: Ints, frame: Text, steps: Records, found: Found
) -> int:
    row = 0
    for record in range(len(ends)):
        at, end = ends[record] - sizes[record], ends[record]
        for byte in frame:
            at = at + 1 if at < end and text[_u(at)] == byte else end + 1
        if at >= end:
            continue
        if row == len(found.rows):
            return FULL
        begin_row(found, row)
        step = steps[-1]
        while step.kind != END and 0 <= at <= end:
            value, number, start = UNSURE, 0, at
            if step.kind >= LONG:
                number, at = _long(text, at)
            if step.kind == DOUBLE:
                value, at = _u(eight_bytes(text, at)).view(np.float64), at + 8
            elif step.kind == FLOAT:
                value, at = float(np.uint32(eight_bytes(text, at)).view(np.float32)), at + 4
            elif step.kind == BOOLEAN:
                value, at = text[_u(at)] != 0, at + 1
            elif step.kind == NULL:
                value = np.nan
            elif step.kind == FIXED:
                at += step.size
            elif step.kind == OPEN:
                found.starts[step.size, row] = at
            elif step.kind == CLOSE:
                found.ends[step.size, row] = at
            elif step.kind == LONG:
                value, start = number, number
            elif at < 0 or not 0 <= number < (end if step.kind >= BYTES else step.size):
                break
            elif step.kind == BYTES:
                start, at = at, at + number
            elif step.kind == DECIMAL:
                value, at = _decimal(text, at, number, step.size), at + number
            if step.column >= 0:
                found.rows[row, step.column] = value
            if step.time >= 0:  # a number is kept in place of its start
                found.starts[step.time, row], found.ends[step.time, row] = start, at
            step = steps[step.next + (number if step.kind == UNION else 0)]
        if step.kind == END and at == end:
            found.records[row], row = record, row + 1
    return row
