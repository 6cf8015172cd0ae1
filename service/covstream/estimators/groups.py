"""Lets an estimator be written once for complete rows and for pairwise entries.

A *group* is the features that one summary covers, and a row counts in each group that it has all
of. There is one group of all the features. With pairwise entries there is instead one for each
entry, and a last one that only counts the rows that have any feature.

The groups' summaries are the last columns of an array with a row for each group.
"""

from typing import NamedTuple, Self

import numpy as np

from covstream.estimators.estimator import Setup
from covstream.estimators.pairwise import summaries as pairs
from covstream.estimators.pairwise.summaries import Scratch, add_rows_to_pairs, add_summary_to_pairs
from covstream.kernels.jit import Floats, Records, inplace
from covstream.records.envelope import Unpacker, packed
from covstream.records.pieces import gaps, run_end
from covstream.stats.selection import Selection
from covstream.stats.summary import Workspace, add_rows, diagonals, merge, summary_size, workspace

ENTRY = np.dtype([("group", "i8"), ("covariance", "i8"), ("first", "i8"), ("second", "i8")])
"""Where in its group's summary an entry's comoment lies, and those of its two features alone."""


class Groups(NamedTuple):
    """The groups of p features, and scratch space for them."""

    p: int
    pairwise: bool
    rows: int
    """How many groups there are."""
    width: int
    """How many features a group has."""
    size: int
    """The length of a group's summary."""
    most_gaps: int
    """A row with more counts in no group."""
    work: Workspace
    scratch: Scratch

    @classmethod
    def of(cls, setup: Setup) -> Self:
        p = setup.p
        if setup.settings.incomplete_rows == "skip":
            return cls.whole(p)
        return cls(p, True, p * (p + 1) // 2 + 1, 2, pairs.PAIR, p - 1, workspace(2), Scratch.of(p))

    @classmethod
    def whole(cls, p: int) -> Self:
        return cls(p, False, 1, p, summary_size(p), 0, workspace(p), Scratch.of(0))

    def entries(self) -> Records:
        """An ENTRY for each entry of the packed triangle."""
        rows, columns = np.triu_indices(self.p)
        entries, variances = np.zeros(len(rows), ENTRY), diagonals(self.p)
        if self.pairwise:
            entries["group"], within = np.arange(len(rows)), np.outer([1, 0, 2], rows != columns)
        else:
            within = np.array([np.arange(len(rows)), variances[rows], variances[columns]])
        entries["covariance"], entries["first"], entries["second"] = 1 + 2 * self.width + within
        return entries

    def empties(self, selection: Selection | None) -> bool:
        """Whether no row so far counts any more, as none has a feature that is added."""
        return selection is not None and selection.adds and not self.pairwise

    def pack(self, summaries: Floats, selection: Selection | None) -> bytes:
        """Whether they are pairwise (i64); then summaries whose last two axes are the groups'."""
        if selection and self.pairwise:
            entries = pairs.select_pairs(summaries[..., :-1, :], selection)
            summaries = np.concatenate([entries, summaries[..., -1:, :]], axis=-2)
        elif selection:
            summaries = selection.of_summaries(summaries)
        return packed(np.int64(self.pairwise), summaries)

    def read(self, section: Unpacker, count: int, head: int = 0) -> Floats:
        """So many of what `pack` wrote, with `head` values before each summary.

        An import can make complete rows' summaries pairwise.
        """
        if section.number() == self.pairwise:
            return section.take("<f8", count, self.rows, head + self.size)
        wholes = section.take("<f8", count, head + summary_size(self.p)).copy()
        summaries = np.zeros((count, self.rows, head + self.size))
        for own, whole in zip(summaries, wholes, strict=True):
            add_summary_to(self, own, whole[head:])
            own[:, :head] = whole[:head]
        return summaries


@inplace
def add_rows_to(groups: Groups, summaries: Floats, rows: Floats) -> None:
    last, start = summaries[-1, summaries.shape[1] - groups.size :], 0
    if groups.pairwise:
        add_rows_to_pairs(summaries, rows, groups.scratch)
    while start < len(rows):
        end = run_end(rows, start, groups.most_gaps)
        if groups.pairwise:
            last[0] += end - start
        else:
            add_rows(last, rows[start:end], groups.work)
        start = end + 1


@inplace
def add_summary_to(groups: Groups, summaries: Floats, summary: Floats) -> None:
    """Add a summary of all p features."""
    last = summaries[-1, summaries.shape[1] - groups.size :]
    if gaps(summary[1 : 1 + groups.p]) > groups.most_gaps:
        return
    if groups.pairwise:
        add_summary_to_pairs(summaries, summary, groups.p)
        last[0] += summary[0]
    else:
        merge(last, summary[: groups.size], groups.work.gap)
