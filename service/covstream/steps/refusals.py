"""Turns a piece that merge has no room for back into input records, for the dead-letter topic."""

from collections.abc import Iterator

import numpy as np

from covstream.kernels.jit import Floats
from covstream.records.messages import F64, SUMMARY
from covstream.records.summaries import encode_summary
from covstream.state import pieces


def as_input(kind: int, values: Floats, p: int) -> Iterator[tuple[int, str, bytes]]:
    """The event time, content type and value of records that add up to the piece."""
    if kind == pieces.ROWS:
        times, rows = np.split(values, [len(values) // (p + 1)])
        starts = np.flatnonzero(np.diff(times, prepend=np.nan))
        for start, run in zip(starts, np.split(rows, starts[1:] * p), strict=True):
            yield int(times[start]), F64, run.astype("<f8").tobytes()
    elif kind == pieces.SUMMARY:
        yield int(values[1]), SUMMARY, encode_summary(values[2:], p)
