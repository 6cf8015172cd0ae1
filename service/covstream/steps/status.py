"""What a partition notes about each stream besides its statistics: its status, by slot."""

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inplace
from covstream.state.tables import NEVER
from covstream.steps.slots import NONE

STATUS = np.dtype(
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
NEW_STREAM = (True, False, False, 0, 0, 0, 0, NEVER, -NEVER, NEVER, 0, NEVER)


@inplace
def note_pieces(
    status: Records, slots: Ints, headers: Records, offset: int, sent: int, now: int, unseen: bool
) -> None:
    """Note the pieces of the delta at `offset`. One that a checkpoint covers gets slot NONE."""
    for i in range(len(slots)):
        if slots[i] == NONE:
            continue
        stream = status[slots[i]]
        if stream["next_offset"] > offset:
            slots[i] = NONE
            continue
        if not stream["unpublished"]:
            stream["changed_at"] = now
        stream["unpublished"], stream["unsaved"], stream["last_seen"] = True, True, sent
        if unseen:
            stream["oldest"] = min(stream["oldest"], headers[i]["oldest"])
            stream["newest"] = max(stream["newest"], headers[i]["newest"])
            stream["waiting"] += headers[i]["count"]


def note_changes(status: Records, slots: Ints, now: int) -> None:
    """Note streams that have changed with no piece."""
    status["changed_at"][slots[~status["unpublished"][slots]]] = now
    status["unpublished"][slots] = status["unsaved"][slots] = True


def note_published(status: Records, slots: Ints, now: int) -> Floats:
    """Returns the oldest and newest timestamps and the number of the rows that were waiting."""
    waits = np.array([status[name][slots] for name in ("oldest", "newest", "waiting")], np.float64)
    status["unpublished"][slots], status["published_at"][slots] = False, now
    status["oldest"][slots], status["newest"][slots] = -NEVER, NEVER
    status["waiting"][slots] = 0
    return waits


def unpublished(status: Records, published_by: int) -> tuple[Ints, Ints]:
    """The changed streams last published by that time, stalest first, and when they changed."""
    slots = np.flatnonzero(status["unpublished"] & (status["published_at"] <= published_by))
    slots = slots[np.argsort(status["changed_at"][slots], kind="stable")]
    return slots, status["changed_at"][slots]
