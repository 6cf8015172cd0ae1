"""What a partition notes about each stream besides its statistics: a line for each slot."""

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Ints, kernel
from covstream.state.fold import NEVER
from covstream.state.pieces import COUNT, NEWEST, OLDEST
from covstream.steps.slots import NONE

Book = NDArray[np.void]
ENTRY = np.dtype(
    [
        ("open", "?"),
        ("unsaved", "?"),
        ("unpublished", "?"),
        ("next_offset", "i8"),  # the stream's checkpoint covers the deltas before this
        ("chunks", "i8"),  # how many records that checkpoint takes
        ("last_seen", "i8"),
        ("changed_at", "i8"),
        ("published_at", "i8"),
        ("oldest", "i8"),  # the timestamps and the number of the rows that await a snapshot
        ("newest", "i8"),
        ("waiting", "i8"),
        ("flagged_pane", "i8"),
    ],
    align=True,
)
NEW_ENTRY = (True, False, False, 0, 0, 0, 0, NEVER, -NEVER, NEVER, 0, NEVER)


@kernel
def note_pieces(
    book: Book, slots: Ints, table: Ints, offset: int, sent: int, now: int, unseen: bool
) -> None:
    """Note the pieces of the delta at `offset`. One that a checkpoint covers gets slot NONE."""
    for i in range(len(slots)):
        if slots[i] == NONE:
            continue
        entry = book[slots[i]]
        if entry["next_offset"] > offset:
            slots[i] = NONE
            continue
        if not entry["unpublished"]:
            entry["changed_at"] = now
        entry["unpublished"], entry["unsaved"], entry["last_seen"] = True, True, sent
        if unseen:
            entry["oldest"] = min(entry["oldest"], table[i, OLDEST])
            entry["newest"] = max(entry["newest"], table[i, NEWEST])
            entry["waiting"] += table[i, COUNT]


def unpublished(book: Book, published_by: int) -> tuple[Ints, Ints]:
    """The changed streams last published by that time, stalest first, and when they changed."""
    slots = np.flatnonzero(book["unpublished"] & (book["published_at"] <= published_by))
    slots = slots[np.argsort(book["changed_at"][slots], kind="stable")]
    return slots, book["changed_at"][slots]
