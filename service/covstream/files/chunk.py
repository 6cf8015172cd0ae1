"""A file's rows once they are read: arrays, which can be cut and joined with no Python a row."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Floats, Ints
from covstream.records.messages import name_bytes


class Labels(NamedTuple):
    """Row i has the label `names[codes[i]]`. A name may be there twice, or belong to no row."""

    names: list[bytes]
    codes: Ints

    @staticmethod
    def joined(parts: Sequence["Labels"]) -> "Labels":
        names: list[bytes] = []
        codes = []
        for part in parts:
            codes.append(part.codes + len(names))
            names += part.names
        return Labels(names, np.concatenate(codes))

    def take(self, rows: Any) -> "Labels":
        taken = Labels(self.names, self.codes[rows])
        return taken.in_use() if len(taken.codes) < len(self.names) else taken

    def in_use(self) -> "Labels":
        used, codes = np.unique(self.codes, return_inverse=True)
        return Labels([self.names[i] for i in used.tolist()], codes)

    def numbered(self, numbers: dict[bytes, int]) -> Ints:
        """Each row's number in `numbers`, to which new names are added."""
        own = [numbers.setdefault(name, len(numbers)) for name in self.names]
        return np.array(own, np.int64)[self.codes]

    def are(self, *names: str) -> NDArray[np.bool_]:
        """Which rows have one of these labels."""
        wanted = set(map(name_bytes, names))
        return np.array([name in wanted for name in self.names])[self.codes]

    def tolist(self) -> list[bytes]:
        return list(map(self.names.__getitem__, self.codes.tolist()))


class Chunk(NamedTuple):
    """Consecutive rows, with NaN for a missing value.

    In a long file each row is one reading: `rows` has one column, and `series` says of what.
    """

    streams: Labels
    rows: Floats
    lines: Ints
    event_times: Ints | None = None
    series: Labels | None = None
    features: tuple[str, ...] = ()
    """The names of the columns of `rows`, unless they are readings."""

    @property
    def keys(self) -> list[bytes]:
        return self.streams.tolist()

    @staticmethod
    def joined(parts: Sequence["Chunk"]) -> "Chunk":
        """One chunk of them all, whose rows are C-contiguous."""
        rows = np.empty((sum(len(part.rows) for part in parts), parts[0].rows.shape[1]))
        times = [part.event_times for part in parts if part.event_times is not None]
        series = [part.series for part in parts if part.series]
        return Chunk(
            Labels.joined([part.streams for part in parts]),
            np.concatenate([part.rows for part in parts], out=rows),
            np.concatenate([part.lines for part in parts]),
            np.concatenate(times) if times else None,
            Labels.joined(series) if series else None,
            parts[0].features,
        )

    def take(self, rows: Any) -> "Chunk":
        """Those that a slice, a mask or some indices choose."""
        return Chunk(
            self.streams.take(rows),
            self.rows[rows],
            self.lines[rows],
            None if self.event_times is None else self.event_times[rows],
            self.series and self.series.take(rows),
            self.features,
        )

    def runs(self, groups: Ints) -> Iterator[tuple[int, "Chunk"]]:
        """Each run of rows that are in one group, after that group."""
        starts = np.flatnonzero(np.diff(groups)) + 1
        for start, end in pairwise([0, *starts.tolist(), len(groups)]):
            yield int(groups[start]), self.take(slice(start, end))


def resized(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
    """The same rows, `size` at a time, however they were read."""
    parts: list[Chunk] = []
    held = 0
    for chunk in chunks:
        at = 0
        while at < len(chunk.rows):
            parts.append(chunk.take(slice(at, at + size - held)))
            at += len(parts[-1].rows)
            held += len(parts[-1].rows)
            if held == size:
                yield Chunk.joined(parts)
                parts, held = [], 0
    if parts:
        yield Chunk.joined(parts)
