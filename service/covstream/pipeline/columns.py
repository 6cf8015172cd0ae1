"""Rearranges pieces whose features are not their streams' own, or are in another order."""

import math
from collections.abc import Sequence

import numpy as np

from covstream.eventtime.readings import READING, WORDS
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.records.pieces import READINGS, ROWS, SUMMARY, Pieces
from covstream.stats.selection import ADDED
from covstream.stats.summary import diagonal, summary_size

_u = np.uint64


@inner
def _rows(old: Floats, new: Floats, count: int, sources: Ints, width: int) -> int:
    p, surplus = len(sources), 0
    for i in range(count):
        new[i], source, row = old[i], old[count + i * width :], new[count + i * p :]
        for k in range(width):
            surplus += not math.isnan(source[_u(k)])
        for k in range(p):
            row[_u(k)] = np.nan if sources[k] == ADDED else source[_u(sources[k])]
            surplus -= not math.isnan(row[_u(k)])
    return surplus


@inplace
def _summary(old: Floats, new: Floats, head: int, sources: Ints, width: int) -> None:
    """Of a summary after `head` other values. A feature that it lacks gets the anchor NaN."""
    p, at = len(sources), head + 1 + 2 * len(sources)
    for i in range(head + 1):
        new[i] = old[i]
    means, comoment = old[head + 1 :], old[head + 1 + 2 * width :]
    for k in range(p):
        lacks = sources[k] == ADDED
        new[head + 1 + k] = np.nan if lacks else means[sources[k]]
        new[head + 1 + p + k] = 0.0 if lacks else means[width + sources[k]]
        for j in range(k, p):
            low, high = min(sources[k], sources[_u(j)]), max(sources[k], sources[_u(j)])
            new[_u(at)] = 0.0 if low == ADDED else comoment[_u(diagonal(low, width) + high - low)]
            at += 1


@inner
def _readings(old: Records, new: Records, sources: Ints, targets: Ints) -> tuple[int, int]:
    """Returns how many it kept, and how many it left out."""
    kept = surplus = 0
    targets.fill(-1)
    for k in range(len(sources)):
        if sources[k] != ADDED:
            targets[sources[k]] = k
    for i in range(len(old)):
        if targets[old[i]["feature"]] < 0:
            surplus += old[i]["count"]
        else:
            new[kept] = old[i]
            new[kept]["feature"] = targets[old[i]["feature"]]
            kept += 1
    return kept, surplus


@inplace
def _rearrange(
    pieces: Pieces,
    which: Ints,
    sources: Ints,
    widths: Ints,
    heads: Ints,
    targets: Ints,
    out: Floats,
) -> int:
    p, at, used, surplus = sources.shape[1], 0, 0, 0
    for i in range(len(which)):
        header, own, width = pieces.headers[i], sources[which[i]], widths[which[i]]
        old, new, count = pieces.values[at : at + header["size"]], out[used:], header["count"]
        at += header["size"]
        if header["kind"] == ROWS:
            surplus += _rows(old, new, count, own, width)
            header["size"] = count * (p + 1)
        elif header["kind"] == READINGS:
            room = new[: len(old)].view(READING)
            header["count"], left_out = _readings(old.view(READING), room, own, targets[:width])
            header["size"], surplus = WORDS * header["count"], surplus + left_out
        else:
            for source in own:
                surplus -= int(old[2]) * (source != ADDED)
            surplus, header["size"] = surplus + int(old[2]) * width, 0
            for head in heads:
                if len(old):  # a site's summary has no digests
                    _summary(old, new[header["size"] :], head, own, width)
                    old = old[head + summary_size(width) :]
                    header["size"] += head + summary_size(p)
        used += header["size"]
    return surplus


def rearranged(
    pieces: Pieces, which: Ints, sources: Ints, widths: Ints, digest_heads: Sequence[int]
) -> tuple[Pieces, int]:
    """The pieces with new columns, and how many of their values got none.

    Piece i has `widths[which[i]]` features, and its new column k is `sources[which[i], k]` of them,
    or is ADDED.
    """
    headers, p = pieces.headers.copy(), sources.shape[1]
    heads = np.array([2, *filter(None, digest_heads)])
    sizes = [headers["count"] * (p + 1), heads.sum() + len(heads) * summary_size(p)]
    most = np.select([headers["kind"] == ROWS, headers["kind"] == SUMMARY], sizes, headers["size"])
    out, targets = np.empty(most.sum()), np.empty(widths.max(), np.int64)
    surplus = _rearrange(
        Pieces(headers, pieces.values), which, sources, widths, heads, targets, out
    )
    return Pieces(headers[headers["size"] > 0], out[: headers["size"].sum()]), surplus
