"""A kernel that reads Protobuf messages along tables of the wanted fields.

It steps over the fields that are not wanted, and does not check what is inside them.
"""

from typing import NamedTuple

import numpy as np

from covstream.decode.scanning.found import FULL, UNSURE, Found, begin_row
from covstream.kernels.jit import Ints, Records, inner, inplace
from covstream.kernels.scanning import Text, eight_bytes, same_bytes

FIELD = np.dtype(
    [(name, "i8") for name in ("tag", "kind", "column", "label", "time", "oneof", "inner")]
    + [("is_implicit", "i8")]
)
"""A wanted field. `inner` is where its message's fields start, and `oneof` a bit or 0.

A message's fields are in the order of their tags, and end with LAST_TAG. One that is implicit is
left out of a message where it is zero or empty.
"""
LAST_TAG = 1 << 62
LEVEL = np.dtype([(name, "i8") for name in ("field", "end", "oneofs")])
OPAQUE, DOUBLE, FLOAT, BOOL, INT32, INT64, UINT32, UINT64, SINT32, SINT64, TEXT = range(11)
SECONDS, NANOS, MESSAGE = range(11, 14)
VARINT, EIGHT_BYTES, SIZED, FOUR_BYTES = 0, 1, 2, 5
"""The wire types, which are a tag's last three bits."""

_u = np.uint64
_MOST_SECONDS = 10**12


class Plan(NamedTuple):
    """What to take from the values that start with `prefix[:prefix_size]`, and room to work in."""

    prefix: Text
    prefix_size: int
    fields: Records
    levels: Records


@inner
def _varint(text: Text, at: int) -> tuple[int, int]:
    """An integer of up to ten bytes and the position after it, or -1 for that."""
    bits = 0
    for i in range(10):
        bits |= (text[_u(at + i)] & 0x7F) << 7 * i
        if text[_u(at + i)] < 0x80:
            return bits, at + i + 1
    return 0, -1


@inner
def _payload(text: Text, at: int, end: int, wire_type: int) -> tuple[int, int, int]:
    """A field's bits or size, where its bytes start, and where they end, or -1 for that."""
    if wire_type == EIGHT_BYTES:
        return int(np.int64(eight_bytes(text, at))), at, at + 8
    if wire_type == FOUR_BYTES:
        return int(np.int64(np.uint32(eight_bytes(text, at)))), at, at + 4
    bits, after = _varint(text, at)
    if wire_type == VARINT:
        return bits, at, after
    is_sized = wire_type == SIZED and 0 <= bits <= end and 0 <= after <= at + 5
    return bits, after, after + bits if is_sized else -1


@inner
def _integer(bits: int, kind: int) -> int:
    if kind in (INT32, NANOS):
        return int(np.int64(np.int32(bits)))
    if kind in (UINT32, SINT32):
        bits &= 0xFFFFFFFF
    if kind in (SINT32, SINT64):
        return int(np.int64(_u(bits) >> _u(1))) ^ -(bits & 1)
    return bits


@inner
def _number(bits: int, kind: int) -> float:
    if kind == DOUBLE:
        return float(np.int64(bits).view(np.float64))
    if kind == FLOAT:
        return float(np.uint32(bits).view(np.float32))
    if kind == UINT64:
        return float(_u(bits))
    if kind == BOOL:
        return 1.0 if bits else 0.0
    return float(_integer(bits, kind))


@inner
def _enter(fields: Records, first: int, at: int, found: Found, row: int) -> bool:
    """Give a message's implicit fields their zeros. Returns whether any is a column."""
    has_number = False
    for i in range(first, len(fields)):
        field = fields[_u(i)]
        if field.tag == LAST_TAG:
            break
        if field.is_implicit and field.column >= 0:
            found.rows[_u(row), _u(field.column)], has_number = 0.0, True
        if field.is_implicit and field.label >= 0:
            found.starts[field.label, row] = found.ends[field.label, row] = at
        if field.is_implicit and field.time >= 0:
            found.starts[field.time, row], found.ends[field.time, row] = (
                at * (field.kind == TEXT),
                at,
            )
    return has_number


@inner
def _message(text: Text, at: int, end: int, plan: Plan, found: Found, row: int) -> bool:
    """Whether it was read. Fields that come twice or out of order are for the careful reader."""
    fields, depth, wanted, last, oneofs = plan.fields, 0, 0, 0, 0
    has_number = _enter(fields, 0, at, found, row)
    while at < end or depth:
        if at == end:
            depth -= 1
            level = plan.levels[_u(depth)]
            wanted, end, oneofs = level.field + 1, level.end, level.oneofs
            last = fields[_u(level.field)].tag | 7
            continue
        start, (tag, at) = at, _varint(text, at)
        if not (start < at <= min(end, start + 5) and max(8, last) <= tag < 1 << 32):
            return False
        bits, first, at = _payload(text, at, end, tag & 7)
        if not 0 <= at <= end:
            return False
        while fields[_u(wanted)].tag < tag & ~7:
            wanted += 1
        field, last = fields[_u(wanted)], tag & ~7
        if field.tag >> 3 != tag >> 3:
            continue
        if field.tag != tag or oneofs & field.oneof:
            return False
        last, oneofs = tag | 7, oneofs | field.oneof
        if field.column >= 0:
            found.rows[_u(row), _u(field.column)], has_number = _number(bits, field.kind), True
        if field.label >= 0:
            found.starts[field.label, row], found.ends[field.label, row] = start, at
        if field.time >= 0:
            number = first if field.kind == TEXT else _integer(bits, field.kind)
            if field.kind == SECONDS and -_MOST_SECONDS < number < _MOST_SECONDS:
                number *= 1000
            elif field.kind == NANOS and 0 <= number < 10**9:
                number = found.starts[field.time, row] + number // 10**6
            elif field.kind >= SECONDS or (field.kind == UINT64 and number < 0):
                return False
            found.starts[field.time, row], found.ends[field.time, row] = number, at
        if field.kind == MESSAGE:
            level = plan.levels[_u(depth)]
            level.field, level.end, level.oneofs = wanted, end, oneofs
            depth, wanted, last, oneofs, at, end = depth + 1, field.inner, 0, 0, first, at
            has_number |= _enter(fields, wanted, at, found, row)
    if not has_number:
        found.rows[_u(row), 0] = UNSURE
    return True


@inplace
def scan_protobuf(text: Text, ends: Ints, sizes: Ints, plan: Plan, found: Found) -> int:
    """Returns how many rows it found, or FULL."""
    row = 0
    for record in range(len(ends)):
        at, size = ends[record] - sizes[record], plan.prefix_size
        if sizes[record] < size or not same_bytes(plan.prefix, 0, text, at, size):
            continue
        if row == len(found.rows):
            return FULL
        begin_row(found, row)
        if _message(text, at + size, ends[record], plan, found, row):
            found.records[row], row = record, row + 1
    return row
