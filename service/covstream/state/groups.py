"""Weighted summaries of a stream's rows: one of all its features, or one for each pair of them.

A *group* is the features that one summary covers. A row counts in each group that it has all of.
Parcels of the decayed estimate and of the forecast hold, as float64s:

    least event time | rows | 0, then each row after its event time; or 1, then a weighted summary
"""

import math
from typing import NamedTuple, Self

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.lanes import copy_values
from covstream.state.pairs import ANY, pairs_of
from covstream.state.parcels import PARCEL, TICK, Parcels, Rows
from covstream.state.selection import Selection
from covstream.stats.summary import BLOCK_ROWS, Workspace, add_rows, diagonal, workspace
from covstream.stats.weighted import WEIGHT, merge_weighted, weigh, weighted_size

EARLIEST, COUNT, _SUMMARISED, _BODY = range(4)
"""Places in a parcel."""
PLACE = np.dtype([("group", "i8"), ("covariance", "i8"), ("first", "i8"), ("second", "i8")])
"""Where an entry's comoment lies, and those of its two features with themselves."""


class Groups(NamedTuple):
    """The groups of p features, and scratch space for them. A half-life of 0 weighs rows alike."""

    p: int
    half_life: int
    features: Ints
    """A row for each group. The last group has every row that counts for anything."""
    places: Records
    """A PLACE for each entry of the packed triangle."""
    work: Workspace
    lot: Floats
    """The weighted summary that is about to be merged."""

    @classmethod
    def of(cls, p: int, pairwise: bool, half_life: int = 0) -> Self:
        features = pairs_of(p) if pairwise else np.arange(p).reshape(1, p)
        width, (rows, columns) = features.shape[1], np.triu_indices(p)
        places, start = np.zeros(len(rows), PLACE), WEIGHT + 1 + 2 * width
        if pairwise:
            places["group"], apart = np.arange(len(rows)), rows != columns
            within = np.outer([1, 0, 2], apart)
        else:
            variances = np.flatnonzero(rows == columns)
            within = np.array([np.arange(len(rows)), variances[rows], variances[columns]])
        places["covariance"], places["first"], places["second"] = start + within
        work, lot = workspace(width, BLOCK_ROWS), np.zeros(weighted_size(width))
        return cls(p, half_life, features, places, work, lot)

    def empty(self, count: int) -> Floats:
        """A weighted summary of each group, so many times."""
        return np.zeros((count, len(self.features), len(self.lot)))


@inner
def _pick_row(row: Floats, features: Ints, picked: Floats) -> bool:
    """Returns whether the row has the group's features."""
    if features[0] == ANY:
        picked.fill(0.0)
        present = False
        for value in row:
            present |= not math.isnan(value)
        return present
    absent = False
    for k in range(len(features)):
        picked[k] = row[np.uint64(features[k])]
        absent |= math.isnan(picked[k])
    return not absent


@inplace
def _add_timed_rows(groups: Groups, features: Ints, values: Floats, target: Floats) -> None:
    """Rows of one weight go in as a block."""
    lot, work, width, at = groups.lot, groups.work, groups.p + 1, 0
    while at < len(values):
        time, count = values[at], 0
        while at < len(values) and count < BLOCK_ROWS:
            if groups.half_life and values[at] != time:
                break
            count += _pick_row(values[at + 1 : at + width], features, work.rows[count])
            at += width
        if count:
            lot.fill(0.0)
            add_rows(lot[WEIGHT:], work.rows[:count], work)
            weigh(lot, int(time), groups.half_life, len(features))
            merge_weighted(target, lot, work.gap)


@inner
def _pick_pair(whole: Floats, p: int, k: int, j: int, picked: Floats) -> None:
    picked.fill(0.0)
    copy_values(picked[: WEIGHT + 1], whole)
    if k != ANY:
        own, mean, comoment = picked[WEIGHT + 1 :], whole[WEIGHT + 1 :], whole[WEIGHT + 1 + 2 * p :]
        own[0], own[1], own[2], own[3] = mean[k], mean[j], mean[p + k], mean[p + j]
        own[4], own[6] = comoment[diagonal(k, p)], comoment[diagonal(j, p)]
        own[5] = comoment[diagonal(k, p) + j - k]


@inplace
def add_parcel(groups: Groups, parcel: Floats, summaries: Floats) -> None:
    """Add a parcel's rows to a weighted summary of each group."""
    body = parcel[_BODY:]
    for i in range(len(summaries)):
        features = groups.features[i]
        if not parcel[_SUMMARISED]:
            _add_timed_rows(groups, features, body, summaries[i])
            continue
        if len(summaries) == 1:
            copy_values(groups.lot, body)
        else:
            _pick_pair(body, groups.p, features[0], features[1], groups.lot)
        merge_weighted(summaries[i], groups.lot, groups.work.gap)


@inplace
def _pack(groups: Groups, rows: Rows, cuts: Ints, out: Parcels, total: Floats) -> int:
    """Write the rows between each two cuts, or their summary if that is shorter."""
    width, used = groups.p + 1, 0
    for i in range(len(out.headers)):
        count, header = cuts[i + 1] - cuts[i], out.headers[i]
        parcel = out.values[used : used + _BODY + count * width]
        earliest = latest = rows.event_times[rows.order[cuts[i]]]
        for j in range(count):
            row, at = rows.order[cuts[i] + j], _BODY + j * width
            parcel[at] = time = rows.event_times[row]
            earliest, latest = min(earliest, time), max(latest, time)
            copy_values(parcel[at + 1 : at + width], rows.values[row])
        parcel[EARLIEST], parcel[COUNT], parcel[_SUMMARISED] = earliest, count, 0
        header["size"], header["latest"] = len(parcel), latest
        if len(groups.features) == 1 and count * width > len(total):
            total.fill(0.0)
            _add_timed_rows(groups, groups.features[0], parcel[_BODY:], total)
            copy_values(parcel[_BODY : _BODY + len(total)], total)
            parcel[_SUMMARISED], header["size"] = 1, _BODY + len(total)
        used += header["size"]
    return used


def pack_rows(groups: Groups, rows: Rows, most_values: int, period: int = 0) -> Parcels:
    """With a period, no parcel spans two of them, or two ticks of record timestamps."""
    width, count = groups.p + 1, len(rows.order)
    first = np.zeros(count + 1, np.bool_)
    first[rows.starts] = first[:: (most_values - _BODY) // width] = True
    if period:
        for column in rows.event_times[rows.order] // period, rows.timestamps[rows.order] // TICK:
            first[1:-1] |= column[1:] != column[:-1]
    cuts = np.flatnonzero(first)
    headers = np.zeros(len(cuts) - 1, PARCEL)
    headers["stream"] = np.searchsorted(rows.starts, cuts[:-1], side="right") - 1
    headers["timestamp"] = rows.timestamps[rows.order[cuts[:-1]]]
    out = Parcels(headers, np.empty(_BODY * len(headers) + count * width))
    used = _pack(groups, rows, cuts, out, np.empty_like(groups.lot))
    return Parcels(headers, out.values[:used].copy())


@inplace
def _weigh_each(summaries: Floats, times: Ints, half_life: int, p: int) -> None:
    for i in range(len(times)):
        weigh(summaries[i, _BODY:], times[i], half_life, p)


def pack_summaries(groups: Groups, headers: Records, summaries: Floats) -> Parcels:
    """A parcel for each plain summary of all the features, whose rows have its `latest` time."""
    values = np.zeros((len(headers), _BODY + weighted_size(groups.p)))
    values[:, EARLIEST], values[:, COUNT] = headers["latest"], summaries[:, 0]
    values[:, _SUMMARISED], values[:, _BODY + WEIGHT :] = 1, summaries
    _weigh_each(values, headers["latest"].copy(), groups.half_life, groups.p)
    headers["size"] = values.shape[1]
    return Parcels(headers, values.ravel())


def narrow_parcel(parcel: Floats, kept: Selection) -> Floats:
    """A parcel's values, with only the `kept` features."""
    head, body = np.split(parcel, [_BODY])
    if head[_SUMMARISED]:
        return np.append(head, body[kept.weighted])
    return np.append(head, body.reshape(-1, 1 + kept.p)[:, np.append(0, 1 + kept.features)])
