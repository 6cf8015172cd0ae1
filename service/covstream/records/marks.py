"""Read marks: how far each input partition has been read. They travel in the deltas."""

import msgspec
import numpy as np

from covstream.state.parcels import TICK
from covstream.state.tables import NEVER
from covstream.state.timeline import Frontier


class Mark(msgspec.Struct, frozen=True, array_like=True):
    """A partition has been read up to the tick that starts at `tick`, and was read to its end as
    of the time `end`. Both are epoch ms, and 0 says nothing."""

    tick: int = 0
    end: int = 0


Marks = dict[str, list[Mark]]
"""By input topic, a mark for every partition that it has."""


class Arrival(msgspec.Struct, frozen=True):
    """A commit's records reached their partitions after `came_after` and by `came_by`.

    Only its last delta for each delta partition has the marks, which are true from then on.
    """

    came_after: int
    came_by: int
    marks: Marks = {}


ALL_READ = Arrival(0, 0, {"": [Mark(tick=TICK)]})
"""For input with no broker, whose records all have timestamp 0: it is read, and no time passes."""


def advanced(known: Marks, news: Marks) -> Marks:
    """The further mark of each partition. The news decide which partitions there are."""
    marks = {}
    for topic, told in news.items():
        earlier = known.get(topic, []) + [Mark()] * len(told)
        pairs = zip(told, earlier, strict=False)
        marks[topic] = [Mark(max(a.tick, b.tick), max(a.end, b.end)) for a, b in pairs]
    return marks


def frontier_of(marks: Marks) -> Frontier:
    """With no marks, nothing has been passed."""
    pairs = sorted((mark.end, mark.tick) for own in marks.values() for mark in own) or [(0, 0)]
    ends, ticks = np.array(pairs, np.int64).T.copy()
    least = np.minimum.accumulate(np.append(-NEVER, ticks))
    return Frontier(ends, least, int(np.maximum(ends, ticks).min()))
