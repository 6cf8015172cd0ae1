"""What a partition notes about each stream besides its statistics: its status, by its number."""

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inplace
from covstream.pipeline.numbers import NONE
from covstream.records.pieces import NEVER, READINGS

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
    ],
    align=True,
)
NEW_STREAM = (True, False, False, 0, 0, 0, 0, NEVER, -NEVER, NEVER, 0)


@inplace
def note_pieces(
    status: Records, numbers: Ints, headers: Records, offset: int, sent: int, now: int, unseen: bool
) -> None:
    """Note the pieces of the delta at `offset`. One that a checkpoint covers gets number NONE."""
    for i in range(len(numbers)):
        if numbers[i] == NONE:
            continue
        stream = status[numbers[i]]
        if stream["next_offset"] > offset:
            numbers[i] = NONE
            continue
        stream["unsaved"], stream["last_seen"] = True, sent
        makes_rows = headers[i]["kind"] != READINGS
        # Readings show once their interval closes, but a new stream shows at once.
        if not stream["unpublished"] and (makes_rows or stream["published_at"] == NEVER):
            stream["unpublished"], stream["changed_at"] = True, now
        if unseen and makes_rows:
            stream["oldest"] = min(stream["oldest"], headers[i]["oldest"])
            stream["newest"] = max(stream["newest"], headers[i]["timestamp"])
            stream["waiting"] += headers[i]["count"]


def note_changes(status: Records, numbers: Ints, now: int) -> None:
    """Note streams that have changed with no piece."""
    status["changed_at"][numbers[~status["unpublished"][numbers]]] = now
    status["unpublished"][numbers] = status["unsaved"][numbers] = True


def note_published(status: Records, numbers: Ints, now: int) -> Floats:
    """Returns the oldest and newest timestamps and the number of the rows that were waiting."""
    waits = np.array(
        [status[name][numbers] for name in ("oldest", "newest", "waiting")], np.float64
    )
    status["unpublished"][numbers], status["published_at"][numbers] = False, now
    status["oldest"][numbers], status["newest"][numbers] = -NEVER, NEVER
    status["waiting"][numbers] = 0
    return waits


def unpublished(status: Records, published_by: int) -> tuple[Ints, Ints]:
    """The changed streams last published by that time, stalest first, and when they changed."""
    numbers = np.flatnonzero(status["unpublished"] & (status["published_at"] <= published_by))
    numbers = numbers[np.argsort(status["changed_at"][numbers], kind="stable")]
    return numbers, status["changed_at"][numbers]
