"""The arrays that hold many streams' state. docs/glossary.md has the terms."""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records

NEVER = -(2**52)
COUNTERS = np.dtype(
    [
        ("n", "i8"),
        ("skipped", "i8"),
        ("late", "i8"),  # rows that came too late for the window
        ("earliest", "i8"),  # the span of the event times
        ("latest", "i8"),
        ("unplaced", "i8"),  # the greatest event time of a row that the panes never saw
        ("buffered", "i8"),  # n while the stream is in its row buffer, and 0 from then on
    ]
)
NO_ROWS = np.array([(0, 0, 0, -NEVER, NEVER, NEVER, 0)], COUNTERS)[0]


class Shape(NamedTuple):
    """What each stream's state consists of. A window of 0 ms is no window."""

    features: int
    blocks: int
    window: int


class State(NamedTuple):
    """The pool of summaries, and tables with a row for each stream's slot."""

    pool: Floats
    free: Ints
    counters: Records
    missing: Ints
    """How often each feature was missing."""
    blocks: Ints
    block_rows: Floats
    """Each closed block's n, which would take a cache miss a block to read from the pool."""
    panes: Ints
