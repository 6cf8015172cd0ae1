"""The blocks of a stream that has had gaps. Each entry has its own, so a rare pair has bounds too.

An entry's *head* is its two anchors, its closed blocks' rows and number, and then its open block,
a pair summary. A closed block is n, the two means less those anchors, and the comoment. The anchors
come from the pair's own first block, so the means lose no more digits than its spread makes idle.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from covstream.estimators.moments.blocks import block_length, is_full
from covstream.estimators.moments.fold import MOST_ROWS, note_gaps, note_skipped, note_times
from covstream.estimators.pairwise.summaries import (
    PAIR,
    Scratch,
    add_rows_to_pairs,
    add_summary_to_pairs,
    select_pairs,
)
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.lanes import copy_values
from covstream.records.envelope import Unpacker, packed
from covstream.records.pieces import ROWS, SKIPPED, Pieces, gaps
from covstream.stats.selection import Selection

_CLOSED_ROWS, _CLOSED, _OPEN = 2, 3, 4
_BLOCK = 6
_YOUNG_ROWS = 320  # until then rows go in one at a time, so that bounds come at the hundredth


class PairBlocks(NamedTuple):
    """In a checkpoint: the heads, the most closed blocks that an entry has (i64), and those."""

    heads: Floats
    closed: Floats
    """By entry and place, with one place to spare."""

    @classmethod
    def empty(cls, p: int, blocks: int) -> Self:
        entries = p * (p + 1) // 2
        return cls(np.zeros((entries, _OPEN + PAIR)), np.zeros((entries, blocks + 1, _BLOCK)))

    @staticmethod
    def size(p: int, blocks: int) -> int:
        """In bytes."""
        return 4 * p * (p + 1) * (_OPEN + PAIR + (blocks + 1) * _BLOCK)

    def pack(self) -> bytes:
        most = int(self.heads[:, _CLOSED].max())
        return packed(self.heads, np.int64(most), self.closed[:, :most])

    def read(self, section: Unpacker) -> None:
        self.heads[:] = section.take("<f8", *self.heads.shape)
        most = section.number()
        self.closed[:, :most] = section.take("<f8", len(self.heads), most, _BLOCK)

    def select(self, selection: Selection) -> Self:
        heads, closed = select_pairs(self.heads, selection), selection.of_entries(self.closed, 0)
        swapped = selection.swapped
        heads[swapped, :2] = heads[swapped, 1::-1]
        closed[swapped] = closed[swapped][..., [0, 2, 1, 5, 4, 3]]
        return type(self)(heads, closed)

    def summaries(self, entries: slice) -> Floats:
        """By entry, its blocks as pair summaries, oldest first. Some are empty."""
        heads, closed = self.heads[entries], self.closed[entries, :-1]
        blocks = np.empty((len(heads), closed.shape[1] + 1, PAIR))
        blocks[:, :-1, 0], blocks[:, :-1, 3:] = closed[..., 0], closed[..., 1:]
        blocks[:, :-1, 1:3], blocks[:, -1] = heads[:, np.newaxis, :2], heads[:, _OPEN:]
        return blocks


@inner
def _merge_lightest(blocks: Floats) -> None:
    """Merge the two neighbours that have the fewest rows, which frees the last place."""
    lightest, least = 0, np.inf
    for i in range(len(blocks) - 1):
        if blocks[i, 0] + blocks[i + 1, 0] < least:
            lightest, least = i, blocks[i, 0] + blocks[i + 1, 0]
    a, b = blocks[lightest], blocks[lightest + 1]
    share, gap_x, gap_y = b[0] / least, b[1] - a[1], b[2] - a[2]
    a[3] += b[3] + a[0] * share * gap_x * gap_x
    a[4] += b[4] + a[0] * share * gap_x * gap_y
    a[5] += b[5] + a[0] * share * gap_y * gap_y
    a[0], a[1], a[2] = least, a[1] + gap_x * share, a[2] + gap_y * share
    later = blocks[lightest + 1 :].reshape(-1)
    copy_values(later[: len(later) - _BLOCK], later[_BLOCK:])


@inplace
def close_blocks(heads: Floats, closed: Floats, however_short: bool) -> None:
    """Close each open block that is long enough, by the rule that complete rows follow."""
    most = closed.shape[1] - 1
    for entry in range(len(heads)):
        head = heads[entry]
        n, place = head[_OPEN], int(head[_CLOSED])
        if n == 0 or not (however_short or is_full(n, head[_CLOSED_ROWS], most)):
            continue
        pair, block = head[_OPEN:], closed[entry, place]
        if place == 0:
            head[0], head[1] = pair[1], pair[2]
        block[0], block[3], block[4], block[5] = n, pair[5], pair[6], pair[7]
        block[1], block[2] = (pair[1] - head[0]) + pair[3], (pair[2] - head[1]) + pair[4]
        head[_CLOSED_ROWS], head[_CLOSED] = head[_CLOSED_ROWS] + n, min(place + 1, most)
        pair.fill(0.0)
        if place == most:
            _merge_lightest(closed[entry])


@inplace
def add_rows(heads: Floats, closed: Floats, rows: Floats, n: int, scratch: Scratch) -> None:
    """Add rows to a stream that has had n, half a block at a time."""
    start = 0
    while start < len(rows):
        length = block_length(float(n + start), closed.shape[1] - 1)
        step = max(1, length // 2) if n + start >= _YOUNG_ROWS or closed.shape[1] == 2 else 1
        add_rows_to_pairs(heads, rows[start : start + step], scratch)
        close_blocks(heads, closed, False)
        start += step


@inner
def _count(stream: Any, missing: Ints, row: Floats, rows: int, times: Floats) -> None:
    absent = gaps(row)
    if absent:
        note_gaps(missing, row, rows)
    if absent == len(row):
        stream["skipped"] += rows
    elif rows:
        stream["n"] = min(stream["n"] + rows, MOST_ROWS)
        note_times(stream, times)


@inplace
def fold_pairs(
    heads: Floats,
    closed: Floats,
    counters: Records,
    missing: Ints,
    headers: Records,
    values: Floats,
    scratch: Scratch,
) -> int:
    """Fold in some pieces of one stream. Returns how many rows had no feature at all."""
    stream, own, at = counters[headers[0]["stream"]], missing[headers[0]["stream"]], 0
    p, skipped = len(own), stream["skipped"]
    for header in headers:
        piece, count = values[at : at + header["size"]], header["count"]
        at += header["size"]
        if header["kind"] == ROWS:
            rows = piece[count:].reshape(count, p)
            add_rows(heads, closed, rows, stream["n"], scratch)
            for i in range(count):
                _count(stream, own, rows[i], 1, piece[i : i + 1])
        elif header["kind"] == SKIPPED:
            note_skipped(stream, own, count, piece)
        else:
            add_summary_to_pairs(heads, piece[2:], p)
            close_blocks(heads, closed, False)
            _count(stream, own, piece[3 : 3 + p], int(piece[2]), piece[:2])
    return int(stream["skipped"] - skipped)


@inplace
def mark_gaps(pieces: Pieces, p: int, marks: Ints) -> None:
    """Set `marks[slot]` to 1 for each stream that is given some features without the others."""
    at = 0
    for header in pieces.headers:
        count, slot = header["count"], header["stream"]
        if header["kind"] != SKIPPED and not marks[slot]:
            first, rows = (at + count, count) if header["kind"] == ROWS else (at + 3, 1)
            for start in range(first, first + rows * p, p):
                if 0 < gaps(pieces.values[start : start + p]) < p:
                    marks[slot] = 1
        at += header["size"]
