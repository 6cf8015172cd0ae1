"""A kernel that walks JSON values along a tree of the wanted fields, with no Python per record.

It checks the syntax, reads the wanted numbers and notes where the labels are. It takes only what
it is sure of. The text is padded with NULs, which end every token, so no load goes beyond it.
"""

from typing import NamedTuple

import numpy as np

from covstream.decode.json.members import Notes, as_feature, is_full, note_member, spelling_of
from covstream.decode.json.numbers import DECLINED, read_number
from covstream.decode.scanning.found import FULL, MAX_BATCH_ROWS, UNSURE, Found, begin_row
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.scanning import Text, eight_bytes, same_bytes

NODE = np.dtype(
    [(name, "i8") for name in ("column", "label", "length", "first_edge", "end_edge", "seen_in")]
)
"""A wanted field: its column or label (or -1), an array's length (or 0), and the edges below it."""
EDGE = np.dtype([(name, "i8") for name in ("start", "size", "index", "node")])
"""A step down the tree: a name in `Plan.names`, with its closing quote, and an index (or -1)."""
ROWS, ROW, IGNORED, BATCH, OBJECT, ARRAY, SCALAR, OUTER = range(8)
"""The nodes that every tree has. ROWS is a BATCH of ROW or else one; a ROW is one of the next."""
GUESS = np.dtype(
    [(name, "i8") for name in ("context", "start", "size", "node", "column", "quoted", "member")]
)
"""What came after a field last time: `,"name":` as a place in the text, and where it leads."""
SLOTS_A_NODE = 16
"""A guess's slot is set by the last wanted field or noted member, and the ignored ones since."""
LEVEL = np.dtype([(name, "i8") for name in ("node", "opened", "count", "above")])
"""An open object or array: where it starts, how many values it has had, and its own spelling."""
_UNNOTED = -1
"""Stands for the spelling of an object whose members cannot be features."""

_u = np.uint64
_BRACE, _CLOSE_BRACE, _BRACKET, _QUOTE, _COLON, _COMMA, _BACKSLASH, _NEWLINE, _U = b'{}[":,\\\nu'
_TO_CLOSE, _TO_BRACE = 2, 0x20  # from [ to ] and { to }; from [ to {
_ESCAPED, _HEX = (np.isin(range(256), list(s)) for s in (b'"\\/bfnrt', b"0123456789abcdefABCDEF"))
_LITERALS = {b"true": 1.0, b"false": 0.0}
_LITERALS |= dict.fromkeys([b"null", b"NaN", b'""', b'"NaN"', b'"NA"', b'"null"'], np.nan)
_WORDS = np.array([int.from_bytes(word, "little") for word in _LITERALS], np.uint64)
_WORD_SIZES, _WORD_VALUES = np.array([*map(len, _LITERALS)]), np.array([*_LITERALS.values()])


class Plan(NamedTuple):
    """What to take from the values that start with `names[:prefix]`, and room to work in."""

    nodes: Records
    edges: Records
    names: Text
    root: int
    prefix: int
    enveloped: bool
    numerals: bool
    """Whether a string of digits is a number, and not perhaps base64."""
    levels: Records
    guesses: Records
    noted: int
    """The node whose members may be features, or -1. A row is then its span of the notes."""
    deep: bool
    """Whether the members of those members may be too."""
    notes: Notes


@inner
def _past_space(text: Text, at: int) -> int:
    while text[_u(at)] <= 32 and (1 << text[_u(at)]) & (1 << 32 | 1 << 13 | 1 << 10 | 1 << 9):
        at += 1
    return at


@inner
def _past_string(text: Text, at: int, escapes: bool) -> int:
    """The position after the string whose content starts at `at`."""
    digits_due = 0
    while text[_u(at)] != _QUOTE or digits_due:
        if text[_u(at)] < 32 or (digits_due and not _HEX[text[_u(at)]]):
            return DECLINED
        digits_due -= digits_due > 0
        if text[_u(at)] == _BACKSLASH:
            at += 1
            if not escapes or not (text[_u(at)] == _U or _ESCAPED[text[_u(at)]]):
                return DECLINED
            digits_due = 4 * (text[_u(at)] == _U)
        at += 1
    return at + 1


@inner
def _scalar(text: Text, at: int, numerals: bool) -> tuple[float, int]:
    """What the value at `at` is as a feature, and the position after it."""
    quoted = text[_u(at)] == _QUOTE
    value, end = read_number(text, at + quoted)
    if end >= 0 and (not quoted or (numerals and text[_u(end)] == _QUOTE)):
        return value, end + quoted
    word = eight_bytes(text, at)
    for i in range(len(_WORDS) if numerals or not quoted else 0):
        if (word ^ _WORDS[i]) << _u(64 - 8 * _WORD_SIZES[i]) == 0:
            return _WORD_VALUES[i], at + _WORD_SIZES[i]
    return UNSURE, _past_string(text, at + 1, True) if quoted else DECLINED


@inner
def _field(text: Text, at: int, plan: Plan, parent: int, is_noted: bool) -> tuple[int, int]:
    """Read `"name":`. Returns the field's node and the position of its value."""
    if text[_u(at)] != _QUOTE:
        return IGNORED, DECLINED
    first, last = plan.nodes[_u(parent)].first_edge, plan.nodes[_u(parent)].end_edge
    for i in range(first, last):
        edge = plan.edges[_u(i)]
        if same_bytes(plan.names, edge.start, text, at + 1, edge.size):
            node, at = edge.node, at + 1 + edge.size
            break
    else:  # an escape could spell a wanted name in yet another way
        node, at = IGNORED, _past_string(text, at + 1, is_noted or first == last)
    if at < 0:
        return IGNORED, DECLINED
    at = _past_space(text, at)
    return node, _past_space(text, at + 1) if text[_u(at)] == _COLON else DECLINED


@inner
def _element(plan: Plan, parent: int, index: int) -> int:
    first, last = plan.nodes[_u(parent)].first_edge, plan.nodes[_u(parent)].end_edge
    if first + index < last and plan.edges[_u(first + index)].index == index:
        return int(plan.edges[_u(first + index)].node)
    for i in range(first, last):
        if plan.edges[_u(i)].index == index:
            return int(plan.edges[_u(i)].node)
    return ROW if parent == BATCH else IGNORED


@inner
def _context(parent: int, above: int, in_array: bool, count: int) -> int:
    """Where a guess holds. Its lowest bit is set before the first field."""
    return (above - _UNNOTED << 32) + 4 * parent + 2 * in_array + (count == 0)


@inner
def _slot_after(member: int, guesses: Records, notes: Notes) -> int:
    """Members have the last of the slots."""
    return len(guesses) - SLOTS_A_NODE * (1 + (member & len(notes.recent) // 4 - 1))


@inplace
def _numbers(
    text: Text, at: int, nodes: Records, guesses: Records, row: Floats, state: tuple[int, int, int]
) -> tuple[int, int, int]:
    """Read on while fields are as guessed and plain numbers, as most are. It only saves time.

    Returns the position, the next guess's slot, and how many it read.
    """
    (slot, context, opened), count = state, 0
    while True:
        guess = guesses[_u(slot)]
        if guess.column < 0 or guess.context != context:
            break
        if not same_bytes(text, guess.start, text, at, guess.size + guess.quoted):
            break
        value, end = read_number(text, at + guess.size + guess.quoted)
        if end < 0 or (guess.quoted and text[_u(end)] != _QUOTE):
            break
        if nodes[_u(guess.node)].seen_in == opened:
            break
        row[_u(guess.column)], nodes[_u(guess.node)].seen_in = value, opened
        at, slot, context = end + guess.quoted, SLOTS_A_NODE * guess.node, context & ~1
        count += 1
    return at, slot, count


@inplace
def _members(
    text: Text, at: int, notes: Notes, guesses: Records, slot: int, context: int
) -> tuple[int, int, int]:
    """The same as `_numbers`, for members that are noted."""
    first = last = int(notes.counts[0])
    while last + 1 < len(notes.cells):
        guess = guesses[_u(slot)]
        if guess.node != IGNORED or guess.context != context:
            break
        if not same_bytes(text, guess.start, text, at, guess.size + guess.quoted):
            break
        value, end = read_number(text, at + guess.size + guess.quoted)
        if end < 0 or (guess.quoted and text[_u(end)] != _QUOTE):
            break
        notes.cells[_u(last)], notes.values[_u(last)], last = guess.member, value, last + 1
        at, slot = end + guess.quoted, _slot_after(guess.member, guesses, notes)
        context &= ~1
    notes.counts[0] = last
    return at, slot, last - first


@inner
def _document(text: Text, at: int, end: int, plan: Plan, found: Found, row: int) -> tuple[int, int]:
    """Read one JSON document into the rows from `row` on. Returns where it and they end."""
    node, parent, opened, count, in_array = plan.root, IGNORED, at, 0, False
    depth, row_depth, slot, has_number = 0, -1, 0, False
    above, member, first_note = _UNNOTED, 0, 0
    outer = labelled = len(found.rows)  # labels outside any row are kept after the last
    while at < end:
        opens = text[_u(at)] | _TO_BRACE == _BRACE
        if node <= ROW:
            array = text[_u(at)] == _BRACKET
            if node == ROWS and array and text[_u(_past_space(text, at + 1))] | _TO_BRACE == _BRACE:
                node = BATCH
            elif row == len(found.rows):
                return DECLINED, FULL
            else:
                begin_row(found, row)
                labelled, row_depth, has_number = row, depth, False
                first_note = plan.notes.counts[0]
                node = ARRAY if array else OBJECT if opens else SCALAR
        column, label = plan.nodes[_u(node)].column, plan.nodes[_u(node)].label
        if opens:
            if column >= 0 or label >= 0 or depth == len(plan.levels):
                break
            level = plan.levels[_u(depth)]
            level.node, level.opened, level.count, level.above = parent, opened, count, above
            depth, parent, opened, count = depth + 1, node, at, 0
            in_array = text[_u(at)] == _BRACKET
            is_noted = node == plan.noted or (plan.deep and member > 0)
            above = member if is_noted and not in_array else _UNNOTED
            if member:  # so that a name that is given twice shows
                note_member(plan.notes, member, np.nan)
        else:
            start = at
            value, at = _scalar(text, at, plan.numerals)
            if at < 0:
                break
            if column >= 0:
                found.rows[_u(row), _u(column)], has_number = value, True
            if label >= 0:
                found.starts[_u(label), _u(labelled)] = start
                found.ends[_u(label), _u(labelled)] = at
            if member:
                note_member(plan.notes, member, as_feature(text, start, value))
        context = _context(parent, above, False, count)
        if above != _UNNOTED:
            at, slot, more = _members(text, at, plan.notes, plan.guesses, slot, context)
            count += more
        elif 0 <= row_depth < depth and not in_array:
            state, values = (slot, context, opened), found.rows[_u(row)]
            at, slot, more = _numbers(text, at, plan.nodes, plan.guesses, values, state)
            count, has_number = count + more, has_number or more > 0

        while True:  # on to the next value, past whatever closes first
            if depth == row_depth:
                if plan.noted >= 0:
                    found.rows[_u(row), 0] = first_note
                    found.rows[_u(row), 1] = plan.notes.counts[0]
                elif not has_number:
                    found.rows[_u(row), 0] = UNSURE
                row, row_depth, labelled = row + 1, -1, outer
            if depth == 0:
                return at, row
            if above != _UNNOTED and is_full(plan.notes):
                return DECLINED, row
            guess, context = plan.guesses[_u(slot)], _context(parent, above, in_array, count)
            if guess.context == context and same_bytes(text, guess.start, text, at, guess.size):
                node, member, at = guess.node, guess.member, at + guess.size
                break
            start, mark = at, _past_space(text, at + (count == 0))
            if text[_u(mark)] == text[_u(opened)] + _TO_CLOSE:
                if plan.nodes[_u(parent)].length not in (0, count):
                    return DECLINED, row
                depth, at = depth - 1, mark + 1
                level = plan.levels[_u(depth)]
                parent, opened, count, above = level.node, level.opened, level.count, level.above
                in_array = text[_u(opened)] == _BRACKET
                continue
            if count and text[_u(mark)] != _COMMA:
                return DECLINED, row
            at, member = _past_space(text, mark + (count > 0)), 0
            if in_array:
                node = _element(plan, parent, count)
            else:
                name = at
                node, at = _field(text, at, plan, parent, above != _UNNOTED)
                if at < 0:
                    return DECLINED, row
                if above != _UNNOTED:
                    member = spelling_of(plan.notes, text, name, at, above)
                guess.context, guess.start, guess.size = context, start, at - start
                guess.member = member
                guess.node, guess.quoted = node, plan.numerals and text[_u(at)] == _QUOTE
                guess.column = plan.nodes[_u(node)].column if plan.nodes[_u(node)].label < 0 else -1
            break
        count, at = count + 1, _past_space(text, at)
        if member:
            slot = _slot_after(member, plan.guesses, plan.notes)
        else:
            slot = min(slot + 1, len(plan.guesses) - 1) if node == IGNORED else SLOTS_A_NODE * node
        if node != IGNORED and node != ROW:
            if plan.nodes[_u(node)].seen_in == opened:  # a field given twice
                break
            plan.nodes[_u(node)].seen_in = opened
    return DECLINED, row


@inner
def _value(text: Text, at: int, end: int, plan: Plan, found: Found, row: int) -> tuple[int, int]:
    """Like `_document`, for all of a record's lines."""
    outer, more = len(found.rows), True
    while more:
        first = row
        for label in range(len(found.ends)):
            found.ends[label, outer] = 0
        at, row = _document(text, _past_space(text, at), end, plan, found, row)
        if at < 0 or row == first:
            return DECLINED, row
        for label in range(len(found.ends) if plan.root == OUTER else 0):
            for i in range(first, row):
                if found.ends[label, i] == 0:
                    found.starts[label, i] = found.starts[label, outer]
                    found.ends[label, i] = found.ends[label, outer]
        after, more = _past_space(text, at), False
        for i in range(at, after):
            more |= text[_u(i)] == _NEWLINE and after < end and plan.prefix == 0
        at = after
    if plan.enveloped:
        at = _past_space(text, at + 1) if text[_u(at)] == _CLOSE_BRACE else DECLINED
    return at, row


@inplace
def scan_json(text: Text, ends: Ints, sizes: Ints, plan: Plan, found: Found) -> int:
    """Returns how many rows it found, or FULL. A value that is read past its end is not taken."""
    count = 0
    for record in range(len(ends)):
        at, size = ends[record] - sizes[record], sizes[record]
        if size <= plan.prefix:
            continue
        if plan.prefix and not same_bytes(plan.names, 0, text, at, plan.prefix):
            continue
        at, row = _value(text, at + plan.prefix, ends[record], plan, found, count)
        if row == FULL:
            return FULL
        swollen = (row - count) * found.rows.shape[1] > max(4096, 4 * size)
        if at == ends[record] and row - count <= MAX_BATCH_ROWS and not swollen:
            for i in range(count, row):
                found.records[i] = record
            count = row
    return count
