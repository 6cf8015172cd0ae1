"""Splits rows with gaps into a stream of two features for each entry of the covariance matrix.

A parcel holds rows, each after its event time; or NaN, an event time and a summary.
"""

import math
from collections.abc import Iterator

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.state.parcels import Parcels
from covstream.state.pieces import HEADER, ROWS, SUMMARY, Pieces
from covstream.stats.summary import diagonal

ANY = -1
"""In place of a feature: 0 in a row that has any feature, and missing in one that has none."""
_SUMMARY_VALUES = 10  # two event times, and a summary of two features
_PIECES_AT_ONCE, _VALUES_AT_ONCE = 1 << 14, 1 << 18


def pairs_of(p: int) -> Ints:
    """The features of each entry of a packed triangle, and then (ANY, ANY)."""
    return np.vstack([np.column_stack(np.triu_indices(p)), [ANY, ANY]]).astype(np.int64)


@inner
def _has(values: Floats, at: int, p: int, k: int, j: int) -> bool:
    """Whether the row that starts at `at` has both features."""
    if k != ANY:
        return not math.isnan(values[at + k] + values[at + j])
    present = False
    for i in range(at, at + p):
        present |= not math.isnan(values[i])
    return present


@inner
def _pick_rows(values: Floats, p: int, k: int, j: int, out: Floats) -> int:
    """Write the values of a ROWS piece, and return its count."""
    count = done = 0
    for at in range(1, len(values), p + 1):
        count += _has(values, at, p, k, j)
    for at in range(1, len(values), p + 1):
        if _has(values, at, p, k, j):
            out[done] = values[at - 1]
            out[count + 2 * done] = 0.0 if k == ANY else values[at + k]
            out[count + 2 * done + 1] = 0.0 if k == ANY else values[at + j]
            done += 1
    return count


@inner
def _pick_summary(values: Floats, p: int, k: int, j: int, out: Floats) -> None:
    """Write the values of a SUMMARY piece."""
    out[:_SUMMARY_VALUES].fill(0.0)
    out[0], out[1], out[2] = values[1], values[1], values[2]
    if k != ANY:
        anchor, offset, comoment = values[3:], values[3 + p :], values[3 + 2 * p :]
        out[3], out[4], out[5], out[6] = anchor[k], anchor[j], offset[k], offset[j]
        out[7], out[9] = comoment[diagonal(k, p)], comoment[diagonal(j, p)]
        out[8] = comoment[diagonal(k, p) + j - k]


@inplace
def _split(
    parcels: Parcels, starts: Ints, p: int, pairs: Ints, slots: Ints, first: int, out: Pieces
) -> tuple[int, int, int]:
    """Go through each parcel's pairs from the `first` of them all, until `out` is full.

    Returns where to go on, and how many pieces and values it wrote.
    """
    pieces = used = 0
    for task in range(first, len(parcels.headers) * len(pairs)):
        i, entry = divmod(task, len(pairs))
        values, k, j = parcels.values[starts[i] : starts[i + 1]], pairs[entry, 0], pairs[entry, 1]
        most = max(3 * len(values) // (p + 1), _SUMMARY_VALUES)
        if pieces == len(out.headers) or used + most > len(out.values):
            return task, pieces, used
        header = out.headers[pieces]
        header["stream"] = slots[parcels.headers[i]["stream"], entry]
        if math.isnan(values[0]):
            _pick_summary(values, p, k, j, out.values[used:])
            header["kind"], header["count"], header["size"] = SUMMARY, 1, _SUMMARY_VALUES
        else:
            count = _pick_rows(values, p, k, j, out.values[used:])
            header["kind"], header["count"], header["size"] = ROWS, count, 3 * count
        pieces += header["count"] > 0
        used += header["size"]
    return len(parcels.headers) * len(pairs), pieces, used


def split(parcels: Parcels, p: int, pairs: Ints, slots: Ints) -> Iterator[Pieces]:
    """Pieces whose `stream` is `slots[stream, entry]`. Each lot is overwritten by the next."""
    starts, done = np.append(0, np.cumsum(parcels.headers["size"])), 0
    out = Pieces(np.empty(_PIECES_AT_ONCE, HEADER), np.empty(_VALUES_AT_ONCE))
    while done < len(parcels.headers) * len(pairs):
        done, pieces, used = _split(parcels, starts, p, pairs, slots, done, out)
        yield Pieces(out.headers[:pieces], out.values[:used])
